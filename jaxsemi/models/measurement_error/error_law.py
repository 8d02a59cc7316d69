"""The law of the error U in a mean of replicates, and a grid on which to integrate over W."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxsemi_kernels import Rule, tensor_grid, uniform_grid

Error = Literal["normal", "laplace", "lognormal"]

_NORMAL_REACH = 6
"""In error SDs beyond the nodes for X. A normal error has a mass of 2e-9 further out."""
# The next three are by the number of mismeasured covariates. With two, the grid's size is squared.
_NORMAL_EXTRA_NODES = {1: 24, 2: 16}
"""They cover that reach on both sides at the usual spacing, of half an SD or three quarters."""
_LAPLACE_SUBDIVISIONS = {1: 4, 2: 2}
"""Steps in W for each in X. A density with a kink needs a finer grid than a smooth one."""
_LAPLACE_REACH = {1: 28, 2: 4}
"""In steps of X beyond its nodes. With one covariate that is 14 SDs, where the tail has a mass of 3e-9."""


class ErrorLaw(eqx.Module):
    """Errors are independent between covariates and between replicates. `sd` is that of one measurement.

    Attributes:
        by_row: each row has an SD of its own, `sd` over √precision, so that one grid for W cannot serve all.
    """

    kind: Literal["normal", "laplace"] = eqx.field(static=True)
    most_replicates: int = eqx.field(static=True)
    by_row: bool = eqx.field(static=True, default=False)

    def log_density(
        self, u: Float[Array, "*s d"], sd: Float[Array, " d"], count: Float[Array, " d"]
    ) -> Float[Array, "*s"]:
        """Of the mean of `count` errors, up to a constant that involves neither u nor the SD."""
        if self.kind == "normal":
            return jnp.sum(-0.5 * count * (u / sd) ** 2 - jnp.log(sd), axis=-1)
        distance = 2**0.5 * count * jnp.abs(u) / sd
        if self.most_replicates == 1:
            return jnp.sum(-distance - jnp.log(sd), axis=-1)
        return jnp.sum(jnp.log(self._laplace_polynomial(distance, count)) - distance - jnp.log(sd), axis=-1)

    def _laplace_polynomial(self, distance: Float[Array, "*s d"], count: Float[Array, " d"]) -> Float[Array, "*s d"]:
        """A sum of k Laplace errors has a Laplace density times this polynomial of degree k − 1, by Horner's rule."""
        polynomial = jnp.zeros_like(distance)
        for power in reversed(range(self.most_replicates)):
            rest = jnp.maximum(count - 1 - power, 0)
            log_coefficient = gammaln(count + rest) - gammaln(rest + 1) - math.lgamma(power + 1) - rest * math.log(2)
            polynomial = polynomial * distance + jnp.where(power < count, jnp.exp(log_coefficient), 0)
        return polynomial

    def grid(self, axes: Float[Array, "d size"], sd: Float[Array, " d"], fineness: int = 1) -> Rule:
        """Nodes for W, which reach past those for X by the length of the error's tails."""
        rule = self._normal_rule if self.kind == "normal" else self._laplace_rule
        return tensor_grid(*(rule(axis, own_sd, len(axes), fineness) for axis, own_sd in zip(axes, sd, strict=True)))

    @property
    def _sd_ratio(self) -> int:
        """The spacing suits the most precise row, and the tails of the least precise are so many times as long."""
        return math.ceil(math.sqrt(self.most_replicates))

    def points(self, nodes: int, covariates: int, fineness: int = 1) -> int:
        """Along each axis of the grid for W, if that for X has so many `nodes`."""
        if self.kind == "normal":
            return fineness * (nodes + _NORMAL_EXTRA_NODES[covariates] * self._sd_ratio)
        steps = nodes - 1 + 2 * _LAPLACE_REACH[covariates] * self._sd_ratio
        return fineness * _LAPLACE_SUBDIVISIONS[covariates] * steps + 1

    def _normal_rule(self, axis: Float[Array, " size"], sd: Float[Array, ""], covariates: int, fineness: int) -> Rule:
        points = self.points(len(axis), covariates, fineness)
        return uniform_grid(points, axis[0] - _NORMAL_REACH * sd, axis[-1] + _NORMAL_REACH * sd)

    def _laplace_rule(self, axis: Float[Array, " size"], sd: Float[Array, ""], covariates: int, fineness: int) -> Rule:
        """The density has a kink at each node for X, so the two grids line up."""
        subdivisions = fineness * _LAPLACE_SUBDIVISIONS[covariates]
        steps_beyond = _LAPLACE_REACH[covariates] * self._sd_ratio
        x_step = axis[1] - axis[0]
        reach = steps_beyond * x_step
        points = self.points(len(axis), covariates, fineness)
        nodes, weights = uniform_grid(points, axis[0] - reach, axis[-1] + reach)
        # Past the last node the posterior no longer changes, so the end cells take in the whole tail.
        w_step = x_step / subdivisions
        with_tail = w_step / -jnp.expm1(-(2**0.5) * w_step / sd)
        return Rule(nodes, weights.at[jnp.array([0, -1])].set(with_tail))
