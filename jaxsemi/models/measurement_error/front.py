"""Measurement-error regression from a data frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsemi.eager.starts import as_start
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.tracing import Traced, refuse_fixed_overrun
from jaxsemi.errors import DataError, warn
from jaxsemi.extend import Problem, Table
from jaxsemi.frames.follow_up import as_names
from jaxsemi.frames.settings import read_non_negative
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.measurement_error import labelled, planning
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData, Method, limits
from jaxsemi.models.measurement_error.working import Mean, as_given
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status

_LARGE_RESIDUAL = 0.25
_LARGE_GROWTH = 0.05
_WEAK_ERROR_SD = 0.125  # standard error over estimate
_TITLES = {
    "semipar": "semiparametric (semipar)",
    "basis": "the paper's tensor basis (basis)",
    "tm-hom": "Tsiatis-Ma with constant normal noise (tm-hom)",
    "tm-het": "Tsiatis-Ma with normal noise in proportion to x (tm-het)",
}
_RETRY = "Try other starting values, and check that the data can determine every parameter of the mean."
_NO_MAXIMUM = f"A term may predict the outcome perfectly, or an outlier's fitted chance may round to 0. {_RETRY}"
_JOINT = "These data say too little about the error SD. Give error_sd without estimating it, or use replicates."


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MeasurementErrorFit(Fit):
    """A `Fit` of the parameters of a mean function."""

    w_columns: list[list[str]]
    z_columns: list[str]

    def mean_curve(self, x: Any, z: Any = ()) -> Fit:
        """The fitted mean at each true value in `x` (a pair each, for two covariates), for one vector `z`.

        A dict, Series or frame is read by the names of the fit's columns.
        """
        estimator, wanted = self.problem.estimator, (len(self.w_columns), len(self.z_columns))
        points, fixed = labelled.read_points(x, self.w_columns), labelled.read_profile(z, self.z_columns)
        if (points.shape[1], len(fixed)) != wanted:
            raise DataError(f"Each point of x needs {wanted[0]} value(s), and z needs {wanted[1]}.")
        mean = Mean(estimator.mean, Layout.of(estimator.init))
        curve = self.transform(lambda beta: jax.vmap(lambda x: mean(x, jnp.asarray(fixed), beta))(jnp.asarray(points)))
        curve.params.index = curve.se.index = pd.Index(points[:, 0] if wanted[0] == 1 else list(map(tuple, points)))
        return curve


def measurement_error(
    df: Any,
    mean: Callable[..., Any],
    init: Any,
    *,
    y: str,
    w: str | Sequence[str] | Sequence[Sequence[str]],
    z: str | Sequence[str] | None = None,
    error_sd: Any = None,
    method: Method = "semipar",
    error_sd_se: Any = None,
    estimate_error_sd: bool = False,
    error: Error = "normal",
    bounds: Any = None,
    density: Callable[..., Any] | None = None,
    variance: Callable[..., Any] | None = None,
    nodes: int | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> MeasurementErrorFit:
    """Fit E(Y | X, Z) = mean(x, z, beta) when X is seen only as W = X + U.

    Args:
        mean: a JAX function of one row. `z` is a vector, and `x` a number, or a vector for two covariates.
        init: rough starting values: an array, or a dict that names the parameters. `beta` has the same form.
        y: column of the response.
        w: column of the measurement; a list of replicate columns, which may have gaps; or, for two
            mismeasured covariates, a list of two such lists.
        z: columns of error-free covariates.
        error_sd: SD of one measurement's error, per covariate. The default is estimated from the replicates.
        method: "semipar", or for comparison "basis", "tm-hom", "tm-het" or "naive".
        error_sd_se: standard error of `error_sd` from an outside study.
        estimate_error_sd: estimate the SD with the mean and without replicates, starting at `error_sd`.
        error: "normal" or "laplace".
        bounds: (lower, upper) limits of X, either of which may be None.
        density: working density `density(x, z)` of X, up to a factor.
        variance: working variance `variance(x, z)` of Y given X and Z, up to a factor.
        nodes: grid points per covariate. The default puts them at most half an error SD apart.

    A dict or Series of values per covariate is read by the names in `w`. The other arguments are those of `m_estimate`.
    """
    groups = planning.replicate_columns(w)
    table = Table(df, [y, *as_names(z)], weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    table, measurements = planning.read_measurements(table, groups)
    covariates = np.array([table.numbers(name) for name in as_names(z)]).reshape(-1, len(table)).T
    data = MeasurementErrorData(table.numbers(y), measurements, covariates)
    with jax.enable_x64(True):
        init = as_start(init)
        layout, start = Layout.of(init), np.array(flatten(init))
        box = np.array(limits(labelled.read_bounds(bounds, groups), len(groups)))
        row = as_given(np.zeros(len(groups))), covariates[0]
        mean = _traced("mean(x, z, beta)", mean, *row, layout.unflatten(start))
        density = None if density is None else _traced("density(x, z)", density, *row)
        variance = None if variance is None else _traced("variance(x, z)", variance, *row)
    table.sample.require_more_than(len(start))

    given = _read_sd(error_sd, "error_sd", groups)
    settings: dict[str, Any] = {"method": method, "error": error, "density": density, "variance": variance}
    estimator = MeasurementError(mean, layout.unflatten(start), bounds=None if bounds is None else box, **settings)
    plan = planning.plan(table, data, groups, given, estimate_error_sd, box, nodes) if method != "naive" else None
    binary = bool(np.isin(data.y, (0, 1)).all())
    if plan is None:
        uncorrected: dict[str, Any] = {"method": "naive"} if variance is None else {"error_sd": 0}
        estimator = dataclasses.replace(estimator, binary=binary, **uncorrected)
    else:
        plan["binary"] = binary and method == "semipar"
        outside = _read_sd(error_sd_se, "error_sd_se", groups)
        estimator = dataclasses.replace(
            estimator, error_sd_se=outside, estimate_error_sd=estimate_error_sd, diagnose=True, **plan
        )

    failures = [Status.NO_ROOT, Status.RUNAWAY, Status.SINGULAR, Status.NOT_FINITE]
    by_likelihood = plan is None and binary and variance is None
    advice = dict.fromkeys(failures, _JOINT if estimate_error_sd else _NO_MAXIMUM if by_likelihood else _RETRY)
    problem = Problem(estimator, data, table.sample, small_sample, advice)
    solution = problem.solve()
    if not solution.converged and not solution.diagnostics.get("mean_finite", True):
        span = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in solution.diagnostics["grid"])
        raise DataError(
            f"The mean, or its derivative, is not finite on the grid for X, which runs from {span} to cover "
            f"{groups[0][0]!r} and its error. Pass bounds=(lower, upper) to keep X where the mean is defined."
        )
    if method == "tm-het" and plan is not None and solution.diagnostics["grid"].prod() <= 0:
        lower, upper = solution.diagnostics["grid"][0]
        raise DataError(
            f'"tm-het" takes the noise SD to be in proportion to X, so X must stay clear of 0, but its grid runs from '
            f"{lower:.4g} to {upper:.4g}. Pass bounds=(lower, upper)."
        )
    title = (
        f"Regression with measurement error, {_TITLES[method] if plan else _plain_title(method, estimator, solution)}"
    )
    fit = problem.fit(title, layout.names, solution, MeasurementErrorFit, w_columns=groups, z_columns=list(as_names(z)))
    if by_likelihood and not solution.diagnostics["likelihood"]:
        fit.notes.append(f"{y} is 0 or 1, but the mean leaves that range, so it has no Bernoulli likelihood.")
    for name, part in solution.nuisance.items():
        labels = [y] if name == "noise_sd" else [group[0] for group in groups]
        fit.nuisance[name] = problem.fit("Noise SD" if name == "noise_sd" else "Error SD", labels, part)
    if plan is not None:
        _describe(fit, solution, estimator, table.sample.observations)
    return fit


def _read_sd(value: Any, argument: str, groups: list[list[str]]) -> np.ndarray | None:
    return read_non_negative(labelled.per_covariate(value, groups, argument), argument, len(groups))


def _plain_title(method: Method, estimator: MeasurementError, solution: Solution) -> str:
    squares = "least squares" if estimator.variance is None else "weighted least squares"
    fitted = "Bernoulli likelihood" if solution.diagnostics["likelihood"] else squares
    return fitted + (" that ignores the error (naive)" if method == "naive" else ", as the error is 0 or negligible")


def _traced(signature: str, function: Callable[..., Any], *examples: Any) -> Traced:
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


def _describe(fit: Fit, solution: Solution, estimator: MeasurementError, n: int) -> None:
    estimated = fit.nuisance.get("error_sd")
    sd = estimator.error_sd if estimated is None else estimated.params.to_numpy()
    source = "estimated jointly" if estimator.estimate_error_sd else "given" if estimated is None else "from replicates"
    source += "" if estimator.error_sd_se is None else ", with a standard error"
    fit.notes.append(f"{estimator.error.capitalize()} error, SD {' and '.join(f'{s:.4g}' for s in sd)} ({source})")
    fit.diagnostics |= {"nodes": estimator.nodes, "steps": int(solution.diagnostics["steps"])}
    if estimated is not None and estimator.estimate_error_sd and (weak := max(estimated.se / sd)) > _WEAK_ERROR_SD:
        warn(
            f"The error SD is only weakly identified: its standard error is {weak:.0%} of its estimate, so the "
            "intervals are unreliable. Replicates or an outside estimate would be far safer."
        )
    if "residual" not in solution.diagnostics:
        return
    residual, growth = float(np.sqrt(n * solution.diagnostics["residual"])), float(solution.diagnostics["se_growth"])
    fit.diagnostics |= {"residual": residual, "se_growth": growth}
    if residual > _LARGE_RESIDUAL:
        warn(
            f"The integral equation is solved only roughly (residual {residual:.2g}, above {_LARGE_RESIDUAL}), so the "
            "estimate may be biased. Use more nodes, bounds on X that cut off outliers, or a smoother mean."
        )
    if growth > _LARGE_GROWTH:
        warn(
            f"The standard errors depend on the regularisation (by {growth:.0%}): the mean has a kink, a step or a "
            "feature narrower than the error SD, which the data can hardly resolve. Consider a smoother mean."
        )
