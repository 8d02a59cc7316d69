"""Measurement-error regression from a data frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Label, Numbers, Options, Params
from jaxsemi.custom.starts import as_start
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import Problem, Table
from jaxsemi.frames.arguments import as_names, read_numbers
from jaxsemi.frames.labelled import in_order
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.measurement_error import labelled, planning
from jaxsemi.models.measurement_error.additive import Additive
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.error_size import read_error_size, read_sd, sd_column
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData, Method, limits
from jaxsemi.models.measurement_error.formula import LinearModel, error_free
from jaxsemi.models.measurement_error.linear_mean import INVERSE_LINKS, Link
from jaxsemi.models.measurement_error.results import MeasurementErrorFit, describe_correction, residual_of
from jaxsemi.models.measurement_error.working import as_given
from jaxsemi.tracing import Traced, refuse_fixed_overrun
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_WORTH_REFINING = 0.1  # the residual
_TITLES = {
    "semipar": "semiparametric (semipar)",
    "basis": "the paper's tensor basis (basis)",
    "tm-hom": "Tsiatis-Ma with constant normal noise (tm-hom)",
    "tm-het": "Tsiatis-Ma with normal noise in proportion to x (tm-het)",
}
_RETRY = "Try other starting values, and check that the data can determine every parameter of the mean."
_SIMPLIFY = "Check that every level has some variation in the response, and centre a column that lies far from 0."
_TOO_NOISY = "An error near the size of the column's own spread can cause this for any term, so check it first."
_NO_MAXIMUM = "A term may predict the outcome perfectly, or an outlier's fitted chance may round to 0."
_JOINT = "These data say too little about the error SD. Give error_sd without estimating it, or use replicates."


class _Model(NamedTuple):
    """The fields of the estimator that make up the mean, its z, and the names of its parameters."""

    fields: Options
    z: Float[np.ndarray, "n k"]
    names: Sequence[Label]
    formula: LinearModel | None = None


@eager("jaxsemi.MeasurementError")
def measurement_error(
    df: Frame,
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
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    link: Link = "identity",
    error_cov: Numbers = None,
) -> MeasurementErrorFit:
    """Fit E(Y | X, Z) = mean(x, z, beta) when X is seen only as W = X + U.

    Args:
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
    groups, functions = planning.replicate_columns(w), {"density": density, "variance": variance}
    _refuse_mixed_spellings(mean, init, link, z=z, **functions)
    z_columns = error_free(mean, groups, df) if isinstance(mean, str) else list(as_names(z))
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    table = Table(df, [y, *z_columns, sd_column(error_sd)], **sampling)
    table, measurements = planning.read_measurements(table, groups, positive=error == "lognormal")
    size = read_error_size(table, groups, error_sd, error_cov)
    box = np.array(limits(labelled.read_bounds(bounds, groups), len(groups), np))
    if isinstance(mean, str):
        formula = LinearModel.of(table, mean, link, y, groups, _row_means(measurements, error).clip(*box.T))
        model = _from_formula(formula, table.one_number(y), init, None if method == "naive" else box, error)
    else:
        model = _from_function(table, mean, init, functions, y, z_columns, len(groups))
    table.sample.require_more_than(len(model.names))

    data = MeasurementErrorData(table.one_number(y), measurements, model.z, size.by_row)
    estimator = MeasurementError(**model.fields, method=method, error=error, bounds=None if bounds is None else box)
    planned = None
    if method != "naive":
        known = {"error_sd": size.sd, "error_sd_se": read_sd(error_sd_se, "error_sd_se", groups), "error_cov": size.cov}
        planned = _corrected(table, data, groups, estimator, known | {"estimate_error_sd": estimate_error_sd}, nodes)
    estimator, data = planned or _uncorrected(estimator, data, model.formula)
    problem, solution = _solve(Problem(estimator, data, table.sample, small_sample, _advice(estimator)), groups)

    title = _TITLES[method] if planned else _plain_title(method, estimator, solution)
    title = f"Regression with measurement error, {f'{link} link, ' * isinstance(mean, str)}{title}"
    fields: Options = {"w_columns": groups, "z_columns": z_columns, "formula": model.formula}
    terms = None if model.formula is None else model.formula.terms
    fit = problem.fit(title, model.names, solution, MeasurementErrorFit, terms=terms, **fields)
    if _by_likelihood(estimator) and not solution.diagnostics["likelihood"]:
        fit.notes.append(f"{y} is 0 or 1, but the mean leaves that range, so it has no Bernoulli likelihood.")
    for name, part in solution.nuisance.items():
        labels = [y] if name == "noise_sd" else [group[0] for group in groups]
        fit.nuisance[name] = problem.fit("Noise SD" if name == "noise_sd" else "Error SD", labels, part)
    if planned:
        describe_correction(fit, solution, sd_column(error_sd))
    return fit


def _refuse_mixed_spellings(mean: Any, init: Params, link: Link, **of_function: Any) -> None:
    check_choice("link", link, INVERSE_LINKS)
    if isinstance(mean, str):
        if given := [name for name, value in of_function.items() if value is not None]:
            raise ValueError(
                f"{given[0]} is for a mean function. A formula names its covariates, and link its variance."
            )
    elif link != "identity":
        raise ValueError("link is for a formula. A mean function applies the inverse link itself.")
    elif init is None:
        raise TypeError("A mean function needs init, rough starting values for its parameters. A formula needs none.")


def _row_means(measurements: Float[np.ndarray, "n d replicates"], error: Error) -> Float[np.ndarray, "n d"]:
    if error == "lognormal" and measurements.shape[2] > 1:
        return np.exp(np.nanmean(np.log(measurements), axis=2))
    return np.nanmean(measurements, axis=2)


def _from_formula(formula: LinearModel, y: np.ndarray, init: Params, bounds: np.ndarray | None, error: Error) -> _Model:
    """Without `bounds`, X is taken to be W."""
    scale, names = Additive.of(error, None), formula.terms.names
    mean, z = formula.at_measured() if bounds is None else formula.at_true(scale.bounds(bounds, np), scale.log)
    start = formula.start(y) if init is None else in_order(init, [[name] for name in names], "init")
    if (start := read_numbers(start, "init")).shape != (len(names),):
        raise DataError(f"init needs one value for each of the formula's {len(names)} terms, or can be left out.")
    variance = {"binary": formula.link in ("logit", "probit"), "counts": formula.link == "log"}
    return _Model({"mean": mean, "init": start, **variance}, z, names, formula)


def _from_function(
    table: Table, mean: Callable, init: Params, functions: Options, y: str, z_columns: list[str], covariates: int
) -> _Model:
    z = np.array([table.one_number(name) for name in z_columns]).reshape(-1, len(table)).T
    with own_arithmetic():
        init = as_start(init)
        layout, row = Layout.of(init), (as_given(np.zeros(covariates)), z[0])
        start = layout.unflatten(np.array(flatten(init)))
        fields = {"mean": _traced("mean(x, z, beta)", mean, *row, start), "init": start}
        fields |= {name: _traced(f"{name}(x, z)", f, *row) for name, f in functions.items() if f is not None}
    return _Model(fields | {"binary": bool(np.isin(table.one_number(y), (0, 1)).all())}, z, layout.names)


def _corrected(
    table: Table,
    data: MeasurementErrorData,
    groups: list[list[str]],
    estimator: MeasurementError,
    error: Options,
    nodes: int | None,
) -> tuple[MeasurementError, MeasurementErrorData] | None:
    if estimator.method != "semipar":  # the others take the noise to be normal
        estimator = dataclasses.replace(estimator, binary=False, counts=False)
    if error["error_sd_se"] is not None and data.error_sd is not None:
        raise ValueError("An error SD for each row cannot be combined with error_sd_se.")
    estimator = dataclasses.replace(estimator, **error)
    if data.error_sd is not None:
        estimator.refuse_with_row_sd(len(groups))
    return planning.plan(table, data, groups, estimator, nodes)


def _uncorrected(
    estimator: MeasurementError, data: MeasurementErrorData, formula: LinearModel | None
) -> tuple[MeasurementError, MeasurementErrorData]:
    if formula is not None:
        mean, z = formula.at_measured()
        estimator, data = dataclasses.replace(estimator, mean=mean), data._replace(z=z)
    changes: Options = {"method": "naive"} if estimator.variance is None else {"error_sd": 0}
    return dataclasses.replace(estimator, **changes), data._replace(error_sd=None)


def _by_likelihood(estimator: MeasurementError) -> bool:
    return estimator.method == "naive" and estimator.binary


def _advice(estimator: MeasurementError) -> dict[Status, str]:
    retry = _RETRY if isinstance(estimator.mean, Traced) else _SIMPLIFY
    retry = retry if estimator.method == "naive" else f"{_TOO_NOISY} {retry}"
    advice = _JOINT if estimator.estimate_error_sd else f"{_NO_MAXIMUM} {retry}" if _by_likelihood(estimator) else retry
    return dict.fromkeys([Status.NO_ROOT, Status.RUNAWAY, Status.SINGULAR, Status.NOT_FINITE], advice)


def _solve(problem: Problem, groups: list[list[str]]) -> tuple[Problem, Solution]:
    """Solve, and again with finer interpolation for as long as that halves a residual that matters."""
    solution, before = problem.solve(), np.inf
    while solution.converged and before / 2 > (residual := residual_of(solution, problem.sample.observations)):
        finer = planning.finer(problem.estimator, problem.data.error_sd is not None)  # type: ignore[arg-type]
        if finer is None or len(groups) > 1 or residual <= _WORTH_REFINING:
            break
        problem, before = dataclasses.replace(problem, estimator=finer), residual
        solution = problem.solve()
    _refuse_grid(problem.estimator, solution, groups[0][0])  # type: ignore[arg-type]
    return problem, solution


def _refuse_grid(estimator: MeasurementError, solution: Solution, column: str) -> None:
    if "grid" not in solution.diagnostics:
        return
    grid = np.exp(solution.diagnostics["grid"]) if estimator.error == "lognormal" else solution.diagnostics["grid"]
    if not solution.converged and not solution.diagnostics["mean_finite"]:
        span = " and ".join(
            f"{lower:.4g} to {upper:.4g}" for lower, upper in grid[: 1 if estimator.error_cov is not None else None]
        )
        raise DataError(
            f"The mean, or its derivative, is not finite on the grid for X, which runs from {span} to cover "
            f"{column!r} and its error. Pass bounds=(lower, upper) to keep X where the mean is defined."
        )
    if estimator.method == "tm-het" and grid.prod() <= 0:
        raise DataError(
            f'"tm-het" takes the noise SD to be in proportion to X, so X must stay clear of 0, but its grid runs from '
            f"{grid[0, 0]:.4g} to {grid[0, 1]:.4g}. Pass bounds=(lower, upper)."
        )


def _plain_title(method: Method, estimator: MeasurementError, solution: Solution) -> str:
    squares = "least squares" if estimator.variance is None else "weighted least squares"
    fitted = "Bernoulli likelihood" if solution.diagnostics["likelihood"] else squares
    fitted = "Poisson quasi-likelihood" if estimator.counts else fitted
    return fitted + (" that ignores the error (naive)" if method == "naive" else ", as the error is 0 or negligible")


def _traced(signature: str, function: Function, *examples: Any) -> Traced:
    try:
        traced = Traced.of(function, *examples)
        refuse_fixed_overrun(lambda: traced(*examples))
    except IndexError as error:
        x, z, *beta = (sum(map(np.size, jax.tree.leaves(each))) for each in examples)
        starts = f" and {beta[0]} starting value(s)" if beta else ""
        raise DataError(
            f"{signature} reads past the end of an argument: there are {x} mismeasured covariate(s), {z} column(s) in "
            f"z{starts}."
        ) from error
    return traced
