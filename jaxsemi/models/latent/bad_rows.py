"""Name the column and the rows that a latent model cannot take."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames.table import Table
from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.estimator import TracedLatent
from jaxsemi.models.latent.model import SOME_X, Model, nudged
from jaxsemi.noise.validation import plain_faults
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


def _slopes_in_x(model: Model, beta: Float[Array, " p"], data: Data) -> Float[Array, " n"]:
    """Each row's score for x, at the x which it shows."""

    def log_density(x: Array, observed: Coordinates, eta: Coordinates) -> Array:
        return model.log_density(beta, (x,), observed, eta)

    rows = model.rows(data)
    return jax.vmap(jax.grad(log_density))(rows.exact, rows.observed, model.eta(beta, rows))


def warn_of_wrong_x(model: Model, data: Data, table: Table, solution: Solution) -> None:
    """At the true x the score for x has mean 0, whichever rows were chosen by their x."""
    if model.exact is None:
        return
    x = data[model.exact]
    slopes = run_small(_slopes_in_x, "small fit", model, np.asarray(solution.estimate), data)
    if plain_faults(np.where(np.isnan(x), np.nan, slopes), {"x": x}, table.sample):
        warn(
            f"Where column {model.exact!r} shows x, the observed columns plainly point to other values, so the fit may "
            "be biased. Check its units, that it is empty (not 0) where x is unknown, and that rows were not chosen "
            "for it by an observed column."
        )


def _varies_with_value(model: Model, init: Float[Array, " p"], data: Data) -> Bool[Array, " cells"]:
    """Whether each cell's density depends on its value in any row. Past a limit it does not."""
    beta = nudged(init)

    def log_density(observed: Coordinates, eta: Coordinates, x: Array) -> Array:
        return jnp.stack(model.log_densities(beta, (x,) * model.latents, observed, eta))

    def own_slopes(observed: Coordinates, eta: Coordinates, x: Array) -> Array:
        return jnp.diag(jnp.stack(jax.jacfwd(log_density)(observed, eta, x)))

    rows = model.rows(data)
    of_rows = jax.vmap(own_slopes, (0, 0, None))
    slopes = jax.vmap(of_rows, (None, None, 0))(rows.observed, model.eta(beta, rows), jnp.array(SOME_X))
    is_undefined = jnp.isnan(slopes).all(axis=(0, 1))  # which is another fault
    return (jnp.nan_to_num(slopes) != 0).any(axis=(0, 1)) | is_undefined


def refuse_all_censored(estimator: TracedLatent, data: Data) -> None:
    model = estimator.model
    if not model.censored:
        return
    with own_arithmetic():
        init = np.asarray(flatten(estimator.init))
    varies = run_small(_varies_with_value, "small fit", model, init, data)
    for cell in model.censored:
        if not varies[cell]:
            raise DataError(
                f"Every value of column {model.cells[cell].column!r} is at its limit or beyond it. A limit of "
                "detection is below=, and the end of follow-up is above=. A column of limits must hold when each "
                "subject would have been censored, and not the time observed."
            )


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
