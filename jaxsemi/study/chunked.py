"""A study's compiled programs, which generate and fit a few chunks of replicates in one call.

There are two ways to compile a study: `single_program` and `SeparatePrograms`. `devices.py` chooses between them.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxsemi.aliases import Data, Function, Tree
from jaxsemi.running.allocators import collector_paused, on_a_roomy_stack
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.design import study_settings
from jaxsemi.study.program import Outcome, Program, Results

Chunks = Int[Array, "chunks size"]
"""The numbers of replicates, with a row for each chunk."""
Wanted = Int[Array, "1"]
"""How many of those replicates to run. The rest are padding."""


def lowered(bound: Any, *arguments: Tree) -> jax.stages.Lowered:
    """Trace a result of `compiled_for`, a jitted function with its first arguments bound, ready to be compiled."""
    with collector_paused():
        return on_a_roomy_stack(lambda: bound.func.lower(*bound.args, *arguments))


class _Ordered(NamedTuple):
    """A generator's dict on its way through `jit`, which would sort the columns."""

    columns: OrderedDict


def _draw_in_order(program: Program, replicate: Int[Array, ""]) -> Data:
    data = program.data(replicate)
    return _Ordered(OrderedDict(data)) if type(data) is dict else data


def _as_generated(data: Data) -> Data:
    return dict(data.columns) if isinstance(data, _Ordered) else data


def _map_first(count: Int[Array, ""], function: Callable[[Tree], Tree], inputs: Tree) -> Tree:
    """Apply `function` along the first axis of `inputs`, as far as `count`. Later results are zeros.

    That count is an argument of the compiled program, so one program serves any number of replicates.
    """
    jitted = jax.jit(function)  # so that finding its shapes and running it share one trace
    length = len(jax.tree.leaves(inputs)[0])

    def item(k: Int[Array, ""] | int) -> Tree:
        return jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, k, keepdims=False), inputs)

    def fill(k: Int[Array, ""], results: Tree) -> Tree:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, jitted(item(k)))

    result_shapes = jitted.eval_shape(item(0))
    zeros = jax.tree.map(lambda part: jnp.zeros((length, *part.shape), part.dtype), result_shapes)
    return lax.fori_loop(0, count, fill, zeros)


def _chunks_needed(replicates: Chunks, wanted: Wanted) -> Int[Array, ""]:
    size = replicates.shape[1]
    return (wanted[0] + size - 1) // size


def single_program(program: Program, replicates: Chunks, wanted: Wanted) -> Results:
    """The generator and every estimator in one loop, which holds only one chunk's data at a time."""
    generate = jax.jit(jax.vmap(functools.partial(_draw_in_order, program)))
    data_shapes = generate.eval_shape(replicates[0])
    chunks_needed = _chunks_needed(replicates, wanted)

    def no_data(_: Array) -> Data:
        return jax.tree.map(jnp.zeros_like, data_shapes)

    def run_chunk(chunk: tuple[Int[Array, ""], Int[Array, " size"]]) -> Results:
        position, numbers = chunk
        # The condition always holds. It is there because a branch makes XLA store the data. XLA might otherwise
        # compute an event time afresh for each use, and round it differently, so that it no longer ties with itself.
        # An `optimization_barrier` will not do: JAX 0.10 drops it too early.
        data = lax.cond(position < chunks_needed, generate, no_data, numbers)
        return jax.vmap(lambda one, number: program.results(_as_generated(one), number))(data, numbers)

    return _map_first(chunks_needed, run_chunk, (jnp.arange(len(replicates)), replicates))


def _generate(program: Program, replicates: Chunks, wanted: Wanted) -> tuple[Data, Mapping[str, Array]]:
    """The data for the compiled estimators, and as named columns if there are external ones."""

    def one(replicate: Int[Array, ""]) -> tuple[Data, Mapping[str, Array]]:
        drawn = _draw_in_order(program, replicate)
        # Each gets a dict of its own, since a design's `as_frame` may change the one that it is given.
        columns: Mapping[str, Array] = program.columns(_as_generated(drawn)) if program.keeps_data else {}
        return _as_generated(drawn), columns

    return _map_first(_chunks_needed(replicates, wanted), jax.vmap(one), replicates)


def _fit_side_by_side(program: Program, data: Data, replicates: Chunks, wanted: Wanted) -> list[Outcome]:
    fit_chunk = jax.vmap(program.outcomes)
    return _map_first(_chunks_needed(replicates, wanted), lambda chunk: fit_chunk(*chunk), (data, replicates))


def _fit_one_by_one(program: Program, data: Data, replicates: Chunks, wanted: Wanted) -> list[Outcome]:
    """Without `vmap`, a program is quicker to trace and to compile, and no replicate waits for another's steps."""
    by_replicate = jax.tree.map(lambda by_chunk: lax.collapse(by_chunk, 0, 2), (data, replicates))
    outcomes = _map_first(wanted[0], lambda one: program.outcomes(*one), by_replicate)
    return jax.tree.map(lambda rows: rows.reshape(*replicates.shape, *rows.shape[1:]), outcomes)


class SeparatePrograms:
    """A program for the generator and one for each estimator.

    They compile side by side, and studies whose data have one shape share an estimator's. Only the types of the arrays
    are given here.
    """

    def __init__(self, program: Program, replicates: jax.ShapeDtypeStruct, wanted: jax.ShapeDtypeStruct) -> None:
        generator = program._replace(estimators=(), quick=False)
        generate = compiled_for(_generate, "study", generator, replicates.shape)
        data, _ = generate.func.eval_shape(*generate.args, replicates, wanted)
        leaves, structure = jax.tree.flatten(data)
        shape_key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        alone = [program.with_only(label).without_generator() for label in program.labels]
        # The replicates of a second pass are few, and the slowest of all.
        fit_all = _fit_side_by_side if program.quick and replicates.shape[1] > 1 else _fit_one_by_one
        fits = [compiled_for(fit_all, "study", each, shape_key) for each in alone]

        def compile_one(traced: jax.stages.Lowered, bound: Any) -> Function:
            with study_settings():  # each thread has its own
                return functools.partial(traced.compile(), *bound.args)

        with ThreadPoolExecutor(plan.core_count()) as threads:
            # Tracing holds the interpreter lock. Done in turn, it leaves the other cores to compile what is ready.
            def start(bound: Any, *inputs: Tree) -> Future[Function]:
                return threads.submit(compile_one, lowered(bound, *inputs, replicates, wanted), bound)

            try:
                compiling_generator = start(generate)
                compiling_fits = [start(fit, data) for fit in fits]
                self._generate = compiling_generator.result()
                self._fits = [future.result() for future in compiling_fits]
            finally:
                threads.shutdown(cancel_futures=True)  # after an error, compile no more

    def __call__(self, replicates: Chunks, wanted: Wanted) -> Results:
        data, columns = self._generate(replicates, wanted)
        return [outcome for fit in self._fits for outcome in fit(data, replicates, wanted)], columns
