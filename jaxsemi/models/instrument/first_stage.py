"""The regression of W on the instruments (the paper's equation 3.4), and a model for its residual variance."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels import solve

# The fitted V can come near 0, or fall below it. A floor at this part of its mean keeps the weights 1/V moderate.
_LEAST_VARIANCE = 0.1
# With a binary instrument m² is collinear with 1 and m. This ridge, on terms of unit scale, keeps the fit solvable.
_RIDGE = 1e-9


class Smoother(NamedTuple):
    """Regression on a quadratic in m, which is the model for how variances depend on S and Z."""

    m: Float[Array, "n k"]
    share: Float[Array, " n"]

    def fitted(self, values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        share = self.share
        centred = self.m - lax.stop_gradient(share @ self.m)
        linear = centred / lax.stop_gradient(jnp.sqrt(share @ centred**2))
        quadratic = [first * second for first, second in itertools.combinations_with_replacement(linear.T, 2)]
        terms = jnp.column_stack([jnp.ones(len(share)), linear, *quadratic])
        gram = (terms.T * share) @ terms + _RIDGE * jnp.eye(terms.shape[1])
        coefficients = solve(gram, (terms.T * share) @ values.reshape(len(share), -1))
        return (terms @ coefficients).reshape(values.shape)


class FirstStage(NamedTuple):
    """The fitted first stage of k mismeasured covariates."""

    alpha: Float[Array, "k a"]
    m: Float[Array, "n k"]
    V: Float[Array, "n k k"]
    """var(W | S, Z), which is v + Σ_U."""
    smoother: Smoother
    """The regression that turned rr' into V."""


def least_squares(
    terms: Float[Array, "n a"], y: Float[Array, "n *k"], weights: Float[Array, " n"]
) -> Float[Array, "a *k"]:
    return solve((terms.T * weights) @ terms, (terms.T * weights) @ y)


def fit_first_stage(
    terms: Float[Array, "n a"],
    w: Float[Array, "n k"],
    share: Float[Array, " n"],
    weighted: bool,
    known: Float[Array, "*k a"] | None,
) -> FirstStage:
    """Take the `known` coefficients, or fit them by OLS. If `weighted`, refit with the weights 1/V that OLS gives."""
    first_alpha = least_squares(terms, w, share).T if known is None else known.reshape(w.shape[1], -1)
    first_m = terms @ first_alpha.T
    r = w - first_m
    smoother = Smoother(first_m, share)
    V = smoother.fitted(r[:, :, None] * r[:, None, :])
    alpha = _weighted_by_precision(terms, w, share, V) if weighted and known is None else first_alpha
    return FirstStage(alpha, terms @ alpha.T, V, smoother)


def _weighted_by_precision(
    terms: Float[Array, "n a"], w: Float[Array, "n k"], share: Float[Array, " n"], V: Float[Array, "n k k"]
) -> Float[Array, "k a"]:
    """The WLS coefficients of each covariate, with its own variances."""
    variances = jnp.diagonal(V, axis1=1, axis2=2)
    weights = share[:, None] / jnp.maximum(variances, _LEAST_VARIANCE * (share @ variances))
    return jnp.stack([least_squares(terms, column, own) for column, own in zip(w.T, weights.T, strict=True)])
