"""Garcia's two-arm trials, with one baseline covariate whose correlation with the event time's normal score is ρ."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.engine.augmentation import Augmented, TrialData
from jaxsemi.models.yang_prentice.estimators import TwoArmData, YangPrentice
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

_EFFECTS = {"null": (0, 0, 0.895), "cross": (0.5, -0.5, 0.890)}
"""β1, β2, and the log median censoring time that censors 30%."""


def _generate(
    key: PRNGKeyArray, n: int, beta1: Array, beta2: Array, rho: Array, *, log_censoring: float | None
) -> Columns:
    u = uniforms(key, 4, n)
    arm = (u[0] < 0.5).astype(float)
    time_score, other_score, censoring_score = jax.scipy.special.ndtri(u[1:])
    time = jnp.exp((beta2 - beta1) * arm) * jnp.expm1(-jnp.exp(-beta2 * arm) * log(1 - u[1]))
    censoring = jnp.inf if log_censoring is None else jnp.exp(log_censoring + 0.5 * censoring_score)
    w = rho * time_score + jnp.sqrt(1 - rho**2) * other_score
    return {"time": jnp.minimum(time, censoring), "event": (time <= censoring).astype(float), "arm": arm, "w": w}


def _outcomes(columns: Columns) -> TwoArmData:
    return TwoArmData(columns["time"], columns["event"], columns["arm"])


def _trial(columns: Columns) -> TrialData:
    return TrialData(_outcomes(columns), columns["arm"], jnp.column_stack([columns["w"], columns["w"] ** 2]))


def _truth(beta1: float, beta2: float, rho: float) -> dict[str, float]:
    return {"beta1": beta1, "beta2": beta2}


_ESTIMATORS = {
    "unadjusted": OnColumns(YangPrentice(), _outcomes),
    "augmented": OnColumns(Augmented(YangPrentice(), allocation=0.5), _trial),
}


def _designs() -> dict[str, Design]:
    # Designs with one law of censoring share a generator, and so a compiled program.
    uncensored = partial(_generate, log_censoring=None)
    designs = {}
    for effect, (beta1, beta2, log_censoring) in _EFFECTS.items():
        about = "crossing hazards" if beta1 else "no effect"
        generators = {0: uncensored, 30: partial(_generate, log_censoring=log_censoring)}
        for percent_censored, generate in generators.items():
            for tenths in (4, 7):
                designs[f"yp-{effect}-c{percent_censored}-r{tenths}"] = Design(
                    generate,
                    _truth,
                    n=400,
                    parameters={"beta1": beta1, "beta2": beta2, "rho": tenths / 10},
                    estimators=_ESTIMATORS,
                    description=f"{about}; {percent_censored}% censored; rho 0.{tenths}",
                )
    return designs


DESIGNS = _designs()
