"""The single entries that a function takes from its argument."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsemi.engine.tracing.steps import flatten_program

_ARGUMENT = 0  # the number of the program's one input


def positions_taken(function: Callable[[jax.Array], Any], vector: jax.Array) -> set[int]:
    """Each k for which it reads `vector[k]`. A slice, even of one entry, does not count."""
    steps = flatten_program(jax.make_jaxpr(function)(vector))[0].steps
    squeezed = {step.inputs[0] for step in steps if step.name == "squeeze"}
    return {
        int(step.equation.params["start_indices"][0])
        for step in steps
        if step.name == "slice" and step.inputs[0] == _ARGUMENT and step.outputs[0] in squeezed
    }
