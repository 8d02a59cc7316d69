"""One estimator in each of several disjoint groups, as one fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import Wrapper, overrides
from jaxsemi.fitting.padding import padded_size
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.pooling import Pooled
from jaxsemi.frames.sample import group_rows
from jaxsemi.results.fit import Fit
from jaxsemi.results.joint import side_by_side

F = TypeVar("F", bound=Fit)

_RESAMPLES_AT_ONCE = 32
"""How many resamples a batch of groups must leave room for. Only the bootstrap runs all the groups as one program."""


class _ByGroup(Wrapper):
    """The first `outputs` numbers of `inner`, group after group. The data are those of `inner`, and the group codes.

    Attributes:
        largest: a bound on the rows of a group that have any weight. They must come before its other rows.
        sampling: that of all the rows, if `inner` needs its group's part of it.
    """

    inner: Estimator
    groups: int = eqx.field(static=True)
    outputs: int | None = eqx.field(static=True)
    largest: int | None = eqx.field(static=True, default=None)
    sampling: Sampling | None = None

    def wrapped_data(self, data: Data) -> Data:
        return data[0]

    def bound(self, sampling: Sampling) -> Self:
        """`inner` sees one group at a time, so `estimate` binds it."""
        return dataclasses.replace(self, sampling=sampling) if overrides(self.inner, "bound") else self

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        columns, codes = data
        size = min(self.largest or len(weights), len(weights))
        order = jnp.argsort(codes, stable=True)
        counts = jnp.bincount(codes, length=self.groups)
        starts = jnp.cumsum(counts) - counts

        def of_group(code: Array) -> tuple[Array, Array]:
            # A small group is filled up to `size` with copies of its last row, of weight 0.
            rows = order[starts[code] + jnp.minimum(jnp.arange(size), counts[code] - 1)]
            is_real = jnp.arange(size) < counts[code]
            own_columns = jax.tree.map(lambda column: jnp.asarray(column)[rows], columns)
            result = self._bound_to(rows, is_real).estimate(own_columns, weights[rows] * is_real)
            return flatten(result.params)[: self.outputs], jnp.asarray(result.status)

        values, statuses = in_batches(of_group, self.groups, _RESAMPLES_AT_ONCE * size)
        return Estimate(values.ravel(), statuses.max())

    def _bound_to(self, rows: Int[Array, " m"], is_real: Bool[Array, " m"]) -> Estimator:
        if self.sampling is None:
            return self.inner
        weights, frequencies, clusters = jax.tree.map(lambda values: jnp.asarray(values)[rows], self.sampling)
        return self.inner.bound(Sampling.of(len(rows), weights * is_real, frequencies, clusters))


def group_problem(problem: Problem, rows: Int[np.ndarray, " _"]) -> Problem:
    """The problem on some of its rows."""
    data = jax.tree.map(lambda column: column[rows], problem.data)
    sample = problem.sample.take(rows)
    small_sample = problem.small_sample
    if sample.independent_units == 1 and small_sample != "leverage":
        small_sample = False  # n/(n − 1) has no value
    return dataclasses.replace(problem, data=data, sample=sample, small_sample=small_sample)


def fit_by_group(
    problem: Problem,
    codes: Int[np.ndarray, " n"],
    method: str,
    names: pd.Index,
    kind: type[F],
    parameters: int | None = None,
    *,
    joint: bool = True,
    on_solution: Callable[[int, Solution], None] | None = None,
    **fields: Any,
) -> F:
    """Solve `problem` in each group. `codes` run from 0, and `names` group after group; see `Problem.fit`.

    Each group's correction and warning of few units come from its own rows or clusters. Clusters that span groups
    give the covariance between them. `on_solution` is shown each group's code and solution, before a failure is raised.
    """

    def solve(code: int, group: Problem) -> Solution:
        solution = group.solve(joint=joint)
        if on_solution is not None:
            on_solution(code, solution)
        return solution

    members = group_rows(codes)
    if len(members) == 1:
        return problem.fit(method, names, solve(0, problem), kind, parameters, **fields)

    size = len(names) // len(members)
    fits = []
    for code, rows in enumerate(members):
        group = group_problem(problem, rows)
        group_names = names[code * size : (code + 1) * size]
        fits.append(group.fit(method, group_names, solve(code, group), Fit, parameters))

    largest = padded_size(max(map(len, members)))
    estimator = _ByGroup(problem.estimator, len(members), problem.outputs, largest)
    whole = dataclasses.replace(problem, estimator=estimator, data=(problem.data, codes), outputs=None, _derived=True)
    return side_by_side(fits, Pooled(problem.sample, members), names, kind, method=method, problem=whole, **fields)
