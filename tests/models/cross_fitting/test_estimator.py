"""The pure form agrees with `cross_fit`, transforms, and runs in a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.cross_fitting.scores import LINES, confounded, glms, robinson

pytestmark = pytest.mark.usefixtures("x64")
DF = confounded()
ARRAYS = {name: DF[name].to_numpy() for name in ["y", "a", "u", "v"]}
PLAIN = js.MEstimator(robinson, 0.0, fallback=False)


@pytest.mark.parametrize("small_sample", [False, pytest.param("leverage", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_it_agrees_with_the_fit_of_a_frame(small_sample):
    weights = np.where(DF.index % 7 == 0, 0, DF["w"])
    clusters = DF.index.to_numpy() // 3
    options = {"weights": weights, "cluster": clusters, "small_sample": small_sample}
    fit = js.cross_fit(robinson, DF, 0.0, LINES, seed=3, **options)
    padded = ARRAYS | {"y": np.where(weights == 0, np.nan, ARRAYS["y"])}
    solution = jax.jit(lambda data: js.CrossFitted(PLAIN, LINES, seed=3)(data, **options))(padded)
    assert_allclose([solution.estimate, solution.standard_error], [fit.params, fit.se])


@pytest.mark.slow
def test_networks_run_under_vmap_as_in_a_frame():
    networks = {"chance": js.learners.Network("a", ["u", "v"]), "mean_y": js.learners.Network("y", ["u", "v"])}
    fit = js.cross_fit(robinson, DF, 0.0, networks)
    rescaled = ARRAYS | {"y": 1e6 * ARRAYS["y"], "u": 1e-6 * ARRAYS["u"]}
    both = jax.tree.map(lambda *columns: np.stack(columns), ARRAYS, rescaled)
    solutions = jax.jit(jax.vmap(lambda data: js.CrossFitted(PLAIN, networks)(data)))(both)
    assert_allclose(solutions.estimate.ravel(), fit.params.item() * np.array([1, 1e6]), rtol=1e-6)
    assert_allclose(solutions.standard_error.ravel(), fit.se.item() * np.array([1, 1e6]), rtol=1e-6)


@pytest.mark.slow
def test_each_replicate_has_its_own_folds_and_keys():
    def generate(key, n):
        return {"x": jnp.arange(n, dtype=float), "unused": jax.random.normal(key, (n,))}

    learners = {
        "of_folds": lambda train, weights, test, key: jnp.full(len(weights), weights @ train["x"]),
        "of_keys": lambda train, weights, test, key: jax.random.normal(key, weights.shape),
    }

    def psi(theta, row):
        return row["of_folds"] * row["x"] - theta["folds"], row["of_keys"] - theta["keys"]

    truth = {"folds": 0.0, "keys": 0.0}
    estimator = js.CrossFitted(js.MEstimator(psi, truth, fallback=False), learners)
    study = js.simulate(js.Design(generate, truth), {"mine": estimator}, n=40, replicates=4)
    assert (study.summary()["emp_sd"] > 0.01).all()


@pytest.mark.exhaustive
def test_the_built_in_design_covers():
    summary = js.simulate("cross-fitting/confounded", replicates=200).summary().iloc[0]
    assert summary["failed"] == 0
    assert summary["coverage"] > 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.CrossFitted(robinson, LINES), "not a plain function"),
        (lambda: js.CrossFitted(js.Bootstrapped(PLAIN), LINES), "around CrossFitted"),
        (lambda: js.CrossFitted(PLAIN, LINES, folds=1), "folds must be"),
        (lambda: js.CrossFitted(PLAIN, glms("chance")), "'chance' is external"),
        (lambda: js.CrossFitted(PLAIN, LINES).estimate(DF["y"].to_numpy(), np.ones(300)), "dict of arrays"),
        (lambda: jax.jit(js.CrossFitted(PLAIN, LINES).__call__)(ARRAYS | {"chance": ARRAYS["u"]}), "name of a column"),
        (lambda: js.fit(js.CrossFitted(PLAIN, LINES), DF), "jaxsemi.cross_fit"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
