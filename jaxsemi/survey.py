"""A survey's design, as declared. `frames/scheme.py` reads it from a frame, and `engine/strata.py` from arrays."""

import dataclasses
from typing import TypeAlias

import jax

from jaxsemi.aliases import ColumnOrValues


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """A stratified sample of units, to pass as the `cluster` of any fit. It changes no estimate, only the variance.

    Each attribute is a column's name, or has a value for each row. The sampling weights go in the fit's `weights`.

    Attributes:
        strata: units were drawn separately in each. The default is one stratum.
        psu: the primary sampling units, which are nested in the strata. The default is a unit for each row.
        population: how many units the row's stratum has in the population, for the finite-population correction. The
            default takes the units as drawn with replacement.
    """

    strata: ColumnOrValues = None
    psu: ColumnOrValues = None
    population: ColumnOrValues = None


Cluster: TypeAlias = ColumnOrValues | Survey
