"""Measurement-error regression from a data frame."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Numbers, Params
from jaxsemi.engine.solution import Solution
from jaxsemi.extend import Problem, Table
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.measurement_error import failures, labelled, mean_argument, planning
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData, Method, limits
from jaxsemi.models.measurement_error.formula import LinearModel, error_free
from jaxsemi.models.measurement_error.linear_mean import Link
from jaxsemi.models.measurement_error.mean_argument import MeanModel
from jaxsemi.models.measurement_error.results import MeasurementErrorFit, describe_correction
from jaxsemi.noise.error_size import ErrorSize, read_error_size, read_sd, sd_column
from jaxsemi.noise.measurements import Groups, read_measurements, replicate_columns, row_means
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

_TITLES = {
    "semipar": "semiparametric (semipar)",
    "basis": "the paper's tensor basis (basis)",
    "tm-hom": "Tsiatis-Ma with constant normal noise (tm-hom)",
    "tm-het": "Tsiatis-Ma with normal noise in proportion to x (tm-het)",
}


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
    method: Method = "semipar",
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
) -> MeasurementErrorFit:
    """Fit E(Y | X, Z) = mean(x, z, beta) when X is seen only as W = X + U.

    Args:
        data: a data frame, or a dict of columns.
        mean: a formula, in which a column of `w` stands for the true X. Or a JAX function of one row, in which `z` is
            a vector, and `x` a number, or a vector for two covariates.
        init: a function's rough starting values: an array, or a dict that names the parameters. `beta` has the same
            form. A formula needs none.
        y: column of the response.
        w: column of the measurement; a list of replicate columns, which may have gaps; or, for two
            mismeasured covariates, a list of two such lists.
        z: a function's columns of error-free covariates.
        error_sd: SD of one measurement's error, per covariate; or a column with one for each row. The default is
            estimated from the replicates.
        method: "semipar", or for comparison "basis", "tm-hom", "tm-het" or "naive".
        error_sd_se: standard error of `error_sd` from an outside study.
        estimate_error_sd: estimate the SD with the mean and without replicates, starting at `error_sd`.
        error: "normal" or "laplace"; or "lognormal", for W = X exp(U) with a normal U.
        bounds: (lower, upper) limits of X, either of which may be None.
        density: working density `density(x, z)` of X, up to a factor.
        variance: working variance `variance(x, z)` of Y given X and Z, up to a factor.
        nodes: grid points per covariate. The default puts them at most half an error SD apart.
        link: that of a formula: "identity", "logit", "probit" or "log".
        error_cov: in place of `error_sd`, the covariance matrix of two covariates' errors.

    A dict or Series of values per covariate is read by the names in `w`. The other arguments are those of `m_estimate`.
    """
    groups = replicate_columns(w)
    mean_argument.refuse_mixed_forms(mean, init, link, z=z, density=density, variance=variance)
    z_columns = error_free(mean, groups, data) if isinstance(mean, str) else list(as_names(z))
    columns = [y, *z_columns, sd_column(error_sd)]
    all_rows = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    table, measurements = read_measurements(all_rows, groups, positive=error == "lognormal")
    size = read_error_size(table, groups, error_sd, error_cov)
    x_limits = np.array(limits(labelled.read_bounds(bounds, groups), len(groups), np))

    if isinstance(mean, str):
        formula = LinearModel.of(table, mean, link, y, groups, row_means(measurements, error).clip(*x_limits.T))
        true_limits = None if method == "naive" else x_limits
        model = mean_argument.from_formula(formula, table.one_number(y), init, true_limits, error)
    else:
        working = {"density": density, "variance": variance}
        model = mean_argument.from_function(table, mean, init, working, y, z_columns, len(groups))
    table.sample.require_more_than(len(model.names))

    arrays = MeasurementErrorData(table.one_number(y), measurements, model.z, size.by_row)
    of_mean = MeasurementError(**model.fields, method=method, error=error, bounds=None if bounds is None else x_limits)
    planned = None
    if method != "naive":
        with_error = _with_error(of_mean, groups, size, error_sd_se, estimate_error_sd)
        planned = planning.plan(table, arrays, groups, with_error, nodes)
    estimator, estimator_data = planned or _uncorrected(of_mean, arrays, model.formula)
    first_try = Problem(estimator, estimator_data, table.sample, small_sample, failures.advice(estimator))
    problem, solution = planning.solve_resolved(first_try)
    failures.refuse_unusable_grid(estimator, solution, groups[0][0])

    how = _TITLES[method] if planned else _uncorrected_title(method, estimator, solution)
    fit = _fit(problem, solution, how, model, y, groups, z_columns)
    if planned:
        describe_correction(fit, solution, sd_column(error_sd))
    return fit


def _with_error(
    estimator: MeasurementError, groups: Groups, size: ErrorSize, error_sd_se: Numbers, estimate_error_sd: bool
) -> MeasurementError:
    """The estimator with what is known of the error."""
    sd_se = read_sd(error_sd_se, "error_sd_se", groups)
    if sd_se is not None and size.by_row is not None:
        raise ValueError("An error SD for each row cannot be combined with error_sd_se.")
    if estimator.method != "semipar":  # the others take the noise to be normal
        estimator = dataclasses.replace(estimator, binary=False, counts=False)
    with_error = dataclasses.replace(
        estimator, error_sd=size.sd, error_cov=size.cov, error_sd_se=sd_se, estimate_error_sd=estimate_error_sd
    )
    if size.by_row is not None:
        with_error.refuse_with_row_sd(len(groups))
    return with_error


def _uncorrected(
    estimator: MeasurementError, data: MeasurementErrorData, formula: LinearModel | None
) -> tuple[MeasurementError, MeasurementErrorData]:
    """The estimator that takes W for X, and its data."""
    if formula is not None:
        mean, z = formula.at_measured()
        estimator = dataclasses.replace(estimator, mean=mean)
        data = data._replace(z=z)
    if estimator.variance is None:
        estimator = dataclasses.replace(estimator, method="naive")
    else:  # only "semipar" takes a variance function
        estimator = dataclasses.replace(estimator, error_sd=0)
    return estimator, data._replace(error_sd=None)


def _uncorrected_title(method: Method, estimator: MeasurementError, solution: Solution) -> str:
    if estimator.counts:
        fitted = "Poisson quasi-likelihood"
    elif solution.diagnostics["likelihood"]:
        fitted = "Bernoulli likelihood"
    elif estimator.variance is None:
        fitted = "least squares"
    else:
        fitted = "weighted least squares"
    if method == "naive":
        return f"{fitted} that ignores the error (naive)"
    return f"{fitted}, as the error is 0 or negligible"


def _fit(
    problem: Problem, solution: Solution, how: str, model: MeanModel, y: str, groups: Groups, z_columns: list[str]
) -> MeasurementErrorFit:
    """The result, with its nuisance fits."""
    formula = model.formula
    link = "" if formula is None else f"{formula.link} link, "
    fit = problem.fit(
        f"Regression with measurement error, {link}{how}",
        model.names,
        solution,
        MeasurementErrorFit,
        terms=None if formula is None else formula.terms,
        w_columns=groups,
        z_columns=z_columns,
        formula=formula,
    )
    estimator = planning.estimator_of(problem)
    if estimator.method == "naive" and estimator.binary and not solution.diagnostics["likelihood"]:
        fit.notes.append(f"{y} is 0 or 1, but the mean leaves that range, so it has no Bernoulli likelihood.")
    for name, part in solution.nuisance.items():
        if name == "noise_sd":
            fit.nuisance[name] = problem.fit("Noise SD", [y], part)
        else:
            fit.nuisance[name] = problem.fit("Error SD", [group[0] for group in groups], part)
    return fit
