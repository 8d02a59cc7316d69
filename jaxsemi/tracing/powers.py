"""Powers of whole numbers, which JAX takes in integers: they overflow, and a negative exponent gives nonsense."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxsemi.tracing.steps import Step, Steps

_BITS = 6  # of the exponent, which are all that JAX reads
_ROUNDING = 1e-9  # a float and an integer that are further apart than this share are different numbers
_ON_REALS = {"eq": jnp.equal, "ne": jnp.not_equal, "lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater}
_ON_REALS |= {"ge": jnp.greater_equal}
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
    makers = {number: step for step in program.steps for number in step.outputs}

    def operand(number: int | None, name: str, position: int = 0) -> int | None:
        maker = None if number is None else makers.get(number)
        return maker.inputs[position] if maker is not None and maker.name == name else None

    powers = {}
    for step in program.steps:
        if step.name != "select_n":
            continue
        base = operand(step.inputs[-1], "mul", 1)
        exponent = operand(operand(step.inputs[0], "ne"), "and")
        for _ in range(_BITS - 1):
            base = operand(base, "mul")
            exponent = operand(exponent, "shift_right_logical")
        if base is not None and exponent is not None:
            powers[step.outputs[0]] = base, exponent
    return powers


def _agrees(whole: Any, real: Array) -> Array:
    return jnp.abs(jnp.asarray(whole, float) - real) <= _ROUNDING * jnp.minimum(jnp.abs(real), 2.0**63)


def real_power(whole: Array, base: Array, exponent: Array) -> Array:
    """The power as a float. The `whole` result is kept where it is right, since it is then exact."""
    real = base**exponent
    return jnp.where(_agrees(whole, real), whole.astype(float), real)


def reads_a_power(step: Step) -> bool:
    """Whether it is a comparison or a division, which `after_a_power` mends."""
    return step.name in _ON_REALS or step.name in _DIVISIONS


def after_a_power(step: Step, result: Array, operands: list[Any], reals: list[Array]) -> Array:
    """A comparison, or a division as a float. It comes from the `reals` where the whole operands are wrong."""
    right = _agrees(operands[0], reals[0]) & _agrees(operands[-1], reals[-1])
    if step.name in _ON_REALS:
        return jnp.where(right, result, _ON_REALS[step.name](*reals))
    return jnp.where(right, result.astype(float), _DIVISIONS[step.name](*jnp.broadcast_arrays(*reals)))
