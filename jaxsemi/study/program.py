"""What one replicate of a study computes."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Data, Function, Jaxpr, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError
from jaxsemi.study.design import PRESENT, PureFit, replicate_key, study_settings
from jaxsemi.study.external import External, draw_frame, numeric_columns
from jaxsemi.tracing import Identified, is_foreign, trace_now
from jaxsemi.tracing.steps import flatten_program

_DRAWS_COMPARED = 20


class Outcome(eqx.Module):
    """What is kept of one estimator's fits."""

    estimate: Float[Array, "replicates p"]
    se: Float[Array, "replicates p"]
    status: Int[Array, " replicates"]
    df: Float[Array, "replicates p"]
    """Infinite for normal intervals."""
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, fit: PureFit, data: Data) -> "Outcome":
        solution = _solution(name, fit, data)
        df = jnp.full_like(solution.estimate, jnp.inf) if solution.df is None else solution.df
        return cls(solution.estimate, solution.standard_error, solution.status, df, solution.names)


Results = tuple[list[Outcome], Mapping[str, Array]]


def _solution(name: str, fit: PureFit, data: Data) -> Solution:
    if not isinstance(solution := fit(data), Solution):
        raise TypeError(
            f"The estimator {name!r} returned a {type(solution).__name__}, not a Solution. Return the result "
            "of jaxsemi.solve, jaxsemi.closed_form or a pure estimator."
        )
    return solution


class Program(NamedTuple):
    """A study's ingredients. Arrays in it are arguments of the compiled program; the rest is compiled in.

    Attributes:
        keeps_data: whether the compiled program also returns each replicate's columns, for external estimators.
    """

    generate: Function
    parameters: dict[str, np.ndarray | str]
    estimators: tuple[tuple[str, PureFit], ...]
    n: int
    seed: np.ndarray
    as_frame: Callable[[Any], Any] | None = None
    keeps_data: bool = False

    @property
    def settings(self) -> Options:
        """The parameters as plain values."""
        return {name: np.asarray(value).tolist() for name, value in self.parameters.items()}

    @property
    def externals(self) -> dict[str, External]:
        return {name: fit for name, fit in self.estimators if isinstance(fit, External)}

    @property
    def runs_python(self) -> bool:
        return isinstance(self.generate, External) or bool(self.externals)

    def data(self, replicate: Any) -> Any:
        return self.generate(replicate_key(self.seed, replicate), self.n, **self.parameters)  # type: ignore[arg-type]

    def columns(self, data: Data) -> OrderedDict[str, Array]:
        """Generated data by name, as `frame_of` takes them."""
        data = data if self.as_frame is None else self.as_frame(data)
        named = data._asdict() if hasattr(data, "_asdict") else data
        leaves = jax.tree.leaves_with_path(OrderedDict(named) if isinstance(named, Mapping) else named)
        return OrderedDict((jax.tree_util.keystr(path, simple=True, separator=".") or "data", x) for path, x in leaves)

    def drawn(self, replicate: int) -> pd.DataFrame:
        """An external generator's frame, with any padding."""
        return draw_frame(self.generate, int(self.seed), replicate, self.n, self.parameters)  # type: ignore[arg-type]

    def _checked_draw(self) -> pd.DataFrame:
        first = self.drawn(0)
        if not first.equals(self.drawn(0)) or all(first.equals(self.drawn(r)) for r in range(1, _DRAWS_COMPARED)):
            raise DataError(
                "The generator does not take all its randomness from rng, so replicates would repeat across workers "
                "and reruns. Draw from rng, as in rng.normal(), or pass it on, as in stats.t.rvs(3, random_state=rng)."
            )
        return first

    def frame(self, replicate: int) -> pd.DataFrame:
        """One replicate's data, as its user sees them."""
        if isinstance(self.generate, External):
            return present_rows(self.drawn(replicate))
        with study_settings():
            return frame_of(self.columns(self.data(np.asarray(replicate, np.uint32))))

    def identified(self) -> "Program":
        """With each JAX function from outside this package known by what it computes now, not by which object it is."""
        program = self._replace(as_frame=self.as_frame if self.externals else None)
        traced = {name for name, fit in self.estimators if name not in self.externals and is_foreign(fit)}
        if isinstance(self.generate, External):
            data = numeric_columns(self._checked_draw())
        elif traced or is_foreign([self.generate, program.as_frame]):
            program, data = program.with_identified_generator()

        def known(name: str, fit: PureFit) -> Identified:
            with study_settings(), _pointing_to_external(f"the estimator {name!r}"):
                return Identified.of(fit, *trace_now(partial(_solution, name, fit), data))

        return program._replace(
            estimators=tuple((name, known(name, fit) if name in traced else fit) for name, fit in self.estimators)
        )

    def with_identified_generator(self) -> tuple["Program", Any]:
        numbers = {name: value for name, value in self.parameters.items() if not isinstance(value, str)}

        def generate(replicate: Array, seed: np.ndarray, numbers: dict) -> Any:
            return self._replace(seed=seed, parameters=self.parameters | numbers).data(replicate)

        with study_settings(), _pointing_to_external("the generator"):
            traces = [trace_now(generate, np.uint32(0), self.seed, numbers) for _ in range(2)]
        (trace, data), as_frame = traces[0], self.as_frame
        with study_settings(), _pointing_to_external("the design's as_frame"):
            as_frame = as_frame and Identified.of(as_frame, *trace_now(as_frame, data))
        first, again = (Identified.of(self.generate, *each) for each in traces)
        if first.lasting != again.lasting or not _varies_by_replicate(trace):
            raise DataError(
                "The generator does not take all its randomness from key. It runs only once, when it is compiled, so "
                "draws from NumPy would be the same in every replicate. Use jax.random with the key; or write "
                "generate(rng, n) in NumPy, returning a frame, and mark it with jaxsemi.external."
            )
        return self._replace(generate=first, as_frame=as_frame), data

    def compiled_part(self) -> "Program":
        estimators = tuple((name, fit) for name, fit in self.estimators if name not in self.externals)
        if isinstance(self.generate, External):
            return Program(draw_frame, {}, estimators, 0, np.zeros(()))
        return self._replace(estimators=estimators, keeps_data=bool(self.externals))

    def outcomes(self, data: Data) -> list[Outcome]:
        return [Outcome.of(name, fit, data) for name, fit in self.estimators]

    def results(self, data: Data) -> Results:
        by_key = jax.tree.map(lambda leaf: leaf, data)  # an estimator gets a dict sorted, as under any `jit`
        return self.outcomes(by_key), self.columns(data) if self.keeps_data else {}


@contextlib.contextmanager
def _pointing_to_external(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(
            f"This arose while JAX traced {what}. If that is plain Python, or fits a frame as m_estimate does, mark it "
            "with jaxsemi.external. In JAX code, jaxsemi.solve takes the place of m_estimate."
        )
        raise


def _varies_by_replicate(trace: Jaxpr) -> bool:
    """Whether the replicate's number, which is the first input, reaches the data."""
    program, reached = flatten_program(trace)[0], {0}
    for step in program.steps:
        reached.update(step.outputs if reached.intersection(step.inputs) else ())
    return not reached.isdisjoint(program.outputs)


def frame_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix becomes numbered columns, and rows that are not `present` are dropped."""
    flat: dict[str, np.ndarray] = {}
    for name, values in jax.tree.map(np.asarray, columns).items():
        parts = values.reshape(len(values), -1).T
        named = {name: values} if values.ndim == 1 else {f"{name}{k + 1}": part for k, part in enumerate(parts)}
        if taken := named.keys() & flat.keys():
            raise DataError(f"The generated data give two columns the name {min(taken)!r}. Rename one of its arrays.")
        flat |= named
    return present_rows(pd.DataFrame(flat))


def present_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if PRESENT not in frame or frame[PRESENT].dtype != bool:
        return frame
    return frame[frame[PRESENT]].drop(columns=PRESENT).reset_index(drop=True)
