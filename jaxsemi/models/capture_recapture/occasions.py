"""An intercept α + δⱼ for each occasion, with Σδ = 0.

Given its number of captures Y, an animal's history h has the chance exp(h'δ)/e_Y, whatever its X. Here e_y is the
elementary symmetric polynomial of order y in exp(δ). So the model for (Y, W) is the constant one with e_y in place of
C(J, y), and δ has the score h − E(h | Y) from the histories, besides what Y and W say of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi_kernels.promotion import with_standard_promotion


def _contrasts(by_occasion: Float[Array, "... J"]) -> Float[Array, "... J-1"]:
    """From scores for all the δⱼ to those for the free ones, since the last is minus their sum."""
    return by_occasion[..., :-1] - by_occasion[..., -1:]


def _log_symmetric(delta: Float[Array, " J"]) -> Float[Array, " J"]:
    """log e_y for y = 1, ..., J, in J² steps. Every term is positive, so no digits are lost."""

    def add_occasion(e: Array, odds: Array) -> tuple[Array, None]:
        return e.at[1:].add(odds * e[:-1]), None

    e, _ = lax.scan(add_occasion, jnp.zeros(len(delta) + 1).at[0].set(1), jnp.exp(delta))
    return jnp.log(e[1:])


@jax.custom_jvp
def sum_over_occasions(index: Float[Array, " m"], delta: Float[Array, " J"]) -> tuple[Array, Array]:
    """Σ log(1 − pⱼ) and Σ pⱼ, where pⱼ = H(index + δⱼ)."""
    indices = index[:, None] + delta
    return -jax.nn.softplus(indices).sum(axis=1), jax.nn.sigmoid(indices).sum(axis=1)


@sum_over_occasions.defjvp
@with_standard_promotion
def _sum_over_occasions_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """As matrix products. Autodiff would hold a number for each node, occasion and parameter."""
    index, delta = primals
    d_index, d_delta = tangents
    p = jax.nn.sigmoid(index[:, None] + delta)

    def change_in_sum(slopes: Float[Array, "m J"]) -> Float[Array, " m"]:
        return slopes.sum(axis=1) * d_index + slopes @ d_delta

    return sum_over_occasions(index, delta), (change_in_sum(-p), change_in_sum(p * (1 - p)))


class OccasionEffects(NamedTuple):
    """The δⱼ, and what follows from them for each number of captures."""

    delta: Float[Array, " J"]
    log_ways: Float[Array, " J"]
    """log e_y, for y = 1, ..., J."""
    mean_history: Float[Array, "J J-1"]
    """The contrasts of E(h | Y = y), which is ∂ log e_y/∂δ, with a row for each y."""

    @classmethod
    def of(cls, free: Float[Array, " J-1"]) -> "OccasionEffects":
        """From all the δⱼ but the last."""
        delta = jnp.append(free, -free.sum())
        return cls(delta, _log_symmetric(delta), _contrasts(jax.jacfwd(_log_symmetric)(delta)))

    def history_given(self, y: Float[Array, "*n"]) -> Float[Array, "*n J-1"]:
        return self.mean_history[y.astype(int) - 1]


class Histories(NamedTuple):
    """Every history that is known, with its own weight. An animal needs no measurement to tell the occasions apart."""

    caught: Float[Array, "n J"]
    weights: Float[Array, " n"]

    @classmethod
    def of(cls, caught: Float[Array, "n J"], weights: Float[Array, " n"]) -> "Histories":
        """A history with a NaN, or a row of padding, gets the weight 0 and a harmless history of ones."""
        known = caught.sum(axis=1) > 0
        return cls(jnp.where(known[:, None], caught, 1), weights * known)

    def scores(self, effects: OccasionEffects) -> Float[Array, "n J-1"]:
        """h − E(h | Y)."""
        return _contrasts(self.caught) - effects.history_given(self.caught.sum(axis=1))

    def unbounded(self) -> Bool[Array, " J"]:
        """The occasions on which no animal, or every animal, was caught. Their intercepts are infinite."""
        return (self.weights @ self.caught == 0) | (self.weights @ (1 - self.caught) == 0)
