"""Warn of a parameter that rests on few rows or clusters.

A unit is a cluster, or else a row. Their effective number, (Σs)² / Σs², is counted in three ways: by weight, where s is
a unit's weight; by influence, where it is its squared influence; and by leverage, where it is its share of the variance
as `Leverage.shares` gives it.

The count by leverage is the best, but costs a program of its own. So it is made only if the other two, which come from
what a fit has anyway, leave a doubt.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.engine.freedom import FEW_UNITS, TINY, Leverage, effective_count
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import SmallSampleWarning, listing, warn
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.units import Units

_ONE_OR_TWO = 2.5
"""A count below this rounds to one or two units, which no correction can mend."""
_ROUNDING = 1e-6
"""Allowed in a count, so that exactly `FEW_UNITS` equal units are not too few."""
_SINGULAR = 1e-10
"""An eigenvalue of a correlation matrix that is 0 but for rounding."""

# What in the influence values leaves enough doubt to compute the leverages.
_FEW_BY_INFLUENCE = 7
"""A count by influence below this. With normal residuals `FEW_UNITS` units count as about 5, so 7 leaves a margin."""
_TWO_BY_INFLUENCE = 2.1
"""That limit in a sample of under `FEW_UNITS` units. Two units count as 2, as their influence is equal and opposite."""
_MOSTLY = 0.78
"""Or more than this share of a variance from its `FEW_UNITS` largest terms. Less would compute leverages more often."""

# When the leverages cannot be had.
_NEARLY_ALL = 0.98
"""If those largest terms have more than this share, the count by influence is used, and otherwise that by weight."""
_MOST_ENTRIES = 20_000_000
"""Leverages with more entries, which take 160 MB, are not computed. A warning is not worth more."""

Counts = Float[np.ndarray, " p"]


def _by_weight(sample: Sample) -> float:
    """Kish's effective number of units, which is the count for a closed form such as a mean."""
    if sample.clusters is not None:
        shares = np.bincount(sample.clusters, sample.case_weights)
        return shares.sum() ** 2 / (shares @ shares)
    return sample.effective_size


def _screen(units: Units, cov: Float[np.ndarray, "p p"]) -> tuple[Counts, Counts]:
    """Counts by influence; and the share of each variance that comes from its `FEW_UNITS` largest terms.

    The counts are 0 if `cov` is singular, as it is when one unit decides a parameter. If no unit has much influence,
    cheap bounds are returned: a lower one on the count, and an upper one on the share.
    """
    se = np.sqrt(np.diag(cov))
    if not (se > 0).all() or np.linalg.eigvalsh(cov / np.outer(se, se))[0] < _SINGULAR:
        return np.zeros_like(se), np.zeros_like(se)
    peak = np.abs(units.influence.T, order="C").max(axis=1) / se
    if FEW_UNITS * peak.max() ** 2 < _MOSTLY:
        return 1 / (peak**2 + TINY), FEW_UNITS * peak**2
    squares = np.square(units.influence.T / se[:, None], order="C")
    total = squares @ units.copies + TINY
    largest = min(FEW_UNITS, squares.shape[1])
    top = np.partition(squares, -largest)[:, -largest:].sum(axis=1)
    return total**2 / (squares**2 @ units.copies + TINY), top / total


def count_units(
    solution: Solution,
    sample: Sample,
    find_leverages: Callable[[], Leverage] | None,
    by_importance: Counts | None,
    zero: Bool[np.ndarray, " p"],
) -> Counts:
    """How many units each parameter rests on, where that may be few.

    Args:
        find_leverages: computes them, or None if they are not to be computed.
        by_importance: a closed form's counts, if its rows differ in importance.
        zero: marks the standard errors of 0.
    """
    if solution.leverage is not None:
        return _by_leverage(solution.leverage, zero)
    by_curve = np.atleast_1d(_by_weight(sample) if by_importance is None else by_importance).astype(float)
    by_weight = by_curve[np.arange(len(solution.estimate)) % len(by_curve)]
    if find_leverages is None or not solution.cov.size or not np.isfinite(solution.cov).all():
        return by_weight

    counts, doubtful = _by_influence(solution, sample, by_weight, zero)
    leverage = None
    if doubtful and len(sample.used) * len(counts) ** 2 < _MOST_ENTRIES:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # it has no second derivative
            leverage = find_leverages()
    return counts if leverage is None else _by_leverage(leverage, zero)


def _by_influence(
    solution: Solution, sample: Sample, by_weight: Counts, zero: Bool[np.ndarray, " p"]
) -> tuple[Counts, bool]:
    """The best counts without leverages, and whether leverages could change the warning."""
    units = sample.units(np.asarray(solution.influence)[: len(sample.used)])
    by_influence, share_of_a_few = _screen(units, np.asarray(solution.cov) * np.outer(~zero, ~zero))
    if sample.independent_units < FEW_UNITS:  # few in any case, so the only question is whether one or two
        return by_weight, sample.independent_units > 2 and by_influence.min() < _TWO_BY_INFLUENCE
    doubtful = by_influence.min() < _FEW_BY_INFLUENCE or share_of_a_few.max() > _MOSTLY or by_weight[0] < FEW_UNITS + 1
    # Influence alone is too rough a guide to say "one or two", so its count is kept above that.
    counts = np.where(share_of_a_few > _NEARLY_ALL, by_influence.clip(_ONE_OR_TWO), by_weight)
    return counts, doubtful


def _by_leverage(leverage: Leverage, zero: Bool[np.ndarray, " p"]) -> Counts:
    """(Σs)² / Σs² over the units' shares s of each variance."""
    # Without a variance to share out, the units count by their leverages alone.
    shares = leverage._replace(
        moves=np.where(zero, leverage.slopes.T, leverage.moves),
        rest=np.where(zero, np.diag(~leverage.slopes.any(axis=1)), leverage.rest),
    ).shares()
    # Risk sets and nuisance fits give every unit a small share of either sign, and those add up to 0. They inflate the
    # gross count (Σ|s|)² / Σs², but cancel in the net count (Σs)² / Σs².
    gross = effective_count(shares, leverage.copies)
    uncancelled = (leverage.copies @ shares) / (leverage.copies @ np.abs(shares) + TINY)
    net = np.where(shares.any(axis=0), gross * uncancelled**2, gross)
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
    hopeless = (counts < _ONE_OR_TWO) & ~skip
    if hopeless.any():
        warn(
            f"{_subject(names[hopeless])} rests in effect on one or two {unit}s, so its standard error may be far "
            "too small, and no correction can mend that."
        )
    few = (counts < FEW_UNITS - _ROUNDING) & ~hopeless & ~skip
    if not corrected and few.any():
        least = min(round(counts[few].min()), FEW_UNITS - 1)
        warn(
            f"{_subject(names[few])} rests in effect on as few as {least} {unit}s. With fewer than {FEW_UNITS}, "
            'plain sandwich intervals are too short. Pass small_sample="leverage".',
            SmallSampleWarning,
        )
