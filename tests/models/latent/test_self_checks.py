"""A latent fit checks its own rules and its identification, rounds off kinks, and says how long it will take."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js
from jaxsemi.laws import Laplace, Law, Normal, Weibull
from jaxsemi.models.latent import cost
from jaxsemi.models.latent.identification import LEAST_DEPARTURE, departure_from_normal
from jaxsemi_kernels import Rule, gauss_laguerre

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
AB = {"a": 0.0, "b": 0.0}
BOTH_SDS = {"a": 0, "b": 1, "su": -0.5, "se": -0.5}


class RoughWeibull(Weibull):
    """Gauss and Laguerre's rule converges slowly for the logarithm of a time, which the shape's score holds."""

    def rule(self, size):
        nodes, weights = gauss_laguerre(size)
        return Rule(self.scale * nodes ** (1 / self.shape), weights)


def weibull_regression(law):
    def model(x, row, beta):
        return {"w": Normal(x, 0.3), "t": law(scale=jnp.exp(beta["a"] + beta["b"] * x), shape=jnp.exp(beta["k"]))}

    return model


def weibull_times(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return {"w": x + rng.normal(0, 0.3, n), "t": rng.exponential(np.exp(-0.5 * x)) ** (1 / 1.5)}


@pytest.mark.slow
def test_a_rough_rule_that_is_kept_is_warned_of_with_the_size_of_its_error():
    data = weibull_times(1000)
    good = js.latent(weibull_regression(Weibull), data, AB | {"k": 0})
    with pytest.warns(js.FitWarning, match="rule for 't' is too coarse, at size 8"):
        rough = js.fit(js.Latent(weibull_regression(RoughWeibull), AB | {"k": 0}, rule_size=8), data)
    gap = (rough.params - good.params).to_numpy()
    bias = np.sqrt(gap @ np.linalg.solve(good.cov, gap))
    assert good.diagnostics["rule_error"] < 0.01
    assert 0.4 * bias < rough.diagnostics["rule_error"] < bias  # its error halves when its size doubles


@pytest.mark.slow
def test_a_rough_rule_is_refined_for_its_own_column_alone():
    data = weibull_times(300)
    good, refined = (js.latent(weibull_regression(law), data, AB | {"k": 0}) for law in (Weibull, RoughWeibull))
    assert refined.problem.estimator.model.rule_sizes == (8, 64)
    # Without a warning the last doubling shows at most 0.1 standard errors, which for this rule is half of the bias.
    assert (np.abs(refined.params - good.params) < 2 * 0.1 * good.se).all()


@pytest.mark.slow
def test_the_pure_form_reports_a_rough_rule_by_its_status():
    good = js.latent(weibull_regression(Weibull), weibull_times(1000), AB | {"k": 0}).problem
    with jax.enable_x64(True):
        rough = js.Latent(weibull_regression(RoughWeibull), AB | {"k": 0.0}).traced(good.data)
    assert js.extend.Problem(rough, good.data, good.sample).solve().status == js.Status.UNRESOLVED


@pytest.mark.exhaustive
def test_a_weibull_shape_from_many_rows_is_right():
    fit = js.latent(weibull_regression(Weibull), weibull_times(30000), AB | {"k": 0})
    assert (np.abs(fit.params - [0, -1 / 3, np.log(1.5)]) < 3 * fit.se).all()


def line_with_both_sds_free(x, row, beta):
    return {"w": Normal(x, jnp.exp(beta["su"])), "y": Normal(beta["a"] + beta["b"] * x, jnp.exp(beta["se"]))}


def noisy_line(rng, x):
    return pd.DataFrame({"w": x + rng.normal(0, 0.6, len(x)), "y": 1 + x + rng.normal(0, 0.5, len(x))})


def assert_doubted(model, frame, init):
    with pytest.raises((js.FitError, js.FitWarning), match=r"may not identify .*'b'|data do not identify it"):
        js.latent(model, frame, init)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_line_with_both_sds_free_is_doubted_if_x_is_normal_and_fitted_if_it_is_skewed(seed):
    rng = np.random.default_rng(seed)
    assert_doubted(line_with_both_sds_free, noisy_line(rng, rng.normal(size=600)), BOTH_SDS)
    fit = js.latent(line_with_both_sds_free, noisy_line(rng, rng.exponential(size=600)), BOTH_SDS)
    assert (np.abs(fit.params - [1, 1, np.log(0.6), np.log(0.5)]) < 3.5 * fit.se).all()


@pytest.mark.exhaustive
def test_a_root_near_an_error_sd_of_zero_is_doubted():
    """This sample has a root at a slope of 0.756, with a standard error of 0.014."""
    rng = np.random.default_rng(6)
    rng.normal(size=10000), rng.exponential(size=5000)
    assert_doubted(line_with_both_sds_free, noisy_line(rng, rng.normal(size=2000)), BOTH_SDS)


@pytest.mark.exhaustive
def test_a_covariate_that_makes_x_bimodal_does_not_pass_for_shape():
    def model(x, row, beta):
        return line_with_both_sds_free(x, row, beta | {"a": beta["a"] + beta["c"] * row["z"]})

    rng = np.random.default_rng(0)
    z = rng.integers(2, size=600)
    assert_doubted(model, noisy_line(rng, rng.normal(4 * z)).assign(z=z), BOTH_SDS | {"c": 0})


@pytest.mark.parametrize("n", [50, 2000])
def test_the_departure_from_normal_is_scipys_and_seldom_large_by_chance(n):
    samples = np.random.default_rng(0).normal(size=(2000, n))
    ours = np.array([departure_from_normal(each, np.empty((n, 0)), np.full(n, 1 / n), n) for each in samples])
    assert_allclose(ours, stats.normaltest(samples, axis=1).statistic, rtol=1e-6)
    assert np.mean(ours > LEAST_DEPARTURE) < 0.002


def median_regression(law):
    return lambda x, row, beta: {"w": Normal(x, 0.3), "y": law(beta["a"] + beta["b"] * x, 1.0)}


def laplace_outcomes():
    rng = np.random.default_rng(2)
    x = rng.normal(size=1000)
    return pd.DataFrame({"w": x + rng.normal(0, 0.3, 1000), "y": 1 + x + rng.laplace(0, 1, 1000)})


@pytest.mark.slow
def test_a_laplace_outcome_is_fitted():
    df = laplace_outcomes()
    fit = js.latent(median_regression(Laplace), df, AB)
    assert fit.params["b"] == pytest.approx(df["w"].cov(df["y"]) / (df["w"].var() - 0.09), abs=0.1)
    assert 0.028 < fit.se["b"] < 0.055  # between Laplace regression on the true x, 0.032, and moments, 0.049


@pytest.mark.slow
def test_a_kink_in_a_law_of_ones_own_is_refused_until_it_is_rounded_off():
    class Kinked(Law):
        loc: float
        scale: float

        def log_prob(self, value):
            distance = (value - self.loc) / self.scale
            return -jnp.maximum(distance, -distance) - jnp.log(2 * self.scale)

        def rule(self, size):
            return Laplace(self.loc, self.scale).rule(size)

    class Rounded(Kinked):
        def smooth_log_prob(self, value):
            return -jnp.sqrt(((value - self.loc) / self.scale) ** 2 + 0.3)

    df = laplace_outcomes()
    with pytest.raises(js.FitError, match=r"density of 'y' has a kink .* smooth_log_prob"):
        js.latent(median_regression(Kinked), df, AB)
    rounded, built_in = (js.latent(median_regression(law), df, AB) for law in (Rounded, Laplace))
    assert (np.abs(rounded.params - built_in.params) < 0.1 * built_in.se).all()


def test_a_fit_that_would_take_too_long_is_refused_before_it_starts(monkeypatch):
    def slopes(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Normal(jnp.sin(x * row["z"]) @ beta[:3] + beta[3:].sum(), 1.0)}

    monkeypatch.setattr(js.extend.Problem, "solve", lambda _: pytest.fail("It began to solve."))
    rng = np.random.default_rng(0)
    data = {"w": rng.normal(size=100_000), "y": rng.normal(size=100_000), "z": rng.normal(size=(100_000, 3))}
    with pytest.raises(js.FitError, match=r"would take about .* Group continuous covariates"):
        js.latent(slopes, data, np.zeros(8))


def test_a_long_fit_says_so_and_a_short_one_does_not(monkeypatch, capsys):
    js.latent(median_regression(Laplace), laplace_outcomes(), AB)
    assert "should take" not in capsys.readouterr().err
    monkeypatch.setattr(cost, "_TO_START", 40.0)
    js.latent(median_regression(Laplace), laplace_outcomes(), AB)
    assert "should take about 4" in capsys.readouterr().err
