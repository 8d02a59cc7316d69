"""Loops that work on several replicates side by side, for the CPU.

A scalar loop waits for each step before it can begin the next. Dealt into lanes, with the lanes as the fast axis, the
replicates of a batch fill that wait and the vector registers. Every lane does the scalar loop's arithmetic.
"""

from jaxtyping import Array, Shaped

LANES = 16
"""XLA does not vectorise a loop over 8, and no longer compiles one over 32 as a single kernel."""


def lanes_for(shape: tuple[int, ...]) -> int:
    """How many lanes to use for work along the last axis of an array, whose first is then the batch."""
    return LANES if len(shape) > 1 and shape[0] % LANES == 0 else 1


def into_lanes(values: Shaped[Array, "..."], lanes: int) -> Shaped[Array, "entries lanes"]:
    """Each lane gets an equal part of the first axis, laid end to end."""
    return values.reshape(lanes, -1).T


def out_of_lanes(values: Shaped[Array, "entries lanes"], shape: tuple[int, ...]) -> Shaped[Array, "..."]:
    return values.T.reshape(shape)
