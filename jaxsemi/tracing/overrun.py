"""A written index past the end of an array, where JAX would quietly read the last entry."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxsemi.aliases import Function, Jaxpr
from jaxsemi.tracing.digest import inner_programs
from jaxsemi_kernels.jax_internals import Literal

# What JAX does to an index before it uses it.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[which],
    "convert_element_type": int,
    "broadcast_in_dim": int,
}


def _reads(equation: Any, starts: list[int | None]) -> Iterable[tuple[int | None, int, int]]:
    """The start, the size and the array's length, on each axis that a step slices."""
    name, settings = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return zip(starts, settings["slice_sizes"], equation.invars[0].aval.shape, strict=True)
    # Newer JAX turns a slice under vmap into a gather. A deliberate `take` differs: it collapses the axis.
    if name == "gather" and not (axes := settings["dimension_numbers"]).collapsed_slice_dims:
        shape = equation.invars[0].aval.shape
        return [(starts[0], settings["slice_sizes"][axis], shape[axis]) for axis in axes.start_index_map]
    return []


def _search(program: Jaxpr) -> None:
    known: dict[Any, int] = {}

    def value(atom: Any) -> int | None:
        if not isinstance(atom, Literal):
            return known.get(atom)
        return int(atom.val) if np.ndim(atom.val) == 0 and atom.aval.dtype.kind == "i" else None  # type: ignore[attr-defined]

    for equation in program.eqns:
        name, operands = equation.primitive.name, [value(atom) for atom in equation.invars]
        if name in _ON_INDICES and None not in operands:
            known[equation.outvars[0]] = _ON_INDICES[name](*operands)
        for start, size, length in _reads(equation, operands[1:]):
            if start is not None and size == 1 and not 0 <= start < length:
                raise IndexError(
                    f"Your function reads index {start - length * (start < 0)} of an array of length {length}. "
                    "Indices count from 0; if that array holds parameters, give a starting value for each."
                )
        for inner in inner_programs(equation):
            _search(inner)


def refuse_fixed_overrun(function: Function, *examples: Any) -> None:
    """Raise an `IndexError` if `function` has one."""
    _search(jax.make_jaxpr(function)(*examples))
