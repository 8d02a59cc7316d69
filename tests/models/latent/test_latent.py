import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.discrete.conditional_models import ConditionalLogit

import jaxsemi as js
from jaxsemi.laws import Bernoulli, Binomial, Normal, Poisson

pytestmark = pytest.mark.slow
AB = {"a": 0.0, "b": 0.0}


def logistic(sd):
    return lambda x, row, beta: {"w": Normal(x, sd), "y": Bernoulli(logits=beta["a"] + beta["b"] * x)}


def conditional_score(w, y, sd, z):
    """Stefanski and Carroll: given W + Yβσ², Y is logistic whatever X is."""

    def score(beta):
        sufficient = w + (y - 0.5) * beta[1] * sd**2
        terms = np.column_stack([np.ones(len(y)), sufficient, z])
        return (y - special.expit(terms @ beta)) @ terms

    return optimize.root(score, np.zeros(2 + z.shape[1]), tol=1e-12).x


def panel(periods, link=special.expit, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(500, periods))
    effect = rng.exponential(size=(500, 1)) - 1 + z.mean(axis=1, keepdims=True)
    return {"y": rng.binomial(1, link(effect + z)), "z": z}


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_logit_panel_is_conditional_logistic_regression():
    def model(x, row, beta):
        return {"y": Bernoulli(logits=x + beta["b"] * row["z"])}

    data = panel(4)
    peer = ConditionalLogit(data["y"].ravel(), data["z"].reshape(-1, 1), groups=np.repeat(range(500), 4))
    expected = peer.fit(method="newton", disp=0).params
    scores = np.array([peer.score_grp(group, expected) for group in range(peer._n_groups)])
    se = np.linalg.norm(scores) / -peer.hessian(expected)[0]
    for shift in (0, 50):
        fit = js.latent(model, data | {"z": data["z"] + shift}, {"b": 0})
        assert_allclose([fit.params, fit.se], [expected, se], atol=1e-5)


def test_a_poisson_panel_is_a_binomial_given_its_totals():
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.gamma(2, size=(400, 1)) * [1, 1.6])
    fit = js.latent(lambda x, row, beta: {"y": Poisson(x * jnp.exp(beta * jnp.arange(2)))}, {"y": y}, 0.0)
    assert_allclose(fit.params, np.log(y[:, 1].sum() / y[:, 0].sum()), atol=0.01 * fit.se.iloc[0])


@pytest.mark.exhaustive
def test_binomial_pairs_with_a_column_of_trials_give_the_conditional_odds_ratio():
    rng = np.random.default_rng(2)
    trials, effect = rng.integers(1, 4, 200), rng.normal(size=200)
    a, b = (rng.binomial(trials, special.expit(effect + shift)) for shift in (0, 0.8))

    def loss(beta):
        k = np.arange(4)[:, None]
        orders = special.comb(trials, k) * special.comb(trials, a + b - k)
        return -np.sum(beta * b - np.log(np.sum(orders * np.exp(beta * k), axis=0)))

    def model(x, row, beta):
        return {"a": Binomial(row["trials"], logits=x), "b": Binomial(row["trials"], logits=x + beta)}

    fit = js.latent(model, {"a": a, "b": b, "trials": trials}, 0.0)
    assert_allclose(fit.params, optimize.minimize_scalar(loss).x, atol=1e-5)


def test_logistic_regression_agrees_with_the_conditional_score_on_any_scale():
    frames = [js.sample("latent/logistic", replicate=r) for r in range(20)]
    fits = [js.latent(logistic(0.5), frame, AB) for frame in frames]
    ours = np.array([fit.params for fit in fits])
    theirs = np.array([conditional_score(d.w.to_numpy(), d.y.to_numpy(), 0.5, np.zeros((1000, 0))) for d in frames])
    assert np.corrcoef(ours[:, 1], theirs[:, 1])[0, 1] > 0.97
    assert np.sqrt(np.mean((ours - theirs)[:, 1] ** 2)) < 0.2 * fits[0].se["b"]  # a correlation of 0.99 gives 0.14

    frame, fit = frames[0], fits[0]
    for shift, unit in [(2000, 1), (0, 1e-4), (-3e5, 1e5)]:
        moved = js.latent(logistic(0.5 * unit), frame.assign(w=shift + unit * frame.w), AB)
        assert_allclose(moved.params["b"] * unit, fit.params["b"], atol=2e-4 * fit.se["b"])
        assert_allclose(moved.se["b"] * unit, fit.se["b"], rtol=1e-4)
    assert_allclose(js.latent(logistic(0.5), frame, {"a": 5, "b": -4}).params, fit.params, atol=2e-4 * fit.se.min())

    assert_allclose(js.fit(js.Latent(logistic(0.5), AB), frame.assign(note="text")).params, fit.params)
    assert_allclose(fit.bootstrap(100).se, fit.se, rtol=0.25)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(5).estimates, fit.bootstrap(5).estimates)
    corrected = js.latent(logistic(0.5), frame, AB, small_sample="leverage")
    assert (corrected.se / fit.se).between(1.0001, 1.03).all()

    heavy = np.random.default_rng(0).standard_cauchy(1000)
    with pytest.raises(js.FitError, match=r"grid cannot cover x.*tails are very long"):
        js.latent(logistic(0.5), frame.assign(w=heavy + frame.w), AB)
    with pytest.raises(js.DataError, match="Column 'y' has a value that its law cannot give"):
        js.latent(logistic(0.5), frame.assign(y=frame.y + 1), AB)
    with pytest.raises(js.FitError):
        js.latent(logistic(0.5), frame.assign(y=frame.w > 0), AB)


def test_a_small_error_gets_a_finer_grid_and_gives_nearly_the_plain_fit():
    frame = js.sample("latent/logistic", 300)
    fit = js.latent(logistic(0.06), frame, AB)
    plain = sm.Logit(frame.y, sm.add_constant(frame.w)).fit(disp=0, cov_type="HC0")
    assert fit.diagnostics["nodes"] > 96
    assert_allclose([fit.params, fit.se], [plain.params, plain.bse], rtol=0.01)


@pytest.mark.exhaustive
def test_many_covariates_are_interpolated_on_their_index():
    rng = np.random.default_rng(3)
    df = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["u", "v"]).assign(site=rng.choice(list("pqr"), 1500))
    x = rng.gamma(2, 0.7, 1500) + 0.3 * df.u
    df = df.assign(w=x + rng.normal(0, 0.4, 1500), y=rng.binomial(1, special.expit(x - 1 + df.u - df.v)))

    def model(x, row, beta):
        return {"w": Normal(x, 0.4), "y": Bernoulli(logits=beta["x"] * x + row["z"] @ beta["z"])}

    fit = js.latent(model, df, {"x": 0, "z": 0}, terms={"z": "u + v + site"})
    assert fit.problem.estimator.plan.solves == 16
    z = np.column_stack([df.u, df.v, df.site == "q", df.site == "r"])
    expected = conditional_score(df.w.to_numpy(), df.y.to_numpy(), 0.4, z)[[1, 0, 2, 3, 4, 5]]
    assert (np.abs(fit.params - expected) < 0.4 * fit.se).all()


@pytest.mark.exhaustive
def test_interpolation_matches_a_solve_at_each_level(x64):
    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Bernoulli(logits=beta["a"] + beta["b"] * x + beta["c"] * row["z"])}

    frame, z = js.sample("latent/logistic", 400), np.resize([-1.0, 0.2, 0.5, 3], 400)
    data = {"w": frame.w.to_numpy(), "y": frame.y.to_numpy(), "z": z}
    along, exact, short = (
        jax.jit(js.Latent(model, AB | {"c": 0.0}, nodes=32, levels=levels).__call__)(data) for levels in (None, 4, 3)
    )
    assert_allclose([along.estimate, along.standard_error], [exact.estimate, exact.standard_error], atol=1e-5)
    assert short.status == js.Status.UNRESOLVED


@pytest.mark.exhaustive
def test_two_latent_variables_recover_the_method_of_moments():
    """With normal X, the efficient estimator of a line is the moment estimator, up to the working law's noise."""
    rng = np.random.default_rng(4)
    x = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 1000)
    w, y = x + rng.normal(0, 0.6, x.shape), x @ [0.5, -0.5] + rng.normal(size=1000)

    def model(x, row, beta):
        return {"w": Normal(x, 0.6), "y": Normal(beta @ x, 1.0)}

    fit = js.latent(model, {"w": w, "y": y}, np.zeros(2), dimension=2)
    expected = np.linalg.solve(w.T @ w - 1000 * 0.36 * np.eye(2), w.T @ y)
    assert (np.abs(fit.params - expected) < 0.6 * fit.se).all()


def test_a_parameter_without_information_is_named():
    with pytest.raises(js.FitError, match="No information is left on 'a' once"):
        js.latent(lambda x, row, beta: {"y": Bernoulli(logits=x + beta["a"] + beta["b"] * row["z"])}, panel(4), AB)


def test_a_probit_panel_has_no_score_or_a_doubtful_one():
    def model(x, row, beta):
        return {"y": Bernoulli(probs=ndtr(x + beta["b"] * row["z"]))}

    with pytest.raises(js.FitError, match="No information is left on 'b'"):
        js.latent(model, panel(2, special.ndtr), {"b": 0})
    with pytest.warns(js.FitWarning, match="score for 'b' owes its existence to the ridge"):
        js.latent(model, panel(4, special.ndtr), {"b": 0})


@pytest.mark.exhaustive
def test_the_pure_estimator_has_the_derivative_of_its_estimate(x64):
    data = {name: column.to_numpy() for name, column in js.sample("latent/logistic", 300).items()}

    def slope(sd):
        solution = js.Latent(logistic(sd), AB)(data)
        return solution.params["b"], solution.status

    sds = jnp.array([0.499, 0.5, 0.501, 0.01])
    (values, status), gradient = jax.jit(jax.vmap(jax.value_and_grad(slope, has_aux=True)))(sds)
    assert_allclose(gradient[1], (values[2] - values[0]) / 0.002, rtol=2e-3)
    assert status.tolist() == [0, 0, 0, js.Status.UNRESOLVED]
    assert np.isnan(values[3])


def test_a_dynamic_logit_panel_has_chamberlains_estimate_and_no_warning():
    rng = np.random.default_rng(5)
    effect = rng.normal(size=3000)
    y = [rng.binomial(1, special.expit(effect))]
    for _ in range(3):
        y.append(rng.binomial(1, special.expit(effect + 0.8 * y[-1])))

    def model(x, row, beta):
        return {t: Bernoulli(logits=x + beta * row[t - 1]) for t in (1, 2, 3)}

    fit, switched = js.latent(model, pd.DataFrame(np.transpose(y)), 0.0), y[1] + y[2] == 1
    assert fit.diagnostics["ridge_movement"] > 0.1
    assert_allclose(fit.params, sm.Logit(y[1][switched], (y[0] - y[3])[switched]).fit(disp=0).params, atol=1e-3)


def test_a_rule_that_is_not_its_laws_is_warned_of():
    class Narrow(Normal):
        def rule(self, size):
            return Normal(self.loc, self.scale / 2**0.5).rule(size)

    with pytest.warns(js.FitWarning, match="rule or support describes the same law"):
        js.latent(
            lambda x, row, beta: logistic(0.5)(x, row, beta) | {"w": Narrow(x, 0.5)}, js.sample("latent/logistic"), AB
        )


@pytest.mark.parametrize("working", [None, Normal(1.0, 0.7)], ids=["fitted", "wrong"])
def test_on_the_whole_population_the_estimate_is_the_truth(working):
    """The rows are a fine lattice, weighted by their true chances under a bimodal X."""
    x, w = np.linspace(-4, 4, 401), np.linspace(-5, 5, 201)
    joint = np.exp(-2 * (w[:, None] - x) ** 2) * (np.exp(-2 * (x - 1) ** 2) + np.exp(-2 * (x + 1) ** 2))
    chance = special.expit(-1 + 0.7 * x + 0.7 * x**2)
    df = pd.DataFrame(
        {"w": np.tile(w, 2), "y": np.repeat([0, 1], len(w)), "p": np.append(joint @ (1 - chance), joint @ chance)}
    )

    def model(x, row, beta):
        return {"w": Normal(x, 0.5), "y": Bernoulli(logits=beta[0] + beta[1] * x + beta[2] * x**2)}

    assert_allclose(js.latent(model, df, np.zeros(3), working, weights="p").params, [-1, 0.7, 0.7], atol=1e-4)
