"""Powers of whole numbers, which JAX takes in integers: they overflow, and a negative exponent gives nonsense."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsemi.tracing.flow import makers
from jaxsemi.tracing.steps import Operand, Step, Steps

_EXPONENT_BITS = 6  # JAX reads no more, since 2⁶⁴ overflows
_ROUNDING = 1e-9  # relative; far above the error of a float's power, and far below that of a wrapped integer
_INT64_LIMIT = 2.0**63
_COMPARISONS = {
    "eq": jnp.equal,
    "ne": jnp.not_equal,
    "lt": jnp.less,
    "le": jnp.less_equal,
    "gt": jnp.greater,
    "ge": jnp.greater_equal,
}
_DIVISIONS: dict[str, Callable[..., Array]] = {
    "rem": lax.rem,
    "div": lambda a, b: (a - lax.rem(a, b)) / b,
    "sign": lax.sign,
}


def whole_powers(program: Steps) -> dict[int, tuple[int, int]]:
    """The base and the exponent of each power whose exponent is an array, by the number of its result.

    JAX writes one out as repeated squaring. That ends in a choice, by the exponent's last bit, of whether to multiply
    by the base's last square.
    """
    if not any(step.name == "shift_right_logical" for step in program.steps):
        return {}
    maker_of = makers(program.steps)

    def operand(number: int | None, name: str, position: int = 0) -> int | None:
        """An operand of the step that made this value, if that step is a `name`."""
        maker = maker_of.get(number)
        return maker.inputs[position] if maker is not None and maker.name == name else None

    powers = {}
    for step in program.steps:
        if step.name != "select_n":
            continue
        base = operand(step.inputs[-1], "mul", 1)
        exponent = operand(operand(step.inputs[0], "ne"), "and")
        for _ in range(_EXPONENT_BITS - 1):
            base = operand(base, "mul")
            exponent = operand(exponent, "shift_right_logical")
        if base is not None and exponent is not None:
            powers[step.outputs[0]] = base, exponent
    return powers


def _agrees(whole: Operand, real: Array) -> Array:
    return jnp.abs(jnp.asarray(whole, float) - real) <= _ROUNDING * jnp.minimum(jnp.abs(real), _INT64_LIMIT)


def real_power(whole: Array, base: Array, exponent: Array) -> Array:
    """The power as a float. The `whole` result is kept where it is right, since it is then exact."""
    real = base**exponent
    return jnp.where(_agrees(whole, real), whole.astype(float), real)


def compares_or_divides(step: Step) -> bool:
    """Whether `after_a_power` can correct it."""
    return step.name in _COMPARISONS or step.name in _DIVISIONS


def after_a_power(step: Step, result: Array, operands: list[Operand], reals: list[Array]) -> Array:
    """A comparison, or a division as a float. It comes from the `reals` where the whole operands are wrong."""
    is_right = _agrees(operands[0], reals[0]) & _agrees(operands[-1], reals[-1])
    if step.name in _COMPARISONS:
        return jnp.where(is_right, result, _COMPARISONS[step.name](*reals))
    return jnp.where(is_right, result.astype(float), _DIVISIONS[step.name](*jnp.broadcast_arrays(*reals)))
