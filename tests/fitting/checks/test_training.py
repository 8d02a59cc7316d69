"""An estimator that trains a learner is sent to `cross_fit` when its derivative is wrong, and only then."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
U, V, NOISE = np.random.default_rng(0).normal(size=(3, 100))
DATA = {"x": np.column_stack([U, V]), "y": U * V + NOISE}


def descend(loss, start, optimiser, steps):
    def step(state, _):
        values, moments = state
        updates, moments = optimiser.update(jax.grad(loss)(values), moments)
        return (optax.apply_updates(values, updates), moments), None

    return lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]


class MeanSquare(js.Estimator):
    activation: object

    def estimate(self, data, weights):
        network = eqx.nn.MLP(2, "scalar", 16, 2, self.activation, key=jax.random.key(0))
        start, rest = eqx.partition(network, eqx.is_array)

        def predict(values):
            return jax.vmap(eqx.combine(values, rest))(data["x"])

        shares = weights / weights.sum()
        trained = descend(lambda values: shares @ (predict(values) - data["y"]) ** 2, start, optax.adam(0.03), 300)
        return js.Estimate(shares @ predict(trained) ** 2)


class Mean(js.Estimator):
    def estimate(self, data, weights):
        shares = weights / weights.sum()
        return js.Estimate(descend(lambda mean: shares @ (data["y"] - mean) ** 2, jnp.zeros(()), optax.sgd(0.1), 200))


class Kinked(js.Estimator):
    def estimate(self, data, weights):
        """Adam's derivative is NaN for a parameter that has no gradient, as a dead unit has none."""

        def loss(values):
            return weights @ (data["y"] - values[0] * jax.nn.relu(values[1] - 10)) ** 2

        return js.Estimate(descend(loss, jax.random.normal(jax.random.key(0), (2,)), optax.adam(0.1), 50).sum())


@pytest.mark.slow
def test_a_derivative_through_adam_is_warned_of():
    with pytest.warns(js.FitWarning, match="does not move as its derivative says.*jaxsemi.cross_fit"):
        js.fit(MeanSquare(jnp.tanh), DATA)


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_names_the_training():
    with pytest.raises(js.FitError, match=r"jaxsemi\.cross_fit"):
        js.fit(Kinked(), DATA)


def test_a_descent_that_converges_is_accepted():
    assert js.fit(Mean(), DATA).se.item() == pytest.approx(DATA["y"].std() / 10)
