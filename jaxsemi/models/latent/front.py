"""A latent-variable model, from a frame to a `Fit`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Params
from jaxsemi.custom.column_types import Use
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.starts import as_start, keys_of, widened
from jaxsemi.custom.user_data import is_flat, read_user_data, refuse_collinear_terms
from jaxsemi.errors import DataError, check_choice, listing
from jaxsemi.fitting.names import parameter_names
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.laws import Law
from jaxsemi.models.latent import diagnosis
from jaxsemi.models.latent.estimator import Latent, TracedLatent
from jaxsemi.models.latent.planning import solve_resolved
from jaxsemi.models.latent.reading import UserModel, read_every_column
from jaxsemi.results.fit import Fit
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@eager("jaxsemi.Latent")
def latent(
    model: UserModel,
    data: Frame,
    init: Params,
    working: Law | Sequence[Law] | None = None,
    *,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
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
    check_choice("missing", missing, ["raise", "drop"])
    if not is_flat(data):
        raise DataError(
            f"latent(model, data, init) needs a data frame or a dict of columns, not a {type(data).__name__}."
        )
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    init = as_start(init)

    def uses(matrices: Mapping[str, Terms]) -> list[Use]:
        start = widened(init, matrices)
        return [Use(lambda row, _: read_every_column(model, start, dimension, row), whole=False)]

    with own_arithmetic():
        table, arrays, matrices = read_user_data(uses, data, sampling, terms, estimated=keys_of(init))
        estimator = Latent(model, widened(init, matrices), working, dimension=dimension).traced(arrays)
    labels = parameter_names(estimator.layout, matrices, names)
    table.sample.require_more_than(len(labels))

    problem, solution = solve_resolved(Problem(estimator, arrays, table.sample, small_sample, diagnosis.ADVICE))
    if not solution.converged:
        refuse_collinear_terms(matrices)
    diagnosis.refuse_impossible_rows(estimator, arrays, table, solution)
    diagnosis.refuse_no_information(solution, list(labels.values()))
    method = "Latent-variable model, efficient score"
    fit: Fit = own_fit(problem, method, solution, labels, matrices, notes=_notes(estimator, working))
    diagnosis.warn_of_doubts(problem, solution, list(labels.values()))
    fit.diagnostics |= {name: float(solution.diagnostics[name]) for name in ("kept_information", "ridge_movement")}
    fit.diagnostics["grid"] = solution.diagnostics["grid"].squeeze().tolist()
    fit.diagnostics["nodes"] = math.prod(problem.estimator.sizes)  # type: ignore[attr-defined]
    return fit


def _notes(estimator: TracedLatent, working: Any) -> list[str]:
    model = estimator.model
    observed = listing(dict.fromkeys(cell.column for cell in model.cells))
    return [
        f"Observed: {observed}; covariates: {listing(model.covariates) or 'none'}",
        f"Latent variables: {model.latents}; working law: {'fitted' if working is None else 'given'}",
    ]
