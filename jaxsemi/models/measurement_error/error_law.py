"""The law of the error U in a mean of replicates, and a grid on which to integrate over W."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxsemi_kernels import Rule, tensor_grid, uniform_grid

Error = Literal["normal", "laplace", "lognormal"]


class ErrorLaw(eqx.Module):
    """Errors are independent between covariates and between replicates. `sd` is that of one measurement.

    Attributes:
        by_row: each row has an SD of its own, so that one grid for W cannot serve all. It is `sd` over √count.
    """

    kind: Literal["normal", "laplace"] = eqx.field(static=True)
    most_replicates: int = eqx.field(static=True)
    by_row: bool = eqx.field(static=True, default=False)

    def log_density(
        self, u: Float[Array, "*s d"], sd: Float[Array, " d"], count: Float[Array, " d"]
    ) -> Float[Array, "*s"]:
        """Up to a constant that involves neither u nor the SD."""
        if self.kind == "normal":
            return jnp.sum(-0.5 * count * (u / sd) ** 2 - jnp.log(sd), axis=-1)
        # A sum of k Laplace errors has a Laplace density times a polynomial of degree k − 1.
        distance, polynomial = 2**0.5 * count * jnp.abs(u) / sd, jnp.zeros_like(u)
        if self.most_replicates == 1:
            return jnp.sum(-distance - jnp.log(sd), axis=-1)
        for power in reversed(range(self.most_replicates)):
            rest = jnp.maximum(count - 1 - power, 0)
            log_coefficient = gammaln(count + rest) - gammaln(rest + 1) - math.lgamma(power + 1) - rest * math.log(2)
            polynomial = polynomial * distance + jnp.where(power < count, jnp.exp(log_coefficient), 0)
        return jnp.sum(jnp.log(polynomial) - distance - jnp.log(sd), axis=-1)

    def grid(self, axes: Float[Array, "d size"], sd: Float[Array, " d"], fineness: int = 1) -> Rule:
        """Nodes for W, which reach past those for X by the length of the error's tails."""
        size, alone = axes.shape[1], len(axes) == 1
        spread = math.ceil(math.sqrt(self.most_replicates))
        rules = []
        for axis, sigma in zip(axes, sd, strict=True):
            if self.kind == "normal":
                points = fineness * (size + (24 if alone else 16) * spread)
                rules.append(uniform_grid(points, axis[0] - 6 * sigma, axis[-1] + 6 * sigma))
                continue
            # The density has a kink at each X node, so the grids must line up.
            between, beyond = fineness * (4 if alone else 2), (28 if alone else 4) * spread
            step, reach = (axis[1] - axis[0]) / between, beyond * (axis[1] - axis[0])
            rule = uniform_grid(between * (size - 1 + 2 * beyond) + 1, axis[0] - reach, axis[-1] + reach)
            # Past the last node the posterior no longer changes, so the end cells take in the whole tail.
            ends = step / -jnp.expm1(-(2**0.5) * step / sigma)
            rules.append(Rule(rule.nodes, rule.weights.at[jnp.array([0, -1])].set(ends)))
        return tensor_grid(*rules)
