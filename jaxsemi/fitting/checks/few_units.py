"""Warn of a parameter that rests on few rows or clusters.

Leverages say how many, but cost a program of their own. So the influence values, which a fit has anyway, first clear
the ordinary large sample.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.engine.freedom import FEW_UNITS, Leverage, effective_count
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import SmallSampleWarning, listing, warn
from jaxsemi.frames.sample import Sample, Units

_ONE_OR_TWO = 2.5
_FEW_BY_INFLUENCE = 7  # normal residuals make the count by influence a third of that by leverage
_MOSTLY, _NEARLY_ALL = 0.78, 0.98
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


def _screen(units: Units, cov: Float[np.ndarray, "p p"]) -> tuple[Counts, Counts]:
    """Counts by influence; and the part of each variance that comes from the few units with most.

    The counts are 0 if `cov` is singular, as a lone unit makes it. A sample that is clearly large gets only bounds.
    """
    se = np.sqrt(np.diag(cov))
    if not (se > 0).all() or np.linalg.eigvalsh(cov / np.outer(se, se))[0] < 1e-10:
        return np.zeros_like(se), np.zeros_like(se)
    peak = np.abs(units.influence.T, order="C").max(axis=1) / se
    if FEW_UNITS * peak.max() ** 2 < _MOSTLY:
        return 1 / (peak**2 + 1e-300), FEW_UNITS * peak**2
    squares = np.square(units.influence.T / se[:, None], order="C")
    total = squares @ units.copies + 1e-300
    largest = min(FEW_UNITS, squares.shape[1])
    top = np.partition(squares, -largest)[:, -largest:].sum(axis=1)
    return total**2 / (squares**2 @ units.copies + 1e-300), top / total


def count_units(
    solution: Solution,
    sample: Sample,
    on_demand: Callable[[], Leverage] | None,
    uneven: Counts | None,
    zero: Bool[np.ndarray, " p"],
) -> Counts:
    """How many units each parameter rests on, where that may be few.

    `on_demand` gives the leverages, if it can. `uneven` holds a closed form's counts, if its rows differ in importance.
    `zero` marks the standard errors of 0.
    """
    by_curve = np.atleast_1d(_by_weight(sample) if uneven is None else uneven).astype(float)
    counts = by_curve[np.arange(len(solution.estimate)) % len(by_curve)]
    leverage = solution.leverage
    if leverage is None and on_demand is not None and solution.cov.size and np.isfinite(solution.cov).all():
        units = sample.units(np.asarray(solution.influence)[: len(sample.used)])
        by_influence, in_a_few = _screen(units, np.asarray(solution.cov) * np.outer(~zero, ~zero))
        if sample.independent_units < FEW_UNITS:  # few in any case, so the only question is whether one or two
            doubtful = sample.independent_units > 2 and by_influence.min() < 2.1
        else:
            doubtful = by_influence.min() < _FEW_BY_INFLUENCE or in_a_few.max() > _MOSTLY or counts[0] < FEW_UNITS + 1
            counts = np.where(in_a_few > _NEARLY_ALL, by_influence.clip(_ONE_OR_TWO), counts)  # for want of leverages
        if doubtful and len(sample.used) * len(counts) ** 2 < _MOST_ENTRIES:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # it has no second derivative
                leverage = on_demand()
    if leverage is None:
        return counts
    # Without a variance to share out, the units count by their leverages alone.
    leverage = leverage._replace(
        moves=np.where(zero, leverage.slopes.T, leverage.moves),
        rest=np.where(zero, np.diag(~leverage.slopes.any(axis=1)), leverage.rest),
    )
    # Risk sets and nuisance fits give every unit a small share of either sign. Those add up to 0, and count for none.
    shares = leverage.shares()
    gross = effective_count(shares, leverage.copies)
    net = gross * ((leverage.copies @ shares) / (leverage.copies @ np.abs(shares) + 1e-300)) ** 2
    net = np.where(shares.any(axis=0), net, gross)
    return np.where(leverage.alone, 1, np.maximum(net, np.minimum(gross, _ONE_OR_TWO)))


def _unit(sample: Sample) -> str:
    return "row" if sample.clusters is None else "cluster"


def _subject(names: pd.Index) -> str:
    return f"The estimate {'of' if names.inferred_type == 'string' else 'at'} {listing(names, 4)}"


def warn_of_zero_se(counts: Counts, names: pd.Index, distrusted: Bool[np.ndarray, " p"], sample: Sample) -> None:
    warn(
        f"{_subject(names[distrusted])} has a standard error of 0 only because it rests on as few as "
        f"{round(counts[distrusted].min())} {_unit(sample)}(s), which do not vary. It is not known exactly, so no test "
        "or limits will treat it so.",
        SmallSampleWarning,
    )


def warn_of_few_units(
    counts: Counts, names: pd.Index, skip: Bool[np.ndarray, " p"], sample: Sample, corrected: bool
) -> None:
    """`skip` marks the parameters that need no warning, or have had one."""
    unit = _unit(sample)
    if (hopeless := (counts < _ONE_OR_TWO) & ~skip).any():
        warn(
            f"{_subject(names[hopeless])} rests in effect on one or two {unit}s, so its standard error may be far "
            "too small, and no correction can mend that."
        )
    if not corrected and (few := (counts < FEW_UNITS - 1e-6) & ~hopeless & ~skip).any():
        least = min(round(counts[few].min()), FEW_UNITS - 1)
        warn(
            f"{_subject(names[few])} rests in effect on as few as {least} {unit}s. With fewer than {FEW_UNITS}, "
            'plain sandwich intervals are too short. Pass small_sample="leverage".',
            SmallSampleWarning,
        )
