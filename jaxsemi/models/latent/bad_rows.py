"""Name the column and the rows that a latent model cannot take."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsemi.aliases import Data
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.table import Table
from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.estimator import TracedLatent
from jaxsemi.models.latent.model import Model
from jaxsemi.running.tiers import run_small
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

_TRIAL_X = np.sinh(np.linspace(-35, 35, 141)) * 1e-3
"""Values of either sign and every magnitude up to about 1e12."""
_POSSIBLE_VALUES = (
    "Bernoulli takes 0 and 1, and a count is whole and no more than its trials. LogNormal, Weibull and Gamma are "
    "positive, and Exponential is not negative."
)


def refuse_needed_gaps(estimator: TracedLatent, data: Data, table: Table) -> None:
    """Refuse an empty cell that the law of a cell with a value reads."""
    model = estimator.model
    if not model.keeps_gaps:
        return
    with own_arithmetic():
        init = np.asarray(flatten(estimator.init))
    lacking = run_small(Model.lacks_input, "small fit", model, init, data)
    for (name, _), rows in zip(model.cells, lacking.T, strict=True):
        empty = [other for other in model.columns if other != model.exact and np.isnan(data[other][rows]).any()]
        advice = (
            f"Those rows have empty cells in {listing(empty)}. A cell may be empty only if every cell whose law reads "
            "it is empty too. Fill it, empty those cells, or leave out the rows."
        )
        table.check(name, rows, "has a law that reads an empty cell", advice)


def refuse_impossible_x(estimator: TracedLatent, data: Data, table: Table, solution: Solution) -> None:
    """Name the rows that have no likelihood at the x which they show."""
    model = estimator.model
    if model.exact is None or solution.status != Status.NOT_FINITE:
        return
    with own_arithmetic():
        rows = model.rows(data)
        init = flatten(estimator.init)
        at_own_x = jax.vmap(lambda x, observed, eta: model.log_density(init, (x,), observed, eta))
        values = np.asarray(jax.jit(at_own_x)(rows.exact, rows.observed, model.eta(init, rows)))
    impossible = ~np.isfinite(values) & ~np.isnan(data[model.exact])
    advice = "Look for a logarithm or a root of an x that is not positive."
    table.check(model.exact, impossible, "shows an x at which the model is undefined", advice)


def _try_every_x(
    estimator: TracedLatent, data: Data, chosen: Bool[np.ndarray, " n"]
) -> tuple[Bool[np.ndarray, "n cells"], Bool[np.ndarray, "n cells"]]:
    """For each cell of these rows at `init`: whether its log density is finite at some x, and whether −∞ at some."""
    model = estimator.model
    with own_arithmetic():
        rows = jax.tree.map(lambda column: column[chosen], model.rows(data))
        init = flatten(estimator.init)

        def of_row(observed: Coordinates, eta: Coordinates) -> tuple[Array, Array]:
            def log_densities(x: Array) -> Array:
                return jnp.stack(model.log_densities(init, (x,) * model.latents, observed, eta))

            values = jax.vmap(log_densities)(jnp.asarray(_TRIAL_X))
            return jnp.isfinite(values).any(axis=0), jnp.isneginf(values).any(axis=0)

        finite, excluded = jax.jit(jax.vmap(of_row))(rows.observed, model.eta(init, rows))
    return np.asarray(finite), np.asarray(excluded)


def refuse_impossible_rows(estimator: TracedLatent, data: Data, table: Table, solution: Solution) -> None:
    """Name the column, if some rows have no likelihood at any x."""
    impossible = ~np.asarray(solution.diagnostics["possible"][: len(table)])
    if not impossible.any():
        return
    finite, excluded = _try_every_x(estimator, data, impossible)
    for (name, _), never_finite, outside_support in zip(estimator.model.cells, ~finite.T, excluded.T, strict=True):
        flags = np.zeros(len(table), bool)
        flags[impossible] = never_finite & outside_support
        table.check(name, flags, "has a value that its law cannot give", _POSSIBLE_VALUES)
        if never_finite.any():
            raise DataError(
                f"At init, the law of {name!r} is undefined at every x tried, for rows "
                f"{listing(table.index[impossible][never_finite], 5)}. A scale or a rate must be positive, a chance "
                "must lie between 0 and 1, and an index must lie within its array. For rows that show x exactly, "
                "pass exact."
            )
