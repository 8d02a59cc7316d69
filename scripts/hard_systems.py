"""The square systems of Moré, Garbow and Hillstrom (1981, ACM TOMS 7:17), with their standard starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x: Any) -> Any:
    return jnp.array([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Any) -> Any:
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def wood(x: Any) -> Any:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def helical_valley(x: Any) -> Any:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x: Any) -> Any:
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    misfit = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
    return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2


def chebyquad(x: Any) -> Any:
    terms = [jnp.ones_like(x), 2 * x - 1]
    while len(terms) <= len(x):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return jnp.array([terms[i].mean() + (0 if i % 2 else 1 / (i**2 - 1)) for i in range(1, len(terms))])


def brown_almost_linear(x: Any) -> Any:
    return jnp.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def grid(size: int) -> np.ndarray:
    return np.arange(1, size + 1) / (size + 1)


def boundary_value(x: Any) -> Any:
    t, padded = grid(len(x)), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x: Any) -> Any:
    t = grid(len(x))
    return x + t[0] / 2 * (np.minimum.outer(t, t) - np.outer(t, t)) @ (x + t + 1) ** 3


def trigonometric(x: Any) -> Any:
    return len(x) - jnp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x: Any) -> Any:
    j = np.arange(1, len(x) + 1)
    return x - 1 + j * (j @ (x - 1)) * (1 + 2 * (j @ (x - 1)) ** 2)


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Any) -> Any:
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (freudenstein_roth, [0.5, -2]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (jax.grad(wood), [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((jax.grad(watson), np.zeros(size)) for size in (6, 9)),
    *((chebyquad, grid(size)) for size in (5, 6, 7, 9)),
    *((brown_almost_linear, np.full(size, 0.5)) for size in (10, 30)),
    (boundary_value, grid(10) * (grid(10) - 1)),
    (integral_equation, grid(10) * (grid(10) - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def starts(standard: Any) -> list[np.ndarray]:
    """1, 10 and 100 times the standard start. As in MINPACK, a start of zeros becomes all 10s and all 100s."""
    standard = np.asarray(standard, float)
    return [standard, *(factor * (standard if standard.any() else np.ones_like(standard)) for factor in (10, 100))]
