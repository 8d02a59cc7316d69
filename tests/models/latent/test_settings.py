"""`js.fit` honours every setting of a `Latent`."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.integral.planning import Plan
from jaxsemi.laws import Bernoulli, Normal

INIT = {"a": 0.0, "b": 0.0, "c": 0.0}


def model(x, row, beta):
    return {"w": Normal(x, 0.5), "y": Bernoulli(logits=beta["a"] + beta["b"] * x + beta["c"] * row["z"])}


@pytest.fixture(scope="module")
def frame():
    return js.sample("latent/logistic", 300).assign(z=np.resize([-1.0, 0.2, 3], 300))


def test_every_setting_has_a_test_here():
    settings = [field.name for field in dataclasses.fields(js.Latent)]
    assert settings == ["model", "init", "working", "dimension", "nodes", "levels", "missing", "exact", "rule_size"]


@pytest.mark.slow
def test_the_fit_has_the_given_nodes_levels_and_working_law(frame, x64):
    estimator = js.Latent(model, INIT, Normal(0.0, 1.0), nodes=20, levels=4)
    fit = js.fit(estimator, frame)
    assert fit.diagnostics["nodes"] == 20
    assert fit.problem.estimator.plan == Plan(levels=4)
    assert "working law: given" in fit.notes[1]
    pure = js.extend.Problem(estimator, fit.problem.data, fit.problem.sample).solve()
    assert_allclose([fit.params, fit.se], [pure.estimate, pure.standard_error], rtol=1e-8)


@pytest.mark.slow
def test_too_few_nodes_are_refused_and_not_replaced(frame):
    with pytest.raises(js.FitError, match=r"grid of 8 nodes is too coarse .* call for about \d+"):
        js.fit(js.Latent(model, INIT, nodes=8), frame)


def test_too_few_levels_are_refused_and_not_replaced(frame):
    with pytest.raises(js.DataError, match="levels is 2, but the covariates 'z' have 3 distinct rows"):
        js.fit(js.Latent(model, INIT, levels=2), frame)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nodes": 4}, "nodes"),
        ({"nodes": (16, 16)}, "one for each of the 1 latent"),
        ({"rule_size": 2}, "rule_size"),
        ({"rule_size": (8, 8, 8)}, "one for each of the 2 observed"),
        ({"missing": "drop"}, "missing"),
        ({"exact": "z"}, "must neither read it"),
        ({"levels": 0}, "levels"),
        ({"dimension": 2}, "gives an array of shape"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(frame, settings, message):
    with pytest.raises(ValueError, match=message):
        js.fit(js.Latent(model, INIT, **settings), frame)


def test_the_frame_is_data_or_df(frame):
    for name in ("data", "df"):
        with pytest.raises(js.DataError, match="'z'"):
            js.latent(model, init=INIT, **{name: frame.drop(columns="z")})
