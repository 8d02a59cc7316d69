"""The simulation designs of Wang, Garcia and Ma (2012), of Garcia (2011), and of the chapter on families.

The papers print neither the groups' shares nor the censoring laws, so both are fitted to their standard errors.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.mixture import covariate_designs
from jaxsemi.models.mixture.estimators import METHODS, WEIGHTED, Mixture, MixtureData
from jaxsemi.models.mixture.resampling import ResampledMethod, ResampledMixture
from jaxsemi.models.mixture.simulation import (
    MEAN_FAMILY,
    Censoring,
    Law,
    Mixing,
    carriers,
    censoring_by_group,
    clayton_families,
    continuous_q,
    independent_rows,
    noncarriers,
    normal,
    observe,
    pairs,
    skew_normal,
    truncated_exponential,
    uniform_censoring,
    weibull,
)
from jaxsemi.study.design import Columns, Design, OnColumns


def _arrays(columns: Columns) -> MixtureData:
    q = jnp.stack([columns["q1"], columns["q2"]], axis=1)
    return MixtureData(columns["time"], columns["event"], q, columns.get("group"), columns.get("family"))


class _PerFamily(Wrapper):
    """Weights of 1/size, so that every family counts the same."""

    inner: Mixture

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        sizes = jnp.zeros(len(weights)).at[data.family].add(1.0 * (weights != 0))
        return self.inner.estimate(data, weights / jnp.maximum(sizes[data.family], 1))


class _Resampled(Wrapper):
    """A resampling method for a study: with room for the families at any sample size, and a seed from the data.

    Members are drawn by their rank in time, so one seed for all replicates would turn its luck into bias.
    """

    inner: ResampledMixture
    rows_per_family: float = eqx.field(static=True)

    def _suited_to(self, data: MixtureData) -> ResampledMixture:
        time = jnp.asarray(data.time)
        seed = (time[0] % 1 * 2**31).astype(int)  # from the first time's fractional part
        return dataclasses.replace(self.inner, families=math.ceil(len(time) / self.rows_per_family), seed=seed)

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        return self._suited_to(data).estimate(data, weights)

    def infer(self, data: MixtureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        return self._suited_to(data).infer(data, sampling, joint=joint)


def _grouped_estimators(times: np.ndarray, groups: int) -> dict[str, OnColumns]:
    estimators = {method: Mixture(times, method, groups=groups) for method in METHODS}
    for method in WEIGHTED:
        estimators[f"{method}-pooledg"] = estimators[method]
        estimators[f"{method}-groupg"] = Mixture(times, method, censoring="group", groups=groups)
    return {name: OnColumns(estimator, _arrays) for name, estimator in estimators.items()}


def _family_estimators(times: np.ndarray, groups: int, rows_per_family: float) -> dict[str, OnColumns]:
    def resampled(method: ResampledMethod, resamples: int, bootstraps: int) -> OnColumns:
        inner = ResampledMixture(
            times, method, groups=groups, families=1, resamples=resamples, bootstraps=bootstraps, guard=False
        )
        return OnColumns(_Resampled(inner, rows_per_family), _arrays, cluster="family")

    km = Mixture(times, groups=groups)
    return {
        "km": OnColumns(km, _arrays, cluster="family"),
        "km-independent": OnColumns(km, _arrays),
        "km-per-family": OnColumns(_PerFamily(km), _arrays, cluster="family"),
        **{f"rblce-r{r}": resampled("rblce", r, 200) for r in (1, 2, 3, 4)},
        **{f"rbqif-r{r}": resampled("rbqif", r, 200) for r in (1, 2, 3, 4)},
        "rblce-r120": resampled("rblce", 120, 500),
        "rbqif-r120": resampled("rbqif", 120, 500),
        "mean-r120": resampled("resampled-mean", 120, 500),
    }


def _truth(laws: tuple[Law, Law], times: np.ndarray) -> dict[str, float]:
    """The values "F1" and "F2"; with several times, "F1(t)" and "F2(t)" at each."""
    truth = {}
    for t in times:
        suffix = f"({t:g})" if len(times) > 1 else ""
        for population, law in enumerate(laws, 1):
            truth[f"F{population}{suffix}"] = float(law.cdf(t))
    return truth


class _Setting(NamedTuple):
    """Independent rows in a few groups. The curves are estimated `at` one time, or over a grid."""

    laws: tuple[Law, Law]
    censoring: Censoring
    mixing: Mixing
    n: int
    at: float
    about: str

    def at_one_time(self) -> Design:
        return self._design(np.array([self.at], float), ("km", "ipw-ols", "type1"), self.about)

    def whole_curves(self, grid: np.ndarray) -> Design:
        return self._design(grid.astype(float), ("km", "type1"), f"{self.about}; whole curves")

    def _design(self, times: np.ndarray, defaults: tuple[str, ...], description: str) -> Design:
        return Design(
            partial(independent_rows, observe=partial(observe, self.laws, self.censoring), mixing=self.mixing),
            _truth(self.laws, times),
            n=self.n,
            estimators=_grouped_estimators(times, len(self.mixing.q1)),
            defaults=defaults,
            description=description,
        )


def _family_design(
    generate: Callable[..., Columns],
    laws: tuple[Law, Law],
    *,
    censoring: Censoring,
    mixing: Mixing,
    n: int,
    at: float,
    mean_size: float,
    about: str,
) -> Design:
    return Design(
        partial(generate, observe=partial(observe, laws, censoring), mixing=mixing),
        _truth(laws, np.array([at])),
        n=n,
        estimators=_family_estimators(np.array([at]), len(mixing.q1), mean_size),
        defaults=("km", "km-independent", "km-per-family"),
        description=about,
    )


_PH = truncated_exponential(4, 1), truncated_exponential(4, 0.98)
_NPH = truncated_exponential(4, 0.5), truncated_exponential(2, 1)
_COHORT = carriers(), noncarriers()
_WEIBULLS = weibull(3), weibull(6)
_FOUR_GROUPS = Mixing(q1=(1, 0.6, 0.2, 0.16), shares=(0.32, 0.10, 0.555, 0.025))
_SIX_GROUPS = Mixing(q1=(0, 0.5, 0.97, 0.75, 0.25, 1), shares=(0.23, 0.02, 0.15, 0.03, 0.025, 0.545))
_TO_TEN = np.arange(1, 101) / 10
_TO_HUNDRED = np.arange(2, 101, 2)

_SETTINGS = {
    "ph20": _Setting(_PH, uniform_censoring(15.4), _FOUR_GROUPS, 500, 2.5, "nearly proportional hazards, 20% censored"),
    "ph50": _Setting(
        _PH, uniform_censoring(4.6, 0.1), _FOUR_GROUPS, 500, 2.5, "nearly proportional hazards, 50% censored"
    ),
    "nph20": _Setting(_NPH, uniform_censoring(8.7), _FOUR_GROUPS, 500, 1.5, "crossing curves, 20% censored"),
    "nph50": _Setting(_NPH, uniform_censoring(2.13, 0.1), _FOUR_GROUPS, 500, 1.5, "crossing curves, 50% censored"),
    "sub20": _Setting(
        _PH, censoring_by_group(0.0343), _FOUR_GROUPS, 500, 2.5, "as ph20, with censoring that depends on q"
    ),
    "sub50": _Setting(
        _PH, censoring_by_group(0.17, 0.1), _FOUR_GROUPS, 500, 2.5, "as ph50, with censoring that depends on q"
    ),
    "cohort": _Setting(
        _COHORT, uniform_censoring(100), _SIX_GROUPS, 1000, 70, "ages at death in a Huntington's kin cohort"
    ),
}

DESIGNS = {
    **{name: setting.at_one_time() for name, setting in _SETTINGS.items()},
    **{f"{name}-curve": _SETTINGS[name].whole_curves(_TO_TEN) for name in ("ph20", "ph50", "nph20", "nph50")},
    "cohort-curve": _SETTINGS["cohort"].whole_curves(_TO_HUNDRED),
    "continuous": Design(
        partial(continuous_q, observe=partial(observe, _WEIBULLS, uniform_censoring(8.6))),
        _truth(_WEIBULLS, np.array([4.0])),
        n=500,
        estimators={name: OnColumns(Mixture(np.array([4.0]), name), _arrays) for name in ("recursion", "type2", "cox")},
        defaults=("recursion",),
        description="every row has its own q, 45% censored",
    ),
    "fam1": _family_design(
        pairs,
        (normal(6, 5 / 3), normal(4, 1)),
        censoring=uniform_censoring(9.9),
        mixing=Mixing(q1=(0.25, 0.75, 0.5), shares=(0.4, 0.55, 0.05)),
        n=1000,
        at=4.5,
        mean_size=2,
        about="n pairs, uncorrelated on average",
    ),
    "fam2": _family_design(
        clayton_families,
        (normal(64, 43 / 3), skew_normal(93.5, 20, -50)),
        censoring=uniform_censoring(100),
        mixing=Mixing(q1=(1, 0.5, 0), shares=(0.15, 0.5, 0.35)),
        n=750,
        at=55,
        mean_size=MEAN_FAMILY,
        about="n families of 1 to 20, with a Clayton copula",
    ),
    **covariate_designs.DESIGNS,
}
