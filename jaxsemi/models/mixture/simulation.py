"""The laws of event times, censoring and families from which the mixture designs draw their data."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import special

from jaxsemi.study.design import Columns, log, uniforms
from jaxsemi_kernels import cumulative_sum

Vector = Float[Array, " n"]
Censoring = Callable[[Vector, Vector], Vector]
"""Censoring times from uniform draws and q1."""
Observe = Callable[[Vector, Vector, Float[Array, "2 n"]], Columns]
"""`observe`, with its laws and censoring fixed."""

_EARLIEST = 1e-6  # a few laws put a little mass at or below time 0, which is moved to here
_GRID_POINTS = 2048  # for a quantile function that has no closed form, and is interpolated

# A family has 1 member plus a negative binomial number, cut off at the largest size.
MEAN_FAMILY = 4.75
_LARGEST_FAMILY = 20
_FAMILY_DISPERSION = 3
_SPARE_ROWS = 24  # times √n: about 8 standard deviations of the total size of n families


class Law(NamedTuple):
    """The distribution of the event time in one population."""

    cdf: Callable[[float], float]
    quantile: Callable[[Vector], Vector]


class Mixing(NamedTuple):
    """Each group's chance q1 of the first population, and its share of the rows."""

    q1: tuple[float, ...]
    shares: tuple[float, ...]

    def draw(self, u: Vector) -> tuple[Vector, Int[Array, " n"]]:
        """Each row's q1 and group."""
        group = (u[:, None] > np.cumsum(self.shares)[:-1]).sum(axis=1)
        return jnp.asarray(self.q1, float)[group], group


# Event times. The numbers are those of the papers.


def truncated_exponential(scale: float, power: float) -> Law:
    """A power of the distribution function of an exponential law that is cut off at 2.5 times its scale."""
    mass = -math.expm1(-2.5)

    def cdf(t: float) -> float:
        return min(-math.expm1(-t / scale) / mass, 1) ** power

    def quantile(u: Vector) -> Vector:
        root = u if power == 1 else jnp.exp(log(u) / power)
        return -scale * log(1 - mass * root)

    return Law(cdf, quantile)


def normal(mean: float, sd: float) -> Law:
    return Law(lambda t: special.ndtr((t - mean) / sd), lambda u: mean + sd * ndtri(u))


def weibull(scale: float) -> Law:
    """The Weibull law with shape 2."""
    return Law(lambda t: -math.expm1(-((t / scale) ** 2)), lambda u: scale * jnp.sqrt(-jnp.log1p(-u)))


def skew_normal(location: float, scale: float, shape: float) -> Law:
    """The skew-normal law. It is meant for a large negative shape, where the law ends just above its location."""

    def cdf(t: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        z = (t - location) / scale
        return special.ndtr(z) - 2 * special.owens_t(z, shape)

    def quantile(u: Vector) -> Vector:
        grid = np.linspace(0, location - 4 * scale / shape, _GRID_POINTS)
        return jnp.interp(u, cdf(grid), grid)

    return Law(lambda t: float(cdf(np.asarray(t))), quantile)


def carriers() -> Law:
    """Ages at death in the kin cohort. The printed curve is divided by its value at 100."""

    def printed(t: float) -> float:
        return special.expit((t - 63) / 7) ** 0.9

    def quantile(u: Vector) -> Vector:
        return 63 - 7 * log((u * printed(100)) ** (-1 / 0.9) - 1)

    return Law(lambda t: printed(t) / printed(100), quantile)


def noncarriers() -> Law:
    """The same for noncarriers. The printed curve dips at age 53, so this is its running maximum."""

    def printed(t: float) -> float:
        return 0.0007 * t if t <= 53 else max(0.0007 * 53, 0.022 + special.expit((t - 68) / 7.5) ** 2)

    def quantile(u: Vector) -> Vector:
        level = u * printed(100)
        return jnp.where(level <= printed(53), level / 0.0007, 68 - 7.5 * log(jnp.abs(level - 0.022) ** -0.5 - 1))

    return Law(lambda t: printed(t) / printed(100), quantile)


# Censoring. A share `spared` of the rows is never censored.


def uniform_censoring(end: float, spared: float = 0) -> Censoring:
    return lambda u, q1: jnp.where(u < spared, jnp.inf, end * (u - spared) / (1 - spared))


def censoring_by_group(rate: float, spared: float = 0) -> Censoring:
    """The chance of escaping censoring is exp(−rate t^1.5 e^γ), where γ is 0.2 if q1 ≤ 0.2, and otherwise 0."""

    def censoring(u: Vector, q1: Vector) -> Vector:
        hazard_ratio = jnp.exp(0.2 * (q1 <= 0.2))
        return jnp.where(u < spared, jnp.inf, (-log(u) / rate / hazard_ratio) ** (2 / 3))

    return censoring


# Whole data sets.


def observe(laws: tuple[Law, Law], censoring: Censoring, q1: Vector, rank: Vector, u: Float[Array, "2 n"]) -> Columns:
    """What is seen of each row. `rank` is its quantile in its population; `u` decides that population and censoring."""
    first, second = laws
    event_time = jnp.maximum(jnp.where(u[0] < q1, first.quantile(rank), second.quantile(rank)), _EARLIEST)
    censoring_time = censoring(u[1], q1)
    return {
        "time": jnp.minimum(event_time, censoring_time),
        "event": (event_time <= censoring_time).astype(float),
        "q1": q1,
        "q2": 1 - q1,
    }


def independent_rows(key: PRNGKeyArray, n: int, *, observe: Observe, mixing: Mixing) -> Columns:
    u = uniforms(key, 4, n)
    q1, group = mixing.draw(u[0])
    return observe(q1, u[1], u[2:]) | {"group": group}


def continuous_q(key: PRNGKeyArray, n: int, *, observe: Observe) -> Columns:
    """Independent rows, with q1 from the law Beta(0.6, 0.6)."""
    u = uniforms(key, 4, n)
    grid = np.linspace(0, 1, _GRID_POINTS)
    q1 = jnp.interp(u[0], grid, special.betaincinv(0.6, 0.6, grid))
    return observe(q1, u[1], u[2:])


def pairs(key: PRNGKeyArray, n: int, *, observe: Observe, mixing: Mixing) -> Columns:
    """n pairs. The normal scores of each have their own correlation, which is uniform on (−1, 1)."""
    u = uniforms(key, 5, 2 * n)
    q1, group = mixing.draw(u[0])
    z = ndtri(u[1]).reshape(2, n)
    rho = 2 * u[4, :n] - 1
    scores = jnp.stack([z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1]], axis=1).ravel()
    return observe(q1, ndtr(scores), u[2:4]) | {"group": group, "family": jnp.arange(2 * n) // 2}


def clayton_families(key: PRNGKeyArray, n: int, *, observe: Observe, mixing: Mixing) -> Columns:
    """n families of varying size, laid end to end in a fixed number of rows. "present" marks the rows in use."""
    rows = math.ceil(MEAN_FAMILY * n + _SPARE_ROWS * math.sqrt(n)) + _LARGEST_FAMILY
    u = uniforms(key, 6, rows)
    chance = _FAMILY_DISPERSION / (_FAMILY_DISPERSION + MEAN_FAMILY - 1)
    cdf_of_size = special.nbdtr(np.arange(_LARGEST_FAMILY - 1), _FAMILY_DISPERSION, chance)
    sizes = 1 + (u[4, :n, None] > cdf_of_size).sum(axis=1)
    ends = cumulative_sum(sizes)
    family = cumulative_sum(jnp.zeros(rows, int).at[ends[:-1]].add(1, mode="drop"))

    frailty = ndtri(u[5, :n] / 2) ** 2 / 2  # gamma with shape 1/2, for a Clayton copula with parameter 2
    q1, group = mixing.draw(u[0])
    rank = (1 - log(u[1]) / frailty[family]) ** -0.5
    return observe(q1, rank, u[2:4]) | {"group": group, "family": family, "present": jnp.arange(rows) < ends[-1]}
