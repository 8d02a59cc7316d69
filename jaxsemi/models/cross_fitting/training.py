"""Training learners on a frame's folds: a pure one compiled, and an external one in plain Python."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Frame, Function, Label, Options
from jaxsemi.custom.column_types import Use, types_read
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.custom.user_data import read_column
from jaxsemi.errors import DataError, FitError, listing
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.frames.table import Table
from jaxsemi.learners import Network
from jaxsemi.learners.protocol import Columns
from jaxsemi.models.cross_fitting.folds import Folds, padded_sampling
from jaxsemi.models.cross_fitting.out_of_fold import check_shape, predict_fold, stream_of
from jaxsemi.running.tiers import run_compiled
from jaxsemi.study.design import study_settings
from jaxsemi.study.external import takes
from jaxsemi.tracing import Identified, is_foreign, trace_now
from jaxsemi.tracing.columns import Types
from jaxsemi.tracing.flow import links, upstream, variables
from jaxsemi.tracing.jaxprs import Jaxpr
from jaxsemi.tracing.settings import own_arithmetic

Arrays = Mapping[Label, np.ndarray]
"""Columns of the rows in use."""


@dataclasses.dataclass(frozen=True)
class Trainer:
    """A learner that is ready to predict each fold from the others.

    Attributes:
        predict: `predict(fold, replaced)` for the rows of that fold, with other values in the columns `replaced`.
        features: the columns that it reads of the rows that it predicts; None if that cannot be known.
    """

    name: str
    predict: Callable[[int, Arrays], Float[np.ndarray, " m"]]
    features: Arrays | None

    def out_of_fold(self, table: Table, folds: Folds) -> Float[np.ndarray, " n"]:
        predictions = np.empty(len(table))
        for fold, label in enumerate(folds.labels):
            held_out = folds.codes == fold
            predictions[held_out] = self.predict(fold, {})
            failed = held_out & ~np.isfinite(np.where(held_out, predictions, 0))
            if failed.any():
                raise FitError(
                    f"The learner {self.name!r} predicts NaN or infinity for {failed.sum()} of the {held_out.sum()} "
                    f"rows of fold {listing([label])}, such as {listing(table.index[failed], 3)}. Look for an empty "
                    "cell in a column that it reads, or for a value that no other fold has."
                )
        return predictions


def columns_read(name: str, learner: Function, own: OwnEquation) -> Types:
    """The columns that a pure learner reads, of its training rows or of the others."""

    def use(columns: Columns, weights: Array) -> Array:
        return learner(columns, weights, columns, jax.random.key(0))

    matrices = {key: terms.matrix for key, terms in own.terms.items()}
    try:
        with own_arithmetic():
            return types_read(own.table, matrices, [Use(use, all_rows=True)])
    except DataError as error:
        error.add_note(f"This arose in the learner {name!r}.")
        raise
    except Exception as error:
        error.add_note(
            f"This arose while JAX traced the learner {name!r} as learner(train, weights, test, key). If it is plain "
            "Python on frames, write jaxsemi.external(lambda train, test: predictions)."
        )
        raise


def pure_trainer(name: str, learner: Function, types: Types, own: OwnEquation, folds: Folds, seed: int) -> Trainer:
    table = own.table
    columns = OrderedDict()
    for column, kind in types.items():
        columns[column] = own.terms[column].matrix if column in own.terms else read_column(table, column, kind)
    weights = padded_sampling(table.sample).weights
    (padded, fold_of_row), _ = padded_rows((columns, folds.codes), table.sample, paddable=True)
    with study_settings():
        trace, shape = trace_now(learner, padded, weights, padded, jax.random.key(0))
    if not hasattr(shape, "shape"):
        raise TypeError(f"The learner {name!r} must return an array of predictions, not a {type(shape).__name__}.")
    check_shape(name, shape.shape, len(weights))
    features = _reaching_the_result(trace, columns)
    if isinstance(learner, Network):
        _require_training_rows(name, learner, columns, folds)
        _refuse_outcome_among(features, name, learner.outcome, columns[learner.outcome])
        # These are constant in its training rows, and so have no effect.
        features = {column: values for column, values in features.items() if column not in learner.where}
    # A user's function is known by its trace, since a variable that it reads may have changed since the last fit.
    known = Identified.of(learner, trace, shape) if is_foreign(learner) else learner
    stream = np.asarray(stream_of(name), np.uint32)

    def predict(fold: int, replaced: Arrays) -> Float[np.ndarray, " m"]:
        changed = OrderedDict((column, replaced.get(column, values)) for column, values in columns.items())
        arrays, _ = padded_rows(changed, table.sample, paddable=True)
        arguments = arrays, weights, fold_of_row, np.asarray(fold), np.asarray(seed), stream
        with study_settings():
            predicted = run_compiled(predict_fold, "medium fit", known, *arguments)
        return predicted.ravel()[: len(table)][folds.codes == fold]

    return Trainer(name, predict, features)


def _reaching_the_result(trace: Jaxpr, columns: Arrays) -> Arrays:
    """Those of the columns of `test` on which a learner's predictions depend."""
    used = upstream(links(trace), variables(trace.outvars))
    of_test = trace.invars[len(columns) + 1 : -1]  # after those of `train` and the weights, and before the key
    return {column: columns[column] for column, given in zip(columns, of_test, strict=True) if given in used}


def _refuse_outcome_among(features: Arrays, name: str, outcome: Label, values: Float[np.ndarray, " n"]) -> None:
    """The outcome may be there under another name, or as a term of a formula."""
    for feature, matrix in features.items():
        is_copy = (matrix.reshape(len(values), -1) == values[:, None]).all(axis=0)
        if is_copy.any() and np.ptp(values) > 0:
            raise DataError(
                f"The feature {feature!r} of the learner {name!r} holds its outcome {outcome!r}. Remove that."
            )


def _require_training_rows(name: str, network: Network, columns: Arrays, folds: Folds) -> None:
    chosen = np.ones(len(folds.codes), bool)
    for column, value in network.where.items():
        chosen &= columns[column] == value
    folds_with_rows = np.unique(folds.codes[chosen])
    if len(folds_with_rows) > 1:
        return
    condition = " and ".join(f"{column!r} equal to {value:g}" for column, value in network.where.items())
    outside = f" outside fold {listing(folds.labels[folds_with_rows])}" if chosen.any() else ""
    raise DataError(f"The learner {name!r} has no training rows: no row{outside} has {condition}.")


def external_trainer(name: str, function: Function, data: Frame, table: Table, folds: Folds, seed: int) -> Trainer:
    def predict(fold: int, replaced: Arrays) -> Float[np.ndarray, " m"]:
        held_out = folds.codes == fold
        train = _frame_of(data, table, np.flatnonzero(~held_out), replaced)
        test = _frame_of(data, table, np.flatnonzero(held_out), replaced)
        options: Options = {}
        if takes(function, "weights"):
            options["weights"] = table.sample.case_weights[~held_out]
        if takes(function, "rng"):
            options["rng"] = np.random.default_rng([seed, stream_of(name), fold])
        labels = test.index
        try:
            returned = function(train, test, **options)
        except Exception as error:
            error.add_note(f"This arose in the learner {name!r}, at fold {listing([folds.labels[fold]])}.")
            raise
        return _as_predictions(name, returned, labels)

    return Trainer(name, predict, features=None)


def _frame_of(data: Frame, table: Table, rows: Int[np.ndarray, " m"], replaced: Arrays) -> pd.DataFrame:
    """A pandas copy of some of the rows in use, under their own labels. A matrix becomes a column of arrays."""
    if isinstance(data, pd.DataFrame):
        frame = data.iloc[table.sample.used[rows]].copy()
    else:
        columns = {name: table.column(name).take(rows, axis=0) for name in table.source.names}
        cells = {name: column.array if column.ndim == 1 else list(column) for name, column in columns.items()}
        frame = pd.DataFrame(cells, index=table.index[rows])
    for name, values in replaced.items():
        frame[name] = values[rows]
    return frame


def _as_predictions(name: str, returned: Any, labels: pd.Index) -> Float[np.ndarray, " m"]:
    """A Series with the labels of `test` is paired by them, as after a `groupby`. Anything else goes by position."""
    is_labelled = isinstance(returned, pd.Series | pd.DataFrame) and len(returned) == len(labels)
    if is_labelled and labels.is_unique and labels.isin(returned.index).all():
        returned = returned.loc[labels]
    try:
        values = np.asarray(returned, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"The learner {name!r} must return numbers, one for each row of test, not this {type(returned).__name__}."
        ) from None
    check_shape(name, values.shape, len(labels))
    return values.ravel()
