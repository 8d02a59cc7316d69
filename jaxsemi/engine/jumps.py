"""Find the change in a function that its derivative does not account for."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.aliases import Tree

_PANELS = 12
"""Along each path. More would follow a smooth bend more closely, at one evaluation each."""
_HALVINGS = 30
"""Of the worst panel. They leave a billionth of its length, and so of a kink's gap, but the whole of a jump."""
_LEAST_JUMP = 1e-8
"""As a share of the whole change. What is left of a kink after the halvings is 100 times smaller."""
_LARGEST_JUMP = 10
"""As a share of the whole change. A gap that grows past this as its panel shrinks is a pole."""
_ENTRIES_AT_ONCE = 2**19
"""Points times rows. Up to this, each array of a batch takes 4 MB a column."""


def at_each(function: Callable[[Tree], Tree], points: Tree, rows: int) -> Tree:
    """`vmap`, unless the points' rows would crowd each other out of memory."""
    count = len(jax.tree.leaves(points)[0])
    if count * rows <= _ENTRIES_AT_ONCE:
        return jax.vmap(function)(points)
    return lax.map(function, points)


class _End(NamedTuple):
    """One end of a panel: its place on the path, and the function's value and slope in t there."""

    t: Float[Array, "*panels"]
    value: Float[Array, "*panels q"]
    slope: Float[Array, "*panels q"]


def _gap(left: _End, right: _End) -> Float[Array, "*panels q"]:
    """The change between two ends, less the trapezoid rule's integral of the slope."""
    gap = right.value - left.value - (right.t - left.t)[..., None] * (left.slope + right.slope) / 2
    return jnp.where(jnp.isfinite(gap), jnp.abs(gap), 0)


class Paths(NamedTuple):
    """A function along the lines centre + t × direction, for t from −1 to 1. It is a sum over so many `rows`."""

    function: Callable[[Float[Array, " p"]], Float[Array, " q"]]
    centre: Float[Array, " p"]
    directions: Float[Array, "k p"]
    rows: int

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

        def worse_half(_: Array, ends: tuple[_End, _End]) -> tuple[_End, _End]:
            start, end = ends
            middle = self._at(self.directions[path], (start.t + end.t) / 2)
            first_is_worse = _gap(start, middle)[output] > _gap(middle, end)[output]
            return jax.tree.map(lambda a, b: jnp.where(first_is_worse, a, b), (start, middle), (middle, end))

        worst_panel = jax.tree.map(lambda each: each[path, panel], (left, right))
        jump = _gap(*lax.fori_loop(0, _HALVINGS, worse_half, worst_panel))
        left_over = jump[output] / change[output]
        is_jump = (left_over > _LEAST_JUMP) & (left_over < _LARGEST_JUMP)
        return jnp.where(is_jump, shares[..., output].sum(), 0), jnp.where(is_jump, jump, 0)

    def _at(self, direction: Float[Array, " p"], t: Float[Array, ""]) -> _End:
        value, slope = jax.jvp(self.function, (self.centre + t * direction,), (direction,))
        return _End(t, value, slope)

    def _panels(self) -> tuple[_End, _End, Float[Array, " q"]]:
        """The ends of each panel of each path, and each output's whole change."""
        paths = len(self.directions)
        grid = jnp.linspace(-1, 1, _PANELS + 1)

        def at(point: tuple[Array, Array]) -> _End:
            path, t = point
            return self._at(self.directions[path], t)

        points = jnp.repeat(jnp.arange(paths), len(grid)), jnp.tile(grid, paths)
        in_one_list = at_each(at, points, self.rows)
        by_path = jax.tree.map(lambda each: each.reshape(paths, len(grid), *each.shape[1:]), in_one_list)
        left = jax.tree.map(lambda each: each[:, :-1], by_path)
        right = jax.tree.map(lambda each: each[:, 1:], by_path)
        change = jnp.abs(right.value - left.value)
        return left, right, jnp.where(jnp.isfinite(change), change, 0).sum(axis=(0, 1))
