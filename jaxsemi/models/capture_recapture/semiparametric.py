"""The locally efficient score S − b'B, with its integral equation solved in a small bounded basis."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.occasions import sum_over_occasions
from jaxsemi_kernels import (
    Rule,
    chebyshev_basis,
    chebyshev_interpolate,
    chebyshev_nodes,
    gauss_hermite,
    uniform_grid,
)
from jaxsemi_kernels.fredholm import project

Law = Literal["normal", "uniform"]
_BASIS_SIZE, _POSTERIOR_NODES, _W_NODES, _OFFSET_NODES = 14, 12, 48, 16
_RIDGE = 1e-8
_CERTAIN = 150.0  # log odds, short of where the derivatives of the odds overflow


class WorkingLaw(eqx.Module):
    """A law for X among the animals seen, with mean μ and SD s. It need not be right."""

    kind: Law = eqx.field(static=True)
    mu: Float[Array, ""]
    s: Float[Array, ""]

    def _uniform_shape(self, sd: Array) -> tuple[Array, Array]:
        """Half its width, and the SD of the blur on its edges, without which quadrature would be poor."""
        return 3**0.5 * self.s, jnp.sqrt(self.s**2 / 4 + sd**2)

    def given_w(self, w: Array, y: Array, sd: Array) -> Rule:
        """Nodes for X given W̄ = w, with weights up to a factor that `over_w` makes good."""
        if self.kind == "normal":
            rho = self.s**2 / (self.s**2 + sd**2 / y)
            return gauss_hermite(_POSTERIOR_NODES, self.mu + rho * (w - self.mu), sd * jnp.sqrt(rho / y))
        (x, weights), (half, blur) = gauss_hermite(_POSTERIOR_NODES, w, sd / jnp.sqrt(y)), self._uniform_shape(sd)
        density = ndtr((half - jnp.abs(x - self.mu)) / blur) - ndtr((-half - jnp.abs(x - self.mu)) / blur)
        return Rule(x, weights * (density / (2 * half) + 1e-100))

    def over_w(self, y: Array, sd: Array) -> Rule:
        if self.kind == "normal":
            return gauss_hermite(_W_NODES, self.mu, jnp.sqrt(self.s**2 + sd**2 / y))
        half, blur = self._uniform_shape(sd)
        reach = half + 6 * jnp.sqrt(blur**2 + sd**2 / y)
        return uniform_grid(_W_NODES + 16, self.mu - reach, self.mu + reach)


def _given_x(model: Model, index: Float[Array, " m"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """log pr(Y = 0 | X), and E(Y | X)."""
    if model.effects is not None:
        return sum_over_occasions(index, model.effects.delta)
    odds = jnp.exp(index)
    return -model.occasions * jnp.log1p(odds), model.occasions * odds / (1 + odds)


def _posterior_means(model: Model, law: WorkingLaw, offset: Array, y: Array, w: Array) -> tuple[Array, Array, Array]:
    """log{L(y, w)/C(J, y)}, and the means S of the full-data score and B of the basis."""
    x, weights = law.given_w(w, y, model.sd)
    index = jnp.minimum(offset + model.theta[1] * x, _CERTAIN)
    log_unseen, expected = _given_x(model, index)
    seen = -jnp.expm1(log_unseen)
    log_history = y * index + log_unseen
    shift = lax.stop_gradient(log_history.max())
    joint = weights / seen * jnp.exp(log_history - shift)
    posterior, residual = joint / joint.sum(), y - expected / seen
    u = (x - law.mu) / law.s
    S = jnp.array([posterior @ residual, posterior @ (residual * x)])
    return shift + jnp.log(joint.sum()), S, posterior @ chebyshev_basis(u / jnp.sqrt(u**2 + 9), _BASIS_SIZE)


def _coefficients(model: Model, law: WorkingLaw, offset: Array) -> Float[Array, "basis 2"]:
    """b, from E(BB') b = E(BS') under the working law."""

    def caught(y: Array, log_ways: Array) -> tuple[Array, Array, Array]:
        rule = law.over_w(y, model.sd)
        log_L, S, B = jax.vmap(lambda w: _posterior_means(model, law, offset, y, w))(rule.nodes)
        return rule.weights * jnp.exp(log_ways + log_L), S, B

    parts = jax.vmap(caught)(jnp.arange(1.0, model.occasions + 1), model.log_ways)
    weight, S, B = (lax.collapse(part, 0, 2) for part in parts)
    return project(B, weight, S, jnp.full((1, _BASIS_SIZE), _RIDGE))[0]


def efficient_score(model: Model, law: WorkingLaw, z: Float[Array, "n k"]) -> Callable[[Animal], Float[Array, " q"]]:
    """One animal's score. b depends on Z only through the offset α + γ'Z, in which it is interpolated.

    The occasions' effects take the averaged conditional score. The histories hold nearly all that is known of them, and
    an integral equation for each would cost J³.
    """
    if z.shape[1]:
        offsets = lax.stop_gradient(jax.vmap(model.offset)(z))
        limits = offsets.min() - 0.25, offsets.max() + 0.25
        table = jax.vmap(lambda offset: _coefficients(model, law, offset))(chebyshev_nodes(_OFFSET_NODES, *limits))
    else:
        table = _coefficients(model, law, model.theta[0])

    def score(animal: Animal) -> Float[Array, " q"]:
        offset = model.offset(animal.z) if z.shape[1] else model.theta[0]
        _, S, B = _posterior_means(model, law, offset, animal.y, animal.mean)
        efficient = S - B @ (chebyshev_interpolate(table, offset, *limits) if z.shape[1] else table)
        for_theta = jnp.concatenate([efficient, efficient[0] * animal.z])
        if model.effects is None:
            return for_theta
        return jnp.concatenate([for_theta, model.averaged_score(animal)[len(for_theta) :]])

    return score
