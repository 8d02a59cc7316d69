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
    arm, (v, other, c) = (u[0] < 0.5).astype(float), jax.scipy.special.ndtri(u[1:])
    time = jnp.exp((beta2 - beta1) * arm) * jnp.expm1(-jnp.exp(-beta2 * arm) * log(1 - u[1]))
    censoring = jnp.inf if log_censoring is None else jnp.exp(log_censoring + 0.5 * c)
    w = rho * v + jnp.sqrt(1 - rho**2) * other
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
_GENERATORS = {c: partial(_generate, log_censoring=c) for c in (None, 0.895, 0.890)}
DESIGNS = {
    f"yp-{effect}-c{censored}-r{correlation}": Design(
        _GENERATORS[log_censoring if censored else None],
        _truth,
        n=400,
        parameters={"beta1": beta1, "beta2": beta2, "rho": correlation / 10},
        estimators=_ESTIMATORS,
        description=f"{'crossing hazards' if beta1 else 'no effect'}; {censored}% censored; rho 0.{correlation}",
    )
    for effect, (beta1, beta2, log_censoring) in _EFFECTS.items()
    for censored in (0, 30)
    for correlation in (4, 7)
}
