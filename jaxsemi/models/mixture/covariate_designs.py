"""Kin-cohort studies with covariates. Neither baseline hazard is a spline in log time.

Carriers have the log-logistic risk 1 − 1/{1 + (t/55)⁶}, and the others the Gompertz Λ(t) = 0.002 (e^{0.07 t} − 1).
Censoring is uniform on 30 to 100. `repeats` is a number of repeats less its mean, with an SD of 2.
"""

import math
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.mixture.estimators import Mixture, MixtureData
from jaxsemi.models.mixture.hazard_regression.estimator import MixtureRegression, MixtureRegressionData
from jaxsemi.models.mixture.simulation import Mixing, Vector
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

_CARRIER_MEDIAN = 55
_CARRIER_SHAPE = 6
_OTHER_SCALE = 0.002
_OTHER_GROWTH = 0.07
_LOG_RATIOS = {"carrier.male": 0.4, "carrier.repeats": 0.25, "other.male": -0.3}
_REPEATS_SD = 2
_CENSORING = (30, 100)
_LATEST_ENTRY = 50
_AGE = 60.0  # at which the risks are judged
_FAMILY_SIZE = 4
_CANDIDATES = 2  # drawn for each row under late entry, which about six in seven live to see
_KNOWN_CARRIERS = Mixing(q1=(0.02, 0.5, 1), shares=(0.35, 0.5, 0.15))
_NO_KNOWN_CARRIER = Mixing(q1=(0.01, 0.5), shares=(0.5, 0.5))
_RISKS = {
    "carrier": 1 - 1 / (1 + (_AGE / _CARRIER_MEDIAN) ** _CARRIER_SHAPE),
    "other": -math.expm1(-_OTHER_SCALE * math.expm1(_OTHER_GROWTH * _AGE)),
}


def _observe(q1: Vector, rank: Vector, u: Float[Array, "2 n"], carrier_index: Vector, other_index: Vector) -> Columns:
    """What is seen of a row whose survival at its event time is `rank`. `u` decides its population and censoring."""
    exponential = -log(rank)
    if_carrier = _CARRIER_MEDIAN * jnp.expm1(exponential * jnp.exp(-carrier_index)) ** (1 / _CARRIER_SHAPE)
    if_not = jnp.log1p(exponential * jnp.exp(-other_index) / _OTHER_SCALE) / _OTHER_GROWTH
    onset = jnp.where(u[0] < q1, if_carrier, if_not)
    earliest, latest = _CENSORING
    censoring = earliest + (latest - earliest) * u[1]
    return {"time": jnp.minimum(onset, censoring), "event": (onset <= censoring) * 1.0, "carrier": q1, "other": 1 - q1}


def _with_covariates(q1: Vector, rank: Vector, repeats: Vector, u: Float[Array, "3 n"]) -> Columns:
    male = (u[2] < 0.5) * 1.0
    carrier_index = _LOG_RATIOS["carrier.male"] * male + _LOG_RATIOS["carrier.repeats"] * repeats
    return _observe(q1, rank, u[:2], carrier_index, _LOG_RATIOS["other.male"] * male) | {
        "male": male,
        "repeats": repeats,
    }


def _independent(key: PRNGKeyArray, n: int, *, mixing: Mixing) -> Columns:
    u = uniforms(key, 6, n)
    q1, _ = mixing.draw(u[0])
    return _with_covariates(q1, u[1], _REPEATS_SD * ndtri(u[2]), u[3:])


def _correlated(own: Vector, shared: Vector, correlation: float) -> Vector:
    """Uniform draws whose normal scores have this correlation with the scores `shared`."""
    return ndtr(correlation * shared + math.sqrt(1 - correlation**2) * ndtri(own))


def _families(key: PRNGKeyArray, n: int) -> Columns:
    """Families of four share their q and their proband's repeats. Their normal scores have a correlation of 0.5."""
    u = uniforms(key, 7, n)
    family = jnp.arange(n) // _FAMILY_SIZE
    q1, _ = _KNOWN_CARRIERS.draw(u[0, family])
    rank = _correlated(u[1], ndtri(u[6, family]), math.sqrt(0.5))
    return _with_covariates(q1, rank, _REPEATS_SD * ndtri(u[2, family]), u[3:6]) | {"family": family}


def _entering_late(candidates: Columns, u: Vector, n: int) -> Columns:
    """The first n candidates who are still followed at their entry. Any shortfall is made up from age 0."""
    entry = _LATEST_ENTRY * u
    enters = entry < candidates["time"]
    chosen = jnp.argsort(~enters, stable=True)[:n]
    return {name: column[chosen] for name, column in (candidates | {"entry": entry * enters}).items()}


def _late(key: PRNGKeyArray, n: int) -> Columns:
    u = uniforms(key, 7, _CANDIDATES * n)
    q1, _ = _KNOWN_CARRIERS.draw(u[0])
    return _entering_late(_with_covariates(q1, u[1], _REPEATS_SD * ndtri(u[2]), u[3:6]), u[6], n)


def _late_without_covariates(key: PRNGKeyArray, n: int) -> Columns:
    u = uniforms(key, 5, _CANDIDATES * n)
    q1, group = _KNOWN_CARRIERS.draw(u[0])
    no_effect = jnp.zeros_like(q1)
    return _entering_late(_observe(q1, u[1], u[2:4], no_effect, no_effect) | {"group": group}, u[4], n)


def _with_marker(key: PRNGKeyArray, n: int, *, family_size: int) -> Columns:
    """z has a correlation of 0.8 with the normal score of the event time. A family shares half its variance."""
    u = uniforms(key, 6, n)
    family = jnp.arange(n) // family_size
    q1, group = _KNOWN_CARRIERS.draw(u[0, family])
    z = (ndtri(u[1]) + ndtri(u[2, family])) / math.sqrt(2)
    no_effect = jnp.zeros_like(q1)
    columns = _observe(q1, _correlated(u[3], z, 0.8), u[4:], no_effect, no_effect) | {"group": group, "z": z}
    return columns if family_size == 1 else columns | {"family": family}


def _q(columns: Columns) -> Float[Array, "n 2"]:
    return jnp.column_stack([columns["carrier"], columns["other"]])


def _regression_arrays(columns: Columns) -> MixtureRegressionData:
    x = jnp.column_stack([columns["male"], columns["repeats"], columns["male"]])
    return MixtureRegressionData(columns["time"], columns["event"], _q(columns), x, entry=columns.get("entry"))


def _curve_arrays(columns: Columns, *, augment: bool = False) -> MixtureData:
    data = MixtureData(columns["time"], columns["event"], _q(columns), columns["group"], entry=columns.get("entry"))
    return data._replace(baseline=columns["z"][:, None]) if augment else data


class _RatiosAndRisks(Wrapper):
    """The log hazard ratios, and then each population's risk by 60 with every term at 0."""

    wrapped_field: ClassVar[str] = "model"

    model: MixtureRegression

    def estimate(self, data: MixtureRegressionData, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.estimate(data, weights)
        hazards = self.model.hazards(fit.nuisance["model"], fit.diagnostics["knots"])
        risks = hazards.risk(np.array([_AGE]), np.zeros((1, len(_LOG_RATIOS))))
        return Estimate(jnp.append(fit.params, risks), fit.status)


def _spline(knots: int, cluster: str | None = None) -> OnColumns:
    return OnColumns(_RatiosAndRisks(MixtureRegression((0, 0, 1), knots)), _regression_arrays, cluster)


def _curves(method: str, *, augment: bool = False, cluster: str | None = None) -> OnColumns:
    estimator = Mixture(np.array([_AGE]), method, groups=len(_KNOWN_CARRIERS.q1))
    return OnColumns(estimator, partial(_curve_arrays, augment=augment), cluster)


_REGRESSION_TRUTH = _LOG_RATIOS | {f"{name}.risk60": risk for name, risk in _RISKS.items()}
_BY_KNOTS = {"spline": _spline(5), "spline-3": _spline(3), "spline-7": _spline(7)}
_regression_design = partial(Design, truth=_REGRESSION_TRUTH, n=1500, estimators=_BY_KNOTS, defaults=("spline",))
_curve_design = partial(Design, truth={f"{name}.risk60": risk for name, risk in _RISKS.items()}, n=1500)

DESIGNS = {
    "regression": _regression_design(
        partial(_independent, mixing=_KNOWN_CARRIERS), description="hazard ratios in carriers and in the others"
    ),
    "regression-untyped": _regression_design(
        partial(_independent, mixing=_NO_KNOWN_CARRIER), description="as regression, with no known carrier"
    ),
    "regression-entry": _regression_design(_late, description="as regression, with entry between the ages 0 and 50"),
    "regression-families": _regression_design(
        _families,
        estimators={"spline": _spline(5, "family"), "spline-independent": _spline(5)},
        description="as regression, in families of four",
    ),
    "entry": _curve_design(
        _late_without_covariates,
        estimators={method: _curves(method) for method in ("km", "type1", "recursion")},
        description="risks by 60, with entry between the ages 0 and 50",
    ),
    "augmented": _curve_design(
        partial(_with_marker, family_size=1),
        estimators={"km": _curves("km"), "km-augmented": _curves("km", augment=True)},
        description="risks by 60, with a covariate that predicts the event time and is independent of q",
    ),
    "augmented-families": _curve_design(
        partial(_with_marker, family_size=_FAMILY_SIZE),
        estimators={
            "km": _curves("km", cluster="family"),
            "km-augmented": _curves("km", augment=True, cluster="family"),
        },
        description="as augmented, in families of four",
    ),
}
