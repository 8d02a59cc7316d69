"""A latent-variable model, from a frame to a `Fit`."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import ColumnOrValues, Data, DataRow, Frame, Label, Params
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.own_estimator import fit_estimator
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.starts import as_start, keys_of, widened
from jaxsemi.custom.user_data import OwnMissing, is_flat, read_user_data, refuse_collinear_terms
from jaxsemi.errors import DataError, check_choice, listing
from jaxsemi.fitting.names import parameter_names
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.table import FILL_OR_DROP, SmallSample, Table
from jaxsemi.laws import Law
from jaxsemi.models.latent import bad_rows, diagnosis
from jaxsemi.models.latent.estimator import Latent, TracedLatent, estimator_of
from jaxsemi.models.latent.kinks import refuse_kinks
from jaxsemi.models.latent.planning import solve_resolved
from jaxsemi.models.latent.reading import UserModel, read_every_column
from jaxsemi.noise.validation import refuse_flag
from jaxsemi.results.fit import Fit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@eager("jaxsemi.Latent")
@former_names(df="data")
def latent(
    model: UserModel,
    data: Frame,
    init: Params,
    working: Law | Sequence[Law] | None = None,
    *,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
    dimension: int | None = None,
    exact: Label | None = None,
) -> Fit:
    """Fit a model for the observed columns given a latent x, assuming nothing about the law of x.

    `diagnostics` holds `kept_information`, `ridge_movement`, the ends of the `grid`, its number of `nodes`, and
    `rule_error`: by how many standard errors finer quadrature rules would move the estimate.

    Args:
        model: `model(x, row, beta)` returns a dict with a law from `laws` for each observed column. A law may read
            earlier columns of that dict from `row`; any other column that it reads is a covariate.
        data: a data frame, or a dict of columns.
        init: starting values: an array, or a dict that names the parameters. `beta` has the same form.
        working: a guess at the law of x, or one for each latent variable. It affects only precision. The default is
            fitted to the data.
        missing: "raise" at an empty cell in a column that is used, or "drop" its row. "keep" uses the observed cells
            that a row has. Whether a cell is empty may depend on x and the covariates, but not on any observed column.
        dimension: 2 makes x an array of two latent variables. By default it is one if the model indexes or unpacks it.
        exact: a column that shows x on some rows, and is empty on the others. Which rows those are may depend on x and
            the covariates, but not on any observed column.

    The other arguments are those of `m_estimate`.
    """
    return _fit_latent(
        Latent(model, as_start(init), working, dimension=dimension, exact=exact),
        data,
        weights=weights,
        freq_weights=freq_weights,
        cluster=cluster,
        missing=missing,
        small_sample=small_sample,
        terms=terms,
        names=names,
    )


@fit_estimator.register(Latent)
def _fit_latent(
    given: Latent,
    data: Frame,
    *,
    small_sample: SmallSample,
    terms: Mapping[str, str] | None,
    names: Sequence[Label] | None,
    **sampling: Any,
) -> Fit:
    """What both `latent` and `jaxsemi.fit` do. Any `nodes`, `levels` or `rule_size` of the estimator is kept."""
    missing = _missing(given, sampling["missing"])
    if not is_flat(data):
        raise DataError(
            f"latent(model, data, init) needs a data frame or a dict of columns, not a {type(data).__name__}."
        )
    init = as_start(given.init)
    # Read beside the frame, the column that shows x may have empty cells whatever `missing` says.
    beside: dict[Any, Any] = {} if given.exact is None else {given.exact: partial(_shown_x, given.exact)}

    def uses(matrices: Mapping[str, Terms]) -> list[Use]:
        def read(row: DataRow, _: Array) -> list[Array]:
            observed = read_every_column(given.model, widened(init, matrices), given.dimension, row)
            return observed + [row[name] for name in beside]

        return [Use(read, all_rows=False)]

    with own_arithmetic():
        options = sampling | {"missing": missing}
        with _offering_to_keep():
            table, arrays, matrices = read_user_data(uses, data, options, terms, estimated=keys_of(init), beside=beside)
        has_gaps = any(np.isnan(column).any() for name, column in arrays.items() if name not in beside)
        settled = dataclasses.replace(given, init=widened(init, matrices), missing="keep" if has_gaps else "raise")
        estimator = settled.traced(arrays)
    labels = parameter_names(estimator.layout, matrices, names)
    parameters = list(labels.values())
    table.sample.require_more_than(len(parameters))
    bad_rows.refuse_needed_gaps(estimator, arrays, table)
    bad_rows.refuse_all_censored(estimator, arrays)

    problem, solution = solve_resolved(
        Problem(estimator, arrays, table.sample, small_sample, diagnosis.ADVICE), settled
    )
    if not solution.converged:
        refuse_collinear_terms(matrices)
    bad_rows.refuse_impossible_rows(estimator, arrays, table, solution)
    bad_rows.refuse_impossible_x(estimator, arrays, table, solution)
    refuse_kinks(estimator.model, arrays, solution)
    diagnosis.refuse_no_information(problem, solution, parameters)

    notes = _notes(estimator, arrays, table)
    fit: Fit = own_fit(problem, "Latent-variable model, efficient score", solution, labels, matrices, notes=notes)
    bad_rows.warn_of_wrong_x(estimator.model, arrays, table, solution)
    diagnosis.warn_of_doubts(problem, solution, parameters)
    fit.diagnostics |= {name: float(solution.diagnostics[name]) for name in ("kept_information", "ridge_movement")}
    fit.diagnostics["grid"] = solution.diagnostics["grid"].squeeze().tolist()
    fit.diagnostics["nodes"] = math.prod(estimator_of(problem).sizes)
    fit.diagnostics["rule_error"] = float(diagnosis.rule_errors_of(problem, solution).sum())
    return fit


@contextlib.contextmanager
def _offering_to_keep() -> Iterator[None]:
    """Most fits can only fill or drop an empty cell, and the usual refusal says no more."""
    try:
        yield
    except DataError as error:
        if str(error).endswith(FILL_OR_DROP):
            raise DataError(
                f'{error} If the column is an observed one, missing="keep" uses the rest of those rows.'
            ) from None
        raise


def _missing(given: Latent, missing: OwnMissing) -> OwnMissing:
    """What to do at an empty cell. Either the estimator or the call may say to keep it."""
    check_choice("missing", missing, ["raise", "drop", "keep"])
    if given.missing != "keep":
        return missing
    if missing == "drop":
        raise ValueError('The estimator has missing="keep", but the call has missing="drop". Give only one.')
    return "keep"


def _shown_x(name: Label, table: Table) -> Float[np.ndarray, " n"]:
    values = table.one_number(name)
    if np.isnan(values).all():
        raise DataError(f"Column {name!r} is empty in every row used, so no row shows x. Leave out exact.")
    refuse_flag(table, name)
    return values


def _notes(estimator: TracedLatent, data: Data, table: Table) -> list[str]:
    model = estimator.model
    observed = listing(dict.fromkeys(cell.column for cell in model.cells))
    notes = [
        f"Observed: {observed}; covariates: {listing(model.covariates) or 'none'}",
        f"Latent variables: {model.latents}; working law: {'fitted' if estimator.working is None else 'given'}",
    ]
    if model.keeps_gaps:
        incomplete = np.isnan(np.array(model.cell_values(data))).any(axis=0)
        notes.append(f"Rows with an empty observed cell: {table.sample.count(incomplete)}")
    if model.exact is not None:
        notes.append(f"Rows that show x in {model.exact!r}: {table.sample.count(~np.isnan(data[model.exact]))}")
    return notes
