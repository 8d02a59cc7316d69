"""A user's equation, with the columns of a frame that it reads."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsemi.aliases import Data, Frame, Label, Options, Params
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.starts import as_start, keys_of, widened
from jaxsemi.custom.user_data import read_user_data
from jaxsemi.engine.equation import Equation, RowSum, Stack
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.fitting.names import parameter_names
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import Table
from jaxsemi.tracing.settings import own_arithmetic


@dataclasses.dataclass(frozen=True)
class OwnEquation:
    """A user's equation and its checked data.

    Attributes:
        given: the equation as the user wrote it.
        traced: its trace on `arrays`, which no later change to a variable can reach.
        init: the starting values, with one for each column of a formula.
        labels: what to call each parameter, by its name in the layout of `init`.
        arrays: the columns that the equation reads, in the structure that it expects.
        terms: each formula's matrix, by key.
    """

    given: Equation
    traced: Equation
    init: Params
    labels: dict[str, Label]
    table: Table
    arrays: Data
    terms: dict[str, Terms]

    @classmethod
    def read(
        cls,
        equation: Equation,
        data: Frame,
        init: Params,
        sampling: Options,
        formulas: Mapping[str, str] | None,
        names: Sequence[Label] | None,
        also: Sequence[str] = (),
        baseline: str | Sequence[str] | None = None,
        predicted: Sequence[str] = (),
    ) -> "OwnEquation":
        """Find, check and read the columns. `also` and `baseline` are as for `read_user_data`.

        The equation may also read the names `predicted`, whose arrays hold 0 until the caller fills them.
        """
        start = as_start(init)
        zeros = dict.fromkeys(predicted, lambda table: np.zeros(len(table)))

        def uses(terms: dict[str, Terms]) -> list[Use]:
            return _uses(equation, widened(start, terms))

        with own_arithmetic():
            estimated = keys_of(start)
            table, arrays, terms = read_user_data(uses, data, sampling, formulas, also, baseline, estimated, zeros)
            full_start = widened(start, terms)
            labels = parameter_names(Layout.of(full_start), terms, names)
            _require_enough_rows(table.sample, len(labels))
            return cls(equation, equation.traced(full_start, arrays), full_start, labels, table, arrays, terms)

    @property
    def names(self) -> list[Label]:
        return list(self.labels.values())


def _require_enough_rows(sample: Sample, parameters: int) -> None:
    # Parameters may outnumber the clusters if they are the clusters' fixed effects, which only the fit can show.
    if sample.clusters is not None:
        sample.require_more_than(1)
    dataclasses.replace(sample, clusters=None).require_more_than(parameters)


def _uses(equation: Equation, init: Params) -> list[Use]:
    """How each part of the equation is called on the data."""

    def theta() -> Params:
        return Layout.of(init).unflatten(flatten(init))

    if isinstance(equation, Stack):
        return [use for part in equation.equations for use in _uses(part, init)]
    if isinstance(equation, RowSum):
        return [Use(lambda row, _: equation.term(theta(), row), all_rows=False)]
    return [Use(lambda columns, weights: equation(theta(), columns, weights), all_rows=True)]
