import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsemi as js


@pytest.mark.parametrize(("method", "entry"), [("two-step", "twoStep"), ("iterated", "iterative")])
@pytest.mark.slow
def test_agrees_with_r(dataset, reference, method, entry):
    def moments(b, row):
        z = jnp.array([1, jnp.log(row["sbp21"] - 50), jnp.log(row["sbp22"] - 50), row["age"] / 10])
        x = jnp.array([1, jnp.log((row["sbp31"] + row["sbp32"]) / 2 - 50), row["age"] / 10])
        return z * (jnp.log(row["chol3"]) - x @ b)

    fit, peer = js.gmm(moments, dataset("framingham"), [0, 0, 0], method=method), reference["gmm_framingham"][entry]
    assert_allclose([fit.params, fit.se], [peer["coef"], peer["se"]], rtol=1e-6)
    assert_allclose(fit.j_test, [peer["J"], 1, stats.chi2.sf(peer["J"], 1)], rtol=1e-6)


def one_mean(theta, row):
    return row["a"] - theta["mean"], row["b"] - theta["mean"]


rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": rng.normal(3, 1, 80), "b": rng.normal(3, 10, 80), "site": np.arange(80) // 4})


@pytest.mark.slow
def test_clustered_cue_minimises_its_objective_and_weights_the_variance():
    def sums(mean):
        return (FRAME[["a", "b"]] - mean).groupby(FRAME.site).sum().to_numpy()

    def objective(mean):
        return sums(mean).sum(axis=0) @ np.linalg.solve(sums(mean).T @ sums(mean), sums(mean).sum(axis=0))

    best = optimize.minimize_scalar(objective, bracket=(2.9, 3.1), tol=1e-12)
    fit = js.gmm(one_mean, FRAME, {"mean": 0}, method="cue", cluster="site")
    assert_allclose([fit.params["mean"], fit.j_test.statistic], [best.x, best.fun], rtol=1e-6)
    assert_allclose(fit.se, np.linalg.inv(sums(best.x).T @ sums(best.x)).sum() ** -0.5 / 80, rtol=1e-6)


@pytest.mark.slow
def test_pure_gmm_can_be_differentiated(x64):
    @jax.jit
    def estimate(power):
        return js.GMM(one_mean, {"mean": 0})(
            {"a": jnp.abs(FRAME.a.to_numpy()) ** power, "b": FRAME.b.to_numpy()}
        ).params["mean"]

    assert_allclose(jax.jit(jax.grad(estimate))(1.1), (estimate(1.1 + 1e-6) - estimate(1.1 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_redundant_and_too_few_moments_are_explained():
    with pytest.raises(js.DataError, match=r"Moment 2 .* redundant: .* moment\(s\) 0, 1"):
        js.gmm(lambda t, row: [*one_mean(t, row), sum(one_mean(t, row))], FRAME, {"mean": 0})
    with pytest.raises(ValueError, match="1 moment"):
        js.gmm(lambda t, row: row["a"] - t[0], FRAME, [0, 0])
