"""Censored values, empty cells, and rows that show x."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import jaxsemi as js
from jaxsemi.laws import Bernoulli, Censored, Exponential, Gamma, Laplace, LogNormal, Normal, Poisson, Weibull

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
AB = {"a": 0.0, "b": 0.0}


def logistic(x, row, beta):
    return {"w": Normal(x, 0.5), "y": Bernoulli(logits=beta["a"] + beta["b"] * x)}


def panel(x, row, beta):
    return {"y": Bernoulli(logits=x + beta["b"] * row["z"])}


def unbalanced():
    frame = js.sample("latent/unbalanced-panel", 300)
    return {name: frame.filter(like=name).to_numpy(copy=True) for name in "yz"}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.slow
def test_an_unbalanced_logit_panel_is_conditional_logistic_regression():
    data = unbalanced()
    seen = ~np.isnan(data["y"])
    peer = ConditionalLogit(data["y"][seen], data["z"][seen][:, None], groups=np.nonzero(seen)[0])
    expected = peer.fit(method="newton", disp=0).params
    scores = np.array([peer.score_grp(group, expected) for group in range(peer._n_groups)])
    fit = js.latent(panel, data, {"b": 0}, missing="keep")
    assert_allclose([fit.params, fit.se], [expected, np.linalg.norm(scores) / -peer.hessian(expected)[0]], atol=1e-5)
    assert f"Rows with an empty observed cell: {(~seen).any(axis=1).sum()}" in fit.notes


def test_an_empty_cell_that_a_law_needs_is_refused():
    data = unbalanced()
    data["z"][0, np.flatnonzero(~np.isnan(data["y"][0]))[0]] = np.nan
    with pytest.raises(js.DataError, match="'y' has a law that reads an empty cell"):
        js.latent(panel, data, {"b": 0}, missing="keep")

    def after_the_first(x, row, beta):
        return {"first": Bernoulli(logits=x), "second": Bernoulli(logits=x + beta * (row["first"] > 0))}

    frame = pd.DataFrame({"first": [0, 1, np.nan, 1] * 5, "second": [1, np.nan, 0, 0] * 5})
    with pytest.raises(js.DataError, match=r"'second' has a law that reads an empty cell.*empty cells in 'first'"):
        js.latent(after_the_first, frame, 0.0, missing="keep")


@pytest.mark.slow
def test_rows_with_only_a_binary_outcome_change_nothing_but_the_working_law():
    """No function of y alone has mean 0 at every x. Such a row's likelihood has no maximum for the grid to cover."""
    frame = js.sample("latent/logistic", 600)
    frame.loc[:199, "w"] = np.nan
    kept, dropped = (js.latent(logistic, frame, AB, Normal(0.0, 1.0), missing=each) for each in ("keep", "drop"))
    assert (kept.n, dropped.n) == (600, 400)
    assert (np.abs(kept.params - dropped.params) < 0.02 * dropped.se).all()
    assert_allclose(kept.se, dropped.se, rtol=0.01)


@pytest.mark.slow
def test_the_pure_form_fails_at_an_empty_cell_unless_told_to_keep_it():
    def model(x, row, beta):
        return {"w": LogNormal(jnp.log(x), 0.3), "y": Bernoulli(logits=beta["a"] + beta["b"] * x)}

    frame = js.sample("latent/lognormal", 300)
    frame.loc[:9, "w"] = np.nan
    fit = js.fit(js.Latent(model, AB, missing="keep"), frame)
    data, sample = fit.problem.data, fit.problem.sample
    with jax.enable_x64(True):
        keeping, plain = (js.Latent(model, AB, missing=each).traced(data) for each in ("keep", "raise"))
    assert_allclose(js.extend.Problem(keeping, data, sample).solve().estimate, fit.params, rtol=1e-6)
    assert js.extend.Problem(plain, data, sample).solve().status == js.Status.NOT_FINITE
    with pytest.raises(ValueError, match="Give only one"):
        js.fit(js.Latent(model, AB, missing="keep"), frame, missing="drop")


@pytest.mark.slow
def test_if_every_row_shows_x_the_fit_is_the_plain_one():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=300)
    frame = pd.DataFrame({"x": x, "w": rng.normal(x, 0.5), "y": rng.binomial(1, special.expit(x - 2))})
    plain = sm.Logit(frame.y, sm.add_constant(x)).fit(disp=0, cov_type="HC0")
    fit = js.latent(logistic, frame, AB, exact="x")
    assert_allclose([fit.params, fit.se], [plain.params, plain.bse], rtol=1e-6)
    assert "Rows that show x in 'x': 300" in fit.notes


@pytest.mark.slow
def test_a_faulty_exact_column_is_refused():
    def model(x, row, beta):
        return {"w": LogNormal(jnp.log(x), 0.3), "y": Bernoulli(logits=beta["a"] + beta["b"] * x)}

    frame = js.sample("latent/lognormal", 300).assign(truth=np.nan)
    with pytest.raises(js.DataError, match="Did you mean 'truth'"):
        js.latent(model, frame, AB, exact="Truth")
    with pytest.raises(js.DataError, match="no row shows x"):
        js.latent(model, frame, AB, exact="truth")
    frame.loc[3, "truth"] = -1.0
    with pytest.raises(js.DataError, match="'truth' shows an x at which the model is undefined"):
        js.latent(model, frame, AB, exact="truth")


# On a whole population the estimate must be the truth. Its rows are a lattice, weighted by their true chances.

X = np.array([-1.0, 0.0, 2.0])
CHANCE_OF_X = np.array([0.5, 0.3, 0.2])
W = np.linspace(-3.5, 4.5, 25)
INDEX = 0.5 + 0.5 * X
LEAST, MOST = 0.5, 3.0


def population(values, chance_given_x, chance_of_x=CHANCE_OF_X):
    """`chance_given_x` has a row for each of the outcome's `values`, and a column for each x."""
    of_w = stats.norm.pdf(W[:, None], X, 0.5) * (W[1] - W[0])
    chances = (of_w * chance_of_x) @ chance_given_x.T
    return pd.DataFrame({"w": np.repeat(W, len(values)), "y": np.tile(values, len(W)), "p": chances.ravel()})


def between_limits(peer):
    nodes, weights = np.polynomial.legendre.leggauss(10)
    inside = LEAST + (MOST - LEAST) * (nodes + 1) / 2
    masses = peer.pdf(inside[:, None]) * weights[:, None] * (MOST - LEAST) / 2
    return population(np.r_[LEAST, inside, MOST], np.vstack([peer.cdf(LEAST), masses, peer.sf(MOST)]))


OUTCOMES = {
    "weibull": (lambda index, k: Weibull(scale=jnp.exp(index), shape=k), stats.weibull_min(2, scale=np.exp(INDEX))),
    "gamma": (lambda index, k: Gamma(shape=k, rate=jnp.exp(-index)), stats.gamma(2, scale=np.exp(INDEX))),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "weibull")) for name in OUTCOMES]
)
@pytest.mark.slow
def test_on_a_censored_population_the_estimate_is_the_truth(name):
    law, peer = OUTCOMES[name]

    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Censored(law(beta[0] + beta[1] * x, jnp.exp(beta[2])), LEAST, MOST)}

    fit = js.latent(model, between_limits(peer), np.zeros(3), weights="p")
    assert_allclose(fit.params, [0.5, 0.5, np.log(2)], atol=1e-3)


@pytest.mark.slow
def test_on_a_population_of_top_coded_counts_the_estimate_is_the_truth():
    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Censored(Poisson(jnp.exp(beta[0] + beta[1] * x)), above=4)}

    peer = stats.poisson(np.exp(INDEX))
    frame = population(np.arange(5), np.vstack([peer.pmf(np.arange(4)[:, None]), peer.sf(3)]))
    assert_allclose(js.latent(model, frame, np.zeros(2), weights="p").params, 0.5, atol=1e-3)


@pytest.mark.slow
def test_on_a_population_whose_follow_up_depends_on_x_the_estimate_is_the_truth():
    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Censored(Exponential(jnp.exp(-beta[0] - beta[1] * x)), above=row["end"])}

    peer = stats.expon(scale=np.exp(INDEX))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    parts = []
    for end, chance_of_end in [(1.0, special.expit(X)), (2.5, special.expit(-X))]:
        times = end * (nodes + 1) / 2
        masses = np.vstack([peer.pdf(times[:, None]) * weights[:, None] * end / 2, peer.sf(end)])
        parts.append(population(np.r_[times, end], masses, CHANCE_OF_X * chance_of_end).assign(end=end))
    fit = js.latent(model, pd.concat(parts, ignore_index=True), np.zeros(2), weights="p")
    assert_allclose(fit.params, 0.5, atol=1e-3)


@pytest.mark.slow
def test_on_a_population_that_is_validated_according_to_x_the_estimate_is_the_truth():
    def model(x, row, beta):
        return {"w": Normal(x, jnp.exp(beta[2])), "y": Bernoulli(logits=beta[0] + beta[1] * x)}

    of_y = special.expit(np.outer([-1, 1], INDEX))
    shown = CHANCE_OF_X * special.expit(X - 1)
    parts = [population([0, 1], of_y, shown * (x == X)).assign(x=x) for x in X]
    frame = pd.concat([*parts, population([0, 1], of_y, CHANCE_OF_X - shown)], ignore_index=True)
    fit = js.latent(model, frame, np.zeros(3), weights="p", exact="x")
    assert_allclose(fit.params, [0.5, 0.5, np.log(0.5)], atol=1e-3)


@pytest.mark.slow
def test_a_laplace_scale_is_not_biased_by_smoothing_on_rows_that_show_x():
    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Laplace(beta[0] + beta[1] * x, jnp.exp(beta[2]))}

    noise = stats.laplace.ppf((np.arange(200) + 0.5) / 200)
    noise /= np.abs(noise).mean()
    x = np.repeat(X, len(noise))
    frame = pd.DataFrame({"x": x, "w": x, "y": 0.5 + 0.5 * x + np.tile(noise, len(X))})
    assert_allclose(js.latent(model, frame, np.zeros(3), exact="x").params, [0.5, 0.5, 0], atol=3e-3)
