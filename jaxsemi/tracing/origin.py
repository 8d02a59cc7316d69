"""The line of a user's function at which a NaN or an infinity began."""

import itertools
import linecache
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsemi.tracing.digest import LIBRARIES, trace_now
from jaxsemi.tracing.steps import Step, Steps
from jaxsemi_kernels.jax_internals import Frame, call_stack

Entries = Bool[np.ndarray, "..."]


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
        """Such as "line 3 of fit.py, in psi: `return jnp.log(x)`"."""
        if self.frame is None:
            return "a step of the function"
        code = linecache.getline(self.frame.file, self.frame.line).strip()
        return f"line {self.frame.line} of {self.frame.file}, in {self.frame.function}" + f" (`{code}`)" * bool(code)


def _users_frame(step: Step) -> Frame | None:
    """The innermost in the user's own files; or else in any package but JAX and this one."""
    inside = itertools.takewhile(lambda frame: frame.function != trace_now.__name__, call_stack(step.call))
    frames = [frame for frame in inside if not frame.file.startswith(LIBRARIES)]
    own = [frame for frame in frames if "site-packages" not in frame.file and "contextlib" not in frame.file]
    return next(iter(own or frames), None)


def _not_finite(value: Any) -> Entries:
    array = np.asarray(value)
    return ~np.isfinite(array) if array.dtype.kind == "f" else np.zeros(array.shape, bool)


def _culprit(step: Step, values: Mapping[int, Any], at_fault: Entries) -> tuple[int, Entries] | None:
    """An operand that passed a bad value on to those entries, and its own entries at fault."""
    for position, number in enumerate(step.inputs):
        bad = _not_finite(values[number])
        if step.name == "select_n":  # a branch that is not taken does no harm
            bad = bad & at_fault & (values[step.inputs[0]] == position - 1)
        elif bad.shape == at_fault.shape and (bad & at_fault).any():
            bad = bad & at_fault
        elif bad.shape == at_fault.shape and len(step.inputs) > 1:
            continue
        if bad.any():
            return number, bad
    return None


def _causes(step: Step, values: Mapping[int, Any], at_fault: Entries) -> dict[int, Entries]:
    """For the first entry at fault, if the step acts entry by entry."""
    first = np.argwhere(at_fault)[0]
    causes = {}
    for number in step.inputs[1:] if step.name == "div" else step.inputs:
        shape = np.shape(values[number])
        if len(shape) == at_fault.ndim and np.asarray(values[number]).dtype.kind == "f":
            causes[number] = np.zeros(shape, bool)
            causes[number][tuple(np.minimum(first, np.array(shape, int) - 1))] = True
    return causes


def origin_of_not_finite(program: Steps, values: Mapping[int, Any], inputs: int) -> Origin | None:
    """Follow the first bad output back through the `values` of one run. None if the outputs are finite."""
    makers = {number: step for step in program.steps for number in step.outputs}
    number = next((each for each in program.outputs if _not_finite(values[each]).any()), None)
    if number not in makers:
        return None
    at_fault = _not_finite(values[number])
    while (culprit := _culprit(makers[number], values, at_fault)) is not None and culprit[0] in makers:
        number, at_fault = culprit
    step = makers[number]
    value = float(np.asarray(values[number])[at_fault][0])
    if culprit is None or culprit[0] >= inputs:
        return Origin(_users_frame(step), value, _causes(step, values, at_fault), from_input=False)
    empty, cells = culprit
    first_cell = cells & (np.cumsum(cells).reshape(cells.shape) == 1)
    return Origin(_users_frame(step), value, {empty: first_cell}, from_input=True)
