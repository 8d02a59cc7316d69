"""The built-in designs by name, and the study functions that accept those names."""

from collections import OrderedDict
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from jaxsemi.errors import suggestion
from jaxsemi.models.capture_recapture import designs as capture_recapture
from jaxsemi.models.instrument import designs as instrument
from jaxsemi.models.measurement_error import designs as measurement_error
from jaxsemi.models.missing_cause import designs as missing_cause
from jaxsemi.models.mixture import designs as mixture
from jaxsemi.models.yang_prentice import designs as yang_prentice
from jaxsemi.study.design import PRESENT, Design
from jaxsemi.study.run import Estimators, build_program, run_study, whole_number
from jaxsemi.study.study import Study

_FAMILIES = {
    "missing-cause": missing_cause,
    "measurement-error": measurement_error,
    "mixture": mixture,
    "capture-recapture": capture_recapture,
    "instrument": instrument,
    "yang-prentice": yang_prentice,
}
_DESIGNS = {
    f"{family}/{name}": design for family, module in _FAMILIES.items() for name, design in module.DESIGNS.items()
}


def designs() -> list[str]:
    """The names of the built-in designs, as `"FAMILY/id"`."""
    return list(_DESIGNS)


def get_design(design: str | Design) -> Design:
    """The `Design` that a name stands for."""
    if isinstance(design, Design):
        return design
    if not isinstance(design, str) or design not in _DESIGNS:
        in_a_family = [name for name in _DESIGNS if name.endswith(f"/{design}")]
        hint = f"Did you mean {in_a_family[0]!r}?" if in_a_family else suggestion(design, _DESIGNS)
        raise ValueError(f"There is no design {design!r}. {hint}")
    return _DESIGNS[design]


def simulate(
    design: str | Design,
    estimators: Estimators = None,
    *,
    n: int | None = None,
    replicates: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> Study:
    """Run a Monte Carlo study on all cores. The estimators share each replicate's data.

    Args:
        design: one of `designs()`, or a `Design`.
        estimators: names of the design's estimators, or a dict of pure functions `data -> Solution`.
        n: the sample size. The default is the design's.
        replicates: how many data sets. Failed fits are counted, never redrawn.
        seed: replicate r's data depend only on this and r.
        progress: show a progress bar. The default shows one in a terminal or notebook.
    """
    name = design if isinstance(design, str) else "a custom design"
    return run_study(get_design(design), name, estimators, n, replicates, seed, progress)


def sample(design: str | Design, n: int | None = None, seed: int = 0, *, replicate: int = 0) -> pd.DataFrame:
    """One data set of a design: the one that `simulate` gives that replicate under the same seed.

    Rows that a boolean column `present` marks as padding are dropped, with that column.
    """
    program = build_program(get_design(design), {}, n, seed)
    number = np.asarray(whole_number("replicate", replicate, 0, 2**32 - 1), np.uint32)
    with jax.enable_x64(True):
        data = program.data(number)
        data = data if (rearrange := get_design(design).as_frame) is None else rearrange(data)
        named = data._asdict() if hasattr(data, "_asdict") else data
        leaves = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "data": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(OrderedDict(named) if isinstance(named, Mapping) else named)
        }
    columns: dict[str, np.ndarray] = {}
    for name, values in leaves.items():
        flat = values.reshape(len(values), -1)
        columns |= {name: values} if values.ndim == 1 else {f"{name}{k + 1}": part for k, part in enumerate(flat.T)}
    if PRESENT in columns and columns[PRESENT].dtype == bool:
        present = columns.pop(PRESENT)
        columns = {name: values[present] for name, values in columns.items()}
    return pd.DataFrame(columns)
