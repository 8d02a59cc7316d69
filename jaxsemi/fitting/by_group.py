"""One estimator in each of several disjoint groups, as one fit."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.layout import flatten
from jaxsemi.fitting.padding import padded_size
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.pooling import Pooled
from jaxsemi.frames.sample import group_rows
from jaxsemi.results.fit import Fit
from jaxsemi.results.joint import side_by_side

F = TypeVar("F", bound=Fit)
_RESAMPLES_AT_ONCE = 32  # of the bootstrap, which alone runs all the groups as one program


class _ByGroup(Estimator):
    """The first `outputs` numbers of `inner`, group after group. The data are its own, and the group codes.

    Attributes:
        largest: at most how many rows of a group have any weight, and come before its other rows.
    """

    inner: Estimator
    groups: int = eqx.field(static=True)
    outputs: int | None = eqx.field(static=True)
    largest: int | None = eqx.field(static=True, default=None)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        columns, codes = data
        size = min(self.largest or len(weights), len(weights))
        order = jnp.argsort(codes, stable=True)
        counts = jnp.bincount(codes, length=self.groups)
        starts = jnp.cumsum(counts) - counts

        def of_group(code: Array) -> tuple[Array, Array]:
            rows = order[starts[code] + jnp.minimum(jnp.arange(size), counts[code] - 1)]
            own = jax.tree.map(lambda column: jnp.asarray(column)[rows], columns)
            result = self.inner.estimate(own, weights[rows] * (jnp.arange(size) < counts[code]))
            return flatten(result.params)[: self.outputs], jnp.asarray(result.status)

        values, statuses = in_batches(of_group, self.groups, _RESAMPLES_AT_ONCE * size)
        return Estimate(values.ravel(), statuses.max())


def group_problem(problem: Problem, rows: Int[np.ndarray, " _"]) -> Problem:
    """The problem on some of its rows."""
    data, sample = jax.tree.map(lambda column: column[rows], problem.data), problem.sample.take(rows)
    lone = sample.independent_units == 1 and problem.small_sample != "leverage"  # n/(n − 1) has no value
    return dataclasses.replace(problem, data=data, sample=sample, small_sample=False if lone else problem.small_sample)


def fit_by_group(
    problem: Problem,
    codes: Int[np.ndarray, " n"],
    method: str,
    names: pd.Index,
    kind: type[F],
    parameters: int | None = None,
    *,
    joint: bool = True,
    **fields: Any,
) -> F:
    """Solve `problem` in each group. `codes` run from 0, and `names` group after group; see `Problem.fit`.

    Each group's correction and warning of few units come from its own rows or clusters. Clusters that span groups
    give the covariance between them.
    """
    members = group_rows(codes)
    if len(members) == 1:
        return problem.fit(method, names, problem.solve(joint=joint), kind, parameters, **fields)
    size, fits = len(names) // len(members), []
    for code, rows in enumerate(members):
        own, its_names = group_problem(problem, rows), names[code * size : (code + 1) * size]
        fits.append(own.fit(method, its_names, own.solve(joint=joint), Fit, parameters))
    estimator = _ByGroup(problem.estimator, len(members), problem.outputs, padded_size(max(map(len, members))))
    whole = dataclasses.replace(problem, estimator=estimator, data=(problem.data, codes), outputs=None, _derived=True)
    return side_by_side(fits, Pooled(problem.sample, members), names, kind, method=method, problem=whole, **fields)
