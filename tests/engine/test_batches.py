"""Jacobians a few columns at a time give the answers of the whole."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.engine import batches
from jaxsemi.running import compilation, direct

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 9))
DF = pd.DataFrame(X).add_prefix("x").assign(y=rng.poisson(np.exp(0.3 * X[:, 0])), z=rng.normal(size=300))
TERMS = {"b": " + ".join(DF.columns[:9])}


def score(theta, row):
    return row["b"] * (row["y"] - jnp.exp(row["b"] @ theta["b"]))


def penalised(theta, row):
    """No index carries all of its parameters."""
    return score(theta, row) - 0.01 * jnp.tanh(theta["b"])


def moments(theta, row):
    return jnp.append(score(theta, row), row["z"] * score(theta, row)[0])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: js.m_estimate(penalised, DF, {"b": 0}, terms=TERMS),
        lambda: js.gmm(moments, DF, {"b": 0}, terms=TERMS),
        lambda: js.gmm(moments, DF, {"b": 0}, terms=TERMS, method="iterated"),
    ],
    ids=["m_estimate", "two-step", "iterated"],
)
@pytest.mark.slow
def test_a_wide_fit(monkeypatch, fit):
    monkeypatch.setattr(batches, "ENTRIES_AT_ONCE", 10**9)
    whole = fit()
    monkeypatch.setattr(batches, "ENTRIES_AT_ONCE", 15_000)
    direct.PLANS.clear()
    compilation.PROGRAMS.clear()
    assert_allclose(fit().to_frame(), whole.to_frame(), rtol=1e-6)
