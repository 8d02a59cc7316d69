"""Check that a user's estimate depends on its weights as the standard error assumes.

The standard error is the derivative in the case weights. That is right if a weight of 2 acts as a repeated unit, a
weight of 0 as none, and the estimate moves smoothly in between. A unit is a cluster, or else a row.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsemi.aliases import Data, Jaxpr
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing, warn
from jaxsemi.fitting.checks.refits import Probe, Refitter
from jaxsemi.fitting.names import block_names
from jaxsemi.frames.sample import Sample
from jaxsemi.tracing import each_traced

_EXACT = 1e-5
_DOUBTFUL, _WRONG = 0.08, 0.3  # mismatch, as a share of the change
_ROUNDS, _DIRECTIONS = 8, 40
_MOST_INFLATION = 0.1  # of a variance, by influence that does not sum to 0
_SLOPES_AGREE = 1.25


def _check_repetition(probe: Probe, names: np.ndarray) -> bool:
    units, unit = len(probe.sizes), "row" if probe.sample.clusters is None else "cluster"
    if probe.mismatch(1, max(1, units // 4)).max() < _EXACT:
        return True
    # Ties and a row's pairing with itself cause a mismatch that shrinks with the sample, and does no harm.
    few, harmless = int(np.ceil(np.sqrt(units) / 4)), 3 / units
    share = probe.mismatch(_ROUNDS, few) - harmless
    if not share.max() > _DOUBTFUL:
        return True
    if probe.depends_on_order():
        if not probe.mismatch(_ROUNDS, few, neighbours=True).max() - harmless > _DOUBTFUL:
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
    message = (
        f"A weight of 2 does not act as a repeated {unit}, so the standard error of "
        f"{listing(names[share > _DOUBTFUL])} cannot be trusted. {advice}"
    )
    if share.max() > _WRONG:
        raise FitError(message)
    warn(message)
    return False


def _check_slopes(probe: Probe, names: np.ndarray) -> bool:
    if probe.slopes(4)[0].max() < 0.02:
        return True
    missed, ratio = probe.slopes(_DIRECTIONS)
    # A smoothed quantile follows its own few rows, and so strays from its derivative by up to 0.4.
    wrong = ((missed > 0.3) & (ratio > _SLOPES_AGREE)) | ((missed > 0.45) & (ratio < 1 / _SLOPES_AGREE))
    advice = (
        "Autodiff sees no slope in a median, a rank or an indicator. Write that part as an equation for jaxsemi.solve "
        "with smooth=True, or as a block of jaxsemi.stack; or use jaxsemi.Bootstrapped."
    )
    if (blind := wrong & (ratio > 100)).any():
        raise FitError(f"The estimate of {listing(names[blind])} moves with the weights only by jumps. {advice}")
    if wrong.any():
        warn(
            f"Under changed weights the estimate of {listing(names[wrong])} moves {ratio[wrong][0]:.2g} times as far "
            f"as its derivative says, so its standard error is off by about that factor. {advice}"
        )
    return not wrong.any()


def _check_scale(fitted: Estimator, sample: Sample, terms: np.ndarray, names: np.ndarray) -> list[str]:
    """Influence sums to 0 unless the estimate changes when all the weights are doubled."""
    grows = terms.sum(axis=0) ** 2 > _MOST_INFLATION * len(terms) * (terms**2).sum(axis=0)
    grows &= np.abs(terms).max(axis=0) > 1e-9 * np.abs(terms).max()
    if not grows.any():
        return []
    factors = np.abs(np.concatenate([each.factors for each in each_traced(fitted)]))
    counts = np.array([len(sample.used), len(sample.used) - 1, len(terms), len(sample.index)])[:, None]
    if (np.isclose(factors, counts, rtol=1e-12) | np.isclose(factors * counts, 1, rtol=1e-12))[counts[:, 0] > 3].any():
        raise FitError(
            f"The estimate of {listing(names[grows])} changes when every weight is doubled, and the function uses the "
            "number of rows, so its standard error would be wrong. Divide by weights.sum(), not by len() or n, and "
            "write jnp.average(y, weights=weights) for jnp.mean(weights * y)."
        )
    return [
        f"{listing(names[grows])} grows with the weights, as a total does: its variance takes the sample size as random"
    ]


@functools.lru_cache(maxsize=1024)
def _passed(program: Jaxpr) -> set[str]:
    """The checks that a program has passed."""
    return set()


def check_weights(
    fitted: Estimator,
    refitter: Refitter,
    data: Data,
    sample: Sample,
    solution: Solution,
    labels: Mapping[str, Any],
    by_derivative: bool = True,
) -> list[str]:
    """Raise or warn if the standard errors of `solution` cannot be trusted, and return notes for its summary.

    Args:
        fitted: the estimator that gave it, whose functions are traced.
        by_derivative: whether the standard errors are the estimate's exact derivative.
    """
    rows, blocks = len(sample.used), {"": solution, **solution.nuisance}
    names = np.array([name for key, part in blocks.items() for name in block_names(key, part, labels)], object)
    influence = np.nan_to_num(np.column_stack([part.influence[:rows] for part in blocks.values()]))
    unit = np.arange(rows) if sample.clusters is None else sample.clusters
    terms, copies = sample.units(influence)
    terms = terms * copies[:, None]
    program = tuple((each.program.digest, np.asarray(each.numbers).tobytes()) for each in each_traced(fitted))
    passed = _passed((program, None if sample.clusters is None else hash(sample.clusters.tobytes())))
    if "weights" not in passed:
        probe = Probe(refitter, data, sample, tuple(solution.nuisance), unit, terms)
        if _check_repetition(probe, names) and (not by_derivative or _check_slopes(probe, names)):
            passed.add("weights")
    return _check_scale(fitted, sample, terms, names)
