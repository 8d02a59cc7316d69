"""What one replicate of a study computes."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsemi.aliases import Data, Function, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.study.design import PureFit, ReplicateKeyPart, replicate_key, study_settings
from jaxsemi.study.external import External, draw_frame
from jaxsemi.study.generated import frame_of, named_arrays, present_rows
from jaxsemi.study.records import Seeding
from jaxsemi.tracing import Identified
from jaxsemi.tracing.replay import replay

Replicates = Int[np.ndarray, " r"]
"""The numbers of some replicates."""

_SEED_STREAM = 2**32 - 1
"""Folded into a replicate's key for `replicate_seed`. A generator's own streams count up from 0."""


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
    is_final: Bool[Array, "*replicates"]
    """False where a shortcut failed, so that the other fields mean nothing."""
    names: tuple[str, ...] = eqx.field(static=True)


def _outcome(label: str, fit: PureFit, data: Data) -> Outcome:
    solution = checked_solution(label, fit, data)
    df = jnp.full_like(solution.estimate, jnp.inf) if solution.df is None else solution.df
    return Outcome(solution.estimate, solution.standard_error, solution.status, df, jnp.asarray(True), solution.names)


Results = tuple[list[Outcome], Mapping[str, Array]]
"""Each compiled estimator's outcome; and the data as named arrays if there are external estimators to fit them."""


class Program(NamedTuple):
    """A study's ingredients. Arrays in it are arguments of the compiled program; the rest is compiled in.

    Attributes:
        estimators: each one's label and function.
        keeps_data: whether the compiled program also returns each replicate's columns, for external estimators.
        quick: whether the estimators take shortcuts.
    """

    generate: Function
    parameters: dict[str, np.ndarray | str]
    estimators: tuple[tuple[str, PureFit], ...]
    n: int
    seed: np.ndarray
    as_frame: Callable[[Data], Data] | None = None
    keeps_data: bool = False
    quick: bool = False
    bootstrap_seeds: Seeding = "replicate"

    @property
    def labels(self) -> list[str]:
        return [label for label, _ in self.estimators]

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

    @property
    def functions(self) -> list[Function | None]:
        return [self.generate, self.as_frame, *(fit for _, fit in self.estimators)]

    @property
    def runs_any_python(self) -> bool:
        """As `runs_python`, but a callback counts too. The program must have been through `identify.identified`."""
        return self.runs_python or any(isinstance(each, Identified) and each.calls_back for each in self.functions)

    def compiled_part(self) -> "Program":
        """The program without its plain Python."""
        estimators = tuple((label, fit) for label, fit in self.estimators if label not in self.externals)
        return self._replace(estimators=estimators, keeps_data=bool(self.externals))

    def with_only(self, label: str) -> "Program":
        """The generator and one compiled estimator."""
        return self._replace(estimators=((label, dict(self.estimators)[label]),), as_frame=None, keeps_data=False)

    def without_generator(self) -> "Program":
        """Only what `outcomes` uses. The rest is the same in every study, so that it causes no new compilation."""
        return self._replace(generate=draw_frame, parameters={}, n=0, as_frame=None, keeps_data=False)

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

    def outcomes(self, data: Data, replicate: ReplicateKeyPart) -> list[Outcome]:
        """Each estimator's fit of that replicate's data."""

        def seed() -> UInt32[Array, ""]:
            key = jax.random.fold_in(replicate_key(self.seed, replicate), _SEED_STREAM)
            return jax.random.bits(key, dtype=jnp.uint32)

        outcomes = []
        for label, fit in self.estimators:
            outcome, is_final = replay(
                partial(_outcome, label, fit),
                data,
                quick=self.quick,
                seed=seed if self.bootstrap_seeds == "replicate" else None,
            )
            outcomes.append(dataclasses.replace(outcome, is_final=is_final))
        return outcomes

    def results(self, data: Data, replicate: ReplicateKeyPart) -> Results:
        outcomes = self.outcomes(data, replicate)
        columns: Mapping[str, Array] = self.columns(data) if self.keeps_data else {}
        return outcomes, columns
