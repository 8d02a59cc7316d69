"""A study's compiled programs: generate, fit and find the variance for some chunks of replicates."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxsemi.aliases import Data, Function
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.design import study_settings
from jaxsemi.study.program import Outcome, Program, Results

Chunks = Int[Array, "chunks size"]


class _Ordered(NamedTuple):
    """A generator's dict on its way through `jit`, which would sort the columns."""

    columns: OrderedDict


def _draw(program: Program, replicate: Array) -> Any:
    data = program.data(replicate)
    return _Ordered(OrderedDict(data)) if type(data) is dict else data


def _as_given(data: Data) -> Any:
    return dict(data.columns) if isinstance(data, _Ordered) else data


def _each_chunk(of_chunk: Callable[[Any], Any], inputs: Any, needed: Int[Array, ""]) -> Any:
    """The first `needed` chunks. That count is an argument, so one program serves any number of replicates."""
    of_chunk, count = jax.jit(of_chunk), len(jax.tree.leaves(inputs)[0])

    def chunk(k: Any) -> Any:
        return jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, k, keepdims=False), inputs)

    def fill(k: Int[Array, ""], results: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, of_chunk(chunk(k)))

    blank = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), of_chunk.eval_shape(chunk(0)))
    return lax.fori_loop(0, needed, fill, blank)


def together(program: Program, replicates: Chunks, needed: Int[Array, ""]) -> Results:
    """One program, which holds only a chunk's data at a time."""
    generate = jax.jit(jax.vmap(functools.partial(_draw, program)))
    shapes = generate.eval_shape(replicates[0])

    def of_chunk(each: tuple[Array, Array]) -> Results:
        # The branch makes XLA store the data. It might else compute a time afresh for each use, and round it
        # differently, so that it no longer ties with itself. JAX 0.10 drops an `optimization_barrier` too early.
        data = lax.cond(each[0] < needed, generate, lambda _: jax.tree.map(jnp.zeros_like, shapes), each[1])
        return jax.vmap(lambda data: program.results(_as_given(data)))(data)

    return _each_chunk(of_chunk, (jnp.arange(len(replicates)), replicates), needed)


def _generate(program: Program, replicates: Chunks, needed: Int[Array, "1"]) -> tuple[Any, Any]:
    def one(replicate: Array) -> tuple[Any, Any]:
        data = _draw(program, replicate)
        return _as_given(data), program.columns(_as_given(data)) if program.keeps_data else {}

    return _each_chunk(jax.vmap(one), replicates, needed[0])


def _fit(estimator: tuple[str, Any], data: Data, needed: Int[Array, "1"]) -> Outcome:
    return _each_chunk(jax.vmap(functools.partial(Outcome.of, *estimator)), data, needed[0])


class Apart:
    """A program for the generator and one for each estimator.

    They compile side by side, and studies whose data have one shape share an estimator's.
    """

    def __init__(self, program: Program, replicates: Chunks, nothing: Int[Array, "1"]) -> None:
        generate = compiled_for(_generate, "study", program._replace(estimators=()), replicates.shape)
        data = generate.func.eval_shape(*generate.args, replicates, nothing)[0]
        leaves, structure = jax.tree.flatten(data)
        shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        fits = [compiled_for(_fit, "study", estimator, shapes) for estimator in program.estimators]

        def compile(bound: Any, inputs: Any) -> Function:
            with study_settings():
                return functools.partial(bound.func.lower(*bound.args, inputs, nothing).compile(), *bound.args)

        with ThreadPoolExecutor(plan.core_count()) as threads:
            *self._fits, self._generate = threads.map(compile, [*fits, generate], [*[data] * len(fits), replicates])

    def __call__(self, replicates: Chunks, needed: Int[Array, "1"]) -> Results:
        data, columns = self._generate(replicates, needed)
        return [fit(data, needed) for fit in self._fits], columns
