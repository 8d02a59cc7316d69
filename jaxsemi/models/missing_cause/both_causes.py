"""EPL and Goetghebeur-Ryan: model both causes, with risks r2 = exp(β'x) and r1 = exp{ξ(t) + γ'x}."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.hazards.fitted_hazard import FittedHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import Linearisation, Root, find_root


class Cause(NamedTuple):
    """A cause's partial likelihood, and what was taken off its terms there."""

    likelihood: PartialLikelihood
    centre: Float[Array, " p"]

    @property
    def fixed_centre(self) -> Float[Array, " p"]:
        """That of the terms that do not change with time, which a constant in ξ makes up for."""
        return jnp.where(jnp.arange(len(self.centre)) < self.likelihood.fixed_terms, self.centre, 0)

    def with_events(self, events: Float[Array, " n"]) -> "Cause":
        return self._replace(likelihood=dataclasses.replace(self.likelihood, events=events))

    def hazard(self, beta: Float[Array, " p"], status: Int[ArrayLike, ""]) -> FittedHazard:
        return FittedHazard(self.likelihood, beta, status, self.centre, self.likelihood.risk.order)

    def log_risks(self, beta: Float[Array, " p"]) -> Float[Array, "2 n"]:
        """The logs of each row's relative risk at its own time, and of their sum over its risk set."""
        (own, relative), weights = self.likelihood.relative_risks(beta), self.likelihood.exposure
        total = relative.at_risk(weights)
        # The risk set of a row that does not count may be empty.
        logs = jnp.stack([own, relative.shift + jnp.log(jnp.where((weights > 0) & (total > 0), total, 1))])
        if self.likelihood.factors is None:
            return logs
        return logs + self.likelihood.at_own_times(self.centre - self.fixed_centre) @ beta


class BothCauses(eqx.Module):
    """θ = (β, γ, ξ). Rows are in the order of `risk.sort`.

    Attributes:
        others: None if the other causes have the same terms.
        kinds: whether a row is a failure of the cause of interest, of another cause, or of unknown cause.
    """

    of_interest: Cause
    others: Cause | None
    ratio_terms: Float[Array, "n c"]
    kinds: Float[Array, "n 3"]

    @property
    def _origin(self) -> Float[Array, " p+r"]:
        """The change in ξ's constant, per unit of (β, γ), that centring brings."""
        return jnp.append(-self.of_interest.fixed_centre, (self.others or self.of_interest).fixed_centre)

    def _split(self, theta: Float[Array, " q"]) -> list[Array]:
        return jnp.split(theta, [len(self.of_interest.centre), len(self._origin)])

    def parameters(self, theta: Float[Array, " q"]) -> tuple[Array, Array, Array]:
        """β, γ and ξ, for terms that are not centred."""
        beta, gamma, xi = self._split(theta)
        return beta, gamma, xi.at[0].add(-jnp.append(beta, gamma) @ self._origin)

    def _log_risks(self, theta: Float[Array, " q"]) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
        """The logs of (r2, r1, r1 + r2) of each row at its own time, and of their sums over its risk set."""
        beta, gamma, xi = self._split(theta)
        if self.others is None:
            interest, other = jax.vmap(self.of_interest.log_risks)(jnp.stack([beta, gamma]))
        else:
            interest, other = self.of_interest.log_risks(beta), self.others.log_risks(gamma)
        other = other + self.ratio_terms @ xi
        own, total = jnp.stack([interest, other, jnp.logaddexp(interest, other)], axis=1)
        return own, total

    def share_of_interest(self, theta: Float[Array, " q"]) -> Float[Array, " n"]:
        own = self._log_risks(theta)[0]
        return jnp.exp(own[0] - own[2])

    def _log_likelihood(self, theta: Float[Array, " q"], efficient: bool) -> Float[Array, ""]:
        """L* puts every failure over the sum of r1 + r2; L puts it over the sum of its own numerator."""
        (own, total), weights = self._log_risks(theta), self.of_interest.likelihood.exposure
        return jnp.sum(self.kinds.T * (own - (total[2] if efficient else total)), axis=0) @ weights

    def root(self, efficient: bool) -> Root:
        likelihood, slopes = self.of_interest.likelihood, len(self._origin)
        events = likelihood.exposure * self.kinds.sum(axis=1)

        def equations(theta: Array) -> Array:
            score = jax.grad(self._log_likelihood)(theta, True)
            if efficient:
                return score
            # L is not stationary in ξ, so its derivatives in β and γ depend on where x has its origin.
            own = jax.grad(self._log_likelihood)(theta, False)
            return score.at[:slopes].set(own[:slopes] + own[slopes] * self._origin)

        def linearise(theta: Array) -> Linearisation:
            jacobian, value = forward_jacobian(lambda theta: (equations(theta),) * 2, theta, len(events))
            return Linearisation(value, jacobian, jnp.sqrt(jnp.abs(jnp.diag(jacobian)) * events.max()))

        # L* is not concave, and one outlying x can stall Newton's method short of its maximum.
        start = jnp.zeros(slopes + self.ratio_terms.shape[1])
        return likelihood.checked(find_root(equations, start, linearise=linearise, fallback=efficient))
