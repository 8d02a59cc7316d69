"""A written index past the end of an array, where JAX would quietly read the last entry."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, inner_programs, kind_of, type_of
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Var

# What JAX does to an index before it uses it.
_ON_INDICES: dict[str, Callable[..., int]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[which],
    "convert_element_type": int,
    "broadcast_in_dim": int,
}


class _Slice(NamedTuple):
    """`size` entries from `start`, along an axis of some `length`. A start that is not written in the code is None."""

    start: int | None
    size: int
    length: int


def refuse_fixed_overrun(function: Function, *examples: Tree) -> None:
    """Raise an `IndexError` if `function`, on arguments like `examples`, reads a fixed index past an end."""
    _check_program(jax.make_jaxpr(function)(*examples))


def _check_program(program: Jaxpr) -> None:
    known: dict[Var, int] = {}

    def fixed_value(atom: Atom) -> int | None:
        if not isinstance(atom, Literal):
            return known.get(atom)
        return int(atom.val) if np.ndim(atom.val) == 0 and kind_of(atom) == "i" else None

    for equation in program.eqns:
        name = equation.primitive.name
        operands = [fixed_value(atom) for atom in equation.invars]
        if name in _ON_INDICES and None not in operands:
            known[equation.outvars[0]] = _ON_INDICES[name](*operands)
        for each in _slices(equation, starts=operands[1:]):
            _check_slice(*each)
        for inner in inner_programs(equation):
            _check_program(inner)


def _slices(equation: JaxprEqn, starts: list[int | None]) -> list[_Slice]:
    """One for each axis that the equation slices."""
    if equation.primitive.name not in ("dynamic_slice", "gather"):
        return []
    sizes = equation.params["slice_sizes"]
    shape = type_of(equation.invars[0]).shape
    if equation.primitive.name == "dynamic_slice":
        return list(map(_Slice, starts, sizes, shape))
    # Newer JAX turns a slice under vmap into a gather. A deliberate `take` differs: it collapses the axis.
    axes = equation.params["dimension_numbers"]
    if axes.collapsed_slice_dims:
        return []
    return [_Slice(starts[0], sizes[axis], shape[axis]) for axis in axes.start_index_map]


def _check_slice(start: int | None, size: int, length: int) -> None:
    if start is None or size != 1 or 0 <= start < length:
        return
    as_written = start - length if start < 0 else start  # JAX has added the length to a negative index
    raise IndexError(
        f"Your function reads index {as_written} of an array of length {length}. "
        "Indices count from 0; if that array holds parameters, give a starting value for each."
    )
