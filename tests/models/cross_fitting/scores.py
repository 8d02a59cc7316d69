"""Data with confounding, scores that are and are not orthogonal, and quick learners."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import jaxsemi as js


def confounded(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    u, v, noise = rng.normal(size=(3, rows))
    a = rng.binomial(1, special.expit(0.7 * u))
    columns = {"y": 1 + a + u + v + noise, "a": a, "u": u, "v": v}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, rows), "site": rng.integers(60, size=rows)})


def aipw(effect, row):
    if_treated = row["mean_1"] + row["a"] * (row["y"] - row["mean_1"]) / row["chance"]
    if_not = row["mean_0"] + (1 - row["a"]) * (row["y"] - row["mean_0"]) / (1 - row["chance"])
    return if_treated - if_not - effect


def robinson(effect, row):
    residual = row["a"] - row["chance"]
    return residual * (row["y"] - row["mean_y"] - effect * residual)


def glm(outcome, arm=None, family=None):
    def learn(train, test, weights):
        rows = np.ones(len(train), bool) if arm is None else (train["a"] == arm).to_numpy()
        x = sm.add_constant(train[["u", "v"]])
        model = sm.GLM(train[outcome][rows], x[rows], family, var_weights=weights[rows])
        return model.fit().predict(sm.add_constant(test[["u", "v"]]))

    return js.external(learn)


def least_squares(outcome):
    def learn(train, weights, test, key):
        x, new = (jnp.column_stack([jnp.ones(len(each["u"])), each["u"], each["v"]]) for each in (train, test))
        return new @ jnp.linalg.solve((x.T * weights) @ x, (x.T * weights) @ train[outcome])

    return learn


GLMS = {
    "chance": glm("a", family=sm.families.Binomial()),
    "mean_y": glm("y"),
    "mean_0": glm("y", arm=0),
    "mean_1": glm("y", arm=1),
}
LINES = {"chance": least_squares("a"), "mean_y": least_squares("y")}


def glms(*names):
    return {name: GLMS[name] for name in names}
