import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import sigmoid
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js


def line(theta, row):
    return (row["y"] - theta["level"] - theta["<b>slope"] * row["x"]) * jnp.array([1, row["x"]])


START = {"level": 0, "<b>slope": 0}


@pytest.fixture
def frame():
    rng = np.random.default_rng(3)
    x = rng.normal(size=60)
    columns = {"x": x, "y": 1 + x + rng.normal(size=60), "site": np.arange(60) % 10, "note": "unused", "gaps": np.nan}
    return pd.DataFrame(columns, index=rng.permutation(60) + 100)


@pytest.fixture
def framingham(dataset):
    data = dataset("framingham")
    w2, w3 = (np.log((data[f"sbp{exam}1"] + data[f"sbp{exam}2"]) / 2 - 50) for exam in (2, 3))
    return data.assign(w2=w2, w3=w3, w=(w2 + w3) / 2, a=data.age / 10)


def logit(t, row):
    x = jnp.array([1, row["w"], row["age"], row["smoke"], row["chol3"]])
    return x * (row["chd"] - sigmoid(x @ t))


def error_variance(var_u, row):
    return (row["w2"] - row["w3"]) ** 2 / 4 - var_u


def moments(t, row):
    return row["w"] - t[0], (row["w"] - t[0]) ** 2 - t[1], error_variance(t[2], row), 1 - t[2] / t[1] - t[3]


def corrected_least_squares(t, row):
    r = jnp.log(row["chol3"]) - t[1] - t[2] * row["w"] - t[3] * row["a"]
    return error_variance(t[0], row), r, r * row["w"] + t[0] * t[2], r * row["a"]


def conditional_score(t, row):
    d = row["w"] + row["chd"] * t[0] * t[2]
    r = row["chd"] - sigmoid(t[1] + t[2] * d - t[2] ** 2 * t[0] / 2 + t[3] * row["a"] + t[4] * row["smoke"])
    return error_variance(t[0], row), r, r * d, r * row["a"], r * row["smoke"]


def two_stage_instrument(t, row):
    m = t[0] + t[1] * row["w2"] + t[2] * row["a"]
    e, r = row["w3"] - m, row["chd"] - sigmoid(t[3] + t[4] * m + t[5] * row["a"])
    return e, e * row["w2"], e * row["a"], r, r * m, r * row["a"]


def test_logit_agrees_with_r(framingham, reference):
    fit, peer = js.m_estimate(logit, framingham, [0] * 5), reference["glm_framingham_logit"]
    assert_allclose(fit.params, peer["coef"], rtol=1e-6)
    assert_allclose(fit.se, peer["se_hc0"], rtol=1e-6)


@pytest.mark.parametrize(
    ("equation", "start"),
    [
        (moments, [1] * 4),
        (corrected_least_squares, [0] * 4),
        (conditional_score, [0] * 5),
        (two_stage_instrument, [0] * 6),
    ],
)
def test_stacked_equations_agree_with_delicatessen(framingham, reference, equation, start):
    fit, peer = js.m_estimate(equation, framingham, start), reference[f"stacked_{equation.__name__}"]
    assert_allclose(fit.params, peer["theta"], rtol=1e-6)
    assert_allclose(fit.cov, peer["cov"], rtol=1e-6)


def test_names_influence_and_settings(frame):
    frame.iloc[4, 0] = np.nan
    fit = js.m_estimate(line, frame, START, missing="drop")
    assert list(fit.params.index) == ["level", "<b>slope"]
    assert_allclose(fit.params, np.polyfit(*frame[["x", "y"]].dropna().to_numpy().T, 1)[::-1])
    assert fit.influence.index.equals(frame.index)
    assert (fit.influence.iloc[4] == 0).all()
    assert_allclose(fit.influence.T @ fit.influence, fit.cov)
    assert "Rows used: 59 of 60" in fit.summary()
    assert "<b>slope" not in fit._repr_html_()
    assert "&lt;b&gt;slope" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).cov.equals(fit.cov)
    assert not jax.config.jax_enable_x64


def test_small_sample_correction_is_the_t_test_for_a_mean(frame):
    fit = js.m_estimate(lambda mean, y: y - mean, frame.y.to_numpy(), 0, small_sample=True)
    peer = stats.ttest_1samp(frame.y, 0)
    assert_allclose(fit.conf_int(0.9).iloc[0], peer.confidence_interval(0.9))
    assert_allclose([fit.to_frame().pvalue.iloc[0], fit.wald_test().pvalue], peer.pvalue)
    one_sided = stats.ttest_1samp(frame.y, 0, alternative="greater").confidence_interval()
    assert_allclose(fit.conf_int(side="lower").iloc[0], one_sided)


def test_small_sample_correction_with_clusters(frame):
    plain, corrected = (js.m_estimate(line, frame, START, cluster="site", small_sample=flag) for flag in (False, True))
    sums = plain.influence.groupby(frame.site).sum()
    assert_allclose(plain.cov, sums.T @ sums)
    assert_allclose(corrected.cov, plain.cov * 10 / 9 * 59 / 58)
    assert corrected.df == 9
    assert "10 clusters by site" in repr(corrected)


def test_wald_tests_and_the_delta_method(frame):
    fit = js.m_estimate(line, frame, START)
    (a, b), cov = fit.params, fit.cov.to_numpy()
    assert_allclose(fit.wald_test(value=[1, 1]).statistic, (fit.params - 1) @ np.linalg.solve(cov, fit.params - 1))
    difference = fit.wald_test({"level": 1, "<b>slope": -1})
    assert_allclose(difference.pvalue, stats.chi2.sf((a - b) ** 2 / (cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]), 1))
    assert difference == fit.wald_test([1, -1]) == fit.wald_test(np.array([[1, -1]]))
    gradient = np.array([1 / b, -a / b**2])
    by_name = fit.transform(lambda p: {"ratio": p["level"] / p["<b>slope"]})
    assert_allclose(
        [by_name.se["ratio"], fit.transform(lambda p: p[0] / p[1]).se.iloc[0]], (gradient @ cov @ gradient) ** 0.5
    )
    pd.testing.assert_series_equal(fit.transform(jnp.exp).se, (np.exp(fit.params) * fit.se).rename("se"))
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        fit.wald_test("levl")
    with pytest.raises(js.FitError, match="singular"):
        fit.wald_test(["level", "level"])
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        fit.transform(np.exp)


def test_a_supplied_estimate_is_checked_against_the_root(frame):
    solved = js.m_estimate(line, frame, START)
    assert_allclose(js.m_estimate(line, frame, solved.params, solve=False).cov, solved.cov)
    with pytest.warns(js.FitWarning, match="standard errors from a root"):
        assert (js.m_estimate(line, frame, START, solve=False).params == 0).all()


def test_nuisance_blocks_sit_beside_the_parameters(frame):
    equations = js.stack(
        mean=lambda t, row: row["y"] - t["mean"], variance=lambda t, row: (row["y"] - t["mean"]) ** 2 - t["variance"]
    )
    fit = js.m_estimate(equations, frame, {"mean": 0, "variance": 1}, nuisance=["mean"])
    assert fit.params.to_dict() == pytest.approx({"variance": frame.y.var(ddof=0)})
    assert fit.nuisance["mean"].se["mean"] == pytest.approx(frame.y.std(ddof=0) / 60**0.5)


def test_similar_frames_share_one_compiled_program(frame, compilations):
    js.m_estimate(lambda theta, row: row["y"] - theta, frame, 0)
    compilations.clear()
    fit = js.m_estimate(lambda theta, row: row["y"] - theta, frame[:51], 5)
    assert fit.params.iloc[0] == pytest.approx(frame.y[:51].mean())
    assert not compilations


def test_a_coupled_equation_that_ignores_its_weights_is_refused(frame):
    with pytest.raises(js.FitError, match="weights"):
        js.m_estimate(js.coupled(lambda t, data, w: data["y"].mean() - t), frame, 0)


@pytest.mark.parametrize(
    ("column", "message"),
    [("yy", "Did you mean 'y'"), ("note", "'note' should hold numbers"), ("gaps", "'gaps' is empty")],
)
def test_only_the_columns_read_are_checked(frame, column, message):
    with pytest.raises(js.DataError, match=message):
        js.m_estimate(lambda t, row: row[column] - t, frame, 0)


def test_too_few_rows_or_bad_starts(frame):
    with pytest.raises(js.DataError, match="Too few rows"):
        js.m_estimate(line, frame[:2], START)
    with pytest.raises(js.DataError, match="init must hold finite numbers"):
        js.m_estimate(line, frame, {"level": np.nan, "<b>slope": 0})


@pytest.mark.parametrize(("origin", "unit"), [(2000, 1), (738_000, 30), (0, 1e8)], ids=["year", "date", "large"])
@pytest.mark.slow
def test_the_optimum_is_accepted_with_a_covariate_far_from_zero(origin, unit):
    def loss(theta, row):
        return theta[2] + ((row["y"] - theta[0] - theta[1] * row["x"]) / jnp.exp(theta[2])) ** 2 / 2

    rng = np.random.default_rng(0)
    steps = rng.integers(6, size=300)
    data = {"x": origin + unit * 1.0 * steps, "y": 1 + steps / 2 + rng.normal(size=300)}
    for fit in (js.minimize(loss, data, np.zeros(3)), js.m_estimate(jax.grad(loss), data, np.zeros(3))):
        assert_allclose(fit.params[:2], np.polyfit(data["x"], data["y"], 1)[::-1], rtol=1e-6)


@pytest.mark.slow
def test_a_smoothed_fit_refits_after_pickling(frame):
    fit = js.m_estimate(lambda t, row: 0.5 - (row["y"] <= t), frame, 0)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(3).se, fit.bootstrap(3).se)
