"""How a latent model is read. Nothing here solves one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js
from jaxsemi.laws import Bernoulli, Censored, Normal, Poisson

RNG = np.random.default_rng(0)
DATA = {name: RNG.normal(size=20) for name in ("w", "y", "a", "b", "c")} | {"m": RNG.normal(size=(20, 3))}
BETA = RNG.normal(size=5)
MEANS = {
    "no covariate": (0, lambda x, r, b: b[0] + b[1] * x),
    "added in turn": (1, lambda x, r, b: b[0] + b[1] * x + b[2] * r["a"] - b[3] * r["b"] + r["c"] ** 2 / b[4]),
    "one product": (1, lambda x, r, b: jnp.array([1, r["a"], x, r["b"], r["c"]]) @ b),
    "a matrix": (1, lambda x, r, b: -(x + r["m"] @ b[:3]) * b[4] + r["w"]),
    "through a link": (1, lambda x, r, b: jnp.tanh(x + jnp.sum(r["m"] * b[:3])) + x),
    "an interaction": (2, lambda x, r, b: (b[0] + b[1] * r["a"] + r["c"]) * x + b[2] * r["a"] + b[3] * r["b"]),
    "one covariate twice": (1, lambda x, r, b: (b[0] + b[1] * r["a"]) * x + b[2] * r["a"]),
    "no index": (3, lambda x, r, b: jnp.sin(x * r["a"]) + jnp.sin(x + r["b"]) / (1 + (x - r["c"]) ** 2)),
}


@pytest.mark.parametrize("name", MEANS)
def test_covariates_are_reduced_to_the_indices_that_they_act_through(name, x64):
    count, mean = MEANS[name]
    model = js.Latent(lambda x, r, b: {"w": Normal(x, 1), "y": Normal(mean(x, r, b), 2)}, BETA).traced(DATA).model
    assert len(model.indices) == count

    def both(data):
        rows = model.rows(data)
        log_density = jax.vmap(lambda observed, eta: model.log_density(BETA, (0.3,), observed, eta))
        ours = log_density(rows.observed, model.eta(BETA, rows))
        return ours, jax.vmap(lambda row: mean(0.3, row, BETA))(data)

    ours, means = jax.jit(both)(DATA)
    assert_allclose(ours, stats.norm.logpdf(DATA["w"], 0.3) + stats.norm.logpdf(DATA["y"], means, 2), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda x, r, b: Normal(x, 1), TypeError, "must return a dict"),
        (lambda x, r, b: {"w": stats.norm(0, 1)}, TypeError, "subclasses js.laws.Law"),
        (lambda x, r, b: {"W": Normal(x, 1)}, js.DataError, "Did you mean 'w'"),
        (lambda x, r, b: {"w": Normal(x + r["y"], 1), "y": Normal(x, 1)}, ValueError, "law of 'w' reads 'y'"),
        (lambda x, r, b: {"w": Censored(Normal(x, 1), b[0])}, ValueError, "limit of 'w' depends on x or on a param"),
        (lambda x, r, b: {"w": Normal(b[0], 1)}, ValueError, "No law in the model depends on x"),
        (lambda x, r, b: {"w": Normal(x[0] + x[1] + x[2], 1)}, IndexError, "index 2 of an array of length 2"),
        (lambda x, r, b: {"w": Normal(x + b[5], 1)}, IndexError, "index 5 of an array of length 5"),
        (lambda x, r, b: {"w": Normal(x + b, 1)}, ValueError, "law of 'w' gives an array"),
        (lambda x, r, b: {"w": Normal(np.exp(x), 1)}, TypeError, "jnp.exp for np.exp"),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(model, error, message):
    with pytest.raises(error, match=message):
        js.latent(model, DATA, BETA)


@pytest.mark.parametrize(("law", "periods"), [(lambda x: Poisson(jnp.exp(x)), 8), (lambda x: Bernoulli(logits=x), 40)])
def test_a_model_too_large_to_enumerate_is_refused(law, periods):
    data = {"y": np.ones((50, periods))}
    with pytest.raises(js.FitError, match=f"too large to enumerate. Its {periods} observed"):
        js.latent(lambda x, r, b: {"y": law(x + b * np.arange(periods))}, data, 0.0)
