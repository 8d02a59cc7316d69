"""Cox regression on a skewed covariate that is measured with error."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.models.survival.conditional_score import NoisyCox, NoisySurvivalData
from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms
from jaxsemi_kernels import find_root

_CENSORING_RATE = 0.5
_SLOPE_OF_Z = -0.5


def _noisy(key: PRNGKeyArray, n: int, beta: float, error_sd: float) -> Columns:
    """The true x is exponential less 1, and raises the chance of z. Half of the rows have a second measurement."""
    u = uniforms(key, 7, n)
    x = -log(u[0]) - 1
    z = (u[1] < jnp.where(x > 0, 0.6, 0.4)).astype(float)
    failure = -log(u[2]) * jnp.exp(-beta * x - _SLOPE_OF_Z * z)
    censoring = -log(u[3]) / _CENSORING_RATE
    w, again = x + error_sd * ndtri(u[4:6])
    return {
        "time": jnp.minimum(failure, censoring),
        "event": (failure <= censoring).astype(float),
        "w": w,
        "again": jnp.where(u[6] < 0.5, again, jnp.nan),
        "z": z,
        "sd": jnp.full(n, error_sd),
    }


def _truth(beta: float, error_sd: float) -> dict[str, float]:
    return {"w": beta, "z": _SLOPE_OF_Z}


def _known_sd(columns: Columns) -> NoisySurvivalData:
    z = columns["z"][:, None]
    return NoisySurvivalData(columns["time"], columns["event"], columns["w"], z, error_sd=columns["sd"])


def _replicates(columns: Columns) -> NoisySurvivalData:
    w = jnp.column_stack([columns["w"], columns["again"]])
    return NoisySurvivalData(columns["time"], columns["event"], w, columns["z"][:, None])


def _as_measured(columns: Columns) -> SurvivalData:
    return SurvivalData(columns["time"], columns["event"], jnp.column_stack([columns["w"], columns["z"]]))


def _with_sd(columns: Columns) -> tuple[SurvivalData, Float[Array, " n"]]:
    return _as_measured(columns), columns["sd"]


class _CorrectedScore(Estimator):
    """Nakamura's (Biometrics 1992) rival: the naive score plus σ²β for each event, with error in the first term."""

    def estimate(self, data: tuple[SurvivalData, Float[Array, " n"]], weights: Float[Array, " n"]) -> Estimate:
        rows, sd = data
        likelihood = Cox("breslow").likelihood(rows, weights)
        naive = stop_gradient(likelihood).root()
        correction = jnp.zeros_like(naive.x).at[0].set(weights @ (rows.event * sd**2))
        root = find_root(lambda beta: likelihood.score(beta) + correction * beta, naive.x)
        return Estimate(root.x, first_failure(naive.status, root.status))


DESIGNS = {
    "noisy": Design(
        _noisy,
        _truth,
        n=1000,
        parameters={"beta": 0.7, "error_sd": 0.5},
        estimators={
            "conditional-score": OnColumns(NoisyCox("breslow"), _known_sd),
            "replicates": OnColumns(NoisyCox("breslow"), _replicates),
            "corrected-score": OnColumns(_CorrectedScore(), _with_sd),
            "naive": OnColumns(Cox("breslow"), _as_measured),
        },
        description="a skewed covariate that is measured with normal error",
    )
}
