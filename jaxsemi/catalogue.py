"""The built-in designs by name, and the study functions that accept those names."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxsemi.engine.estimator import PureSmallSample
from jaxsemi.errors import check_choice, suggestion, whole_number
from jaxsemi.models.capture_recapture import designs as capture_recapture
from jaxsemi.models.cross_fitting import designs as cross_fitting
from jaxsemi.models.glm import designs as glm
from jaxsemi.models.instrument import designs as instrument
from jaxsemi.models.latent import designs as latent
from jaxsemi.models.measurement_error import designs as measurement_error
from jaxsemi.models.missing_cause import designs as missing_cause
from jaxsemi.models.mixture import designs as mixture
from jaxsemi.models.survival import designs as survival
from jaxsemi.models.survival import weighted_designs as weighting
from jaxsemi.models.yang_prentice import designs as yang_prentice
from jaxsemi.study import grid_values
from jaxsemi.study.cell_folders import CellPlace, cell_folder, grid_folder, note_place
from jaxsemi.study.design import Design, PureFit, true_values
from jaxsemi.study.executor import Executor
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.identify import CellIdentifier
from jaxsemi.study.program import Program
from jaxsemi.study.request import Estimators, build_program, choose_estimators, with_parameters
from jaxsemi.study.run import MOST_RESULTS, Resources, run_study
from jaxsemi.study.sample_size import SampleSize, check_request, counting_failures, search
from jaxsemi.study.study import Study

_FAMILIES = {
    "missing-cause": missing_cause,
    "measurement-error": measurement_error,
    "mixture": mixture,
    "capture-recapture": capture_recapture,
    "instrument": instrument,
    "yang-prentice": yang_prentice,
    "latent": latent,
    "weighting": weighting,
    "survival": survival,
    "glm": glm,
    "cross-fitting": cross_fitting,
}
_DESIGNS = {
    f"{family}/{name}": design for family, module in _FAMILIES.items() for name, design in module.DESIGNS.items()
}
_LAST_REPLICATE = 2**32 - 1
"""A replicate's number enters its random key as 32 bits."""
_FIRST_GUESS = 100
"""Where the search for a sample size starts if the design has no n. A poor start costs only a round or two."""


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
    executor: Executor | None = None,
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
    fits = choose_estimators(chosen, estimators, small_sample)
    return run_study(chosen, _label(design), fits, n, replicates, seed, resources)


def simulate_grid(
    designs: str | Design | Sequence[str] | Mapping[str, str | Design],
    estimators: Estimators = None,
    *,
    n: int | Sequence[int] | None = None,
    parameters: Mapping[str, Sequence[Any]] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    checkpoint: str | os.PathLike | None = None,
    executor: Executor | None = None,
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
        checkpoint: a folder, in which each cell gets a checkpoint of its own. `load_study` opens them together.

    The other arguments are those of `simulate`.
    """
    grid = _read_grid(designs, n, parameters or {})
    total = whole_number("replicates", replicates, 1, MOST_RESULTS)
    cells = _checked_cells(grid, estimators, total, seed)  # all of them, before the first one runs
    list_types = grid_values.list_types(grid.parameters)
    fits = {
        label: choose_estimators(get_design(each), estimators, small_sample) for label, each in grid.designs.items()
    }
    identify = CellIdentifier()
    studies = []
    for position, (label, design, program) in enumerate(cells):
        folder = grid_folder(checkpoint, label, program.n, program.settings, list_types)
        resources = Resources(folder, executor, chunk_size, memory_limit, progress)
        studies.append(run_study(design, label, fits[label], program.n, total, seed, resources, identify))
        note_place(folder, CellPlace(position, len(cells), list(grid.parameters)))
    return StudyGrid(studies, list(grid.parameters))


class _Grid(NamedTuple):
    """The values that a grid combines. A size of None is the design's own."""

    designs: dict[str, str | Design]
    sizes: list[int | None]
    parameters: dict[str, list[Any]]


class _Cell(NamedTuple):
    label: str
    design: Design
    program: Program


def _read_grid(
    designs: str | Design | Sequence[str] | Mapping[str, str | Design],
    n: int | Sequence[int] | None,
    parameters: Mapping[str, Sequence[Any]],
) -> _Grid:
    listed: Sequence[str | Design] | Mapping[str, str | Design]
    listed = [designs] if isinstance(designs, str | Design) else designs
    if isinstance(listed, Mapping):
        by_label = dict(listed)
    else:
        by_label = {_label(design): design for design in listed}
    given = dict(parameters)
    # Counted before they are listed, since a range may be huge.
    grid_values.refuse_many_cells([len(by_label), grid_values.count(n), *map(grid_values.count, given.values())])
    varied = {name: grid_values.as_list(values) for name, values in given.items()}
    sizes = grid_values.as_list(n)
    has_repeated_label = len(by_label) < len(listed)
    has_empty_list = not all([by_label, sizes, *varied.values()])
    if has_repeated_label or has_empty_list:
        raise ValueError("A grid needs distinct designs, in a dict if they are your own, and no empty list.")
    return _Grid(by_label, sizes, varied)


def _checked_cells(grid: _Grid, estimators: Estimators, replicates: int, seed: int) -> list[_Cell]:
    cells_per_design = len(grid.sizes) * math.prod(map(len, grid.parameters.values()))
    estimates_per_replicate: dict[str, int] = {}  # by design
    cells = []
    for label, n, *values in itertools.product(grid.designs, grid.sizes, *grid.parameters.values()):
        settings = dict(zip(grid.parameters, values, strict=True))
        design = with_parameters(get_design(grid.designs[label]), settings)
        program = build_program(design, choose_estimators(design, estimators), n, seed)
        cells.append(_Cell(label, design, program))
        if label not in estimates_per_replicate:
            estimates_per_replicate[label] = len(program.estimators) * len(true_values(design, program.n))
            grid_values.refuse_many_results(sum(estimates_per_replicate.values()) * cells_per_design * replicates)
    return cells


def sample(
    design: str | Design,
    n: int | None = None,
    seed: int = 0,
    *,
    replicate: int = 0,
    parameters: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """One data set of a design: the one that `simulate` gives that replicate under the same seed."""
    chosen = with_parameters(get_design(design), parameters)
    program = build_program(chosen, {}, n, seed)
    return program.frame(whole_number("replicate", replicate, 0, _LAST_REPLICATE))


def sample_size(
    design: str | Design,
    estimator: str | PureFit | Mapping[str, PureFit | str],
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
    executor: Executor | None = None,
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
    check_request(power, alpha, replicates, sizes)
    chosen = with_parameters(get_design(design), parameters)
    labelled = estimator if isinstance(estimator, str | Mapping) else {"estimator": estimator}
    fits = choose_estimators(chosen, labelled, small_sample)
    if len(fits) > 1:
        raise ValueError("sample_size takes one estimator.")
    start = chosen.n or _FIRST_GUESS
    if true_values(chosen, start).get(parameter) == null:
        raise ValueError(f"The true value of {parameter!r} is the null, {null:g}, so no sample size gives power.")

    def rejections(n: int) -> dict[str, float]:
        settings = build_program(chosen, fits, n, seed).settings
        folder = cell_folder(checkpoint, _label(design), n, settings)
        resources = Resources(folder, executor, progress=progress)
        study = run_study(chosen, _label(design), fits, n, replicates, seed + n, resources)
        row = study.power({parameter: null}, alpha).iloc[0]
        return counting_failures(row, replicates)

    return search(rejections, sizes, start, power, alpha, replicates)
