"""The bootstrap, and tuning by gradient."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"y": rng.normal(size=80) + np.repeat(rng.normal(size=20), 4), "site": np.arange(80) // 4})
FRAME["count"] = 1 + np.arange(80) % 3


def mean(theta, row):
    return row["y"] - theta


@pytest.mark.parametrize("sampling", [{}, {"cluster": "site"}, {"freq_weights": "count"}, {"weights": "count"}])
@pytest.mark.slow
def test_the_bootstrap_of_a_mean_has_the_sandwich_spread(sampling):
    fit = js.m_estimate(mean, FRAME, 0, **sampling)
    draws = fit.bootstrap(3000)
    assert_allclose(draws.se, fit.se, rtol=4 / np.sqrt(2 * 3000))
    assert_allclose(draws.conf_int(0.9).iloc[0], np.quantile(draws.estimates, [0.05, 0.95]))
    assert draws.failed == 0


@pytest.mark.slow
def test_transformed_and_nuisance_fits_bootstrap_their_own_numbers():
    equations = js.stack(a=lambda t, row: row["y"] - t["a"], b=lambda t, row: 2 * row["y"] - t["b"])
    fit = pickle.loads(pickle.dumps(js.m_estimate(equations, FRAME, {"a": 0, "b": 0}, nuisance="a")))
    draws = fit.bootstrap(40).estimates.to_numpy()
    assert_allclose(fit.nuisance["a"].bootstrap(40).estimates, draws / 2)
    assert_allclose(fit.transform(jnp.exp).bootstrap(40).estimates, np.exp(draws))


@pytest.mark.slow
def test_failed_resamples_are_counted():
    fit = js.m_estimate(lambda t, row: (row["site"] < 1) * 1.0 - jax.nn.sigmoid(t), FRAME, 0, cluster="site")
    with pytest.warns(js.FitWarning, match="of 300 bootstrap refits failed"):
        draws = fit.bootstrap(300)
    assert draws.failed == draws.estimates.isna().sum().iloc[0]
    assert abs(draws.failed / 300 - 0.95**20) < 0.11  # four binomial standard errors


@pytest.mark.slow
def test_the_bootstrap_of_a_population_size_varies_the_number_seen():
    fit = js.capture_recapture(
        js.sample("capture-recapture/high"), id="id", measurement="w", occasions=5, method="naive"
    )
    assert_allclose(fit.bootstrap(1500).se, fit.se, rtol=0.1)


@pytest.mark.slow
def test_bootstrap_standard_errors_in_a_study():
    design = js.Design(lambda key, n: {"y": jax.random.normal(key, (n,))}, 0.0, n=40)
    estimators = {
        "sandwich": lambda data: js.MEstimator(mean, 0.0)(data, weights=jnp.arange(40) < 30),
        "bootstrap": lambda data: js.Bootstrapped(js.MEstimator(mean, 0.0))(data, weights=jnp.arange(40) < 30),
    }
    se = js.simulate(design, estimators, replicates=100).replicates.pivot(
        index="replicate", columns="estimator", values="se"
    )
    ratio = se.bootstrap / se.sandwich
    assert abs(ratio.mean() - 1) < 4 * ratio.sem()
    assert 0.035 < ratio.std() < 0.065  # 1/sqrt(2 * 200) when each replicate has resamples of its own


@pytest.mark.exhaustive
def test_tuning_a_network_learns_the_weights_and_cross_fitting_keeps_them_honest(x64):
    x = rng.uniform(-1, 1, 2000)
    sd = np.exp(1.5 * x)
    data = {"x": x, "y": 3 + sd * rng.normal(size=2000)}

    def fit(network, data, weights):
        return js.solve(lambda t, row: jnp.exp(network(row["x"])) * (row["y"] - t), data, 0.0, weights=weights)

    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    tuned = eqx.filter_jit(js.tune)(fit, network, data, steps=60, optimiser=optax.adam(0.1))
    best, plain = np.sum(sd**-2) ** -0.5, np.linalg.norm(sd) / 2000
    assert 0.9 * best < tuned.solution.se < 1.15 * best < 0.6 * plain
    halves = [fit(tuned.settings[k], data, 1.0 * (np.arange(2000) % 2 == k)).params for k in (0, 1)]
    assert_allclose(tuned.solution.params, np.mean(halves))
    assert_allclose(tuned.solution.influence.T @ tuned.solution.influence, tuned.solution.cov)
    other = eqx.filter_jit(js.tune)(fit, network, data | {"y": data["y"] + 5 * (np.arange(2000) == 0)}, steps=60)
    assert_allclose(other.history[0], tuned.history[0])  # the first fold's own rows played no part in its tuning


@pytest.mark.slow
def test_tuning_does_not_pile_the_weight_on_rows_that_it_fits_exactly(x64):
    x, y = np.random.default_rng(0).normal(size=(2, 200))

    def fit(power, data, weights):
        return js.solve(lambda t, row: jnp.exp(power * row["x"]) * (row["y"] - t), data, 0.0, weights=weights)

    data = {"x": x, "y": y}
    assert fit(100.0, data, None).se < 200**-0.5  # it seems to beat the plain mean, which is the best
    towards_it = optax.stateless(lambda gradient, _: jnp.ones_like(gradient) * 20)
    tuned = js.tune(fit, 0.0, data, steps=8, optimiser=towards_it)
    assert_allclose(tuned.settings, 0)
    assert_allclose(tuned.solution.se, 200**-0.5, rtol=0.15)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
        optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau()),
        optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["lbfgs", "backtracking", "plateau", "sam"],
)
@pytest.mark.slow
def test_tuning_with_an_optimiser_that_needs_the_loss(x64, optimiser):
    def fit(shift, data, weights):
        return js.closed_form(lambda d, w: w @ (d["y"] - shift * d["x"]) / w.sum(), data, weights=weights)

    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = x + noise
    tuned = js.tune(fit, 0.0, {"x": x, "y": y}, steps=30, optimiser=optimiser)
    # The variance is least at the least-squares slope of the other fold.
    assert_allclose(tuned.settings, [np.polyfit(x[k::2], y[k::2], 1)[0] for k in (1, 0)], rtol=1e-3)
