"""A study's compiled programs, which generate and fit a few chunks of replicates in one call.

There are two ways to compile a study: `single_program` and `SeparatePrograms`. `devices.py` chooses between them.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxsemi.aliases import Data, Function, Tree
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.design import study_settings
from jaxsemi.study.program import Outcome, Program, Results

Chunks = Int[Array, "chunks size"]
"""The numbers of replicates, with a row for each chunk."""


def compile_now(bound: Any, *arguments: Tree) -> jax.stages.Compiled:
    """Compile a result of `compiled_for`, a jitted function with its first arguments bound, but run nothing."""
    return bound.func.lower(*bound.args, *arguments).compile()


class _Ordered(NamedTuple):
    """A generator's dict on its way through `jit`, which would sort the columns."""

    columns: OrderedDict


def _draw_in_order(program: Program, replicate: Int[Array, ""]) -> Data:
    data = program.data(replicate)
    return _Ordered(OrderedDict(data)) if type(data) is dict else data


def _as_generated(data: Data) -> Data:
    return dict(data.columns) if isinstance(data, _Ordered) else data


def _map_chunks(function: Callable[[Tree], Tree], inputs: Tree, chunks_needed: Int[Array, ""]) -> Tree:
    """Apply `function` along the first axis of `inputs`, as far as `chunks_needed`. Later results are zeros.

    That count is an argument of the compiled program, so one program serves any number of replicates.
    """
    jitted = jax.jit(function)  # so that finding its shapes and running it share one trace
    chunk_count = len(jax.tree.leaves(inputs)[0])

    def chunk(k: Int[Array, ""] | int) -> Tree:
        return jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, k, keepdims=False), inputs)

    def fill(k: Int[Array, ""], results: Tree) -> Tree:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, jitted(chunk(k)))

    result_shapes = jitted.eval_shape(chunk(0))
    zeros = jax.tree.map(lambda part: jnp.zeros((chunk_count, *part.shape), part.dtype), result_shapes)
    return lax.fori_loop(0, chunks_needed, fill, zeros)


def single_program(program: Program, replicates: Chunks, chunks_needed: Int[Array, ""]) -> Results:
    """The generator and every estimator in one loop, which holds only one chunk's data at a time."""
    generate = jax.jit(jax.vmap(functools.partial(_draw_in_order, program)))
    data_shapes = generate.eval_shape(replicates[0])

    def no_data(_: Array) -> Data:
        return jax.tree.map(jnp.zeros_like, data_shapes)

    def run_chunk(chunk: tuple[Int[Array, ""], Int[Array, " size"]]) -> Results:
        position, numbers = chunk
        # The condition always holds. It is there because a branch makes XLA store the data. XLA might otherwise
        # compute an event time afresh for each use, and round it differently, so that it no longer ties with itself.
        # An `optimization_barrier` will not do: JAX 0.10 drops it too early.
        data = lax.cond(position < chunks_needed, generate, no_data, numbers)
        return jax.vmap(lambda one, number: program.results(_as_generated(one), number))(data, numbers)

    return _map_chunks(run_chunk, (jnp.arange(len(replicates)), replicates), chunks_needed)


def _generate(program: Program, replicates: Chunks, chunks_needed: Int[Array, "1"]) -> tuple[Data, Mapping[str, Array]]:
    """The data for the compiled estimators, and as named columns if there are external ones."""

    def one(replicate: Int[Array, ""]) -> tuple[Data, Mapping[str, Array]]:
        drawn = _draw_in_order(program, replicate)
        # Each gets a dict of its own, since a design's `as_frame` may change the one that it is given.
        columns: Mapping[str, Array] = program.columns(_as_generated(drawn)) if program.keeps_data else {}
        return _as_generated(drawn), columns

    return _map_chunks(jax.vmap(one), replicates, chunks_needed[0])


def _fit(program: Program, data: Data, replicates: Chunks, chunks_needed: Int[Array, "1"]) -> list[Outcome]:
    return _map_chunks(lambda chunk: jax.vmap(program.outcomes)(*chunk), (data, replicates), chunks_needed[0])


class SeparatePrograms:
    """A program for the generator and one for each estimator.

    They compile side by side, and studies whose data have one shape share an estimator's. Only the types of the arrays
    are given here.
    """

    def __init__(self, program: Program, replicates: jax.ShapeDtypeStruct, chunks_needed: jax.ShapeDtypeStruct) -> None:
        generator = program._replace(estimators=(), quick=False)
        generate = compiled_for(_generate, "study", generator, replicates.shape)
        data, _ = generate.func.eval_shape(*generate.args, replicates, chunks_needed)
        leaves, structure = jax.tree.flatten(data)
        shape_key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        alone = [program.with_only(label).without_generator() for label in program.labels]
        fits = [compiled_for(_fit, "study", each, shape_key) for each in alone]

        def compile_one(bound: Any, *inputs: Tree) -> Function:
            with study_settings():  # each thread has its own
                return functools.partial(compile_now(bound, *inputs, replicates, chunks_needed), *bound.args)

        with ThreadPoolExecutor(plan.core_count()) as threads:
            compiling_fits = [threads.submit(compile_one, fit, data) for fit in fits]
            compiling_generator = threads.submit(compile_one, generate)
            try:
                self._fits = [future.result() for future in compiling_fits]
                self._generate = compiling_generator.result()
            finally:
                threads.shutdown(cancel_futures=True)  # after an error, compile no more

    def __call__(self, replicates: Chunks, chunks_needed: Int[Array, "1"]) -> Results:
        data, columns = self._generate(replicates, chunks_needed)
        return [outcome for fit in self._fits for outcome in fit(data, replicates, chunks_needed)], columns
