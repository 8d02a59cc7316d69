"""A latent-variable model, from a frame to a `Fit`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Params
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.own_estimator import fit_estimator
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.starts import as_start, keys_of, widened
from jaxsemi.custom.user_data import is_flat, read_user_data, refuse_collinear_terms
from jaxsemi.errors import DataError, check_choice, listing
from jaxsemi.fitting.names import parameter_names
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.laws import Law
from jaxsemi.models.latent import diagnosis
from jaxsemi.models.latent.estimator import Latent, TracedLatent
from jaxsemi.models.latent.planning import estimator_of, solve_resolved
from jaxsemi.models.latent.reading import UserModel, read_every_column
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
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
    dimension: int | None = None,
) -> Fit:
    """Fit a model for the observed columns given a latent x, assuming nothing about the law of x.

    `diagnostics` holds `kept_information`, `ridge_movement`, the ends of the `grid`, and its number of `nodes`.

    Args:
        model: `model(x, row, beta)` returns a dict with a law from `laws` for each observed column. A law may read
            earlier columns of that dict from `row`; any other column that it reads is a covariate.
        data: a data frame, or a dict of columns.
        init: starting values: an array, or a dict that names the parameters. `beta` has the same form.
        working: a guess at the law of x, or one for each latent variable. It affects only precision. The default is
            fitted to the data.
        missing: "raise" at an empty cell in a column that is used, or "drop" its row.
        dimension: 2 makes x an array of two latent variables. By default it is one if the model indexes or unpacks it.

    The other arguments are those of `m_estimate`.
    """
    return _fit_latent(
        Latent(model, as_start(init), working, dimension=dimension),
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
    """What both `latent` and `jaxsemi.fit` do. The estimator's `nodes` and `levels` are chosen only if it has none."""
    check_choice("missing", sampling["missing"], ["raise", "drop"])
    if not is_flat(data):
        raise DataError(
            f"latent(model, data, init) needs a data frame or a dict of columns, not a {type(data).__name__}."
        )
    init = as_start(given.init)

    def uses(matrices: Mapping[str, Terms]) -> list[Use]:
        start = widened(init, matrices)
        return [Use(lambda row, _: read_every_column(given.model, start, given.dimension, row), all_rows=False)]

    with own_arithmetic():
        table, arrays, matrices = read_user_data(uses, data, sampling, terms, estimated=keys_of(init))
        estimator = dataclasses.replace(given, init=widened(init, matrices)).traced(arrays)
    labels = parameter_names(estimator.layout, matrices, names)
    parameters = list(labels.values())
    table.sample.require_more_than(len(parameters))

    unplanned = Problem(estimator, arrays, table.sample, small_sample, diagnosis.ADVICE)
    problem, solution = solve_resolved(unplanned, keep_nodes=given.nodes is not None, levels=given.levels)
    if not solution.converged:
        refuse_collinear_terms(matrices)
    diagnosis.refuse_impossible_rows(estimator, arrays, table, solution)
    diagnosis.refuse_no_information(solution, parameters)

    notes = _notes(estimator)
    fit: Fit = own_fit(problem, "Latent-variable model, efficient score", solution, labels, matrices, notes=notes)
    diagnosis.warn_of_doubts(problem, solution, parameters)
    fit.diagnostics |= {name: float(solution.diagnostics[name]) for name in ("kept_information", "ridge_movement")}
    fit.diagnostics["grid"] = solution.diagnostics["grid"].squeeze().tolist()
    fit.diagnostics["nodes"] = math.prod(estimator_of(problem).sizes)
    return fit


def _notes(estimator: TracedLatent) -> list[str]:
    model = estimator.model
    observed = listing(dict.fromkeys(cell.column for cell in model.cells))
    return [
        f"Observed: {observed}; covariates: {listing(model.covariates) or 'none'}",
        f"Latent variables: {model.latents}; working law: {'fitted' if estimator.working is None else 'given'}",
    ]
