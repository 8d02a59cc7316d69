"""The working law of the latent variable: its masses p on the grid's nodes, fitted to the data or given by the user.

The estimate is consistent whatever this law is. A law nearer the truth makes it more precise.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.integral.grids import Coordinates, mixed_with_uniform, tensor
from jaxsemi.laws import Law
from jaxsemi.models.latent.grid import Grid
from jaxsemi.tracing import Traced

LogDensity = Callable[[Coordinates], Float[Array, ""]]
"""Of a given working law, at one x."""

_EM_STEPS = 10
"""Few, so that the masses stay smooth. The likelihood's maximum puts them all on a handful of nodes."""
_LOG_OF_ZERO = -1e300
"""Finite, so that a law which is 0 on the whole grid gives equal masses and not NaN."""


def fitted_masses(log_likelihood: Float[Array, "n s"], share: Float[Array, " n"]) -> Float[Array, " s"]:
    """The default working law: a few EM steps from equal masses, ignoring the covariates."""
    likelihood = jnp.exp(log_likelihood - lax.stop_gradient(log_likelihood.max(axis=1, keepdims=True)))
    nodes = likelihood.shape[1]

    def em_step(_: int, masses: Float[Array, " s"]) -> Float[Array, " s"]:
        return masses * ((share / (likelihood @ masses)) @ likelihood)

    return mixed_with_uniform(lax.fori_loop(0, _EM_STEPS, em_step, jnp.full(nodes, 1 / nodes)))


def given_masses(log_density: LogDensity, grid: Grid) -> Float[Array, " s"]:
    """A given working law: its density at each node, times the size of that node's cell."""
    log_sizes = sum(tensor([jnp.log(axis.widths) for axis in grid]))
    log_masses = jax.vmap(log_density)(tensor([axis.nodes for axis in grid])) + log_sizes
    return mixed_with_uniform(jax.nn.softmax(jnp.where(jnp.isfinite(log_masses), log_masses, _LOG_OF_ZERO)))


def traced_log_density(working: Law | Sequence[Law], latents: int) -> Traced:
    """The `LogDensity` of the user's `working` argument, under which the latent variables are independent."""
    laws = list(working) if isinstance(working, Sequence) else [working] * latents
    if len(laws) != latents or not all(isinstance(law, Law) for law in laws):
        raise TypeError(f"working must be a law from js.laws, or one for each latent variable, not {working!r}.")
    if any(law.support is not None for law in laws):
        raise TypeError("working must be a continuous law, such as js.laws.Normal, even if x is discrete.")
    return Traced.of(partial(_log_density, laws), (0.0,) * latents)


def _log_density(laws: Sequence[Law], x: Coordinates) -> Float[Array, ""] | int:
    return sum(law.log_prob(value) for law, value in zip(laws, x, strict=True))
