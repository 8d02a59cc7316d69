"""Likelihoods that are hard to maximise from zeros. Each has a design matrix `x`, and one last parameter of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from scipy.special import expit

ROWS = 300


class Likelihood(NamedTuple):
    log_density: Callable[[Any, dict], Any]
    draw: Callable[[np.random.Generator, np.ndarray], dict]
    truth: tuple[float, ...]

    def sample(self, seed: int) -> dict:
        return self.draw(np.random.default_rng(seed), np.array(self.truth, float))


def regression(outcome: Callable[..., np.ndarray], mean: float = 0, sd: float = 1) -> Callable[..., dict]:
    """Two normal covariates, and `outcome(rng, index, exp(last parameter))`."""

    def draw(rng: np.random.Generator, truth: np.ndarray) -> dict:
        x = np.column_stack([np.ones(ROWS), rng.normal(mean, sd, size=(ROWS, 2))])
        return {"x": x, "y": outcome(rng, x @ truth[:-1], np.exp(truth[-1])).astype(float)}

    return draw


def gamma(theta: Any, row: dict) -> Any:
    shape, ratio = jnp.exp(theta[-1]), row["y"] * jnp.exp(-row["x"] @ theta[:-1])
    return shape * (jnp.log(shape * ratio) - ratio) - gammaln(shape)


def beta(theta: Any, row: dict) -> Any:
    mean, precision = jax.nn.sigmoid(row["x"] @ theta[:-1]), jnp.exp(theta[-1])
    a, b = mean * precision, (1 - mean) * precision
    return gammaln(precision) - gammaln(a) - gammaln(b) + a * jnp.log(row["y"]) + b * jnp.log1p(-row["y"])


def negative_binomial(theta: Any, row: dict) -> Any:
    y, index, size = row["y"], row["x"] @ theta[:-1], jnp.exp(theta[-1])
    return (
        gammaln(y + size) - gammaln(size) + size * theta[-1] + y * index - (y + size) * jnp.log(size + jnp.exp(index))
    )


def tobit(theta: Any, row: dict) -> Any:
    z = (row["y"] - row["x"] @ theta[:-1]) * jnp.exp(-theta[-1])
    return jnp.where(row["y"] > 0, -(z**2) / 2 - theta[-1], log_ndtr(z))


def weibull(theta: Any, row: dict) -> Any:
    z = (jnp.log(row["y"]) - row["x"] @ theta[:-1]) * jnp.exp(theta[-1])
    return theta[-1] + z - jnp.exp(z)


def zero_inflated(theta: Any, row: dict) -> Any:
    index = row["x"] @ theta[:-1]
    poisson = row["y"] * index - jnp.exp(index)
    return jnp.where(row["y"] == 0, jnp.logaddexp(theta[-1], poisson), poisson) - jax.nn.softplus(theta[-1])


def ordinal(theta: Any, row: dict) -> Any:
    above = jax.nn.sigmoid(row["x"] @ theta[:-1] - jnp.array([0, 1]) * jnp.exp(theta[-1]))
    return jnp.log(jnp.where(row["y"] == 0, 1 - above[0], jnp.where(row["y"] == 1, above[0] - above[1], above[1])))


def student(theta: Any, row: dict) -> Any:
    return -theta[-1] - 2.5 * jnp.log1p(((row["y"] - row["x"] @ theta[:-1]) * jnp.exp(-theta[-1])) ** 2 / 4)


def four_parameter(theta: Any, log_dose: Any) -> Any:
    return theta[0] + (theta[1] - theta[0]) / (1 + jnp.exp(-theta[3] * (log_dose - theta[2])))


def emax(theta: Any, log_dose: Any) -> Any:
    return theta[0] + theta[1] / (1 + jnp.exp(theta[2] - log_dose))


def curve(mean: Callable[..., Any], truth: tuple[float, ...], low: float, high: float, sd: float) -> Likelihood:
    """Least squares for a curve in the log dose."""

    def draw(rng: np.random.Generator, truth: np.ndarray) -> dict:
        x = rng.uniform(low, high, ROWS)
        return {"x": x, "y": rng.normal(mean(truth, x), sd)}

    return Likelihood(lambda theta, row: -((row["y"] - mean(theta, row["x"])) ** 2) / 2, draw, truth)


OUTCOMES = {
    gamma: lambda rng, index, shape: rng.gamma(shape, np.exp(index) / shape),
    beta: lambda rng, index, precision: rng.beta(expit(index) * precision, expit(-index) * precision),
    negative_binomial: lambda rng, index, size: rng.negative_binomial(size, size / (size + np.exp(index))),
    tobit: lambda rng, index, sd: np.maximum(rng.normal(index, sd), 0),
    weibull: lambda rng, index, shape: np.exp(index) * rng.weibull(shape, ROWS),
    zero_inflated: lambda rng, index, odds: rng.poisson(np.exp(index)) * (rng.random(ROWS) < 1 / (1 + odds)),
    ordinal: lambda rng, index, gap: np.digitize(rng.logistic(index), [0, gap]),
    student: lambda rng, index, scale: index + scale * rng.standard_t(4, ROWS),
}


def model(log_density: Callable[..., Any], *truth: float, mean: float = 0, sd: float = 1) -> Likelihood:
    return Likelihood(log_density, regression(OUTCOMES[log_density], mean, sd), truth)


LIKELIHOODS = {
    "gamma": model(gamma, 3, 0.5, -0.3, np.log(2)),
    "beta": model(beta, -3, 1, -0.5, np.log(50)),
    "negative binomial": model(negative_binomial, 3, 0.5, -0.3, np.log(2)),
    "Tobit": model(tobit, 1, 1, -0.5, 0),
    "dose-response": curve(four_parameter, (1, 5, 1, 1.5), -3, 5, 0.5),
    "Weibull": model(weibull, 6, 0.5, -0.3, np.log(3)),
    "zero-inflated Poisson": model(zero_inflated, 3, 0.5, -0.3, -1),
    "ordinal": model(ordinal, 3, 2, -1, 1.5),
    "Student t": model(student, 100, 10, -5, 1),
    "Emax": curve(emax, (10, 50, 3), -1, 6, 5),
    "gamma, in millions": model(gamma, 13, 0.03, -0.02, np.log(2), mean=50, sd=10),
    "Tobit, in thousands": model(tobit, 1e3, 300, -200, 8, mean=50, sd=10),
    "dose-response, falling from 100": curve(four_parameter, (100, 5, 4, 2), 0, 8, 5),
}
