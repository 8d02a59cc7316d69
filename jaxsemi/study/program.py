"""The compiled program of a study: generate, fit and find the variance for a chunk of replicates."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.engine.solution import Solution
from jaxsemi.engine.tracing import Identified, is_foreign, trace_digest
from jaxsemi.study.design import PureFit, replicate_key


class Outcome(eqx.Module):
    """What is kept of one estimator's fits."""

    estimate: Float[Array, "replicates p"]
    se: Float[Array, "replicates p"]
    status: Int[Array, " replicates"]
    df: Float[Array, "replicates p"]
    """Infinite for normal intervals."""
    names: tuple[str, ...] = eqx.field(static=True)


def _solution(name: str, fit: PureFit, data: Any) -> Solution:
    if not isinstance(solution := fit(data), Solution):
        raise TypeError(
            f"The estimator {name!r} returned a {type(solution).__name__}, not a Solution. Return the result "
            "of jaxsemi.solve, jaxsemi.closed_form or a pure estimator."
        )
    return solution


class Program(NamedTuple):
    """A study's ingredients. Arrays in it are arguments of the compiled program; the rest is compiled in."""

    generate: Callable[..., Any]
    parameters: dict[str, np.ndarray]
    estimators: tuple[tuple[str, PureFit], ...]
    n: int
    seed: np.ndarray

    def data(self, replicate: Any) -> Any:
        return self.generate(replicate_key(self.seed, replicate), self.n, **self.parameters)  # type: ignore[arg-type]

    def identified(self) -> "Program":
        """With each function from outside this package known by what it computes now, and not by which object it is."""
        if not is_foreign([self.generate, self.estimators]):
            return self
        digest, data = trace_digest(lambda arrays: self._replace(**arrays[0]).data(arrays[1]), self._inputs())
        estimators = tuple(
            (name, Identified(fit, trace_digest(partial(_solution, name, fit), data)[0]) if is_foreign(fit) else fit)
            for name, fit in self.estimators
        )
        return self._replace(generate=Identified(self.generate, digest), estimators=estimators)

    def _inputs(self) -> tuple[dict[str, Any], np.ndarray]:
        return {"parameters": self.parameters, "seed": self.seed}, np.zeros((), np.uint32)

    def outcomes(self, data: Any) -> list[Outcome]:
        outcomes = []
        for name, fit in self.estimators:
            solution = _solution(name, fit, data)
            df = jnp.full_like(solution.estimate, jnp.inf) if solution.df is None else solution.df
            outcomes.append(Outcome(solution.estimate, solution.standard_error, solution.status, df, solution.names))
        return outcomes


def task(program: Program, replicates: Int[Array, "chunks size"], needed: Int[Array, ""]) -> list[Outcome]:
    """The first `needed` chunks. That count is an argument, so one program serves any number of replicates."""
    generate, fit = jax.jit(jax.vmap(program.data)), jax.jit(jax.vmap(program.outcomes))
    columns = generate.eval_shape(replicates[0])
    shapes = fit.eval_shape(columns)
    blank = jax.tree.map(lambda each: jnp.zeros((len(replicates), *each.shape), each.dtype), shapes)

    def fill(k: Int[Array, ""], outcomes: list[Outcome]) -> list[Outcome]:
        # The branch makes XLA store the data. It might else compute a time afresh for each use, and round it
        # differently, so that it no longer ties with itself. JAX 0.10 drops an `optimization_barrier` too early.
        data = lax.cond(k < needed, generate, lambda _: jax.tree.map(jnp.zeros_like, columns), replicates[k])
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), outcomes, fit(data))

    return jax.tree.map(lambda each: lax.collapse(each, 0, 2), lax.fori_loop(0, needed, fill, blank))
