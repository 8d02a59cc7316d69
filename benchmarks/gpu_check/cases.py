"""The studies that are compiled: one of each family, and a user's own equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jaxsemi as js

_COEFFICIENTS = np.linspace(-0.5, 0.5, 5)


class Case(NamedTuple):
    design: str | js.Design
    estimator: str
    with_second_pass: bool = False


def _logistic_data(key: PRNGKeyArray, n: int) -> dict[str, Array]:
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (n, len(_COEFFICIENTS) - 1))
    y = jax.random.bernoulli(y_key, jax.nn.sigmoid(_COEFFICIENTS[0] + x @ _COEFFICIENTS[1:]))
    return {"x": x, "y": y.astype(float)}


def _logistic_score(theta: Float[Array, " p"], row: dict[str, Array]) -> Float[Array, " p"]:
    """The intercept is kept apart, since that slice of theta is what XLA's Triton products cannot tile."""
    chance = jax.nn.sigmoid(theta[0] + row["x"] @ theta[1:])
    return jnp.append(1, row["x"]) * (row["y"] - chance)


def _logistic_fit(data: dict[str, Array]) -> js.Solution:
    return js.solve(_logistic_score, data, jnp.zeros(len(_COEFFICIENTS)))


_OWN_LOGISTIC = js.Design(_logistic_data, _COEFFICIENTS, n=500, estimators={"own": _logistic_fit})

CASES = {
    "missing-cause": Case("missing-cause/lu3-pi-good", "ipwdr"),
    "yang-prentice": Case("yang-prentice/yp-cross-c30-r4", "unadjusted"),
    "mixture": Case("mixture/ph20", "km"),
    "measurement-error": Case("measurement-error/m2-t5-hom", "semipar"),
    "instrument": Case("instrument/normal", "working"),
    "capture-recapture": Case("capture-recapture/high", "semipar"),
    "latent": Case("latent/logistic", "latent"),
    "own-logistic": Case(_OWN_LOGISTIC, "own", with_second_pass=True),
}
