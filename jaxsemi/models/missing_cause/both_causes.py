"""EPL and Goetghebeur-Ryan: model both causes, with risks r2 = exp(β'x) and r1 = exp{ξ(t) + γ'x}."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi_kernels import Linearisation, RiskSets, Root, find_root


class BothCauses(eqx.Module):
    """θ = (β, γ, ξ). Rows are in the order of `risk.sort`.

    Attributes:
        centre: what was taken off x.
        kinds: whether a row is a failure of the cause of interest, of another cause, or of unknown cause.
    """

    risk: RiskSets
    x: Float[Array, "n p"]
    centre: Float[Array, " p"]
    ratio_terms: Float[Array, "n c"]
    kinds: Float[Array, "n 3"]
    weights: Float[Array, " n"]
    offset: Float[Array, " n"] | None

    def _log_risks(self, theta: Float[Array, " q"]) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
        """The logs of (r2, r1, r1 + r2) of each row at its own time, and of their sums over its risk set."""
        p, present = self.x.shape[1], self.weights > 0
        indices = theta[: 2 * p].reshape(2, p) @ self.x.T + (0 if self.offset is None else self.offset)
        xi = self.ratio_terms @ theta[2 * p :]

        def log_sum(index: Array) -> Array:
            relative = self.risk.relative(index, present)
            # Rows of weight 0 may have an empty risk set.
            return relative.shift + jnp.log(jnp.where(present, relative.at_risk(self.weights), 1))

        def by_kind(interest: Array, other: Array) -> Array:
            return jnp.stack([interest, xi + other, jnp.logaddexp(interest, xi + other)])

        return by_kind(*indices), by_kind(*jax.vmap(log_sum)(indices))

    def share_of_interest(self, theta: Float[Array, " q"]) -> Float[Array, " n"]:
        own = self._log_risks(theta)[0]
        return jnp.exp(own[0] - own[2])

    def _log_likelihood(self, theta: Float[Array, " q"], efficient: bool) -> Float[Array, ""]:
        """L* puts every failure over the sum of r1 + r2; L puts it over the sum of its own numerator."""
        own, total = self._log_risks(theta)
        return jnp.sum(self.kinds.T * (own - (total[2] if efficient else total)), axis=0) @ self.weights

    def root(self, efficient: bool) -> Root:
        p, events = self.x.shape[1], self.weights * self.kinds.sum(axis=1)

        def equations(theta: Array) -> Array:
            score = jax.grad(self._log_likelihood)(theta, True)
            if efficient:
                return score
            # L is not stationary in ξ, so its derivatives in β and γ depend on where x has its origin.
            own = jax.grad(self._log_likelihood)(theta, False)
            return score.at[: 2 * p].set(own[: 2 * p] + own[2 * p] * jnp.append(-self.centre, self.centre))

        def linearise(theta: Array) -> Linearisation:
            jacobian, value = jax.jacfwd(lambda theta: (equations(theta),) * 2, has_aux=True)(theta)
            return Linearisation(value, jacobian, jnp.sqrt(jnp.abs(jnp.diag(jacobian)) * events.max()))

        # L* is not concave, and one outlying x can stall Newton's method short of its maximum.
        start = jnp.zeros(2 * p + self.ratio_terms.shape[1])
        return find_root(equations, start, linearise=linearise, fallback=efficient)
