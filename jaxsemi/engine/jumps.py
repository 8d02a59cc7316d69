"""Find the change in a function that its derivative does not account for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Function = Callable[[Float[Array, " p"]], Float[Array, " q"]]
_PANELS, _HALVINGS = 12, 30
_ENTRIES_AT_ONCE = 2**19
_LEAST_JUMP = 1e-8  # of a path's whole change; what is left of a kink after the halvings is 100 times smaller


def at_each(function: Callable[[Any], Any], points: Any, rows: int) -> Any:
    """`vmap`, unless the points' rows would crowd each other out of memory."""
    together = len(jax.tree.leaves(points)[0]) * rows <= _ENTRIES_AT_ONCE
    return jax.vmap(function)(points) if together else lax.map(function, points)


class _End(NamedTuple):
    t: Array
    value: Array
    slope: Array


def _gap(left: _End, right: _End) -> Array:
    """The change between two ends, less the trapezoid rule's integral of the slope."""
    gap = right.value - left.value - (right.t - left.t)[..., None] * (left.slope + right.slope) / 2
    return jnp.where(jnp.isfinite(gap), jnp.abs(gap), 0)


class Paths(NamedTuple):
    """A function along the lines centre + t × direction, for t from −1 to 1."""

    function: Function
    centre: Float[Array, " p"]
    directions: Float[Array, "k p"]
    rows: int

    def _at(self, direction: Float[Array, " p"], t: Array) -> _End:
        return _End(t, *jax.jvp(self.function, (self.centre + t * direction,), (direction,)))

    def _panels(self) -> tuple[_End, _End, Float[Array, " q"]]:
        """The ends of each panel of each path, and each output's whole change."""
        count, grid = len(self.directions), jnp.linspace(-1, 1, _PANELS + 1)
        points = jnp.repeat(jnp.arange(count), len(grid)), jnp.tile(grid, count)
        ends = at_each(lambda point: self._at(self.directions[point[0]], point[1]), points, self.rows)
        ends = jax.tree.map(lambda each: each.reshape(count, len(grid), *each.shape[1:]), ends)
        left, right = (
            jax.tree.map(lambda each, part=part: each[:, part], ends) for part in (slice(-1), slice(1, None))
        )
        change = jnp.abs(right.value - left.value)
        return left, right, jnp.where(jnp.isfinite(change), change, 0).sum(axis=(0, 1))

    def unexplained(self) -> Float[Array, " q"]:
        """The share of each output's change that autodiff misses; NaN if it does not change."""
        left, right, change = self._panels()
        return _gap(left, right).sum(axis=(0, 1)) / change

    def jumping(self) -> tuple[Float[Array, ""], Float[Array, " q"]]:
        """The greatest such share, and the jump in its worst panel.

        Both are 0 if it comes from a kink, a bend or a pole, as halving that panel shows.
        """
        left, right, change = self._panels()
        shares = _gap(left, right) / jnp.where(change > 0, change, jnp.inf)
        output = shares.sum(axis=(0, 1)).argmax()
        path, panel = jnp.divmod(shares[..., output].argmax(), _PANELS)

        def halve(_: Array, ends: tuple[_End, _End]) -> tuple[_End, _End]:
            middle = self._at(self.directions[path], (ends[0].t + ends[1].t) / 2)
            first = _gap(ends[0], middle)[output] > _gap(middle, ends[1])[output]
            return jax.tree.map(lambda a, b: jnp.where(first, a, b), (ends[0], middle), (middle, ends[1]))

        ends = lax.fori_loop(0, _HALVINGS, halve, jax.tree.map(lambda each: each[path, panel], (left, right)))
        left_over = _gap(*ends)[output] / change[output]
        real = (left_over > _LEAST_JUMP) & (left_over < 10)
        return jnp.where(real, shares[..., output].sum(), 0), jnp.where(real, _gap(*ends), 0)
