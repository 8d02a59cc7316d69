"""Estimated weights, from a fit and a function of its parameters."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from jaxsemi.aliases import Data, DataRow
from jaxsemi.errors import DataError, FitError, listing
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.weighting import Draws, EarlierFit, Weighting
from jaxsemi.results.fit import Fit, joint_of

WeightOfRow = Callable[[Float[Array, " q"], DataRow], Float[Array, ""]]
"""One row's weight from a fit's parameters. It is a pytree, or a function that the package defines."""

_LEAST_OUTSIDE_SHARE = 1e-10
"""Of a variance. What is left of one below this, when the rows' share is taken away, is rounding error."""


def _values_and_gradients(
    weight: WeightOfRow, alpha: Float[Array, " q"], data: Data
) -> tuple[Float[Array, " n"], Float[Array, "n q"]]:
    return jax.vmap(jax.value_and_grad(weight), (None, 0))(alpha, data)


def _values(weight: WeightOfRow, draws: Float[Array, "b q"], data: Data) -> Float[Array, "b n"]:
    return jax.vmap(jax.vmap(weight, (None, 0)), (0, None))(draws, data)


def weights_from_fit(fit: Fit, weight: WeightOfRow, data: Data, rows: Sample) -> Weighting:
    """The weights of the frame of `rows`. `data` has those rows' arrays, and any other row gets no weight."""
    count = len(rows.used)
    values, gradients = run_on_rows(_values_and_gradients, count, "small fit", weight, fit.params.to_numpy(), data)
    _check_weights(values, gradients, rows)
    has_weight = values > 0
    slopes = np.zeros((len(rows.index), len(fit.params)))
    slopes[rows.used[has_weight]] = gradients[has_weight] / values[has_weight, None]
    earlier = _earlier_fit(fit, matters=np.asarray(slopes.any(axis=0)))
    at = functools.partial(_weights_at, weight, data, rows)
    return Weighting(rows, _in_frame(values, rows), sparse.csr_array(slopes), (earlier,), at)


def _weights_at(weight: WeightOfRow, data: Data, rows: Sample, draws: Draws) -> Float[np.ndarray, "b rows"]:
    (alpha,) = draws
    return _in_frame(run_on_rows(_values, len(rows.used), "medium fit", weight, alpha, data), rows)


def _in_frame(values: Float[np.ndarray, "*b n"], rows: Sample) -> Float[np.ndarray, "*b rows"]:
    spread = np.full((*values.shape[:-1], len(rows.index)), np.nan)
    spread[..., rows.used] = values
    return spread


def _check_weights(values: Float[np.ndarray, " n"], gradients: Float[np.ndarray, "n q"], rows: Sample) -> None:
    """A NaN is left for the later fit, which refuses or drops it as an empty cell."""
    faults = {
        "is negative": values < 0,
        "is infinite, as when a fitted probability is 0,": np.isinf(values),
        "has no finite derivative in the parameters": (values > 0) & ~np.isfinite(gradients).all(axis=1),
    }
    for fault, marked in faults.items():
        if marked.any():
            raise DataError(f"The weight {fault} for the rows {listing(rows.index[rows.used[marked]], 5)}.")


def _earlier_fit(fit: Fit, matters: Bool[np.ndarray, " q"]) -> EarlierFit:
    """`matters` marks the parameters on which some weight depends."""
    has_se = np.isfinite(fit.se.to_numpy())
    unknown = matters & ~has_se
    if unknown.any():
        raise FitError(
            f"The weights depend on {listing(fit.params.index[unknown], 4)}, for which the first fit has no standard "
            "error. Merge the level that has so few rows with another, or leave the term out."
        )
    sample = fit.problem.sample
    joint = joint_of(fit)
    own_influence = np.where(has_se, joint.influence, 0)
    outside = np.zeros((0, len(fit.params)))
    if fit.problem.outside_estimates:
        reported = np.where(np.outer(has_se, has_se), joint.cov, 0)
        from_rows = sample.whole.covariance(sample.whole_influence(own_influence))
        outside = _root_of_excess(reported, from_rows)
    influence = sparse.csr_array(sample.whole_influence(own_influence))
    return EarlierFit(fit.method, sample.whole, influence, outside, fit.problem.refit)


def _root_of_excess(
    reported: Float[np.ndarray, "q q"], from_rows: Float[np.ndarray, "q q"]
) -> Float[np.ndarray, "e q"]:
    """Terms whose cross-product is the part of a covariance that the fit's own rows do not account for."""
    se = np.sqrt(np.diag(reported))
    unit = np.where(se > 0, se, 1)
    shares, directions = np.linalg.eigh((reported - from_rows) / np.outer(unit, unit))
    kept = shares > _LEAST_OUTSIDE_SHARE
    return np.sqrt(shares[kept, None]) * directions[:, kept].T * unit
