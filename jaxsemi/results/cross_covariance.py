"""One covariance for several fits, whose diagonal blocks are the fits' own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.frames.pooling import Pooled
from jaxsemi.results.fit import Fit, joint_of
from jaxsemi.results.freedom import Freedom
from jaxsemi.results.uncertainty import Joint, Positions

_ROUNDING = 1e-8


def by_leverage(fits: Sequence[Fit]) -> bool:
    return all(isinstance(fit.df, pd.Series) for fit in fits)


def joint_covariance(fits: Sequence[Fit], pooled: Pooled, positions: Positions) -> Joint:
    """Of some of the estimates of fits that lie side by side. A fit with none of them costs nothing."""
    starts = np.cumsum([0, *(len(fit.params) for fit in fits)])
    by_fit = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    asked = [k for k, own in enumerate(by_fit) if len(own)]
    members = [fits[k] for k in asked]
    their_rows = pooled._replace(rows=[pooled.rows[k] for k in asked])
    parts = [joint_of(fits[k], by_fit[k] - starts[k]) for k in asked]
    joint = _together(members, parts, their_rows)
    return joint._replace(freedom=_freedom(members, parts, their_rows)) if by_leverage(fits) else joint


def _freedom(fits: Sequence[Fit], parts: Sequence[Joint], pooled: Pooled) -> Freedom:
    places = list(pooled.rows)
    if (clusters := pooled.sample.clusters) is not None:
        firsts = [np.unique(fit.problem.sample.clusters, return_index=True)[1] for fit in fits]
        places = [clusters[rows[first]] for rows, first in zip(pooled.rows, firsts, strict=True)]
    return Freedom.pooled([part.freedom for part in parts if part.freedom is not None], places, pooled.sample)


def _together(fits: Sequence[Fit], parts: Sequence[Joint], pooled: Pooled) -> Joint:
    """Between fits, the influence values' correlations times each fit's own standard errors.

    Those differ from the plain sandwich's under a small-sample correction, a bootstrap variance, or for a total. What
    an outside estimate adds to a variance is independent of the rows, so it adds nothing between fits.
    """
    edges = np.cumsum([0, *(len(part.cov) for part in parts)])
    blocks = list(map(slice, edges[:-1], edges[1:]))
    influence = np.zeros((len(pooled.sample.used), edges[-1]))
    own = np.zeros((edges[-1], edges[-1]))
    for part, rows, block in zip(parts, pooled.rows, blocks, strict=True):
        influence[rows, block] = part.influence
        own[block, block] = part.cov
    # A parameter without a standard error spoils only its own row and column.
    known = np.where(np.isnan(np.diag(own)), np.nan, 1)
    plain = pooled.sample.covariance(np.nan_to_num(influence, copy=False))
    target = np.nan_to_num(own)
    se = np.sqrt(np.maximum(np.diag(target), 0))
    per_se, per_plain = _reciprocal(se), _reciprocal(np.sqrt(np.diag(plain)))
    for fit, block in zip(fits, blocks, strict=True):
        if fit.problem.estimator.outside_estimates:
            per_plain[block] = per_se[block]
    correlation = _with_blocks(plain * np.outer(per_plain, per_plain), target * np.outer(per_se, per_se), blocks)
    cov = correlation * np.outer(se * known, se * known)
    for block in blocks:
        cov[block, block] = own[block, block]
    influence *= known
    return Joint(cov, influence)


def _reciprocal(values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _with_blocks(
    plain: Float[np.ndarray, "p p"], own: Float[np.ndarray, "p p"], blocks: Sequence[slice]
) -> Float[np.ndarray, "p p"]:
    """`plain` with the diagonal blocks of `own`, and no negative variance for any contrast."""
    changed = [block for block in blocks if not np.allclose(plain[block, block], own[block, block], 0, _ROUNDING)]
    result = plain.copy()
    for block in changed:
        result[block, block] = own[block, block]
    if not changed or np.linalg.eigvalsh(result)[0] > -_ROUNDING:
        return result
    # The two do not fit together, so map each fit's influence values to ones that have its own correlations.
    result = plain.copy()
    for block in changed:
        mapping = _power(own[block, block], 0.5) @ _power(plain[block, block], -0.5)
        result[block] = mapping @ result[block]
        result[:, block] = result[:, block] @ mapping.T
    return result


def _power(matrix: Float[np.ndarray, "k k"], exponent: float) -> Float[np.ndarray, "k k"]:
    """Of a covariance matrix, on the space that it spans."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
