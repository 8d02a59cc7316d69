"""The compiled program of a study: generate, fit and find the variance for a chunk of replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.solution import Solution
from jaxsemi.study.design import PureFit, replicate_key

_ROWS_PER_CHUNK = 16_000  # keeps a chunk's working arrays in a core's cache
_MOST_PER_CHUNK = 64


class Outcome(eqx.Module):
    """What is kept of one estimator's fits."""

    estimate: Float[Array, "replicates p"]
    se: Float[Array, "replicates p"]
    status: Int[Array, " replicates"]
    names: tuple[str, ...] = eqx.field(static=True)


class Program(NamedTuple):
    """A study's ingredients. Arrays in it are arguments of the compiled program; the rest is compiled in."""

    generate: Callable[..., Any]
    parameters: dict[str, np.ndarray]
    estimators: tuple[tuple[str, PureFit], ...]
    n: int
    seed: np.ndarray

    @property
    def chunk_size(self) -> int:
        return min(max(1, _ROWS_PER_CHUNK // self.n), _MOST_PER_CHUNK)

    def data(self, replicate: Any) -> Any:
        return self.generate(replicate_key(self.seed, replicate), self.n, **self.parameters)  # type: ignore[arg-type]

    def outcomes(self, replicate: Int[ArrayLike, ""]) -> list[Outcome]:
        data, outcomes = self.data(replicate), []
        for name, fit in self.estimators:
            solution = fit(data)
            if not isinstance(solution, Solution):
                raise TypeError(
                    f"The estimator {name!r} returned a {type(solution).__name__}, not a Solution. Return the result "
                    "of jaxsemi.solve, jaxsemi.closed_form or a pure estimator."
                )
            outcomes.append(Outcome(solution.estimate, solution.standard_error, solution.status, solution.names))
        return outcomes


@eqx.filter_jit
def _chunk(program: Program, replicates: Int[np.ndarray, " chunk"]) -> list[Outcome]:
    return jax.vmap(program.outcomes)(replicates)


def run_chunks(program: Program, replicates: range) -> list[Outcome]:
    """Run consecutive replicates, a chunk at a time. The last chunk is run whole, so there is one program."""
    size = program.chunk_size
    with jax.enable_x64(True):
        chunks = [
            jax.tree.map(np.asarray, _chunk(program, np.arange(start, start + size, dtype=np.uint32)))
            for start in range(replicates.start, replicates.stop, size)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(replicates)], *chunks)
