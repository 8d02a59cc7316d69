"""The built-in designs by name, and the study functions that accept those names."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsemi.aliases import Executor
from jaxsemi.engine.estimator import PureSmallSample
from jaxsemi.errors import check_choice, suggestion, whole_number
from jaxsemi.models.capture_recapture import designs as capture_recapture
from jaxsemi.models.instrument import designs as instrument
from jaxsemi.models.latent import designs as latent
from jaxsemi.models.measurement_error import designs as measurement_error
from jaxsemi.models.missing_cause import designs as missing_cause
from jaxsemi.models.mixture import designs as mixture
from jaxsemi.models.survival import designs as survival
from jaxsemi.models.yang_prentice import designs as yang_prentice
from jaxsemi.study import grid_values
from jaxsemi.study.design import Design, true_values
from jaxsemi.study.grid import StudyGrid, cell_folder, grid_folder
from jaxsemi.study.request import Estimators, build_program, choose_estimators, with_parameters
from jaxsemi.study.run import MOST_RESULTS, Resources, run_study
from jaxsemi.study.sample_size import SampleSize, search, share_of_all
from jaxsemi.study.study import Study

_FAMILIES = {
    "missing-cause": missing_cause,
    "measurement-error": measurement_error,
    "mixture": mixture,
    "capture-recapture": capture_recapture,
    "instrument": instrument,
    "yang-prentice": yang_prentice,
    "latent": latent,
    "survival": survival,
}
_DESIGNS = {
    f"{family}/{name}": design for family, module in _FAMILIES.items() for name, design in module.DESIGNS.items()
}


def designs(family: str | None = None) -> list[str]:
    """The names of the built-in designs, as `"FAMILY/id"`: all, or those of one family."""
    if family is None:
        return list(_DESIGNS)
    check_choice("family", family, _FAMILIES)
    return [name for name in _DESIGNS if name.startswith(f"{family}/")]


def get_design(design: str | Design) -> Design:
    """The `Design` that a name stands for."""
    if isinstance(design, Design):
        return design
    if not isinstance(design, str) or design not in _DESIGNS:
        in_a_family = [name for name in _DESIGNS if name.endswith(f"/{design}")]
        hint = f"Did you mean {in_a_family[0]!r}?" if in_a_family else suggestion(design, _DESIGNS)
        raise ValueError(f"There is no design {design!r}. {hint}")
    return _DESIGNS[design]


def _label(design: str | Design) -> str:
    return design if isinstance(design, str) else "a custom design"


def simulate(
    design: str | Design,
    estimators: Estimators = None,
    *,
    n: int | None = None,
    replicates: int = 1000,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor = None,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    small_sample: PureSmallSample = False,
) -> Study:
    """Run a Monte Carlo study on all cores and devices. The estimators share each replicate's data.

    Args:
        design: one of `designs()`, or a `Design`.
        estimators: names of the design's estimators, or a dict of functions: pure `data -> Solution`, or `external`.
        n: the sample size. The default is the design's.
        replicates: how many data sets. Failed fits are counted, never redrawn.
        seed: replicate r's data depend only on this and r.
        parameters: new values for some of the design's parameters.
        checkpoint: a folder in which to keep finished chunks. A rerun continues from them.
        executor: a `dask.distributed.Client` or a `concurrent.futures` executor to run on.
        chunk_size: replicates per `vmap`. The default suits the CPU's cache, or an accelerator's memory.
        memory_limit: bytes of working memory for each process, or each accelerator.
        progress: show a progress bar. The default shows one in a terminal or notebook.
        small_sample: "leverage" gives every compiled estimator that correction. Coverage then uses its `df`.
    """
    resources = Resources(checkpoint, executor, chunk_size, memory_limit, progress)
    chosen = with_parameters(get_design(design), parameters)
    return run_study(
        chosen, _label(design), choose_estimators(chosen, estimators, small_sample), n, replicates, seed, resources
    )


def simulate_grid(
    designs: str | Design | Sequence[str] | Mapping[str, str | Design],
    estimators: Estimators = None,
    *,
    n: int | Sequence[int] | None = None,
    parameters: Mapping[str, Sequence[Any]] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor = None,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    small_sample: PureSmallSample = False,
) -> StudyGrid:
    """Run `simulate` for every combination of design, sample size and parameter values. All cells use one seed.

    A grid has at most 100,000 cells, and holds at most 50,000,000 estimates.

    Args:
        designs: a design, a list of names, or a dict that labels designs.
        n: a sample size, or several.
        parameters: the numbers or labels to try, by name. Changing a number does not recompile.
        checkpoint: a folder, in which each cell gets a checkpoint of its own.

    The other arguments are those of `simulate`.
    """
    listed: Any = [designs] if isinstance(designs, str | Design) else designs
    labelled = dict(listed) if isinstance(listed, Mapping) else {_label(design): design for design in listed}
    given = dict(parameters or {})
    grid_values.refuse_many_cells(map(grid_values.count, [list(labelled), n, *given.values()]))
    varied = {name: grid_values.as_list(values) for name, values in given.items()}
    sizes = grid_values.as_list(n)
    if len(labelled) < len(listed) or not (labelled and sizes and all(varied.values())):
        raise ValueError("A grid needs distinct designs, in a dict if they are your own, and no empty list.")
    # Every cell is checked before the first one runs.
    replicates = whole_number("replicates", replicates, 1, MOST_RESULTS)
    cells_of_a_design = len(sizes) * math.prod(map(len, varied.values()))
    cells = []
    widths: dict[str, int] = {}  # each design's estimates in one replicate
    for (label, design), size, *values in itertools.product(labelled.items(), sizes, *varied.values()):
        chosen = with_parameters(get_design(design), dict(zip(varied, values, strict=True)))
        program = build_program(chosen, choose_estimators(chosen, estimators), size, seed)
        cells.append((label, chosen, program))
        if label not in widths:
            widths[label] = len(program.estimators) * len(true_values(chosen, program.n))
            grid_values.refuse_many_results(sum(widths.values()) * cells_of_a_design * replicates)
    studies = []
    types = grid_values.common_types(varied)
    for label, chosen, program in cells:
        folder = grid_folder(checkpoint, label, program.n, program.settings, types)
        resources = Resources(folder, executor, chunk_size, memory_limit, progress)
        fits = choose_estimators(chosen, estimators, small_sample)
        studies.append(run_study(chosen, label, fits, program.n, replicates, seed, resources))
    return StudyGrid(studies, list(varied))


def sample(
    design: str | Design,
    n: int | None = None,
    seed: int = 0,
    *,
    replicate: int = 0,
    parameters: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """One data set of a design: the one that `simulate` gives that replicate under the same seed."""
    program = build_program(with_parameters(get_design(design), parameters), {}, n, seed)
    return program.frame(whole_number("replicate", replicate, 0, 2**32 - 1))


def sample_size(
    design: str | Design,
    estimator: Any,
    parameter: str,
    power: float = 0.8,
    *,
    null: float = 0,
    alpha: float = 0.05,
    sizes: range = range(4, 100_001),
    replicates: int = 1000,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor = None,
    progress: bool | None = None,
    small_sample: PureSmallSample = False,
) -> SampleSize:
    """Find by simulation the n at which the two-sided test of `Study.power` has this power. It tries about five sizes.

    Args:
        estimator: the name of one of the design's estimators, a pure function `data -> Solution`, or an `external` one.
        parameter: the one that is tested.
        sizes: the sample sizes allowed, such as `range(20, 5001, 2)` for two equal arms. The default is 4 to 100,000.
        replicates: how many at each size. Each size has a seed of its own, `seed + n`.

    The other arguments are those of `simulate` and `Study.power`.
    """
    if not 0 < alpha < power < 1:
        raise ValueError(f"power must lie between alpha and 1, and alpha above 0, not {power!r} and {alpha!r}.")
    if replicates * (1 - power) < 4.999:
        raise ValueError(
            f"A power of {power:g} cannot be told from 1 with fewer than {5 / (1 - power):,.0f} replicates."
        )
    if not (isinstance(sizes, range) and len(sizes) > 1 and sizes.step > 0):
        raise ValueError(f"sizes must be a rising range, such as range(20, 5001, 2), not {sizes!r}.")
    chosen = with_parameters(get_design(design), parameters)
    fits = estimator if isinstance(estimator, str | Mapping) else {"estimator": estimator}
    if len(fits := choose_estimators(chosen, fits, small_sample)) > 1:
        raise ValueError("sample_size takes one estimator.")
    start = chosen.n or 100
    if true_values(chosen, start).get(parameter) == null:
        raise ValueError(f"The true value of {parameter!r} is the null, {null:g}, so no sample size gives power.")

    def rejections(n: int) -> dict[str, float]:
        folder = cell_folder(checkpoint, _label(design), n, build_program(chosen, fits, n, seed).settings)
        study = run_study(
            chosen, _label(design), fits, n, replicates, seed + n, Resources(folder, executor, progress=progress)
        )
        return share_of_all(study.power({parameter: null}, alpha).iloc[0], replicates)

    return search(rejections, sizes, start, power, alpha, replicates)
