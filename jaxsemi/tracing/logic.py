"""Where `~`, `&` and `|` on whole numbers are logical, as in R, and where they work on bits."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsemi.tracing.flow import upstream
from jaxsemi.tracing.jaxprs import has_dtype, type_of
from jaxsemi.tracing.steps import Operand, Step, Steps

MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "gather", "dynamic_slice", "copy", "rev"),
    "convert_element_type",
}
"""The primitives whose result holds only entries of their first operand."""
_ON_BITS = {"and", "or", "xor"}


class Logic(NamedTuple):
    """Values of a program, by number.

    Attributes:
        conditions: the whole numbers that stand for true and false.
        mixed: the results of `&` and `|` between a condition and a count.
    """

    conditions: set[int]
    mixed: set[int]


def find_logic(program: Steps, booleans: Iterable[int] = ()) -> Logic:
    """`booleans` are inputs that hold conditions as whole numbers."""
    roles = _Roles(program, booleans)
    for step in program.steps:
        if step.inputs and step.outputs and has_dtype(step.equation.outvars[0], np.int64):
            roles.assign(step)
    return Logic(roles.conditions, roles.mixed)


class _Roles:
    """What each whole number stands for. One that is in none of these sets is a count.

    Attributes:
        masks: constants, as the 4 in `k & 4`.
        packed: bits that were put in place, as by `k << 1` or `2 * flag`.
    """

    def __init__(self, program: Steps, booleans: Iterable[int]) -> None:
        self.conditions = set(booleans)
        self.mixed: set[int] = set()
        self.masks = {*program.fixed, *program.arrays}
        self.packed: set[int] = set()
        moves = [step for step in program.steps if step.name in MOVES]
        operands_of_and = [number for step in program.steps if step.name == "and" for number in step.inputs]
        self._read_by_and = upstream(moves, operands_of_and)

    def assign(self, step: Step) -> None:
        """Give the step's result its role."""
        result = step.outputs[0]
        others = [number for number in step.inputs if number not in self.conditions]
        if step.name in MOVES:
            self._pass_on(step)
        elif step.name == "not" and self._clears_bits(step):
            self.masks.add(result)
        elif step.name == "not" or (step.name in _ON_BITS and not others):
            self.conditions.add(result)
        elif step.name in ("and", "or") and len(others) == 1 and self._is_count(step, others[0]):
            self.conditions.add(result)
            self.mixed.add(result)
        elif step.name in (*_ON_BITS, "shift_left") or (step.name == "mul" and self.masks.issuperset(others)):
            self.packed.add(result)

    def _pass_on(self, move: Step) -> None:
        source = move.inputs[0]
        result = move.outputs[0]
        if has_dtype(move.equation.invars[0], np.bool_) or source in self.conditions:
            self.conditions.add(result)
        elif self.masks.issuperset(move.inputs):
            self.masks.add(result)
        elif source in self.packed:
            self.packed.add(result)

    def _clears_bits(self, negation: Step) -> bool:
        """As in `k & ~4`."""
        is_scalar = type_of(negation.equation.outvars[0]).shape == ()
        return is_scalar and negation.inputs[0] in self.masks and negation.outputs[0] in self._read_by_and

    def _is_count(self, step: Step, number: int) -> bool:
        """`bits | flag` sets the lowest bit, but `(k & 4) & flag` asks whether both hold."""
        return number not in self.masks and (step.name == "and" or number not in self.packed)


def logical(step: Step, operands: list[Operand], logic: Logic) -> Array:
    """A condition and a count, combined. It is done by arithmetic, through which a smoothed condition has a slope."""

    def as_condition(number: int, value: Operand) -> Array:
        return value if number in logic.conditions else jnp.not_equal(value, 0).astype(np.int64)

    left, right = map(as_condition, step.inputs, operands)
    return jnp.asarray(left * right if step.name == "and" else left + right - left * right)
