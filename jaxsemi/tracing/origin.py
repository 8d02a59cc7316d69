"""The line of a user's function at which a NaN or an infinity began."""

import itertools
import linecache
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsemi.tracing.flow import makers
from jaxsemi.tracing.jaxprs import LIBRARIES
from jaxsemi.tracing.steps import Operand, Step, Steps
from jaxsemi.tracing.traced import trace_now
from jaxsemi_kernels.jax_internals import Frame, call_stack

Entries = Bool[np.ndarray, "..."]
"""Marks some entries of an array."""


class Origin(NamedTuple):
    """The step that first gave a bad `value`.

    Attributes:
        causes: the operands that led to it, by number, each with a mark on the one entry that did.
        from_input: whether the step only read it from an argument.
    """

    frame: Frame | None
    value: float
    causes: dict[int, Entries]
    from_input: bool

    @property
    def place(self) -> str:
        """Such as "line 3 of fit.py, in psi (`return jnp.log(x)`)"."""
        if self.frame is None:
            return "a step of the function"
        code = linecache.getline(self.frame.file, self.frame.line).strip()
        line = f"line {self.frame.line} of {self.frame.file}, in {self.frame.function}"
        return f"{line} (`{code}`)" if code else line


def _users_frame(step: Step) -> Frame | None:
    """The innermost in the user's own files; or else in any package but JAX and this one."""
    inside = itertools.takewhile(lambda frame: frame.function != trace_now.__name__, call_stack(step.call))
    frames = [frame for frame in inside if not frame.file.startswith(LIBRARIES)]
    own = [frame for frame in frames if "site-packages" not in frame.file and "contextlib" not in frame.file]
    return next(iter(own or frames), None)


def _not_finite(value: Operand) -> Entries:
    array = np.asarray(value)
    return ~np.isfinite(array) if array.dtype.kind == "f" else np.zeros(array.shape, bool)


class _Fault(NamedTuple):
    """The entries of a value that are not finite, and that spoil the output."""

    number: int
    entries: Entries


def _faulty_operand(step: Step, values: Mapping[int, Operand], at_fault: Entries) -> _Fault | None:
    """The first operand that passed a bad value on to those entries of the step's result."""
    for position, number in enumerate(step.inputs):
        bad = _not_finite(values[number])
        acts_by_entry = bad.shape == at_fault.shape
        if step.name == "select_n":  # a branch that is not taken does no harm
            is_taken = values[step.inputs[0]] == position - 1
            passed_on = bad & at_fault & is_taken
        elif acts_by_entry and ((bad & at_fault).any() or len(step.inputs) > 1):
            passed_on = bad & at_fault
        else:
            passed_on = bad
        if passed_on.any():
            return _Fault(number, passed_on)
    return None


def _causes(step: Step, values: Mapping[int, Operand], at_fault: Entries) -> dict[int, Entries]:
    """The entry of each operand that gave the first entry at fault, if the step acts entry by entry."""
    first = np.argwhere(at_fault)[0]
    suspects = step.inputs[1:] if step.name == "div" else step.inputs  # a quotient fails by its divisor
    causes = {}
    for number in suspects:
        operand = np.asarray(values[number])
        if operand.ndim == at_fault.ndim and operand.dtype.kind == "f":
            last = np.array(operand.shape, int) - 1  # an axis of length 1 is broadcast
            causes[number] = np.zeros(operand.shape, bool)
            causes[number][tuple(np.minimum(first, last))] = True
    return causes


def _only_the_first(entries: Entries) -> Entries:
    return entries & (np.cumsum(entries).reshape(entries.shape) == 1)


def origin_of_not_finite(program: Steps, values: Mapping[int, Operand], inputs: int) -> Origin | None:
    """Follow the first bad output back through the `values` of one run. None if no step made a bad output."""
    maker_of = makers(program.steps)
    bad_outputs = [number for number in program.outputs if _not_finite(values[number]).any()]
    if not bad_outputs or bad_outputs[0] not in maker_of:
        return None

    fault = _Fault(bad_outputs[0], _not_finite(values[bad_outputs[0]]))
    while True:
        step = maker_of[fault.number]
        earlier = _faulty_operand(step, values, fault.entries)
        if earlier is None or earlier.number not in maker_of:
            break
        fault = earlier

    value = float(np.asarray(values[fault.number])[fault.entries][0])
    if earlier is not None and earlier.number < inputs:
        return Origin(_users_frame(step), value, {earlier.number: _only_the_first(earlier.entries)}, from_input=True)
    return Origin(_users_frame(step), value, _causes(step, values, fault.entries), from_input=False)
