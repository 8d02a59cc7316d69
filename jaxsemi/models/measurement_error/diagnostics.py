"""Checks that the discretised integral equation was good enough."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.measurement_error.equation import Equation
from jaxsemi.models.measurement_error.scores import LinearScore
from jaxsemi.models.measurement_error.working import Row
from jaxsemi_kernels import invert

_PROBED_ROWS = 12


def diagnose(equation: Equation, score: LinearScore, theta: Float[Array, " q"]) -> dict[str, Array]:
    """The residual ρ²/n, and the growth in standard errors as κ rises a hundredfold to its value."""
    kappas = score.kappa / jnp.array([1, 100])
    (se, relaxed), (meat, _) = jax.lax.map(
        lambda k: _working_se(equation, dataclasses.replace(score, kappa=k), theta), kappas
    )
    z, precision = equation.rows.z, equation.rows.precision
    ranks = (2 * jnp.arange(_PROBED_ROWS) + 1) * len(z) // (2 * _PROBED_ROWS)
    keys = [z.sum(axis=1)] * bool(z.shape[1]) + ([] if precision is None else [precision.sum(axis=1)])
    probes = jnp.lexsort(keys)[ranks] if keys else jnp.zeros(1, int)

    def residual(solution: Array, row: Row) -> Array:
        return _residual(equation, score, theta, solution, row)

    squares = equation.average(theta, residual, probes, 4 * score.work(equation.working))
    return {"residual": jnp.sum(invert(meat).inverse * squares), "se_growth": jnp.max(se / relaxed) - 1}


def _working_se(equation: Equation, score: LinearScore, theta: Array) -> tuple[Array, Array]:
    """Standard errors under the working model, up to a factor, and B = mean ff'."""
    working = equation.working

    def term(solution: Array, row: Row) -> tuple[Array, Array, Array]:
        given = score.of_row(working, theta, solution, row)
        f = given.A * (row.y - given.mu) + given.c
        return given.information if score.joint else jnp.outer(given.A, given.G), given.information, jnp.outer(f, f)

    slope, information, meat = dataclasses.replace(equation, score=score).average(theta, term)
    bread = invert(slope).inverse
    return jnp.sqrt(jnp.diag(bread @ information @ bread.T)), meat


def _residual(equation: Equation, score: LinearScore, theta: Array, solution: Array, row: Row) -> Float[Array, "q q"]:
    """Σ p r r' for r(x) = E(f | x), at the nodes and midway between them, on a finer grid for W."""
    working, beta = score.split(equation.working, theta)
    nodes, p = working.nodes, working.prior(row.z)
    midpoints = jnp.minimum(nodes + (working.axes[:, 1] - working.axes[:, 0]) / 2, working.axes[:, -1])
    x, p = jnp.vstack([nodes, midpoints]), jnp.tile(p, 2) / 2
    w, K = working.kernel(row.precision, 2 if nodes.shape[1] == 1 else 1, x)
    given = jax.vmap(lambda w: score.given(equation.working, theta, solution, w, row.z, row.precision))(w)
    r = (K * (working.means(beta, row.z, x)[0] - given.mu[:, None])).T @ given.A + K.T @ given.c
    return (r.T * p) @ r
