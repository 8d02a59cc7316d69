"""The single entries that a function takes from its argument."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jaxsemi.tracing.flow import steps_downstream
from jaxsemi.tracing.jaxprs import type_of
from jaxsemi.tracing.steps import flatten_program

_ARGUMENT = 0  # the number of the program's one input


def positions_taken(function: Callable[[Float[Array, " p"]], object], vector: Float[Array, " p"]) -> set[int]:
    """Each k for which its own code reads `vector[k]`, or entry k of a like vector that it computes from that.

    A slice, even of one entry, does not count.
    """
    steps = flatten_program(jax.make_jaxpr(function)(vector)).program.steps
    # `vector[k]` traces to a slice and then a squeeze. One inside a `jit` function is not the user's own.
    squeezed = {step.inputs[0] for step in steps if step.name == "squeeze" and step.call is step.equation}
    taken = set()
    for step in steps_downstream(steps, [_ARGUMENT]):
        is_an_entry = step.name == "slice" and step.outputs[0] in squeezed
        if is_an_entry and type_of(step.equation.invars[0]).shape == vector.shape:
            taken.add(int(step.equation.params["start_indices"][0]))
    return taken
