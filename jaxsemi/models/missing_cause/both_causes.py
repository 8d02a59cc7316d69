"""The two methods that model both causes: Lu's efficient partial likelihood, and that of Goetghebeur and Ryan (1995).

The causes share a baseline hazard (Lu, equation 2.1). The cause of interest has the relative risk r2 = exp(β'x), and
the other causes together have r1 = exp{ξ(t) + γ'x}. A failure's numerator in the partial likelihood is r2 or r1 by its
cause, or r1 + r2 if that is unknown.

Lu divides every numerator by the sum of r1 + r2 over the risk set (section 2.3). Goetghebeur and Ryan divide each by
the sum of its own kind, and take only the score for ξ from Lu's likelihood.
"""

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

# Positions along an axis that holds the three numerators: r2, r1 and r1 + r2.
_OF_INTEREST = 0
_EITHER = 2


class Cause(NamedTuple):
    """One cause's partial likelihood, and the `centre` that was subtracted from its terms."""

    likelihood: PartialLikelihood
    centre: Float[Array, " p"]

    @property
    def fixed_centre(self) -> Float[Array, " p"]:
        """The centre of the terms that do not change with time, and 0 for the rest. The constant in ξ absorbs it."""
        return jnp.where(jnp.arange(len(self.centre)) < self.likelihood.fixed_terms, self.centre, 0)

    def with_events(self, events: Float[Array, " n"]) -> "Cause":
        return self._replace(likelihood=dataclasses.replace(self.likelihood, events=events))

    def hazard(self, beta: Float[Array, " p"], status: Int[ArrayLike, ""]) -> FittedHazard:
        return FittedHazard(self.likelihood, beta, status, self.centre, self.likelihood.risk.order)

    def log_risks(self, beta: Float[Array, " p"]) -> Float[Array, "2 n"]:
        """The log of each row's relative risk at its own time, and the log of the sum over its risk set."""
        log_risk, relative = self.likelihood.relative_risks(beta)
        weights = self.likelihood.exposure
        total = relative.at_risk(weights)
        # The risk set of a row of weight 0 may be empty.
        safe_total = jnp.where((weights > 0) & (total > 0), total, 1)
        logs = jnp.stack([log_risk, relative.shift + jnp.log(safe_total)])
        if self.likelihood.factors is None:
            return logs
        # No constant can absorb the centre of a term that changes with time, so it is put back.
        return logs + self.likelihood.at_own_times(self.centre - self.fixed_centre) @ beta


class BothCauses(eqx.Module):
    """The joint model, with parameters θ = (β, γ, ξ) for centred terms. Rows are in the order of `risk.sort`.

    Attributes:
        others: the other causes, or None if they have the same terms as the cause of interest.
        ratio_terms: the terms of ξ(t), of which the first is the constant.
        kinds: whether a row is a failure of the cause of interest, of another cause, or of unknown cause.
    """

    of_interest: Cause
    others: Cause | None
    ratio_terms: Float[Array, "n c"]
    kinds: Float[Array, "n 3"]

    @property
    def _centring_shift(self) -> Float[Array, " p+r"]:
        """How far centring the terms moves the constant in ξ, per unit of each entry of (β, γ)."""
        others = self.of_interest if self.others is None else self.others
        return jnp.append(-self.of_interest.fixed_centre, others.fixed_centre)

    def _split(self, theta: Float[Array, " q"]) -> list[Array]:
        return jnp.split(theta, [len(self.of_interest.centre), len(self._centring_shift)])

    def parameters(self, theta: Float[Array, " q"]) -> tuple[Array, Array, Array]:
        """β, γ and ξ, for the terms as they were before centring."""
        beta, gamma, xi = self._split(theta)
        return beta, gamma, xi.at[0].add(-jnp.append(beta, gamma) @ self._centring_shift)

    def _log_risks(self, theta: Float[Array, " q"]) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
        """The logs of (r2, r1, r1 + r2) for each row at its own time, and the logs of their sums over its risk set."""
        beta, gamma, xi = self._split(theta)
        if self.others is None:
            log_r2, log_r1_without_xi = jax.vmap(self.of_interest.log_risks)(jnp.stack([beta, gamma]))
        else:
            log_r2 = self.of_interest.log_risks(beta)
            log_r1_without_xi = self.others.log_risks(gamma)
        log_r1 = log_r1_without_xi + self.ratio_terms @ xi
        log_numerators, log_sums = jnp.stack([log_r2, log_r1, jnp.logaddexp(log_r2, log_r1)], axis=1)
        return log_numerators, log_sums

    def chance_of_interest(self, theta: Float[Array, " q"]) -> Float[Array, " n"]:
        """r2/(r1 + r2), the chance that a failure at the row's own time has the cause of interest."""
        log_numerators, _ = self._log_risks(theta)
        return jnp.exp(log_numerators[_OF_INTEREST] - log_numerators[_EITHER])

    def _log_likelihood(self, theta: Float[Array, " q"], efficient: bool) -> Float[Array, ""]:
        """Lu's log partial likelihood if `efficient`, and otherwise Goetghebeur and Ryan's."""
        log_numerators, log_sums = self._log_risks(theta)
        log_denominators = log_sums[_EITHER] if efficient else log_sums
        by_row = jnp.sum(self.kinds.T * (log_numerators - log_denominators), axis=0)
        return by_row @ self.of_interest.likelihood.exposure

    def root(self, efficient: bool) -> Root:
        """Solve Lu's score equations if `efficient`, and otherwise Goetghebeur and Ryan's."""
        likelihood = self.of_interest.likelihood
        slope_count = len(self._centring_shift)
        failure_weights = likelihood.exposure * self.kinds.sum(axis=1)

        def equations(theta: Array) -> Array:
            lu_score = jax.grad(self._log_likelihood)(theta, True)
            if efficient:
                return lu_score
            # This likelihood is not stationary in ξ at the root, so its score for (β, γ) changes when x is centred.
            # The chain rule, through the constant in ξ, gives the score for the terms before centring.
            gr_score = jax.grad(self._log_likelihood)(theta, False)
            for_slopes = gr_score[:slope_count] + gr_score[slope_count] * self._centring_shift
            return lu_score.at[:slope_count].set(for_slopes)

        def equations_twice(theta: Array) -> tuple[Array, Array]:
            """`forward_jacobian` differentiates the first result, and hands back the second."""
            value = equations(theta)
            return value, value

        def linearise(theta: Array) -> Linearisation:
            jacobian, value = forward_jacobian(equations_twice, theta, len(failure_weights))
            scale = jnp.sqrt(jnp.abs(jnp.diag(jacobian)) * failure_weights.max())
            return Linearisation(value, jacobian, scale)

        start = jnp.zeros(slope_count + self.ratio_terms.shape[1])
        # Lu's likelihood is not concave, and one outlying x can stall Newton's method short of its maximum.
        root = find_root(equations, start, linearise=linearise, fallback=efficient)
        return likelihood.checked(root)
