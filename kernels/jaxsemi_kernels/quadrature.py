"""Quadrature rules. NumPy computes the standard nodes while tracing; JAX shifts and scales them.

The Gauss rules are in Abramowitz and Stegun, *Handbook of Mathematical Functions*, chapter 25.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsemi_kernels.promotion import with_standard_promotion

# Not far beyond these sizes the outer weights leave the range of a 64-bit float.
_LARGEST_HERMITE = 300
_LARGEST_LAGUERRE = 150
# The nodes cost an eigendecomposition, cubic in the size.
_LARGEST_LEGENDRE = 1_000
# A product of rules grows fast, and an integrand is evaluated at every node at once.
_LARGEST_GRID = 1_000_000


class Rule(NamedTuple):
    """Nodes t_j and weights w_j, so that Σ w_j f(t_j) approximates an integral of f."""

    nodes: Float[Array, "m *d"]
    weights: Float[Array, " m"]

    @with_standard_promotion
    def integrate(self, f: Callable[[Array], ArrayLike]) -> Float[Array, "*k"]:
        """Σ w_j f(t_j), for a function of one node that returns a number or an array."""
        return jnp.tensordot(self.weights, jnp.asarray(jax.vmap(f)(self.nodes)), axes=1)


def check_size(size: int, largest: int, what: str = "size", smallest: int = 1) -> None:
    """Refuse a size that is traced, fractional or out of range, before any work is spent on it."""
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or not smallest <= size <= largest:
        raise ValueError(f"{what} must be a static integer from {smallest} to {largest:,}, not {size!r}.")


def from_standard(z: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Carry points of [-1, 1] to [lower, upper]."""
    z = jnp.asarray(z)
    return (1 - z) / 2 * lower + (1 + z) / 2 * upper


@with_standard_promotion
def gauss_hermite(size: int, mean: ArrayLike = 0, sd: ArrayLike = 1) -> Rule:
    """The expectation under N(mean, sd²), exact for polynomials of degree below 2·size."""
    check_size(size, _LARGEST_HERMITE)
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return Rule(jnp.asarray(nodes) * sd + mean, jnp.asarray(weights / weights.sum()))


@with_standard_promotion
def gauss_legendre(size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Rule:
    """The integral from lower to upper, exact for polynomials of degree below 2·size."""
    check_size(size, _LARGEST_LEGENDRE)
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return Rule(from_standard(nodes, lower, upper), jnp.asarray(weights / 2) * jnp.subtract(upper, lower))


@with_standard_promotion
def gauss_laguerre(size: int, rate: ArrayLike = 1) -> Rule:
    """The expectation under an exponential with mean 1/rate, exact for polynomials of degree below 2·size."""
    check_size(size, _LARGEST_LAGUERRE)
    nodes, weights = np.polynomial.laguerre.laggauss(size)
    return Rule(jnp.asarray(nodes) / rate, jnp.asarray(weights / weights.sum()))


@with_standard_promotion
def uniform_grid(size: int, lower: ArrayLike, upper: ArrayLike) -> Rule:
    """The trapezoid rule on equally spaced nodes, both ends included."""
    check_size(size, _LARGEST_GRID, smallest=2)
    shares = np.full(size, 1 / (size - 1))
    shares[[0, -1]] /= 2
    nodes = from_standard(np.linspace(-1, 1, size), lower, upper)
    return Rule(nodes, jnp.asarray(shares) * jnp.subtract(upper, lower))


@with_standard_promotion
def tensor_grid(*rules: Rule) -> Rule:
    """The product rule, with one row of coordinates a node. The first rule's coordinate changes slowest."""
    if not rules:
        raise ValueError("tensor_grid needs at least one rule.")
    sizes = [len(rule.weights) for rule in rules]
    check_size(math.prod(sizes), _LARGEST_GRID, "The number of nodes in a tensor grid")
    positions = np.indices(sizes).reshape(len(rules), -1)
    factors = [Rule(rule.nodes[at], rule.weights[at]) for rule, at in zip(rules, positions, strict=True)]
    weights = jnp.stack([factor.weights for factor in factors]).prod(axis=0)
    return Rule(jnp.column_stack([factor.nodes for factor in factors]), weights)
