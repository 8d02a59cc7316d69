"""The single entries that a function takes from its argument."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsemi.tracing.steps import flatten_program

_ARGUMENT = 0  # the number of the program's one input


def positions_taken(function: Callable[[jax.Array], Any], vector: jax.Array) -> set[int]:
    """Each k for which its own code reads `vector[k]`, or entry k of a like vector that it computes from that.

    A slice, even of one entry, does not count.
    """
    steps = flatten_program(jax.make_jaxpr(function)(vector))[0].steps
    squeezed = {step.inputs[0] for step in steps if step.name == "squeeze" and step.call is step.equation}
    reached = {_ARGUMENT}
    taken = set()
    for step in steps:
        if reached.isdisjoint(step.inputs):
            continue
        reached.update(step.outputs)
        operand: Any = step.equation.invars[0].aval
        if step.name == "slice" and step.outputs[0] in squeezed and operand.shape == vector.shape:
            taken.add(int(step.equation.params["start_indices"][0]))
    return taken
