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

    def _risks(self, theta: Float[Array, " q"]) -> tuple[Float[Array, "n 3"], Float[Array, "n 3"]]:
        """(r2, r1, r1 + r2) of each row at its own time, and their sums over its risk set."""
        p = self.x.shape[1]
        scores = jnp.exp(self.x @ theta[: 2 * p].reshape(2, p).T)
        ratio = jnp.exp(self.ratio_terms @ theta[2 * p :])
        # Rows of weight 0 may have an empty risk set.
        sums = jnp.where(self.weights[:, None] > 0, self.risk.at_risk(self.weights[:, None] * scores), 1)
        own, total = (jnp.column_stack([r[:, 0], ratio * r[:, 1], r[:, 0] + ratio * r[:, 1]]) for r in (scores, sums))
        return own, total

    def share_of_interest(self, theta: Float[Array, " q"]) -> Float[Array, " n"]:
        own = self._risks(theta)[0]
        return own[:, 0] / own[:, 2]

    def _log_likelihood(self, theta: Float[Array, " q"], efficient: bool) -> Float[Array, ""]:
        """L* puts every failure over the sum of r1 + r2; L puts it over the sum of its own numerator."""
        own, total = self._risks(theta)
        ratios = own / (total[:, 2:] if efficient else total)
        return self.weights @ jnp.log(jnp.sum(self.kinds * ratios, axis=1) + (1 - self.kinds.sum(axis=1)))

    def root(self, efficient: bool) -> Root:
        p, events = self.x.shape[1], self.weights * self.kinds.sum(axis=1)

        def equations(theta: Array) -> Array:
            score = jax.grad(self._log_likelihood)(theta, True)
            if efficient:
                return score
            # L is not stationary in ξ, so its derivatives in β and γ depend on where x has its origin.
            own = jax.grad(self._log_likelihood)(theta, False)
            return score.at[: 2 * p].set(own[: 2 * p] + own[2 * p] * jnp.append(-self.centre, self.centre))

        scale = jnp.sqrt(events**2 @ jnp.hstack([self.x, self.x, self.ratio_terms]) ** 2) / 2

        def linearise(theta: Array) -> Linearisation:
            jacobian, value = jax.jacfwd(lambda theta: (equations(theta),) * 2, has_aux=True)(theta)
            return Linearisation(value, jacobian, scale)

        return find_root(equations, jnp.zeros(len(scale)), linearise=linearise)
