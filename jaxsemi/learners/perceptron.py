"""A network with one hidden layer and a linear part, and its training on standardised numbers."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsemi.aliases import Tree
from jaxsemi.engine.folds import shuffled

_BATCH = 64
_FIRST_RATE = 0.05
"""Adam's step, which falls to 0 along a cosine. It suits inputs and outcomes of size 1."""
_FIRST_OUTPUT = 0.1
"""The size of the first output weights. Training then starts near a constant."""
_LEAST_VARIANCE = 1e-4
"""Of the residuals, beside the outcome's 1. It keeps the loss bounded for an outcome without noise."""
_HIDDEN_PENALTY = 0.03
"""Times √(inputs / rows), which is the size of a chance correlation between the residuals and a hidden unit."""
_LINEAR_PENALTY = 2.0
"""Over the rows: a normal prior with SD 0.5 on each slope, which keeps it finite under separation."""


class Perceptron(eqx.Module):
    """x'β + α + Σ_k v_k f(x'w_k + b_k), where f is a smooth rectifier."""

    slopes: Float[Array, " d"]
    intercept: Float[Array, ""]
    hidden: Float[Array, "d width"]
    offsets: Float[Array, " width"]
    output: Float[Array, " width"]

    def __init__(self, inputs: int, width: int, key: PRNGKeyArray) -> None:
        draws = jax.random.normal(key, (inputs + 2, width))
        self.slopes = jnp.zeros(inputs)
        self.intercept = jnp.zeros(())
        self.hidden = draws[:inputs] / inputs**0.5
        self.offsets = draws[inputs]
        self.output = _FIRST_OUTPUT * draws[inputs + 1]

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        units = jax.nn.squareplus(x @ self.hidden + self.offsets, b=0.25)
        return self.intercept + x @ self.slopes + units @ self.output


class Examples(NamedTuple):
    """Standardised training rows. Weights average 1 over the rows that have any, and a `binary` outcome is 0 or 1."""

    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    binary: Bool[Array, ""]

    @property
    def effective_rows(self) -> Float[Array, ""]:
        return self.weights.sum() ** 2 / (self.weights**2).sum()


def _loss(network: Perceptron, examples: Examples, rows: Int[Array, " batch"]) -> Float[Array, ""]:
    """Minus the log-likelihood of a row. A normal outcome's variance is profiled out, so noise is penalised more."""
    y = examples.y[rows]
    weights = examples.weights[rows]
    index = network(examples.x[rows])
    bernoulli = jnp.mean(weights * (jax.nn.softplus(index) - y * index))
    normal = jnp.log(jnp.mean(weights * (y - index) ** 2) + _LEAST_VARIANCE) / 2
    return jnp.where(examples.binary, bernoulli, normal)


@partial(jax.jit, static_argnames="width")  # so that JAX keeps the trace, which takes longer than a small fit runs
def trained(examples: Examples, width: int, steps: Int[Array, ""], penalty: float, key: PRNGKeyArray) -> Perceptron:
    """The network after so many steps of Adam on a penalised likelihood."""
    import optax  # slow to import

    start_key, order_key = jax.random.split(key)
    inputs = examples.x.shape[1]
    has_weight = examples.weights != 0
    order = shuffled(has_weight, order_key)
    count = has_weight.sum()
    on_hidden = penalty * _HIDDEN_PENALTY * jnp.sqrt(inputs / examples.effective_rows)
    on_linear = penalty * _LINEAR_PENALTY / examples.effective_rows
    adam = optax.scale_by_adam()

    def objective(network: Perceptron, rows: Int[Array, " batch"]) -> Float[Array, ""]:
        hidden_size = (network.hidden**2).sum() + (network.output**2).sum()
        return _loss(network, examples, rows) + on_hidden * hidden_size + on_linear * (network.slopes**2).sum()

    def advance(step: Int[Array, ""], state: tuple[Perceptron, Tree]) -> tuple[Perceptron, Tree]:
        network, moments = state
        rows = order[(step * _BATCH + jnp.arange(_BATCH)) % count]
        direction, moments = adam.update(jax.grad(objective)(network, rows), moments)
        rate = _FIRST_RATE * (1 + jnp.cos(jnp.pi * step / steps)) / 2
        return jax.tree.map(lambda value, change: value - rate * change, network, direction), moments

    start = Perceptron(inputs, width, start_key)
    network, _ = lax.fori_loop(0, steps, advance, (start, adam.init(start)))
    return network
