"""A user's own logistic equation, in jaxsemi and in delicatessen."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxsemi as js
from benchmarks.harness import Work


def psi(theta: Any, row: dict) -> Any:
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ theta))


def data_sets(count: int, n: int, p: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.concatenate([np.ones((count, n, 1)), rng.normal(size=(count, n, p - 1))], axis=2)
    return {"x": x, "y": 1.0 * (rng.random((count, n)) < expit(x @ np.linspace(-0.5, 0.5, p)))}


def with_jaxsemi(count: int, n: int, p: int) -> Work:
    data = data_sets(count, n, p)

    def eager() -> Any:
        fit = js.m_estimate(psi, {name: each[0] for name, each in data.items()}, np.zeros(p))
        return fit.params, fit.se

    if count == 1:
        return eager
    jax.config.update("jax_enable_x64", True)

    def fit(one: dict) -> Any:
        solution = js.solve(psi, one, jnp.zeros(p))
        return jnp.stack([solution.params, solution.se])

    chunk, chunks = (
        jax.jit(jax.vmap(fit)),
        [jax.tree.map(lambda x, k=k: jnp.asarray(x[k : k + 20]), data) for k in range(0, count, 20)],
    )

    def work() -> Any:
        with ThreadPoolExecutor(4) as pool:
            return np.concatenate(list(pool.map(lambda each: np.asarray(chunk(each)), chunks)))[0]

    return work


def with_delicatessen(count: int, n: int, p: int) -> Work:
    from delicatessen import MEstimator

    data = data_sets(count, n, p)

    def fit(x: np.ndarray, y: np.ndarray) -> Any:
        estimator = MEstimator(lambda theta: x.T * (y - expit(x @ theta)), init=np.zeros(p))
        estimator.estimate()
        return estimator.theta, np.sqrt(np.diag(estimator.variance))

    return lambda: np.array([fit(x, y) for x, y in zip(data["x"], data["y"], strict=True)])[0]
