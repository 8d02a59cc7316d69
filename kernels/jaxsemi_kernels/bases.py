"""Bases of functions, each along a new last axis.

The orthogonal ones come from unrolled recurrences, since closed forms such as cos(k arccos z) have no derivative at
z = ±1. The three-term recurrences are in Abramowitz and Stegun, *Handbook of Mathematical Functions*, chapter 22.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxsemi_kernels.linalg import inverse
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.quadrature import check_size

# Compile time grows with the length of an unrolled recurrence.
LARGEST_BASIS = 64


def _to_standard(x: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Carry [lower, upper] to [-1, 1]. An interval of no width sends every point to 0."""
    width = jnp.subtract(upper, lower)
    empty = width == 0
    return jnp.where(empty, 0, (2 * jnp.subtract(x, lower) - width) / jnp.where(empty, 1, width))


def _polynomials(z: Array, size: int, following: Callable[[int, Array, Array], Array]) -> Float[Array, "*n size"]:
    """p_0 = 1, p_1 = z and p_{k+1} = following(k, p_k, p_{k-1})."""
    check_size(size, LARGEST_BASIS)
    terms = [jnp.ones_like(z), z]
    for k in range(1, size - 1):
        terms.append(following(k, terms[k], terms[k - 1]))
    return jnp.stack(terms[:size], axis=-1)


@with_standard_promotion
def hermite_basis(x: ArrayLike, size: int) -> Float[Array, "*n size"]:
    """He_k(x) / √k! for k below size: orthonormal under N(0, 1)."""
    z = jnp.asarray(x) * 1.0
    return _polynomials(z, size, lambda k, p, before: (z * p - math.sqrt(k) * before) / math.sqrt(k + 1))


@with_standard_promotion
def legendre_basis(x: ArrayLike, size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Float[Array, "*n size"]:
    """P_k on [lower, upper] for k below size, with P_k(upper) = 1."""
    z = _to_standard(x, lower, upper)
    return _polynomials(z, size, lambda k, p, before: ((2 * k + 1) * z * p - k * before) / (k + 1))


@with_standard_promotion
def chebyshev_basis(x: ArrayLike, size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Float[Array, "*n size"]:
    """T_k on [lower, upper] for k below size, with T_k(upper) = 1."""
    z = _to_standard(x, lower, upper)
    return _polynomials(z, size, lambda _, p, before: 2 * z * p - before)


@with_standard_promotion
def fourier_basis(x: ArrayLike, size: int, lower: ArrayLike = -1, upper: ArrayLike = 1) -> Float[Array, "*n size"]:
    """The first `size` of 1, cos πz, sin πz, cos 2πz, sin 2πz, …, where z runs from -1 at lower to 1 at upper."""
    check_size(size, LARGEST_BASIS)
    angle = jnp.pi * _to_standard(x, lower, upper)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    terms = [jnp.ones_like(angle), cos, sin]
    while len(terms) < size:
        last_cos, last_sin = terms[-2:]
        terms += [last_cos * cos - last_sin * sin, last_sin * cos + last_cos * sin]
    return jnp.stack(terms[:size], axis=-1)


@with_standard_promotion
def natural_spline_basis(x: ArrayLike, knots: Float[ArrayLike, " size"]) -> Float[Array, "*n size"]:
    """The natural cubic splines that are 1 at one of the rising `knots` and 0 at the others.

    So a spline's coefficients are its values at the knots. It is a straight line outside them.
    """
    check_size(jnp.size(knots), LARGEST_BASIS, "The number of knots", smallest=2)
    knots = jnp.asarray(knots) * 1.0
    z = _to_standard(x, knots[0], knots[-1])
    places = _to_standard(knots, knots[0], knots[-1])
    return _truncated_powers(z, places) @ inverse(_truncated_powers(places, places))


def _truncated_powers(z: Float[Array, "*n"], knots: Float[Array, " size"]) -> Float[Array, "*n size"]:
    """The basis of Hastie, Tibshirani and Friedman, *The Elements of Statistical Learning*, section 5.2.1.

    The last knot is 1. Past it each cube is continued along its tangent, so that no large terms have to cancel.
    """
    z = z[..., None]
    gaps = 1 - knots[:-1]
    cubes = jnp.where(z > 1, gaps**3 + 3 * gaps**2 * (z - 1), jnp.maximum(z - knots[:-1], 0) ** 3)
    d = cubes / gaps
    return jnp.concatenate([jnp.ones_like(z), z, d[..., :-1] - d[..., -1:]], axis=-1)
