"""The locally efficient score of the paper's equation (2.3), with its integral equation (2.2) solved in a small basis.

The score is S − b'B. Given Y and W̄, and under a working law for X, S is the mean of the score that would be used if X
were known, and B is the mean of the basis functions of X. The coefficients b are those of the regression of S on B.

The folder's `__init__.py` names the paper and defines the symbols.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxsemi.integral.planning import INTERPOLATION_POINTS
from jaxsemi.integral.scales import LinearScale
from jaxsemi.models.capture_recapture.conditional import Animal, Model, Scalar
from jaxsemi.models.capture_recapture.occasions import sum_over_occasions
from jaxsemi_kernels import Rule, chebyshev_basis, gauss_hermite, uniform_grid
from jaxsemi_kernels.fredholm import project

Law = Literal["normal", "uniform"]

# With these three sizes the asymptotic bias is below 1e-4 on the paper's designs, and also for skewed or bimodal X.
_BASIS_SIZE = 14
_POSTERIOR_NODES = 12
_W_NODES = 48
# The basis is in u/√(u² + c²), where u is X in SDs. It is bounded, since polynomials in u fail for a heavy-tailed X.
_BASIS_SCALE = 3
# The basis is nearly collinear. Any ridge from 1e-10 to 1e-6 gives the same estimates.
_RIDGE = 1e-8
# Under the uniform law W̄ takes an even grid, which needs more points than a Gauss-Hermite rule does. It reaches so
# many SDs beyond the law's edges, where the density is negligible.
_UNIFORM_W_NODES = 64
_UNIFORM_REACH = 6
# A floor on the uniform law's density, so that an animal far outside it still has a posterior.
_LEAST_DENSITY = 1e-100
# A cap on the log odds of capture, short of where the derivatives of the odds overflow.
_LARGEST_INDEX = 150.0
# Interpolation reaches this far beyond the offsets, so that their range has a width even at γ = 0.
_OFFSET_MARGIN = 0.25
# The error may seem to explain all the variance of W̄. The working law keeps at least this part of it.
_LEAST_VARIANCE = 0.1


class WorkingLaw(eqx.Module):
    """A law for X among the animals seen, with mean μ and SD s. It need not be right."""

    kind: Law = eqx.field(static=True)
    mu: Scalar
    s: Scalar

    @classmethod
    def of(cls, kind: Law, animals: Animal, error_sd: Scalar, share: Float[Array, " n"]) -> "WorkingLaw":
        """By the method of moments. `share` holds the animals' weights, divided by their sum."""
        mu = share @ animals.mean
        observed_variance = share @ (animals.mean - mu) ** 2
        error_variance = error_sd**2 * (share @ (1 / animals.y))
        variance = jnp.maximum(observed_variance - error_variance, _LEAST_VARIANCE * observed_variance)
        return cls(kind, mu, jnp.sqrt(variance))

    def _uniform_shape(self, error_sd: Scalar) -> tuple[Scalar, Scalar]:
        """Half its width, and the SD of the blur on its edges, without which quadrature would be poor."""
        return 3**0.5 * self.s, jnp.sqrt(self.s**2 / 4 + error_sd**2)

    def rule_for_x(self, w: Scalar, y: Scalar, error_sd: Scalar) -> Rule:
        """Nodes for X, given that the mean of y measurements is w.

        The weights times those of `rule_for_w` are the joint law of X and W̄.
        """
        if self.kind == "normal":
            reliability = self.s**2 / (self.s**2 + error_sd**2 / y)
            mean = self.mu + reliability * (w - self.mu)
            return gauss_hermite(_POSTERIOR_NODES, mean, error_sd * jnp.sqrt(reliability / y))
        x, weights = gauss_hermite(_POSTERIOR_NODES, w, error_sd / jnp.sqrt(y))
        half_width, blur = self._uniform_shape(error_sd)
        distance = jnp.abs(x - self.mu)
        density = (ndtr((half_width - distance) / blur) - ndtr((-half_width - distance) / blur)) / (2 * half_width)
        return Rule(x, weights * (density + _LEAST_DENSITY))

    def rule_for_w(self, y: Scalar, error_sd: Scalar) -> Rule:
        """Nodes for the mean of y measurements."""
        if self.kind == "normal":
            return gauss_hermite(_W_NODES, self.mu, jnp.sqrt(self.s**2 + error_sd**2 / y))
        half_width, blur = self._uniform_shape(error_sd)
        reach = half_width + _UNIFORM_REACH * jnp.sqrt(blur**2 + error_sd**2 / y)
        return uniform_grid(_UNIFORM_W_NODES, self.mu - reach, self.mu + reach)


def _given_x(model: Model, index: Float[Array, " m"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """log pr(Y = 0 | X), and E(Y | X)."""
    if model.effects is not None:
        return sum_over_occasions(index, model.effects.delta)
    odds = jnp.exp(index)
    return -model.occasions * jnp.log1p(odds), model.occasions * odds / (1 + odds)


class _Posterior(NamedTuple):
    """What integrating over X gives, for one value of Y and of W̄."""

    log_likelihood: Scalar
    """The log of the integral itself, without the binomial coefficient C(J, y)."""
    S: Float[Array, " 2"]
    """The mean of the scores for α and β."""
    B: Float[Array, " basis"]


def _posterior(model: Model, law: WorkingLaw, offset: Scalar, y: Scalar, w: Scalar) -> _Posterior:
    """Given X, an animal that was seen has the zero-truncated binomial law of the paper's equation (2.1)."""
    x, weights = law.rule_for_x(w, y, model.sd)
    index = jnp.minimum(offset + model.beta * x, _LARGEST_INDEX)
    log_chance_unseen, expected = _given_x(model, index)
    chance_seen = -jnp.expm1(log_chance_unseen)

    log_chance_of_history = y * index + log_chance_unseen
    shift = lax.stop_gradient(log_chance_of_history.max())
    joint = weights / chance_seen * jnp.exp(log_chance_of_history - shift)
    posterior = joint / joint.sum()

    residual = y - expected / chance_seen
    u = (x - law.mu) / law.s
    return _Posterior(
        log_likelihood=shift + jnp.log(joint.sum()),
        S=jnp.array([posterior @ residual, posterior @ (residual * x)]),
        B=posterior @ chebyshev_basis(u / jnp.sqrt(u**2 + _BASIS_SCALE**2), _BASIS_SIZE),
    )


def _coefficients(model: Model, law: WorkingLaw, offset: Scalar) -> Float[Array, "basis 2"]:
    """b, from E(BB') b = E(BS') under the working law."""

    def over_w(y: Scalar, log_ways: Scalar) -> tuple[Array, Array, Array]:
        """The weights of the nodes for W̄ when Y = y, with S and B at each."""
        rule = law.rule_for_w(y, model.sd)
        at_nodes = jax.vmap(lambda w: _posterior(model, law, offset, y, w))(rule.nodes)
        return rule.weights * jnp.exp(log_ways + at_nodes.log_likelihood), at_nodes.S, at_nodes.B

    by_y_and_w = jax.vmap(over_w)(jnp.arange(1.0, model.occasions + 1), model.log_ways)
    weights, S, B = (lax.collapse(part, 0, 2) for part in by_y_and_w)
    return project(B, weights, S, jnp.full((1, _BASIS_SIZE), _RIDGE))[0]


def _share_one_offset(animals: Animal) -> bool:
    return animals.z.shape[1] == 0 and animals.known_offset is None


def _coefficients_by_offset(
    model: Model, law: WorkingLaw, animals: Animal
) -> Callable[[Scalar], Float[Array, "basis 2"]]:
    """b depends on Z only through the offset α + γ'Z. So it is solved for at some offsets, and interpolated.

    The points are never refined. Twelve, which is fewer than are used, give the score to 1e-4 over six logits.
    """
    if _share_one_offset(animals):
        b = _coefficients(model, law, model.theta[0])
        return lambda offset: b
    offsets = lax.stop_gradient(jax.vmap(model.offset)(animals))
    scale = LinearScale(offsets.min() - _OFFSET_MARGIN, offsets.max() + _OFFSET_MARGIN)
    at_nodes = jax.vmap(lambda offset: _coefficients(model, law, offset))(scale.nodes(INTERPOLATION_POINTS))
    return lambda offset: jnp.tensordot(scale.weights(offset, INTERPOLATION_POINTS), at_nodes, axes=1)


def efficient_score(model: Model, law: WorkingLaw, animals: Animal) -> Callable[[Animal], Float[Array, " q"]]:
    """Solve the integral equation for these animals, and return the score of one of them.

    The occasions' effects, if any, are estimated by the averaged conditional score instead. The histories hold nearly
    all the information on them, and an integral equation for each would take work of order J³.
    """
    coefficients_at = _coefficients_by_offset(model, law, animals)

    def score(animal: Animal) -> Float[Array, " q"]:
        # Without covariates, α alone is one number for all the animals, and is not repeated under `vmap`.
        offset = model.theta[0] if _share_one_offset(animals) else model.offset(animal)
        _, S, B = _posterior(model, law, offset, animal.y, animal.mean)
        for_alpha_and_beta = S - B @ coefficients_at(offset)
        for_theta = jnp.concatenate([for_alpha_and_beta, for_alpha_and_beta[0] * animal.z])
        if model.effects is None:
            return for_theta
        return jnp.concatenate([for_theta, model.averaged_score(animal)[len(for_theta) :]])

    return score
