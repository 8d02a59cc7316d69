"""Estimated weights that are a user's own function of a fit."""

import functools
from collections.abc import Mapping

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
from jaxsemi.results.fit import Fit
from jaxsemi.results.named_vector import call_with_parameters
from jaxsemi.tracing import Traced
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@eager("jaxsemi.Reweighted")
def estimated(
    fit: Fit, weight: Function, data: Frame, *, missing: OwnMissing = "raise", terms: Mapping[str, str] | None = None
) -> EstimatedWeights:
    """Weights that are any function of any fit, to pass as the `weights` of another fit.

    Args:
        weight: `weight(theta, row) -> number`, a JAX function. `theta` holds the fit's parameters, as a vector or by
            name, as in `Fit.transform`. `row["x"]` reads a column.
        data: the frame whose rows get a weight. It need not be the one that `fit` was fitted to.
        missing: at an empty cell in a column that is read, "raise"; or "drop", which leaves the row's weight empty; or
            "keep", which passes NaN.
        terms: formulas by key. `row[key]` is that formula's row.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"estimated takes a Fit, a function and a frame, but the first is a {type(fit).__name__}.")
    if not callable(weight):
        raise TypeError(f"weight must be a function of the parameters and a row, not a {type(weight).__name__}.")
    alpha = fit.params.to_numpy()
    of_row = functools.partial(_one_weight, weight, fit.params.index)

    def uses(_: object) -> list[Use]:
        return [Use(lambda row, _: of_row(jnp.asarray(alpha), row), all_rows=False)]

    with own_arithmetic():
        table, arrays, _ = read_user_data(uses, data, {"missing": missing}, terms)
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


def _one_weight(weight: Function, names: pd.Index, alpha: Float[Array, " q"], row: DataRow) -> Float[Array, ""]:
    value = jnp.asarray(call_with_parameters(lambda theta: weight(theta, row), names, alpha), float)
    if value.size != 1:
        raise ValueError(f"weight must give one number for a row, not {value.size}.")
    return value.reshape(())
