"""Measurement-error regression from a data frame."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Numbers, Params
from jaxsemi.errors import check_choice
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.measurement_error import labelled, mean_argument, methods
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.estimators import MeasurementError, Method, limits
from jaxsemi.models.measurement_error.formula import LinearModel, error_free
from jaxsemi.models.measurement_error.linear_mean import Link
from jaxsemi.models.measurement_error.mean_argument import MeanModel
from jaxsemi.models.measurement_error.methods import AnyMethod, Request, Solved
from jaxsemi.models.measurement_error.reading import Observed
from jaxsemi.models.measurement_error.results import MeasurementErrorFit, describe_correction
from jaxsemi.noise.error_size import sd_column
from jaxsemi.noise.measurements import Groups, replicate_columns
from jaxsemi.noise.validation import Validation, validation_columns
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager


@eager("jaxsemi.MeasurementError")
@former_names(df="data", mismeasured="w", measurement="w")
def measurement_error(
    data: Frame,
    mean: str | Function,
    init: Params = None,
    *,
    y: str,
    w: str | Sequence[str] | Sequence[Sequence[str]],
    z: str | Sequence[str] | None = None,
    error_sd: Numbers = None,
    method: AnyMethod | None = None,
    error_sd_se: Numbers = None,
    estimate_error_sd: bool = False,
    error: Error = "normal",
    bounds: Numbers = None,
    density: Function | None = None,
    variance: Function | None = None,
    nodes: int | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    link: Link = "identity",
    error_cov: Numbers = None,
    validation: Validation = None,
) -> MeasurementErrorFit:
    """Fit E(Y | X, Z) = mean(x, z, beta) when X is seen only as W = X + U.

    Args:
        data: a data frame, or a dict of columns.
        mean: a formula, in which a column of `w` stands for the true X. Or a JAX function of one row, in which `z` is
            a vector, and `x` a number, or a vector for several covariates.
        init: a function's rough starting values: an array, or a dict that names the parameters. `beta` has the same
            form. A formula needs none.
        y: column of the response.
        w: column of the measurement; a list of replicate columns, which may have gaps; or, for several
            mismeasured covariates, a list of such lists.
        z: a function's columns of error-free covariates.
        error_sd: SD of one measurement's error, per covariate; or a column with one for each row. The default is
            estimated from the replicates and the validated rows.
        method: "semipar"; "conditional-score", for normal error and a formula that is linear in X; or for comparison
            "basis", "tm-hom", "tm-het" or "naive". The default is "semipar", unless that would be refused or take
            long and the conditional score can serve. The summary then says so.
        error_sd_se: standard error of `error_sd` from an outside study.
        estimate_error_sd: estimate the SD with the mean and without replicates, starting at `error_sd`.
        error: "normal" or "laplace"; or "lognormal", for W = X exp(U) with a normal U.
        bounds: (lower, upper) limits of X, either of which may be None.
        density: working density `density(x, z)` of X, up to a factor.
        variance: working variance `variance(x, z)` of Y given X and Z, up to a factor.
        nodes: grid points per covariate. The default puts them at most half an error SD apart.
        link: that of a formula: "identity", "logit", "probit" or "log".
        error_cov: in place of `error_sd`, the covariance matrix of several covariates' errors.
        validation: a column that shows X on some rows and is empty on the rest; or one per covariate, with None for
            a covariate that has none.

    A dict or Series of values per covariate is read by the names in `w`. The other arguments are those of `m_estimate`.
    """
    check_choice("method", method or "semipar", [*get_args(Method), "conditional-score"])
    check_choice("error", error, get_args(Error))
    groups = replicate_columns(w)
    true_columns = validation_columns(validation, groups)
    mean_argument.refuse_mixed_forms(mean, init, link, z=z, density=density, variance=variance)
    z_columns = error_free(mean, groups, data) if isinstance(mean, str) else list(as_names(z))
    columns = [y, *z_columns, sd_column(error_sd)]
    all_rows = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    observed = Observed.of(all_rows, y, groups, true_columns, error, error_sd, error_sd_se, error_cov)
    table = observed.table
    x_limits = np.array(limits(labelled.read_bounds(bounds, groups), len(groups), np))
    observed.refuse_beyond(x_limits, true_columns)

    if isinstance(mean, str):
        formula = LinearModel.of(table, mean, link, y, groups, observed.best_values.clip(*x_limits.T))
        true_limits = None if method in ("naive", "conditional-score") else x_limits
        model = mean_argument.from_formula(formula, observed.y, init, true_limits, error)
    else:
        working = {"density": density, "variance": variance}
        model = mean_argument.from_function(table, mean, init, working, y, z_columns, len(groups))
    table.sample.require_more_than(len(model.names))

    if method != "naive":
        observed.check_validated()
    request = Request(method, None if bounds is None else x_limits, nodes, estimate_error_sd, small_sample)
    solved = methods.solve(observed, model, request)
    if method != "naive":
        observed.check_replicates()
    fit = _fit(solved, model, y, groups, z_columns)
    if solved.corrects:
        describe_correction(fit, solved.solution, sd_column(error_sd))
    for name in filter(None, true_columns):
        fit.notes.append(f"Validated by {name}: {table.sample.count(np.isfinite(table.one_number(name)))} rows")
    fit.notes.extend(solved.notes)
    return fit


def _fit(solved: Solved, model: MeanModel, y: str, groups: Groups, z_columns: list[str]) -> MeasurementErrorFit:
    """The result, with its nuisance fits."""
    problem = solved.problem
    solution = solved.solution
    formula = model.formula
    link = "" if formula is None else f"{formula.link} link, "
    fit = problem.fit(
        f"Regression with measurement error, {link}{solved.title}",
        model.names,
        solution,
        MeasurementErrorFit,
        terms=None if formula is None else formula.terms,
        w_columns=groups,
        z_columns=z_columns,
        formula=formula,
    )
    estimator = problem.estimator
    is_naive_binary = isinstance(estimator, MeasurementError) and estimator.method == "naive" and estimator.binary
    if is_naive_binary and not solution.diagnostics["likelihood"]:
        fit.notes.append(f"{y} is 0 or 1, but the mean leaves that range, so it has no Bernoulli likelihood.")
    for name, part in solution.nuisance.items():
        if name == "noise_sd":
            fit.nuisance[name] = problem.fit("Noise SD", [y], part)
        else:
            fit.nuisance[name] = problem.fit("Error SD", [group[0] for group in groups], part)
    return fit
