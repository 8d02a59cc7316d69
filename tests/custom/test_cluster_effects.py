"""A fixed effect for each cluster leaves the slope its clustered standard error, and has none itself."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js


def panel(clusters, size):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(np.arange(clusters), size), "x": rng.normal(size=clusters * size)})
    return frame.assign(y=rng.normal(size=clusters)[frame.g] + 0.5 * frame.x + rng.normal(size=len(frame)))


def within_se(frame):
    x, y = (frame[name] - frame.groupby("g")[name].transform("mean") for name in "xy")
    scores = (x * (y - x * (x @ y) / (x @ x))).groupby(frame.g).sum()
    return np.sqrt(scores @ scores) / (x @ x)


def squared_error(theta, row):
    return (row["y"] - theta["slope"] * row["x"] - row["level"] @ theta["level"]) ** 2


@pytest.mark.parametrize(("clusters", "size", "origin"), [(20, 6, 0), (20, 6, 2000), (110, 3, 0)])
@pytest.mark.slow
def test_effects_from_a_formula(clusters, size, origin):
    frame = panel(clusters, size)
    options = {"terms": {"level": "factor(g)"}, "nuisance": ["level"], "cluster": "g"}
    fit = js.minimize(squared_error, frame.assign(x=frame.x + origin), {"slope": 0, "level": 0}, **options)
    assert fit.se["slope"] == pytest.approx(within_se(frame))
    assert fit.nuisance["level"].se.isna().all()
    assert fit.nuisance["level"].params.notna().all()
    assert "rests on a single cluster" in fit.summary()


@pytest.mark.slow
def test_effects_by_index_among_the_parameters_of_interest(tier):
    def psi(theta, row):
        residual = row["y"] - theta["slope"] * row["x"] - theta["level"][row["g"]]
        return residual * row["x"], jnp.zeros(20).at[row["g"]].set(residual), row["y"] - theta["mean"]

    frame = panel(20, 6)
    with pytest.warns(js.FitWarning, match="each rests on a single cluster"):
        fit = js.m_estimate(psi, frame, {"slope": 0, "level": np.zeros(20), "mean": 0}, cluster="g")
    mean_se = frame.groupby("g").y.mean().std(ddof=0) / np.sqrt(20)
    assert fit.se.dropna().to_dict() == pytest.approx({"slope": within_se(frame), "mean": mean_se})


def test_too_many_shared_parameters_are_still_refused():
    def psi(theta, row):
        return (row["y"] - row["x"] @ theta["x"]) * row["x"]

    with pytest.raises(js.DataError, match="Too few clusters in column 'g': 3, for 4"):
        js.m_estimate(psi, panel(3, 20), {"x": 0}, terms={"x": "poly(x, 3)"}, cluster="g")
