"""Estimated weights that are a user's own function of a fit."""

import functools

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float

from jaxsemi.aliases import DataRow, Frame, Function
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.user_data import OwnMissing, read_user_data
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import warn
from jaxsemi.fitting.checks.jumps import weights_jump
from jaxsemi.fitting.weights_from_fit import weights_from_fit
from jaxsemi.frames.estimated_weights import EstimatedWeights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import Terms
from jaxsemi.results.fit import Fit
from jaxsemi.results.named_vector import call_with_parameters
from jaxsemi.tracing import Traced
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@former_names(df="data")
@eager("jaxsemi.Reweighted")
def estimated(
    fit: Fit, weight: Function, data: Frame, *, missing: OwnMissing = "raise", terms: str | None = None
) -> EstimatedWeights:
    """Weights that are any function of any fit, to pass as the `weights` of another fit.

    Args:
        weight: `weight(theta, row) -> number`, a JAX function. `theta` holds the fit's parameters, as a vector or by
            name, as in `Fit.transform`. `row["x"]` reads a column.
        data: the frame whose rows get a weight. It need not be the one that `fit` was fitted to.
        missing: at an empty cell in a column that is read, "raise"; or "drop", which leaves the row's weight empty; or
            "keep", which passes NaN.
        terms: for a `glm`, a key under which `row` also holds the fit's own terms, with its knots and levels. The
            linear predictor, without any offset, is then `row[key] @ theta`.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"estimated takes a Fit, a function and a frame, but the first is a {type(fit).__name__}.")
    if not callable(weight):
        raise TypeError(f"weight must be a function of the parameters and a row, not a {type(weight).__name__}.")
    alpha = fit.params.to_numpy()
    of_row = functools.partial(_one_weight, weight, fit.params.index)

    def uses(_: object) -> list[Use]:
        return [Use(lambda row, _: of_row(jnp.asarray(alpha), row), all_rows=False)]

    columns: list[str] = []
    beside = {}
    if terms is not None:
        design = _design_of(fit, terms)
        columns = list(design.frame)
        beside[terms] = lambda table: design.at({name: table.column(name) for name in columns})
    with own_arithmetic():
        table, arrays, _ = read_user_data(uses, data, {"missing": missing}, also=columns, beside=beside)
        check_joint_size(len(table), len(alpha))
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), arrays)
        traced = Traced.of(of_row, alpha, row, data_from=1)
    weighting = weights_from_fit(fit, traced, arrays, table.sample)
    if traced.may_jump and weights_jump(traced, alpha, arrays, weighting.fits[0].influence.toarray()):
        warn(
            "The weights jump as the first fit's parameters move, as when rows are trimmed or grouped by a fitted "
            "value. Standard errors leave out the noise of those jumps. Use bootstrap(), or a smooth function."
        )
    return EstimatedWeights(weighting)


def _design_of(fit: Fit, key: object) -> Terms:
    """A formula that was read again on other rows would have other knots, so only the fit's own will do."""
    if not isinstance(key, str):
        raise TypeError(f'terms is the key for the terms of the fit itself, such as "x", not {key!r}.')
    design = getattr(fit, "design", None)
    if not isinstance(design, Terms) or design.frame.columns.empty:
        raise ValueError("terms needs a glm that has covariates, and was not loaded from a file. Read columns instead.")
    return design


def _one_weight(weight: Function, names: pd.Index, alpha: Float[Array, " q"], row: DataRow) -> Float[Array, ""]:
    value = jnp.asarray(call_with_parameters(lambda theta: weight(theta, row), names, alpha), float)
    if value.size != 1:
        raise ValueError(f"weight must give one number for a row, not {value.size}.")
    return value.reshape(())
