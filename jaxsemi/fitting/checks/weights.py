"""Check that a user's estimate depends on its weights as the standard error assumes.

The standard error is the derivative in the case weights. That is right if a weight of 2 acts as a repeated unit, a
weight of 0 as none, and the estimate moves smoothly in between. A unit is a cluster, or else a row.
"""

import functools
from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing, warn
from jaxsemi.fitting.checks.refits import Refits, Refitter
from jaxsemi.fitting.checks.training import TRAINING_ADVICE, may_train
from jaxsemi.fitting.names import block_names
from jaxsemi.frames.sample import Sample
from jaxsemi.tracing import each_traced

# Repeating units against doubling their weights. A mismatch is a share of the change that repeating them makes.
_EXACT = 1e-5
"""A mismatch that is only a solver's tolerance. One round that shows no more settles the matter."""
_DOUBTFUL = 0.08
"""A mismatch worth a warning. It is roughly the relative error in the standard error."""
_WRONG = 0.3
"""A mismatch at which the standard error is of no use, and the fit is refused."""
_HARMLESS_UNITS = 3
"""Ties, and a row's pairing with itself, cause a harmless mismatch of up to this over the number of units."""
_ROUNDS = 8
"""More would measure the mismatch more precisely, at two refits each."""

# Finite differences in the weights against the derivative. Each direction costs two refits.
_FIRST_DIRECTIONS = 4
_DIRECTIONS = 40
_SMOOTH = 0.02
"""A mismatch in the first few directions that is only curvature, and spares the rest."""
_SLOPES_AGREE = 1.25
"""The factor by which the differences may be larger or smaller than the derivative, whatever their mismatch."""
_MISSED_IF_LARGER = 0.3
"""The mismatch allowed if they are larger. The standard error is then too small, which is the worse fault."""
_MISSED_IF_SMALLER = 0.45
"""A smoothed quantile follows its own few rows, and so strays from its derivative by up to 0.4."""
_MISSED_IN_TRAINING = 0.45
"""The mismatch allowed whatever their size, if a learner is trained. Its derivative can be noise of the right size."""
_NO_SLOPE = 100
"""Differences this many times the derivative mean that it is in effect 0."""

# Doubling all the weights.
_MOST_INFLATION = 0.1
"""The share of a variance that may come from influence values that do not sum to 0."""
_ROUNDING = 1e-9
"""Influence values below this share of the largest are 0 but for rounding."""
_SAME_NUMBER = 1e-12
"""The relative difference within which a constant in the function is the number of rows."""
_COMMON_CONSTANT = 3
"""Numbers up to this turn up in formulas by themselves, and so prove nothing."""

_REMEMBERED_PROGRAMS = 1024
"""Far more than a session fits by turns, yet a bound on the memory."""


def _check_repetition(refits: Refits, names: np.ndarray, trains: bool) -> bool:
    """Whether a weight of 2 acts as a repeated unit. If not, it warns or raises."""
    units = len(refits.sizes)
    unit = "row" if refits.sample.clusters is None else "cluster"
    if refits.mismatch(rounds=1, count=max(1, units // 4)).max() < _EXACT:
        return True
    few = int(np.ceil(np.sqrt(units) / 4))
    harmless = _HARMLESS_UNITS / units
    share = refits.mismatch(_ROUNDS, few) - harmless
    # The comparisons are written so that NaN, from refits that all failed, passes.
    if not share.max() > _DOUBTFUL:
        return True
    if refits.depends_on_order():
        if not refits.mismatch(_ROUNDS, few, neighbours=True).max() - harmless > _DOUBTFUL:
            return True
        warn(
            f"The estimate depends on the order of the rows, and a weight of 2 does not act as a repeated {unit}. The "
            f"standard errors hold only if each {unit}'s weight covers its whole part in the estimate, and those parts "
            "are uncorrelated."
        )
        return False
    advice = "Weight every sum and mean over rows by `weights`, inner ones too, and read rows only from the data."
    if unit == "cluster":
        advice += " But in a product of sums within one cluster, as in a GEE, use the cluster's weight once only."
    if trains:
        advice += f" {TRAINING_ADVICE}"
    message = (
        f"A weight of 2 does not act as a repeated {unit}, so the standard error of "
        f"{listing(names[share > _DOUBTFUL])} cannot be trusted. {advice}"
    )
    if share.max() > _WRONG:
        raise FitError(message)
    warn(message)
    return False


def _check_slopes(refits: Refits, names: np.ndarray, trains: bool) -> bool:
    """Whether the estimate moves with its weights as its derivative says. If not, it warns or raises."""
    first_missed, _ = refits.slopes(_FIRST_DIRECTIONS)
    if first_missed.max() < _SMOOTH:
        return True
    missed, ratio = refits.slopes(_DIRECTIONS)
    if trains and missed.max() > _MISSED_IN_TRAINING:
        warn(
            f"Under changed weights the estimate of {listing(names[missed > _MISSED_IN_TRAINING])} does not move as "
            f"its derivative says, so its standard error cannot be trusted. {TRAINING_ADVICE}"
        )
        return False
    moves_more = (missed > _MISSED_IF_LARGER) & (ratio > _SLOPES_AGREE)
    moves_less = (missed > _MISSED_IF_SMALLER) & (ratio < 1 / _SLOPES_AGREE)
    wrong = moves_more | moves_less
    advice = (
        "Autodiff sees no slope in a median, a rank or an indicator. Write that part as an equation for jaxsemi.solve "
        "with smooth=True, or as a block of jaxsemi.stack; or use jaxsemi.Bootstrapped."
    )
    blind = wrong & (ratio > _NO_SLOPE)
    if blind.any():
        raise FitError(f"The estimate of {listing(names[blind])} moves with the weights only by jumps. {advice}")
    if wrong.any():
        warn(
            f"Under changed weights the estimate of {listing(names[wrong])} moves {ratio[wrong][0]:.2g} times as far "
            f"as its derivative says, so its standard error is off by about that factor. {advice}"
        )
    return not wrong.any()


def _uses_row_count(fitted: Estimator, sample: Sample, units: int) -> bool:
    """Whether the function multiplies or divides by the number of rows or units."""
    factors = np.abs(np.concatenate([each.factors for each in each_traced(fitted)]))
    counts = np.array([len(sample.used), len(sample.used) - 1, units, len(sample.index)])
    telling = counts[counts > _COMMON_CONSTANT][:, None]
    is_count = np.isclose(factors, telling, rtol=_SAME_NUMBER)
    is_reciprocal = np.isclose(factors * telling, 1, rtol=_SAME_NUMBER)
    return bool((is_count | is_reciprocal).any())


def _check_scale(
    fitted: Estimator, sample: Sample, influence: Float[np.ndarray, "g p"], names: np.ndarray
) -> list[str]:
    """A note on any estimate that changes when all the weights are doubled, as its influence values' sum shows."""
    grows = influence.sum(axis=0) ** 2 > _MOST_INFLATION * len(influence) * (influence**2).sum(axis=0)
    grows &= np.abs(influence).max(axis=0) > _ROUNDING * np.abs(influence).max()
    if not grows.any():
        return []
    if _uses_row_count(fitted, sample, len(influence)):
        raise FitError(
            f"The estimate of {listing(names[grows])} changes when every weight is doubled, and the function uses the "
            "number of rows, so its standard error would be wrong. Divide by weights.sum(), not by len() or n, and "
            "write jnp.average(y, weights=weights) for jnp.mean(weights * y)."
        )
    return [
        f"{listing(names[grows])} grows with the weights, as a total does: its variance takes the sample size as random"
    ]


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def _checks_passed(program: Hashable) -> set[str]:
    """The checks that a program has passed. The cache keeps the set, and the caller adds to it."""
    return set()


def _program_key(fitted: Estimator, sample: Sample) -> Hashable:
    """What the result of the refits depends on: the traced functions, their constants and the clusters."""
    traces = tuple((each.program.digest, np.asarray(each.numbers).tobytes()) for each in each_traced(fitted))
    clusters = None if sample.clusters is None else hash(sample.clusters.tobytes())
    return traces, clusters


def check_weights(
    fitted: Estimator,
    refitter: Refitter,
    data: Data,
    sample: Sample,
    solution: Solution,
    labels: Mapping[str, Label],
    by_derivative: bool = True,
) -> list[str]:
    """Raise or warn if the standard errors of `solution` cannot be trusted, and return notes for its summary.

    Args:
        fitted: the estimator that gave it, whose functions are traced.
        by_derivative: whether the standard errors are the estimate's exact derivative.
    """
    sample = sample.simple  # the estimator knows of no other
    blocks = {"": solution, **solution.nuisance}
    names = np.array([name for key, part in blocks.items() for name in block_names(key, part, labels)], object)
    by_row = np.column_stack([part.influence[: len(sample.used)] for part in blocks.values()])
    units = sample.units(np.nan_to_num(by_row))
    influence = units.influence * units.copies[:, None]

    passed = _checks_passed(_program_key(fitted, sample))
    if "weights" not in passed:
        refits = Refits(refitter, data, sample, tuple(solution.nuisance), influence)
        trains = may_train(fitted)
        if _check_repetition(refits, names, trains) and (not by_derivative or _check_slopes(refits, names, trains)):
            passed.add("weights")
    return _check_scale(fitted, sample, influence, names)
