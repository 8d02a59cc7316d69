"""One covariance for several fits, whose diagonal blocks are the fits' own."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.frames.pooling import Pooled
from jaxsemi.results.fit import Fit, joint_of
from jaxsemi.results.freedom import Freedom
from jaxsemi.results.uncertainty import Joint, Positions

_SAME_CORRELATION = 1e-8  # two correlations that are this close differ only by rounding
_NEGLIGIBLE_EIGENVALUE = 1e-12  # as a share of the largest; such a direction is outside a covariance's span


def by_leverage(fits: Sequence[Fit]) -> bool:
    """Whether every fit used `small_sample="leverage"`, which gives each parameter its own degrees of freedom."""
    return all(isinstance(fit.df, pd.Series) for fit in fits)


def joint_covariance(fits: Sequence[Fit], pooled: Pooled, positions: Positions) -> Joint:
    """The covariance of the estimates at `positions`, which ascend and count through all the fits' estimates in turn.

    A fit with no estimate among them is skipped, so its covariance is never computed.
    """
    starts = np.cumsum([0, *(len(fit.params) for fit in fits)])
    positions_by_fit = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    asked = [k for k, wanted in enumerate(positions_by_fit) if len(wanted)]
    members = [fits[k] for k in asked]
    their_rows = pooled.take(asked)
    parts = [joint_of(fits[k], positions_by_fit[k] - starts[k]) for k in asked]
    joint = _combined(members, parts, their_rows)
    if not by_leverage(fits):
        return joint
    return joint._replace(freedom=_pooled_freedom(members, parts, their_rows))


def _pooled_freedom(fits: Sequence[Fit], parts: Sequence[Joint], pooled: Pooled) -> Freedom:
    units = [_pooled_units(fit, rows, pooled) for fit, rows in zip(fits, pooled.rows, strict=True)]
    return Freedom.pooled([part.freedom for part in parts if part.freedom is not None], units, pooled.sample)


def _pooled_units(fit: Fit, rows: Int[np.ndarray, " n"], pooled: Pooled) -> Int[np.ndarray, " g"]:
    """Where each of a fit's independent units lies among the pooled ones."""
    if pooled.sample.clusters is None:
        return rows
    _, first_of_each_cluster = np.unique(fit.problem.sample.clusters, return_index=True)
    return pooled.sample.clusters[rows[first_of_each_cluster]]


def _combined(fits: Sequence[Fit], parts: Sequence[Joint], pooled: Pooled) -> Joint:
    """Between two fits, the covariance is their influence values' correlation times the standard errors they report.

    Reported standard errors differ from the plain sandwich's under a small-sample correction, with a bootstrap
    variance, and for an estimated total such as a population size.
    """
    edges = np.cumsum([0, *(len(part.cov) for part in parts)])
    blocks = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    influence = np.zeros((len(pooled.sample.used), edges[-1]))
    reported = np.zeros((edges[-1], edges[-1]))
    for k, (part, block) in enumerate(zip(parts, blocks, strict=True)):
        if pooled.whole_rows is None:
            influence[pooled.rows[k], block] = part.influence
        else:
            influence[pooled.whole_rows[k], block] = fits[k].problem.sample.whole_influence(part.influence)
        reported[block, block] = part.cov

    # A parameter without a standard error counts as 0 here, so that in the end it spoils only its own row and column.
    one_or_nan = np.where(np.isnan(np.diag(reported)), np.nan, 1)
    sandwich = pooled.sample.covariance(np.nan_to_num(influence, copy=False))
    within_fits = np.nan_to_num(reported)
    se = np.sqrt(np.maximum(np.diag(within_fits), 0))

    per_se = _reciprocal(se)
    per_sandwich_se = _reciprocal(np.sqrt(np.diag(sandwich)))
    for fit, block in zip(fits, blocks, strict=True):
        # An input that another study estimated adds variance to this fit, but no covariance with the others. Dividing
        # by the reported standard error leaves this fit's side of the sandwich's covariances unscaled.
        if fit.problem.outside_estimates:
            per_sandwich_se[block] = per_se[block]
    sandwich_correlation = sandwich * np.outer(per_sandwich_se, per_sandwich_se)
    reported_correlation = within_fits * np.outer(per_se, per_se)
    correlation = _with_blocks(sandwich_correlation, reported_correlation, blocks)

    cov = correlation * np.outer(se * one_or_nan, se * one_or_nan)
    for block in blocks:
        cov[block, block] = reported[block, block]
    influence *= one_or_nan
    return Joint(cov, influence)


def _reciprocal(values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _with_blocks(
    sandwich: Float[np.ndarray, "p p"], reported: Float[np.ndarray, "p p"], blocks: Sequence[slice]
) -> Float[np.ndarray, "p p"]:
    """The correlations of `sandwich` with the diagonal blocks of `reported`, made positive semidefinite."""
    differing = [
        block
        for block in blocks
        if not np.allclose(sandwich[block, block], reported[block, block], rtol=0, atol=_SAME_CORRELATION)
    ]
    spliced = sandwich.copy()
    for block in differing:
        spliced[block, block] = reported[block, block]
    if not differing or np.linalg.eigvalsh(spliced)[0] > -_SAME_CORRELATION:
        return spliced
    # Splicing gave a negative eigenvalue. Instead map each fit's influence values linearly to ones that have its
    # reported correlations, which keeps the whole matrix a covariance.
    transformed = sandwich.copy()
    for block in differing:
        mapping = _matrix_power(reported[block, block], 0.5) @ _matrix_power(sandwich[block, block], -0.5)
        transformed[block] = mapping @ transformed[block]
        transformed[:, block] = transformed[:, block] @ mapping.T
    return transformed


def _matrix_power(cov: Float[np.ndarray, "k k"], exponent: float) -> Float[np.ndarray, "k k"]:
    """A power of a covariance matrix, on the space that it spans."""
    values, vectors = np.linalg.eigh(cov)
    spanned = values > _NEGLIGIBLE_EIGENVALUE * values[-1]
    return vectors[:, spanned] * values[spanned] ** exponent @ vectors[:, spanned].T
