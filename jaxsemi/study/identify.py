"""Trace a user's functions before a study runs, so that each is known by what it computes now.

A Python function stays the same object when a variable that it reads has changed. Compiled programs and checkpoints
must therefore not be matched by the object. The same traces show a generator that ignores its random stream.
"""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsemi.aliases import Data, Function
from jaxsemi.errors import DataError
from jaxsemi.running.allocators import collector_paused
from jaxsemi.study.design import PureFit, study_settings
from jaxsemi.study.external import External
from jaxsemi.study.generated import numeric_columns
from jaxsemi.study.program import Program, checked_solution
from jaxsemi.tracing import Identified, is_foreign, trace_now
from jaxsemi.tracing.flow import downstream
from jaxsemi.tracing.jaxprs import Jaxpr
from jaxsemi.tracing.steps import flatten_program
from jaxsemi_kernels.shortcuts import UncheckedShortcut, taking_shortcuts

_DRAWS_COMPARED = 20
"""A sound generator of a few discrete values may give one frame twice, but hardly this often."""


def identified(program: Program) -> Program:
    """The program with each JAX function from outside this package wrapped in `Identified`."""
    generate = program.generate
    as_frame = program.as_frame if program.externals else None  # only external estimators get frames
    users_labels = {label for label, fit in program.estimators if label not in program.externals and is_foreign(fit)}

    example: Data = None
    if isinstance(generate, External):
        example = numeric_columns(_checked_external_frame(program))
    elif users_labels or is_foreign([generate, as_frame]):
        generate, example = _identified_generator(program)
        if as_frame is not None:
            as_frame = _identified_as_frame(as_frame, example)

    estimators = tuple(
        (label, _identified_estimator(label, fit, example) if label in users_labels else fit)
        for label, fit in program.estimators
    )
    return program._replace(generate=generate, as_frame=as_frame, estimators=estimators)


class CellIdentifier:
    """`identified` for the cells of one grid. A cell that differs from the last in its numbers alone is not traced.

    No Python of the user's runs between two such cells, so their functions cannot have changed.
    """

    def __init__(self) -> None:
        self._last: tuple[Program, Program] | None = None

    def __call__(self, program: Program) -> Program:
        if self._last is not None:
            asked, known = self._last
            if _traces_alike(asked, program) and not known.runs_any_python:
                return known._replace(parameters=program.parameters, seed=program.seed)
        known = identified(program)
        self._last = program, known
        return known


def _traces_alike(first: Program, second: Program) -> bool:
    def outline(program: Program) -> list[object]:
        functions = [id(function) for function in program.functions]
        settings = {
            name: value if isinstance(value, str) else value.shape for name, value in program.parameters.items()
        }
        return [functions, program.labels, program.n, settings]

    return outline(first) == outline(second)


def _checked_external_frame(program: Program) -> pd.DataFrame:
    """The first replicate. It must come out the same when drawn again, and differ from some other replicate."""
    first = program.external_frame(0)
    repeatable = first.equals(program.external_frame(0))
    others = (program.external_frame(replicate) for replicate in range(1, _DRAWS_COMPARED))
    if not repeatable or all(map(first.equals, others)):
        raise DataError(
            "The generator does not take all its randomness from rng, so replicates would repeat across workers "
            "and reruns. Draw from rng, as in rng.normal(), or pass it on, as in stats.t.rvs(3, random_state=rng)."
        )
    return first


def _identified_generator(program: Program) -> tuple[Identified, Data]:
    """The generator, and the shapes of its data. The seed and numeric parameters are inputs of its trace."""
    numbers = {name: value for name, value in program.parameters.items() if not isinstance(value, str)}

    def generate(replicate: Array, seed: np.ndarray, numbers: dict) -> Data:
        return program._replace(seed=seed, parameters=program.parameters | numbers).data(replicate)

    # Twice, since a draw from NumPy would show as a constant that differs between the traces.
    with _tracing("the generator"):
        trace, shapes = trace_now(generate, np.uint32(0), program.seed, numbers)
        second_trace, second_shapes = trace_now(generate, np.uint32(0), program.seed, numbers)
    first = Identified.of(program.generate, trace, shapes)
    second = Identified.of(program.generate, second_trace, second_shapes)
    if first.lasting != second.lasting or not _varies_by_replicate(trace):
        raise DataError(
            "The generator does not take all its randomness from key. It runs only once, when it is compiled, so "
            "draws from NumPy would be the same in every replicate. Use jax.random with the key; or write "
            "generate(rng, n) in NumPy, returning a frame, and mark it with jaxsemi.external."
        )
    return first, shapes


def _identified_as_frame(as_frame: Function, example: Data) -> Identified:
    with _tracing("the design's as_frame"):
        return Identified.of(as_frame, *trace_now(as_frame, example))


def _identified_estimator(label: str, fit: PureFit, example: Data) -> Identified:
    """It is known by its trace with shortcuts, which is far shorter and still tells any two estimators apart."""
    solution = partial(checked_solution, label, fit)
    with _tracing(f"the estimator {label!r}"):
        with contextlib.suppress(UncheckedShortcut), taking_shortcuts():
            return Identified.of(fit, *trace_now(solution, example))
        return Identified.of(fit, *trace_now(solution, example))


@contextlib.contextmanager
def _tracing(what: str) -> Iterator[None]:
    """Trace under a study's settings. An error gets a note on its usual cause, which is plain Python."""
    with study_settings():
        try:
            with collector_paused():
                yield
        except Exception as error:
            error.add_note(
                f"This arose while JAX traced {what}. If that is plain Python, or fits a frame as m_estimate does, "
                "mark it with jaxsemi.external. In JAX code, jaxsemi.solve takes the place of m_estimate."
            )
            raise


def _varies_by_replicate(trace: Jaxpr) -> bool:
    """Whether the replicate's number, which is the first input, reaches the data."""
    program = flatten_program(trace).program
    reached = downstream(program.steps, [0])
    return not reached.isdisjoint(program.outputs)
