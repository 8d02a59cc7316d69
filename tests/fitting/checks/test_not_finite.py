"""The error for an equation that is NaN or infinite at the start names a line and a row."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi_kernels import find_root

FRAME = pd.DataFrame({"y": [2.0, 0, 3, -1, 5, 4], "x": [1.0, 2, 0, 4, 5, np.nan]}, index=list("abcdef"))


def log_of_a_negative(theta, row):
    shifted = row["y"] + 0.5
    logged = jnp.log(shifted)  # here
    return logged - theta


def after_a_masked_one(theta, row):
    harmless = jnp.where(row["y"] > 0, jnp.sqrt(row["y"]), 0)
    ratio = 1 / (row["y"] + 1)  # here
    return harmless + ratio - theta


def _helper(y):
    return jnp.exp(200 * y)  # here


def through_a_helper(theta, row):
    return _helper(row["y"]) - theta


def inside_jax(theta, row):
    jax.scipy.special.logit(0.5 + 0 * row["y"])  # JAX remembers this first call of its own `jit` function
    return jax.scipy.special.logit(row["y"] / 4.5) - theta  # here


def with_an_empty_cell(theta, row):
    centred = row["y"] - theta
    return centred * row["x"]  # here


def with_a_bad_slope(theta, row):
    root = jnp.sqrt(theta + (row["y"] - 3) ** 2)  # here
    return row["y"] - root


def of_columns(theta, data, weights):
    logged = jnp.log(data["y"] + 0.5)  # here
    return weights @ logged - theta * weights.sum()


def after_sorting(theta, data, weights):
    order = jnp.argsort(data["y"])
    logged = jnp.log(data["y"][order] + 0.5)  # here
    return weights[order] @ logged - theta * weights.sum()


def of_pairs(theta, data, weights):
    ratios = data["y"][:, None] / data["y"]  # here
    return weights @ (ratios - theta) @ weights


def of_a_column_with_a_gap(theta, data, weights):
    return weights @ (data["x"] - theta)  # here


class MeanLog(js.Estimator):
    def estimate(self, data, weights):
        logged = jnp.log(data["y"] + 0.5)  # here
        return js.Estimate(weights @ logged / weights.sum())


def score(theta, y, weights):
    return weights @ (jnp.sqrt(y + theta) - 2)[:, None]  # here


class WithARoot(js.Estimator):
    def estimate(self, data, weights):
        root = find_root(lambda theta: score(theta, data["y"], weights), jnp.full(1, 0.5))
        return js.Estimate(root.x, root.status)


def loss(theta, row):
    scale = jnp.sqrt(row["y"])  # here
    return scale * (row["y"] - theta) ** 2


def in_a_stack(psi):
    equations = js.stack(a=lambda theta, row: row["y"] - theta["a"], b=lambda theta, row: psi(theta["b"], row))
    return js.m_estimate(equations, FRAME, {"a": 0, "b": 0})


def plain(psi):
    return js.m_estimate(psi, FRAME, 0)


CASES = {
    "log": (plain, log_of_a_negative, log_of_a_negative, "d", "gives NaN"),
    "masked": (plain, after_a_masked_one, after_a_masked_one, "d", "gives inf"),
    "helper": (plain, through_a_helper, _helper, "e", "gives inf"),
    "jit": (plain, inside_jax, inside_jax, "b", "gives -inf"),
    "slope": (plain, with_a_bad_slope, with_a_bad_slope, "c", "gives inf"),
    "stack": (in_a_stack, log_of_a_negative, log_of_a_negative, "d", "gives NaN"),
    "gmm": (lambda psi: js.gmm(psi, FRAME, 0), log_of_a_negative, log_of_a_negative, "d", "gives NaN"),
    "minimize": (lambda psi: js.minimize(psi, FRAME, 0), loss, loss, "d", "gives NaN"),
    "coupled": (lambda psi: plain(js.coupled(psi)), of_columns, of_columns, "d", "gives NaN"),
    "sorted": (lambda psi: plain(js.coupled(psi)), after_sorting, after_sorting, "d", "gives NaN"),
    "pairs": (lambda psi: plain(js.coupled(psi)), of_pairs, of_pairs, "b", "gives inf"),
    "gap in a column": (
        lambda psi: js.m_estimate(js.coupled(psi), FRAME, 0, missing="keep"),
        of_a_column_with_a_gap,
        of_a_column_with_a_gap,
        "f",
        "reads an empty cell",
    ),
    "closed form": (lambda estimator: js.fit(estimator, FRAME), MeanLog(), MeanLog.estimate, "d", "gives NaN"),
    "own root": (lambda estimator: js.fit(estimator, FRAME), WithARoot(), score, "d", "gives NaN"),
    "empty cell": (
        lambda psi: js.m_estimate(psi, FRAME, 0, missing="keep"),
        with_an_empty_cell,
        with_an_empty_cell,
        "f",
        "reads an empty cell",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_names_the_line_and_a_row(name):
    fit, psi, culprit, row, what = CASES[name]
    lines, first = inspect.getsourcelines(culprit)
    ((number, code),) = [(first + k, line.strip()) for k, line in enumerate(lines) if line.endswith("# here\n")]
    with pytest.raises(js.FitError) as raised:
        fit(psi)
    subject = "the derivative of line" if name == "slope" else "line"
    assert f"row {row!r}, {subject} {number} of {__file__}, in {culprit.__qualname__} (`{code}`) {what}." in str(
        raised.value
    )
