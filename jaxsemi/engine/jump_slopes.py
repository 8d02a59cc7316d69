"""The slope that one step of a trace gets when its jump is spread out, and how later steps carry that slope.

A slope is held as an array of zeros with the wanted derivative, so adding it to a value changes only the derivative.
`softening.py` applies these rules to a whole function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.tracing.evaluate import as_reals
from jaxsemi.tracing.flow import makers
from jaxsemi.tracing.jaxprs import kind_of
from jaxsemi.tracing.steps import Operand, Step

ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "round": 0.5, "convert_element_type": 0.0}
"""Where each one jumps, past every whole number."""
_INEQUALITIES = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
"""How each one changes as its first operand rises past its second."""
_ON_CONDITIONS: dict[str, Callable[..., Array]] = {
    "not": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "ne": lambda a, b: a + b - 2 * a * b,
    "eq": lambda a, b: 1 - a - b + 2 * a * b,
}
"""Logic as arithmetic on 0 and 1."""

_FLAT_BANDWIDTH = 0.5  # from here on, normal densities at every whole number add up to 1, to within 1.5%
_UNIFORM_REACH = 3**0.5  # a uniform law on ±√3 has variance 1
_SIGN_BIT = 63


class Jump(NamedTuple):
    """A result that rises by `size` as `margin` passes 0, or each whole number if it `repeats`."""

    margin: Float[Array, "..."]
    size: ArrayLike
    repeats: bool = False

    def slope(self, bandwidth: Float[Array, "..."]) -> Float[Array, "..."]:
        """The size of the jump times a normal density at its threshold."""
        usable = (bandwidth > 0) & jnp.isfinite(bandwidth) & jnp.isfinite(self.margin)
        margin = jnp.where(usable, self.margin, 0)
        scale = lax.stop_gradient(jnp.where(usable, bandwidth, 1))
        at = lax.stop_gradient(margin)

        def density(distance: Array) -> Array:
            return jax.scipy.stats.norm.pdf(distance, scale=scale)

        if not self.repeats:
            return self.size * density(at) * (margin - at)
        of_nearest = sum(density(at - jnp.round(at) + shift) for shift in (-1, 0, 1))
        return self.size * jnp.where(scale > _FLAT_BANDWIDTH, 1, of_nearest) * (margin - at)


def jump_of(step: Step, operands: list[Operand]) -> Jump | None:
    """None unless the step is one of the known ways for a real number to make a jump."""
    if not step.inputs or kind_of(step.equation.invars[0]) != "f":
        return None
    if step.name in _INEQUALITIES:
        return Jump(operands[0] - operands[1], _INEQUALITIES[step.name])
    if step.name == "sign":
        return Jump(operands[0], 2)
    if step.name == "bitcast_convert_type":  # how `signbit` and `copysign` read a sign
        return Jump(operands[0], -1)
    if step.name == "rem":
        return Jump(operands[0] / operands[1], -lax.stop_gradient(operands[1]), repeats=True)
    if step.name == "convert_element_type" and kind_of(step.equation.outvars[0]) != "i":
        return None
    if step.name in ROUNDINGS:
        return Jump(operands[0] + ROUNDINGS[step.name], 1, repeats=True)
    return None


def slopes_of_a_search(step: Step, operands: list[Operand], query: int, bandwidth: Array) -> dict[int, Array]:
    """For each result of a search in a table, whose operand at position `query` is looked up.

    Its thresholds are hidden, so they are counted within a window whose variance is that of the normal density.
    """
    usable = (bandwidth > 0) & jnp.isfinite(bandwidth + operands[query])
    value = jnp.where(usable, operands[query], 0)
    reach = lax.stop_gradient(jnp.where(usable, _UNIFORM_REACH * bandwidth, 1))
    at = lax.stop_gradient(value)

    def results_at(point: Array) -> list[Array]:
        return step([*operands[:query], point, *operands[query + 1 :]])

    slopes = {}
    for number, below, above in zip(step.outputs, results_at(at - reach), results_at(at + reach), strict=True):
        crossed = above.astype(float) - below.astype(float)
        slopes[number] = crossed / (2 * reach) * (value - at)
    return slopes


def carried_slope(step: Step, operands: list[Operand], slopes: list[ArrayLike]) -> Array | None:
    """The slope of a step's result, from those of the conditions and counts that it reads; or None if it is lost."""
    reals = [
        lax.stop_gradient(jnp.asarray(operand, float)) + slope for operand, slope in zip(operands, slopes, strict=True)
    ]
    result = _on_reals(step, operands, reals)
    if result is None:
        return None
    finite = jnp.where(jnp.isfinite(result), result, 0)
    return finite - lax.stop_gradient(finite)


def slope_of_a_choice(operands: list[Operand], slope_of_condition: Array) -> Array:
    """A `where` jumps by the gap between its two cases."""
    _, if_false, if_true = operands
    gap = lax.stop_gradient(jnp.asarray(if_true, float) - jnp.asarray(if_false, float))
    return slope_of_condition * jnp.where(jnp.isfinite(gap), gap, 0)


def _on_reals(step: Step, operands: list[Operand], reals: list[Array]) -> Array | None:
    if step.name in _ON_CONDITIONS and all(kind_of(atom) == "b" for atom in step.equation.invars):
        return _ON_CONDITIONS[step.name](*reals)
    if step.name == "reduce_and":
        return jnp.prod(reals[0], step.equation.params["axes"])
    if step.name == "reduce_or":
        return 1 - jnp.prod(1 - reals[0], step.equation.params["axes"])
    if step.name.startswith("shift_right") and getattr(step.equation.invars[1], "val", None) == _SIGN_BIT:
        return reals[0]
    return as_reals(step, operands, reals)


def with_plain_inequalities(steps: list[Step]) -> list[Step]:
    """The derivative of max(a, b) asks whether a equals it. That becomes a ≥ b, which shows its threshold."""
    extremes = makers(step for step in steps if step.name in ("max", "min"))

    def plain(step: Step) -> Step:
        extreme = extremes.get(step.inputs[1]) if step.name == "eq" else None
        if extreme is None or step.inputs[0] not in extreme.inputs:
            return step
        asks_about_first = step.inputs[0] == extreme.inputs[0]
        first_is_greater = asks_about_first if extreme.name == "max" else not asks_about_first
        inequality = lax.ge_p if first_is_greater else lax.le_p
        equation = step.equation.replace(primitive=inequality, invars=extreme.equation.invars)
        return step._replace(equation=equation, inputs=extreme.inputs)

    return [plain(step) for step in steps]
