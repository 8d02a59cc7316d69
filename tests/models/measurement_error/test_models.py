"""Formulas, and errors that vary by row, multiply or are correlated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.from_definition import root


def survey(n=400, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(3, n))
    x, sex = 3 + 0.3 * z[0] + rng.uniform(-1.5, 1.5, n), rng.choice(["f", "m"], n)
    eta = x - 3 + 0.4 * z[0] - 0.3 * z[1] + 0.5 * (sex == "m")
    frame = pd.DataFrame({"w": x + 0.4 * rng.normal(size=n), "age": 50 + 10 * z[0], "a": z[1], "b": z[2], "sex": sex})
    frame["years"] = rng.uniform(0.5, 2, n)
    outcomes = {"y": eta + rng.normal(size=n), "ill": 1.0 * (rng.logistic(size=n) < eta), "x": x}
    return frame.assign(**outcomes, visits=rng.poisson(frame.years * np.exp(eta / 2)), male=1.0 * (sex == "m"))


def assert_same(fit, other, tolerance=1e-6):
    """In standard errors."""
    se = fit.se.to_numpy()
    assert_allclose(np.asarray(other.params) / se, fit.params / se, atol=tolerance, rtol=0)
    assert_allclose(other.se, se, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "y", "family"),
    [
        ("identity", "ill", sm.families.Gaussian()),
        ("logit", "share", sm.families.Binomial()),
        ("probit", "ill", sm.families.Binomial(sm.families.links.Probit())),
        ("log", "visits", sm.families.Poisson()),
    ],
)
def test_without_error_a_formula_is_the_generalised_linear_model(link, y, family):
    frame = survey().assign(share=lambda d: (d.ill + (d.y > 0) + (d.visits > 1)) / 3)
    fit = js.measurement_error(frame, "log(w) + age + sex + offset(log(years))", y=y, w="w", error_sd=0, link=link)
    terms = np.column_stack([np.ones(len(frame)), np.log(frame.w), frame.age, frame.male])
    peer = sm.GLM(frame[y], terms, family, offset=np.log(frame.years)).fit(cov_type="HC0", tol=1e-13)
    assert_allclose([fit.params, fit.se], [peer.params, peer.bse], rtol=1e-6)
    curve = fit.mean_curve([2.0, 3.0], {"age": 40, "sex": "m", "years": 2})
    at = np.column_stack([[1, 1], np.log([2, 3]), [40, 40], [1, 1]])
    assert_allclose(curve.params, peer.predict(at, offset=np.log([2, 2])), rtol=1e-6)


@pytest.mark.slow
def test_a_formula_with_curves_and_an_interaction_is_its_mean_function():
    def mean(x, z, b):
        return jax.nn.sigmoid(b[0] + b[1] * jnp.log(x) + b[2] * z[0] + b[3] * x**2 + b[4] * jnp.log(x) * z[0])

    frame, options = survey(1500), {"y": "ill", "w": "w", "error_sd": 0.4, "bounds": (0.5, None)}
    fit = js.measurement_error(frame, "log(w) * sex + I(w^2)", link="logit", **options)
    assert list(fit.params.index) == ["Intercept", "log(w)", "sex[T.m]", "I(w ** 2)", "log(w):sex[T.m]"]
    assert_same(fit, js.measurement_error(frame, mean, np.zeros(5), z="male", **options), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "y", "link"), [("w + age + a + b", "ill", "logit"), ("poly(w, 2) + age + a", "y", "identity")]
)
def test_interpolating_on_indices_is_a_solve_for_each_row(formula, y, link, compilations):
    def fit(seed):
        return js.measurement_error(survey(600, seed), formula, y=y, w="w", error_sd=0.4, link=link, nodes=28)

    quick = fit(0)
    assert quick.problem.estimator.by_index
    by_row = dataclasses.replace(quick.problem.estimator, by_index=0, levels=None, diagnose=False)
    problem = dataclasses.replace(quick.problem, estimator=by_row)
    assert_same(quick, problem.fit("", quick.params.index, problem.solve()), 2e-3)
    compiled = len(compilations)
    fit(1)
    assert len(compilations) == compiled


@pytest.mark.slow
def test_an_sd_for_each_row_reduces_to_one_sd_and_to_replicates():
    frame = survey().assign(sd=0.4)
    frame["again"] = (frame.x + 0.4 * np.random.default_rng(1).normal(size=len(frame))).where(frame.index % 3 == 0)
    options = {"y": "ill", "link": "logit", "nodes": 56}
    one = js.measurement_error(frame, "w", w="w", error_sd=0.4, **options)
    assert_same(one, js.measurement_error(frame, "w", w="w", error_sd="sd", **options))
    means = frame.assign(w=frame[["w", "again"]].mean(axis=1), sd=0.4 / np.sqrt(1 + frame.again.notna()))
    replicated = js.measurement_error(frame, "w", w=["w", "again"], error_sd=0.4, **options)
    assert_same(replicated, js.measurement_error(means, "w", w="w", error_sd="sd", **options), 1e-4)


@pytest.mark.slow
def test_with_an_sd_for_each_row_a_line_is_near_the_moment_estimate_and_more_precise():
    rng, n = np.random.default_rng(0), 4000
    x = rng.gamma(3, 0.6, n)
    sd = np.where(rng.random(n) < 0.2, 0, 0.2 + 0.25 * x * rng.random(n))
    frame = pd.DataFrame({"y": 1 + 2 * x + 0.5 * rng.normal(size=n), "w": x + sd * rng.normal(size=n), "sd": sd})

    def corrected(b, row):
        residual = row["y"] - b[0] - b[1] * row["w"]
        return jnp.array([residual, residual * row["w"] + b[1] * row["sd"] ** 2])

    fit, moments = (
        js.measurement_error(frame, "w", y="y", w="w", error_sd="sd"),
        js.m_estimate(corrected, frame, [0, 0]),
    )
    assert (np.abs(fit.params - [1, 2]) < 3 * fit.se).all()
    assert (np.abs(fit.params.to_numpy() - moments.params) < 3 * moments.se).all()
    assert (fit.se.to_numpy() < moments.se).all()
    assert fit.diagnostics["residual"] < 0.1


@pytest.mark.slow
def test_lognormal_error_is_normal_error_in_the_logs():
    frame = js.sample("measurement-error/lognormal")
    frame["again"] = frame.w * np.random.default_rng(0).lognormal(0, 0.3, len(frame))
    fit = js.measurement_error(frame, "w + sqrt(w)", y="y", w=["w", "again"], error="lognormal")
    logs = frame.assign(w=np.log(frame.w), again=np.log(frame.again))
    by_hand = js.measurement_error(
        logs, lambda x, z, b: b[0] + b[1] * jnp.exp(x) + b[2] * jnp.exp(x / 2), np.ones(3), y="y", w=["w", "again"]
    )
    assert_same(fit, by_hand, 1e-5)
    assert_allclose(fit.nuisance["error_sd"].params, np.sqrt(np.mean((logs.w - logs.again) ** 2) / 2))


@pytest.mark.exhaustive
def test_correlated_errors_agree_with_the_moment_estimate_and_reduce_to_two_sds():
    frame, cov = js.sample("measurement-error/correlated", 5000), np.array([[0.25, 0.15], [0.15, 0.25]])
    frame["age"] = np.random.default_rng(0).normal(size=len(frame))
    roles = {"y": "y", "w": [["w1"], ["w2"]], "nodes": 19}
    labelled = pd.DataFrame(cov, ["w1", "w2"], ["w1", "w2"]).iloc[::-1, ::-1]
    fit = js.measurement_error(frame, "w1 + w2 + age", error_cov=labelled, **roles)
    terms = np.column_stack([np.ones(len(frame)), frame[["w1", "w2", "age"]]])
    moments = root(lambda b: terms.T @ (frame.y - terms @ b) / len(frame) + np.pad(cov, 1) @ b, np.zeros(4))
    independent = js.measurement_error(frame, "w1 + w2 + age", error_cov=np.diag([0.25, 0.25]), **roles)
    assert (np.abs(fit.params - moments) < fit.se).all()
    assert np.abs(independent.params - moments).max() > 5 * fit.se.max()
    assert_same(independent, js.measurement_error(frame, "w1 + w2 + age", error_sd=0.5, **roles))


TWO = {"mean": "w + a", "w": [["w"], ["a"]], "error_sd": None}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": "age"}, "must use 'w'"),
        ({"mean": "I(w * age)"}, "mixes a mismeasured covariate with another column"),
        ({"mean": "cut(w, 3)"}, "makes categories"),
        ({"mean": "bs(w, 4)"}, "as ns is and bs is not"),
        ({"link": "logit"}, "'y' is not between 0 and 1"),
        ({"z": "age"}, "z is for a mean function"),
        ({"mean": lambda x, z, b: b[0] * x, "init": [1], "link": "log"}, "link is for a formula"),
        ({"mean": "a", "w": "a", "error": "lognormal"}, "'a' is not positive"),
        ({"error_sd": "a"}, "negative error SD"),
        ({"error_sd": "years", "method": "tm-hom"}, 'each row cannot be combined with method="tm-hom"'),
        ({"error_sd": "years", "error": "laplace"}, 'each row cannot be combined with error="laplace"'),
        (TWO | {"error_sd": "years"}, "each row cannot be combined with two"),
        ({"error_sd": None, "error_cov": [[1]]}, "error_cov is for two"),
        (TWO | {"error_cov": [[0.1, 0.5], [0.5, 0.1]]}, "a correlation of 5"),
        (TWO | {"error_cov": [[0.7, 0.65], [0.65, 0.7]]}, "some combination of 'w' and 'a' more variance"),
        ({"mean": "w + a", "w": ["w", "a"]}, "A flat list holds replicates"),
        (TWO | {"error_cov": np.eye(2) / 9, "bounds": (0, None)}, "error_cov cannot be combined with bounds"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        js.measurement_error(survey(), **{"mean": "w", "y": "y", "w": "w", "error_sd": 0.4} | options)
