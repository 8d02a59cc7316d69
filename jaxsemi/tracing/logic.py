"""Where `~`, `&` and `|` on whole numbers are logical, as in R, and where they work on bits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsemi.tracing.steps import Step, Steps

_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "gather", "dynamic_slice", "copy", "rev"}
_MOVES |= {"convert_element_type"}
_ON_BITS = {"and", "or", "xor"}


class Logic(NamedTuple):
    """Values of a program, by number.

    Attributes:
        conditions: the whole numbers that stand for true and false.
        mixed: the results of `&` and `|` between a condition and a count.
    """

    conditions: set[int]
    mixed: set[int]


def _has_type(atom: Any, kind: type) -> bool:
    return bool(getattr(atom.aval, "dtype", None) == kind)


def _read_by_and(program: Steps) -> set[int]:
    read = set[int]()
    for step in reversed(program.steps):
        if step.name == "and" or (step.name in _MOVES and not read.isdisjoint(step.outputs)):
            read.update(step.inputs)
    return read


def find_logic(program: Steps, booleans: Iterable[int] = ()) -> Logic:
    """`booleans` are inputs that hold conditions as whole numbers."""
    conditions = set(booleans)
    mixed = set[int]()
    masks = set(program.fixed) | set(program.arrays)  # constants
    packed = set[int]()  # bits that were put in place, as by `k << 1` or `2 * flag`
    masking = _read_by_and(program)
    for step in program.steps:
        if not step.inputs or not step.outputs or not _has_type(step.equation.outvars[0], np.int64):
            continue
        first = step.inputs[0]
        result = step.outputs[0]
        others = [number for number in step.inputs if number not in conditions]
        if step.name in _MOVES:
            if _has_type(step.equation.invars[0], np.bool_) or first in conditions:
                conditions.add(result)
            elif masks.issuperset(step.inputs):
                masks.add(result)
            elif first in packed:
                packed.add(result)
        elif step.name == "not":
            clears_bits = first in masks and result in masking and step.equation.outvars[0].aval.shape == ()  # type: ignore[attr-defined]
            (masks if clears_bits else conditions).add(result)
        elif step.name in _ON_BITS and not others:
            conditions.add(result)
        elif (
            step.name in ("and", "or") and len(others) < len(step.inputs) and _is_count(step, others[0], masks, packed)
        ):
            conditions.add(result)
            mixed.add(result)
        elif step.name in _ON_BITS or step.name == "shift_left" or (step.name == "mul" and masks.issuperset(others)):
            packed.add(result)
    return Logic(conditions, mixed)


def _is_count(step: Step, number: int, masks: set[int], packed: set[int]) -> bool:
    """`bits | flag` sets the lowest bit, but `(k & 4) & flag` asks whether both hold."""
    return number not in masks and (step.name == "and" or number not in packed)


def logical(step: Step, operands: list[Any], logic: Logic) -> Array:
    """A condition and a count, combined. It is done by arithmetic, through which a smoothed condition has a slope."""
    left, right = (
        value if number in logic.conditions else jnp.not_equal(value, 0).astype(np.int64)
        for number, value in zip(step.inputs, operands, strict=True)
    )
    return jnp.asarray(left * right if step.name == "and" else left + right - left * right)
