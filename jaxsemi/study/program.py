"""What one replicate of a study computes."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Data, Function, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.study.design import PureFit, ReplicateKeyPart, replicate_key, study_settings
from jaxsemi.study.external import External, draw_frame
from jaxsemi.study.generated import frame_of, named_arrays, present_rows


def checked_solution(label: str, fit: PureFit, data: Data) -> Solution:
    solution = fit(data)
    if not isinstance(solution, Solution):
        raise TypeError(
            f"The estimator {label!r} returned a {type(solution).__name__}, not a Solution. Return the result "
            "of jaxsemi.solve, jaxsemi.closed_form or a pure estimator."
        )
    return solution


class Outcome(eqx.Module):
    """What is kept of one estimator's fits."""

    estimate: Float[Array, "*replicates p"]
    se: Float[Array, "*replicates p"]
    status: Int[Array, "*replicates"]
    df: Float[Array, "*replicates p"]
    """Infinite for normal intervals."""
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, label: str, fit: PureFit, data: Data) -> "Outcome":
        solution = checked_solution(label, fit, data)
        df = jnp.full_like(solution.estimate, jnp.inf) if solution.df is None else solution.df
        return cls(solution.estimate, solution.standard_error, solution.status, df, solution.names)


Results = tuple[list[Outcome], Mapping[str, Array]]
"""Each compiled estimator's outcome; and the data as named arrays if there are external estimators to fit them."""


class Program(NamedTuple):
    """A study's ingredients. Arrays in it are arguments of the compiled program; the rest is compiled in.

    Attributes:
        estimators: each one's label and function.
        keeps_data: whether the compiled program also returns each replicate's columns, for external estimators.
    """

    generate: Function
    parameters: dict[str, np.ndarray | str]
    estimators: tuple[tuple[str, PureFit], ...]
    n: int
    seed: np.ndarray
    as_frame: Callable[[Data], Data] | None = None
    keeps_data: bool = False

    @property
    def settings(self) -> Options:
        """The parameters as plain values."""
        return {name: np.asarray(value).tolist() for name, value in self.parameters.items()}

    @property
    def externals(self) -> dict[str, External]:
        """The estimators in plain Python."""
        return {label: fit for label, fit in self.estimators if isinstance(fit, External)}

    @property
    def runs_python(self) -> bool:
        return isinstance(self.generate, External) or bool(self.externals)

    def compiled_part(self) -> "Program":
        """The program without its plain Python."""
        estimators = tuple((label, fit) for label, fit in self.estimators if label not in self.externals)
        if isinstance(self.generate, External):
            # Only the estimators are used. The rest is the same in every study, so that it causes no new compilation.
            return Program(draw_frame, parameters={}, estimators=estimators, n=0, seed=np.zeros(()))
        return self._replace(estimators=estimators, keeps_data=bool(self.externals))

    def data(self, replicate: ReplicateKeyPart) -> Data:
        """One replicate from a JAX generator."""
        return self.generate(replicate_key(self.seed, replicate), self.n, **self.parameters)

    def external_frame(self, replicate: int) -> pd.DataFrame:
        """One replicate from an external generator, with any padding."""
        return draw_frame(self.generate, int(self.seed), replicate, self.n, self.parameters)

    def columns(self, data: Data) -> OrderedDict[str, Array]:
        """Generated data by name, as `frame_of` takes them."""
        return named_arrays(data if self.as_frame is None else self.as_frame(data))

    def frame(self, replicate: int) -> pd.DataFrame:
        """One replicate's data, as its user sees them."""
        if isinstance(self.generate, External):
            return present_rows(self.external_frame(replicate))
        with study_settings():
            data = self.data(np.asarray(replicate, np.uint32))
            return frame_of(self.columns(data))

    def outcomes(self, data: Data) -> list[Outcome]:
        return [Outcome.of(label, fit, data) for label, fit in self.estimators]

    def results(self, data: Data) -> Results:
        sorted_by_key = jax.tree.map(lambda leaf: leaf, data)  # as an estimator would get a dict under any `jit`
        outcomes = self.outcomes(sorted_by_key)
        columns: Mapping[str, Array] = self.columns(data) if self.keeps_data else {}
        return outcomes, columns
