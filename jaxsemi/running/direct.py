"""Run a pure JAX function on NumPy: trace it, plan it, and keep the plan."""

import contextlib
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.running.allocators import collector_paused, keep_freed_arrays, on_a_roomy_stack
from jaxsemi.running.blas_threads import one_blas_thread
from jaxsemi.running.plan import Plan, TooLong
from jaxsemi.running.planner import plan_of
from jaxsemi.running.programs import Latest, Outline, outline_and_arrays
from jaxsemi.running.rules import DTYPES
from jaxsemi.running.software import jax_settings
from jaxsemi.running.stored_traces import stored_plan
from jaxsemi.tracing.transformations import holds_a_tracer
from jaxsemi_kernels.for_numpy import tracing_for_numpy
from jaxsemi_kernels.jax_internals import in_primitives

PLANS = Latest[Plan | None](most=100)
"""A plan holds only ordinary memory, so more are kept than of compiled programs. None marks a job for the compiler."""
_TOO_SMALL_FOR_THREADS = 5e6  # nanoseconds of work; finding BLAS would take longer than the plan


class NeedsCompiler(Exception):
    """The program has a step without a rule, or is too much work for NumPy."""


def _plan(function: Function, outline: Outline, arrays: Sequence[np.ndarray]) -> Plan | None:
    of_arrays = jax.jit(lambda given: function(*outline.filled(given)))
    with collector_paused():
        with tracing_for_numpy():
            traced = on_a_roomy_stack(lambda: of_arrays.trace(arrays))
            program = in_primitives(traced)
        block = plan_of(program)
    if block is None:
        return None
    return Plan(block, skeleton=jax.tree.map(lambda _: 0, traced.out_info))


def run_directly(function: Function, *arguments: Tree) -> Tree:
    """`function(*arguments)` as new NumPy arrays. Every argument but arrays is static.

    Raises:
        NeedsCompiler: whether it does depends on the function and its arguments alone.
    """
    outline, given = outline_and_arrays(arguments)
    if holds_a_tracer(given) or any(array.dtype not in DTYPES for array in given):
        raise NeedsCompiler
    arrays = [np.asarray(array)[()] for array in given]  # an array with no axes becomes one of NumPy's scalars
    build = functools.partial(_plan, function, outline, arrays)
    key = function, outline.key, jax_settings()
    plan = PLANS.get(key, lambda: stored_plan(build, function, arguments))
    if plan is None:
        raise NeedsCompiler
    return _run(plan, arrays)


def _run(plan: Plan, arrays: Sequence[np.ndarray]) -> Tree:
    keep_freed_arrays()
    threads = one_blas_thread() if plan.block.work > _TOO_SMALL_FOR_THREADS else contextlib.nullcontext()
    try:
        with np.errstate(all="ignore"), threads:
            results = plan.block(*arrays)
    except TooLong:
        raise NeedsCompiler from None
    # A result may be a view of an argument, or of a constant that the plan keeps.
    return jax.tree.unflatten(jax.tree.structure(plan.skeleton), [np.array(result, order="C") for result in results])
