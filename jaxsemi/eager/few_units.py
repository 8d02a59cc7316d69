"""Warn of a parameter that rests on few rows or clusters.

Leverages say how many, but cost a program of their own. So the influence values, which a fit has anyway, first clear
the ordinary large sample.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.engine.freedom import effective_count
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import SmallSampleWarning, listing, warn
from jaxsemi.frames.sample import Sample, Units

_FEW, _ONE_OR_TWO = 15, 2.5
_FEW_BY_INFLUENCE = 7  # normal residuals make the count by influence a third of that by leverage
_MOST_ENTRIES = 20_000_000  # of all the leverages
Counts = Float[np.ndarray, " p"]


def _by_weight(sample: Sample) -> float:
    """The count of a closed form, such as a mean."""
    if sample.clusters is not None:
        shares = np.bincount(sample.clusters, sample.case_weights)
        return shares.sum() ** 2 / (shares @ shares)
    if sample.weights is None:
        return sample.observations
    return sample.case_weights.sum() ** 2 / (sample.case_weights @ sample.weights)


def _screen(units: Units, cov: Float[np.ndarray, "p p"]) -> tuple[Counts, Counts, bool]:
    """Counts by influence, and by its direction alone; and whether `cov` is singular, as a lone unit makes it."""
    se = np.sqrt(np.diag(cov))
    if not (se > 0).all():
        return np.zeros_like(se), np.full_like(se, np.inf), True
    squares = np.square(units.influence / se)
    directions = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
    counts = [(units.copies @ each) ** 2 / (units.copies @ each**2 + 1e-300) for each in (squares, directions)]
    return counts[0], counts[1], bool(np.linalg.eigvalsh(cov / np.outer(se, se))[0] < 1e-10)


def count_units(solution: Solution, sample: Sample, leveraged: Callable[[], Solution] | None) -> Counts:
    """How many units each parameter rests on, where that may be few. `leveraged` gives the leverages, if it can."""
    counts = np.full(len(solution.estimate), _by_weight(sample))
    if solution.leverage is None and leveraged is not None and solution.cov.size and np.isfinite(solution.cov).all():
        units = sample.units(np.asarray(solution.influence)[: len(sample.used)])
        by_influence, by_direction, singular = _screen(units, np.asarray(solution.cov))
        if sample.independent_units < _FEW:  # few in any case, so the only question is whether one or two
            doubtful = sample.independent_units > 2 and (singular or by_influence.min() < 2.1)
        else:
            doubtful = singular or by_influence.min() < _FEW_BY_INFLUENCE or min(*by_direction, counts[0]) < _FEW + 1
        if doubtful:
            counts = np.minimum(counts, by_direction)
        if doubtful and len(sample.used) * len(counts) ** 2 < _MOST_ENTRIES:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # it has no second derivative
                solution = leveraged()
    if (leverage := solution.leverage) is None:
        return counts
    return np.where(leverage.alone, 1, effective_count(leverage.shares(), leverage.copies))


def warn_of_few_units(
    counts: Counts, names: pd.Index, skip: Bool[np.ndarray, " p"], sample: Sample, corrected: bool
) -> None:
    """`skip` marks the parameters that need no warning, or have had one."""
    unit = "row" if sample.clusters is None else "cluster"

    def subject(flags: np.ndarray) -> str:
        return f"The estimate {'of' if names.inferred_type == 'string' else 'at'} {listing(names[flags], 4)}"

    if (hopeless := (counts < _ONE_OR_TWO) & ~skip).any():
        warn(
            f"{subject(hopeless)} rests in effect on one or two {unit}s, so its standard error may be far too small, "
            "and no correction can mend that."
        )
    if not corrected and (few := (counts < _FEW - 1e-6) & ~hopeless & ~skip).any():
        warn(
            f"{subject(few)} rests in effect on as few as {counts[few].min():.0f} {unit}s. With fewer than {_FEW}, "
            'plain sandwich intervals are too short. Pass small_sample="leverage".',
            SmallSampleWarning,
        )
