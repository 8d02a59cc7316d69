"""Checks that the discretised integral equation was good enough."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsemi.engine.solution import Solution
from jaxsemi.models.measurement_error.equation import Equation
from jaxsemi.models.measurement_error.scores import LinearScore, RowSolution
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import invert

_CHECKED_ROWS = 12
"""The residual costs a few solves' work at each row, so it is averaged over only so many."""
_RELAXATION = 100
"""The factor by which κ is lowered. Standard errors then change by 0.1% for smooth means, and 6% or more for kinks."""


def diagnose(equation: Equation, score: LinearScore, theta: Float[Array, " q"]) -> dict[str, Array]:
    """The residual ρ²/n, and the growth in standard errors as κ rises from a relaxed value to its own.

    ρ measures how far E(f | X) is from 0. It is roughly the largest bias possible, in standard errors.
    """

    def under(kappa: Array) -> tuple[Array, Array]:
        return _working_se(equation, dataclasses.replace(score, kappa=kappa), theta)

    (se, relaxed_se), (meat, _) = jax.lax.map(under, score.kappa / jnp.array([1, _RELAXATION]))

    def residual(solution: RowSolution, row: Row) -> Array:
        return _residual(equation, score, theta, solution, row)

    entries = 4 * score.entries_per_solve(equation.working)  # twice the nodes for X, and twice those for W
    squares = equation.average(theta, residual, _evenly_spread(equation.rows), entries)
    return {"residual": jnp.sum(invert(meat).inverse * squares), "se_growth": jnp.max(se / relaxed_se) - 1}


def residual_of(solution: Solution, observations: int) -> float:
    """ρ, or 0 for a method that has none."""
    return float(np.sqrt(observations * solution.diagnostics.get("residual", 0)))


def grid_report(working: Working, rows: Row, beta: Float[Array, " p"]) -> dict[str, Array]:
    """The range of X that the grid covers, and whether the mean is finite all over it."""
    shifts = jax.vmap(working.shift)(rows.z)
    most_shifted = rows.z[jnp.concatenate([shifts.argmin(axis=0), shifts.argmax(axis=0)])]
    means, gradients = jax.vmap(lambda z: working.means(beta, z))(most_shifted)
    lower = working.axes[:, 0] + shifts.min(axis=0)
    upper = working.axes[:, -1] + shifts.max(axis=0)
    return {"grid": jnp.stack([lower, upper], axis=1), "mean_finite": jnp.isfinite(means.sum() + gradients.sum())}


def _evenly_spread(rows: Row) -> Int[Array, " m"]:
    """The positions of a few rows at even quantiles of the precision and z. One will do if all are alike."""
    keys = []
    if rows.z.shape[1]:
        keys.append(rows.z.sum(axis=1))
    if rows.precision is not None:
        keys.append(rows.precision.sum(axis=1))
    if not keys:
        return jnp.zeros(1, int)
    ranks = (2 * jnp.arange(_CHECKED_ROWS) + 1) * len(rows.z) // (2 * _CHECKED_ROWS)
    return jnp.lexsort(keys)[ranks]


def _working_se(equation: Equation, score: LinearScore, theta: Array) -> tuple[Array, Array]:
    """Standard errors under the working model, up to a factor, and B = mean ff'."""

    def term(solution: RowSolution, row: Row) -> tuple[Array, Array, Array]:
        given = score.of_row(equation.working, theta, solution, row)
        f = given.f(row.y)
        slope = given.information if score.joint else jnp.outer(given.A, given.G)
        return slope, given.information, jnp.outer(f, f)

    slope, information, meat = dataclasses.replace(equation, score=score).average(theta, term)
    bread = invert(slope).inverse
    return jnp.sqrt(jnp.diag(bread @ information @ bread.T)), meat


def _residual(
    equation: Equation, score: LinearScore, theta: Array, solution: RowSolution, row: Row
) -> Float[Array, "q q"]:
    """Σ p r r' for r(x) = E(f | x), at the nodes and midway between them, on a finer grid for W."""
    working, beta = score.split(equation.working, theta)
    nodes = working.nodes
    half_step = (working.axes[:, 1] - working.axes[:, 0]) / 2
    x = jnp.vstack([nodes, jnp.minimum(nodes + half_step, working.axes[:, -1])])
    p = jnp.tile(working.prior(row.z), 2) / 2
    fineness = 2 if nodes.shape[1] == 1 else 1  # with two covariates a finer grid would cost too much
    w, K = working.kernel(row.precision, fineness, x)
    given = jax.vmap(lambda w: score.given(equation.working, theta, solution, w, row.z, row.precision))(w)
    m, _ = working.means(beta, row.z, x)
    r = (K * (m - given.mu[:, None])).T @ given.A + K.T @ given.c
    return (r.T * p) @ r
