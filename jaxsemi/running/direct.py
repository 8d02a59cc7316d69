"""Run a pure JAX function on NumPy: trace it, plan it, and keep the plan."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.running.allocators import keep_freed_arrays, on_a_roomy_stack
from jaxsemi.running.blas_threads import one_blas_thread
from jaxsemi.running.plan import Plan, TooLong
from jaxsemi.running.planner import plan_of
from jaxsemi.running.programs import Latest, Outline, collector_paused, outline_and_arrays
from jaxsemi.running.rules import DTYPES
from jaxsemi.running.software import jax_settings
from jaxsemi.running.stored_traces import stored_plan
from jaxsemi_kernels.for_numpy import tracing_for_numpy
from jaxsemi_kernels.jax_internals import Tracer, in_primitives

PLANS = Latest(most=100)
_TOO_SMALL_FOR_THREADS = 5e6  # work; finding BLAS would take longer than the plan


class NeedsCompiler(Exception):
    """The program has a step without a rule, or is too much work for NumPy."""


def _plan(function: Function, outline: Outline, arrays: Sequence[np.ndarray]) -> Plan | None:
    of_arrays = jax.jit(lambda given: function(*outline.filled(given)))
    with collector_paused():
        with tracing_for_numpy():
            traced = on_a_roomy_stack(lambda: of_arrays.trace(arrays))
            program = in_primitives(traced)
        block = plan_of(program)
    return None if block is None else Plan(block, jax.tree.map(lambda _: 0, traced.out_info))


def run_directly(function: Function, *arguments: Any) -> Tree:
    """`function(*arguments)` as new NumPy arrays. Every argument but arrays is static.

    Raises:
        NeedsCompiler: whether it does depends on the function and its arguments alone.
    """
    outline, given = outline_and_arrays(arguments)
    if any(isinstance(array, Tracer) or array.dtype not in DTYPES for array in given):
        raise NeedsCompiler
    arrays = [np.asarray(array)[()] for array in given]
    build = functools.partial(_plan, function, outline, arrays)
    plan = PLANS.get((function, outline.key, jax_settings()), lambda: stored_plan(build, function, arguments))
    if plan is None:
        raise NeedsCompiler
    keep_freed_arrays()
    threads = one_blas_thread() if plan.block.work > _TOO_SMALL_FOR_THREADS else contextlib.nullcontext()
    try:
        with np.errstate(all="ignore"), threads:
            results = plan.block(*arrays)
    except TooLong:
        raise NeedsCompiler from None
    # A result may be a view of an argument, or of a constant that the plan keeps.
    return jax.tree.unflatten(jax.tree.structure(plan.skeleton), [np.array(result, order="C") for result in results])
