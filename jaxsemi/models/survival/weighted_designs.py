"""Fits under weights: of treatment, of a case-cohort study, and of a survey."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.engine.reweighted import Reweighted
from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms
from jaxsemi.survey import Survey

_CENSORING_RATE = 0.4
_COX = Cox("breslow")


def _followed(failure: Float[Array, " n"], censoring: Float[Array, " n"]) -> Columns:
    return {"time": jnp.minimum(failure, censoring), "event": (failure <= censoring).astype(float)}


def _exponential(normal: Float[Array, " n"]) -> Float[Array, " n"]:
    """A standard exponential from a standard normal. It keeps its law whatever that is correlated with."""
    return -log_ndtr(normal)


def _on(column: str, columns: Columns) -> SurvivalData:
    return SurvivalData(columns["time"], columns["event"], columns[column][:, None])


def _truth(beta: float) -> dict[str, float]:
    return {"beta": beta}


# Treatment by indication.

_CORRELATION = 0.7
"""Between the confounder and the normal score of a subject's time to failure."""


def _confounded(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """Had everyone been treated, or no one, the hazard would be exp(β), or 1."""
    u = uniforms(key, 4, n)
    x = ndtri(u[0])
    treated = (u[1] < jax.nn.sigmoid(0.8 * x)).astype(float)
    frailty = _CORRELATION * x + (1 - _CORRELATION**2) ** 0.5 * ndtri(u[2])
    failure = _exponential(frailty) * jnp.exp(-beta * treated)
    return _followed(failure, -log(u[3]) / _CENSORING_RATE) | {"treated": treated, "x": x}


def _propensity(alpha: Float[Array, " 2"], row: Columns) -> Float[Array, ""]:
    return jax.nn.sigmoid(alpha[0] + alpha[1] * row["x"])


def _propensity_score(alpha: Float[Array, " 2"], row: Columns) -> Float[Array, " 2"]:
    return jnp.array([1, row["x"]]) * (row["treated"] - _propensity(alpha, row))


def _inverse_probability(alpha: Float[Array, " 2"], row: Columns) -> Float[Array, ""]:
    chance = _propensity(alpha, row)
    return 1 / jnp.where(row["treated"] == 1, chance, 1 - chance)


def _taken_as_known(alpha: Float[Array, " 2"], row: Columns) -> Float[Array, ""]:
    return _inverse_probability(jax.lax.stop_gradient(alpha), row)


def _treatment_arrays(columns: Columns) -> tuple[SurvivalData, Columns]:
    return _on("treated", columns), {name: columns[name] for name in ("treated", "x")}


_PROPENSITY = MEstimator(_propensity_score, [0.0, 0.0], fallback=False)

# A case-cohort study.

_BASELINE_HAZARD = 0.05
_SUBCOHORT_SHARE = 0.15


def _case_cohort(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """x is measured on every case, and on a random share of the others."""
    u = uniforms(key, 4, n)
    x = ndtri(u[0])
    columns = _followed(-log(u[1]) * jnp.exp(-beta * x) / _BASELINE_HAZARD, 0.5 + u[2])
    measured = (columns["event"] == 1) | (u[3] < _SUBCOHORT_SHARE)
    return columns | {"measured": measured.astype(float), "x": jnp.where(measured, x, jnp.nan)}


def _share_of_others(share: Float[Array, " 1"], row: Columns) -> Float[Array, " 1"]:
    return (1 - row["event"]) * (row["measured"] - share)


def _inverse_share(share: Float[Array, " 1"], row: Columns) -> Float[Array, ""]:
    return jnp.where(row["event"] == 1, 1, row["measured"] / share[0])


def _cohort_arrays(columns: Columns) -> tuple[SurvivalData, Columns]:
    return _on("x", columns), {name: columns[name] for name in ("event", "measured")}


# A survey.

_STRATUM_MEANS = (-1.0, 0.0, 1.5)
_STRATUM_SHARES = (0.5, 0.3, 0.2)
"""Of the population. Each stratum gives a third of the sample."""
_ROWS_PER_SITE = 4


def _stratified(key: PRNGKeyArray, n: int) -> Columns:
    """Sites are drawn within strata, and the rows of a site share half the variance of their noise."""
    site = jnp.arange(n) // _ROWS_PER_SITE
    stratum = site % len(_STRATUM_MEANS)
    of_site, own = ndtri(uniforms(key, 2, n))
    y = jnp.array(_STRATUM_MEANS)[stratum] + (of_site[site] + own) / 2**0.5
    weight = jnp.array(_STRATUM_SHARES)[stratum] / jnp.bincount(stratum, length=len(_STRATUM_MEANS))[stratum]
    return {"y": y, "stratum": stratum, "site": site, "weight": weight}


def _deviation(mean: Float[Array, " 1"], y: Float[Array, ""]) -> Float[Array, " 1"]:
    return y - mean


def _outcome(columns: Columns) -> Float[Array, " n"]:
    return columns["y"]


_MEAN = MEstimator(_deviation, [0.0], fallback=False)

DESIGNS = {
    "treatment": Design(
        _confounded,
        _truth,
        n=1000,
        parameters={"beta": -0.4},
        estimators={
            "estimated": OnColumns(Reweighted(_COX, _PROPENSITY, _inverse_probability), _treatment_arrays),
            "as-known": OnColumns(Reweighted(_COX, _PROPENSITY, _taken_as_known), _treatment_arrays),
        },
        description="a marginal hazard ratio, by inverse probability of treatment",
    ),
    "case-cohort": Design(
        _case_cohort,
        _truth,
        n=4000,
        parameters={"beta": 0.5},
        estimators={
            "two-phase": OnColumns(
                Reweighted(_COX, MEstimator(_share_of_others, [0.5], fallback=False), _inverse_share), _cohort_arrays
            )
        },
        description="a covariate that is measured on the cases and on 15% of the others",
    ),
    "survey": Design(
        _stratified,
        {"mean": sum(share * mean for share, mean in zip(_STRATUM_SHARES, _STRATUM_MEANS, strict=True))},
        n=600,
        estimators={
            "survey": OnColumns(_MEAN, _outcome, Survey("stratum", "site"), weights="weight"),
            "no-strata": OnColumns(_MEAN, _outcome, "site", weights="weight"),
        },
        description="a population's mean, from sites that are drawn in three strata",
    ),
}
