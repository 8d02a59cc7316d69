"""The simulation designs of Wang, Garcia and Ma (2012), of Garcia (2011), and of the chapter on families.

The papers print neither the groups' shares nor the censoring laws, so both are fitted to their standard errors.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import special

from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.models.mixture.estimators import METHODS, WEIGHTED, Mixture, MixtureData
from jaxsemi.models.mixture.resampling import ResampledMixture
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms
from jaxsemi_kernels import cumulative_sum

Vector = Float[Array, " n"]
Censoring = Callable[[Vector, Vector], Vector]
"""Censoring times from uniform draws and q1."""

_EARLIEST = 1e-6  # a few laws put a little mass at or below time 0
_MEAN_FAMILY, _LARGEST_FAMILY = 4.75, 20


class _Law(NamedTuple):
    cdf: Callable[[float], float]
    quantile: Callable[[Vector], Vector]


class _Mixing(NamedTuple):
    q1: tuple[float, ...]
    shares: tuple[float, ...]

    def draw(self, u: Vector) -> tuple[Vector, Int[Array, " n"]]:
        group = (u[:, None] > np.cumsum(self.shares)[:-1]).sum(axis=1)
        return jnp.asarray(self.q1, float)[group], group


def _truncated_exponential(scale: float, power: float) -> _Law:
    mass = -math.expm1(-2.5)
    return _Law(
        lambda t: min(-math.expm1(-t / scale) / mass, 1) ** power,
        lambda u: -scale * log(1 - mass * (u if power == 1 else jnp.exp(log(u) / power))),
    )


def _normal(mean: float, sd: float) -> _Law:
    return _Law(lambda t: special.ndtr((t - mean) / sd), lambda u: mean + sd * ndtri(u))


def _weibull(scale: float) -> _Law:
    return _Law(lambda t: -math.expm1(-((t / scale) ** 2)), lambda u: scale * jnp.sqrt(-jnp.log1p(-u)))


def _skew_normal(location: float, scale: float, shape: float) -> _Law:
    """For a large negative shape, where the law ends just above its location."""

    def cdf(t: Any) -> Any:
        return special.ndtr((t - location) / scale) - 2 * special.owens_t((t - location) / scale, shape)

    def quantile(u: Vector) -> Vector:
        grid = np.linspace(0, location - 4 * scale / shape, 2048)
        return jnp.interp(u, cdf(grid), grid)

    return _Law(cdf, quantile)


def _carriers() -> _Law:
    def raw(t: float) -> float:
        return special.expit((t - 63) / 7) ** 0.9

    return _Law(lambda t: raw(t) / raw(100), lambda u: 63 - 7 * log((u * raw(100)) ** (-1 / 0.9) - 1))


def _noncarriers() -> _Law:
    """The printed curve dips at age 53, so this is its running maximum."""

    def raw(t: float) -> float:
        return 0.0007 * t if t <= 53 else max(0.0007 * 53, 0.022 + special.expit((t - 68) / 7.5) ** 2)

    def quantile(u: Vector) -> Vector:
        level = u * raw(100)
        return jnp.where(level <= raw(53), level / 0.0007, 68 - 7.5 * log(jnp.abs(level - 0.022) ** -0.5 - 1))

    return _Law(lambda t: raw(t) / raw(100), quantile)


def _uniform(end: float, spared: float = 0) -> Censoring:
    return lambda u, q1: jnp.where(u < spared, jnp.inf, end * (u - spared) / (1 - spared))


def _by_group(rate: float, spared: float = 0) -> Censoring:
    return lambda u, q1: jnp.where(u < spared, jnp.inf, (-log(u) / rate / jnp.exp(0.2 * (q1 <= 0.2))) ** (2 / 3))


def _observe(laws: tuple[_Law, _Law], censoring: Censoring, q1: Vector, rank: Vector, u: Array) -> Columns:
    """`rank` is each row's quantile within its own population."""
    t = jnp.maximum(jnp.where(u[0] < q1, laws[0].quantile(rank), laws[1].quantile(rank)), _EARLIEST)
    c = censoring(u[1], q1)
    return {"time": jnp.minimum(t, c), "event": (t <= c).astype(float), "q1": q1, "q2": 1 - q1}


def _independent(key: PRNGKeyArray, n: int, *, observe: Callable[..., Columns], mixing: _Mixing) -> Columns:
    u = uniforms(key, 4, n)
    q1, group = mixing.draw(u[0])
    return observe(q1, u[1], u[2:]) | {"group": group}


def _continuous(key: PRNGKeyArray, n: int, *, observe: Callable[..., Columns]) -> Columns:
    u, grid = uniforms(key, 4, n), np.linspace(0, 1, 2048)
    return observe(jnp.interp(u[0], grid, special.betaincinv(0.6, 0.6, grid)), u[1], u[2:])


def _pairs(key: PRNGKeyArray, n: int, *, observe: Callable[..., Columns], mixing: _Mixing) -> Columns:
    u = uniforms(key, 5, 2 * n)
    (q1, group), z, rho = mixing.draw(u[0]), ndtri(u[1]).reshape(2, n), 2 * u[4, :n] - 1
    scores = jnp.stack([z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1]], axis=1).ravel()
    return observe(q1, ndtr(scores), u[2:4]) | {"group": group, "family": jnp.arange(2 * n) // 2}


def _clayton(key: PRNGKeyArray, n: int, *, observe: Callable[..., Columns], mixing: _Mixing) -> Columns:
    """Members lie end to end, in rows enough for a total 8 standard deviations above its mean."""
    rows = math.ceil(_MEAN_FAMILY * n + 24 * math.sqrt(n)) + _LARGEST_FAMILY
    u = uniforms(key, 6, rows)
    negative_binomial = special.nbdtr(np.arange(_LARGEST_FAMILY - 1), 3, 3 / (3 + _MEAN_FAMILY - 1))
    ends = cumulative_sum(1 + (u[4, :n, None] > negative_binomial).sum(axis=1))
    family = cumulative_sum(jnp.zeros(rows, int).at[ends[:-1]].add(1, mode="drop"))
    frailty = ndtri(u[5, :n] / 2) ** 2 / 2  # gamma with shape 1/2, for a copula parameter of 2
    (q1, group), rank = mixing.draw(u[0]), (1 - log(u[1]) / frailty[family]) ** -0.5
    return observe(q1, rank, u[2:4]) | {"group": group, "family": family, "present": jnp.arange(rows) < ends[-1]}


def _arrays(columns: Columns) -> MixtureData:
    q = jnp.stack([columns["q1"], columns["q2"]], axis=1)
    return MixtureData(columns["time"], columns["event"], q, columns.get("group"), columns.get("family"))


class _PerFamily(Estimator):
    """Weights of 1/size, so that every family counts the same."""

    inner: Mixture

    def estimate(self, data: MixtureData, weights: Vector) -> Estimate:
        sizes = jnp.zeros(len(weights)).at[data.family].add(1.0 * (weights != 0))
        return self.inner.estimate(data, weights / jnp.maximum(sizes[data.family], 1))


class _Resampled(Estimator):
    """Fits the bound on families to any sample size, and gives each data set its own draws.

    Members are drawn by their rank in time, so one seed for all replicates would turn its luck into bias.
    """

    inner: ResampledMixture
    rows_per_family: float = eqx.field(static=True)

    def _for(self, data: MixtureData) -> ResampledMixture:
        time = jnp.asarray(data.time)
        seed = (time[0] % 1 * 2**31).astype(int)
        return dataclasses.replace(self.inner, families=math.ceil(len(time) / self.rows_per_family), seed=seed)

    def estimate(self, data: MixtureData, weights: Vector) -> Estimate:
        return self._for(data).estimate(data, weights)

    def infer(self, data: MixtureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        return self._for(data).infer(data, sampling, joint=joint)


def _grouped_estimators(times: np.ndarray, groups: int) -> dict[str, OnColumns]:
    estimators = {method: Mixture(times, method, groups=groups) for method in METHODS}
    for method in WEIGHTED:
        estimators[f"{method}-pooledg"] = estimators[method]
        estimators[f"{method}-groupg"] = Mixture(times, method, censoring="group", groups=groups)
    return {name: OnColumns(estimator, _arrays) for name, estimator in estimators.items()}


def _family_estimators(times: np.ndarray, groups: int, rows_per_family: float) -> dict[str, OnColumns]:
    def resampled(method: Any, resamples: int, bootstraps: int) -> OnColumns:
        options: Any = {"resamples": resamples, "bootstraps": bootstraps, "guard": False}
        inner = ResampledMixture(times, method, groups=groups, families=1, **options)
        return OnColumns(_Resampled(inner, rows_per_family), _arrays, cluster="family")

    km = Mixture(times, groups=groups)
    return {
        "km": OnColumns(km, _arrays, cluster="family"),
        "km-independent": OnColumns(km, _arrays),
        "km-per-family": OnColumns(_PerFamily(km), _arrays, cluster="family"),
        **{f"{method}-r{r}": resampled(method, r, 200) for method in ("rblce", "rbqif") for r in (1, 2, 3, 4)},
        "rblce-r120": resampled("rblce", 120, 500),
        "rbqif-r120": resampled("rbqif", 120, 500),
        "mean-r120": resampled("resampled-mean", 120, 500),
    }


def _truth(laws: tuple[_Law, _Law], times: np.ndarray) -> dict[str, float]:
    labels = [f"({t:g})" for t in times] if len(times) > 1 else [""]
    pairs = zip(labels, times, strict=True)
    return {f"F{k}{label}": float(law.cdf(t)) for label, t in pairs for k, law in enumerate(laws, 1)}


def _design(
    laws: tuple[_Law, _Law], censoring: Censoring, mixing: _Mixing, n: int, at: Any, about: str, grid: Any = None
) -> Design:
    times = np.atleast_1d(at if grid is None else grid).astype(float)
    return Design(
        partial(_independent, observe=partial(_observe, laws, censoring), mixing=mixing),
        _truth(laws, times),
        n=n,
        estimators=_grouped_estimators(times, len(mixing.q1)),
        defaults=("km", "ipw-ols", "type1") if grid is None else ("km", "type1"),
        description=about if grid is None else f"{about}; whole curves",
    )


def _family_design(
    generate: Any, laws: tuple[_Law, _Law], end: float, mixing: _Mixing, n: int, at: float, size: float, about: str
) -> Design:
    return Design(
        partial(generate, observe=partial(_observe, laws, _uniform(end)), mixing=mixing),
        _truth(laws, np.array([at])),
        n=n,
        estimators=_family_estimators(np.array([at]), len(mixing.q1), size),
        defaults=("km", "km-independent", "km-per-family"),
        description=about,
    )


_PH = _truncated_exponential(4, 1), _truncated_exponential(4, 0.98)
_NPH = _truncated_exponential(4, 0.5), _truncated_exponential(2, 1)
_COHORT = _carriers(), _noncarriers()
_WEIBULLS = _weibull(3), _weibull(6)
_FOUR = _Mixing((1, 0.6, 0.2, 0.16), (0.32, 0.10, 0.555, 0.025))
_SIX = _Mixing((0, 0.5, 0.97, 0.75, 0.25, 1), (0.23, 0.02, 0.15, 0.03, 0.025, 0.545))
_TO_TEN, _TO_HUNDRED = np.arange(1, 101) / 10, np.arange(2, 101, 2)

_INDEPENDENT = {
    "ph20": partial(_design, _PH, _uniform(15.4), _FOUR, 500, 2.5, "nearly proportional hazards, 20% censored"),
    "ph50": partial(_design, _PH, _uniform(4.6, 0.1), _FOUR, 500, 2.5, "nearly proportional hazards, 50% censored"),
    "nph20": partial(_design, _NPH, _uniform(8.7), _FOUR, 500, 1.5, "crossing curves, 20% censored"),
    "nph50": partial(_design, _NPH, _uniform(2.13, 0.1), _FOUR, 500, 1.5, "crossing curves, 50% censored"),
    "sub20": partial(_design, _PH, _by_group(0.0343), _FOUR, 500, 2.5, "as ph20, with censoring that depends on q"),
    "sub50": partial(_design, _PH, _by_group(0.17, 0.1), _FOUR, 500, 2.5, "as ph50, with censoring that depends on q"),
    "cohort": partial(_design, _COHORT, _uniform(100), _SIX, 1000, 70, "ages at death in a Huntington's kin cohort"),
}

DESIGNS = {
    **{name: build() for name, build in _INDEPENDENT.items()},
    **{f"{name}-curve": _INDEPENDENT[name](grid=_TO_TEN) for name in ("ph20", "ph50", "nph20", "nph50")},
    "cohort-curve": _INDEPENDENT["cohort"](grid=_TO_HUNDRED),
    "continuous": Design(
        partial(_continuous, observe=partial(_observe, _WEIBULLS, _uniform(8.6))),
        _truth(_WEIBULLS, np.array([4.0])),
        n=500,
        estimators={name: OnColumns(Mixture(np.array([4.0]), name), _arrays) for name in ("recursion", "type2", "cox")},
        defaults=("recursion",),
        description="every row has its own q, 45% censored",
    ),
    "fam1": _family_design(
        _pairs,
        (_normal(6, 5 / 3), _normal(4, 1)),
        end=9.9,
        mixing=_Mixing((0.25, 0.75, 0.5), (0.4, 0.55, 0.05)),
        n=1000,
        at=4.5,
        size=2,
        about="n pairs, uncorrelated on average",
    ),
    "fam2": _family_design(
        _clayton,
        (_normal(64, 43 / 3), _skew_normal(93.5, 20, -50)),
        end=100,
        mixing=_Mixing((1, 0.5, 0), (0.15, 0.5, 0.35)),
        n=750,
        at=55,
        size=_MEAN_FAMILY,
        about="n families of 1 to 20, with a Clayton copula",
    ),
}
