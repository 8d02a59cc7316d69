"""A measurement-error fit, and what its summary says."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Numbers, Profiles
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, warn
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.models.measurement_error import labelled, sensitivity
from jaxsemi.models.measurement_error.conditional_score import ConditionalScore
from jaxsemi.models.measurement_error.diagnostics import residual_of
from jaxsemi.models.measurement_error.estimators import MeasurementError
from jaxsemi.models.measurement_error.formula import LinearModel
from jaxsemi.models.measurement_error.linear_mean import INVERSE_LINKS
from jaxsemi.models.measurement_error.working import Mean
from jaxsemi.noise.describing import describe_size
from jaxsemi.noise.error_size import ErrorSize
from jaxsemi.results.fit import Fit

_LARGE_RESIDUAL = 0.25
"""Smooth means give about 0.001. In trials, every fit with a bias above 0.1 SD had a residual above 0.5."""
_LARGE_GROWTH = 0.05
"""Smooth means give about 0.1%, and kinks, steps and narrow features 6% or more."""
_WEAK_ERROR_SD = 0.125
"""Standard error over estimate. Beyond it, the error variance is uncertain by over half itself at 2 standard errors."""


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MeasurementErrorFit(Fit):
    """A `Fit` of the parameters of a mean function."""

    w_columns: list[list[str]]
    z_columns: list[str]
    formula: LinearModel | None = None

    def mean_curve(self, x: Numbers, z: Profiles = ()) -> Fit:
        """The fitted mean at each true value in `x` (a row each, for several covariates), for one vector `z`.

        A dict, Series or frame is read by the names of the fit's columns. With a formula, `z` must be one of those.
        """
        points = labelled.read_points(x, self.w_columns)
        if points.shape[1] != len(self.w_columns):
            raise DataError(f"Each point of x needs {len(self.w_columns)} value(s), and z needs {len(self.z_columns)}.")
        if self.problem.estimator.error == "lognormal" and (points < 0).any():
            raise DataError("With a lognormal error X is positive, but x has a negative value.")
        curve = self._of_function(points, z) if self.formula is None else self._of_formula(self.formula, points, z)
        index = pd.Index(points[:, 0] if points.shape[1] == 1 else list(map(tuple, points)))
        curve.params.index = index
        curve.se.index = index
        return curve

    def sensitivity(self, factors: Numbers = (0.5, 0.75, 1, 1.25, 1.5), level: float = 0.95) -> pd.DataFrame:
        """The fit if every error SD were known to be so many times this fit's: a row for each factor and term.

        A factor at which there is no estimate, as when the error would leave no variation in X, gives NaN.
        """
        values = read_numbers(factors, "factors").ravel()
        if not len(values) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"factors multiply the error SD, so they must be finite and not negative: {factors!r}.")
        estimated = self.nuisance.get("error_sd")
        estimated_sd = None if estimated is None else estimated.params.to_numpy()
        solved = sensitivity.solve_scaled(self.problem, estimated_sd, values)
        tables = {}
        for factor, (problem, solution) in zip(values.tolist(), solved, strict=True):
            table = pd.DataFrame(np.nan, self.params.index, ["estimate", "se", "lower", "upper"])
            if solution.converged:
                table = problem.fit(self.method, self.params.index, solution).to_frame(level)[table.columns]
                _warn_of_rough_solution(residual_of(solution, problem.sample.observations), growth=0)
            # A term whose standard error this fit withholds has none under another SD either.
            table.loc[self.se.isna(), ["se", "lower", "upper"]] = np.nan
            tables[factor] = table
        return pd.concat(tables, names=["factor", "term"])

    def _of_function(self, points: Float[np.ndarray, "m d"], z: Profiles) -> Fit:
        estimator = self.problem.estimator
        fixed = labelled.read_profile(z, self.z_columns)
        if len(fixed) != len(self.z_columns):
            raise DataError(f"Each point of x needs {len(self.w_columns)} value(s), and z needs {len(self.z_columns)}.")
        mean = Mean(estimator.mean, Layout.of(estimator.init))
        return self.transform(lambda beta: jax.vmap(lambda x: mean(x, jnp.asarray(fixed), beta))(jnp.asarray(points)))

    def _of_formula(self, formula: LinearModel, points: Float[np.ndarray, "m d"], z: Profiles) -> Fit:
        rows = dict(zip(formula.names, points.T, strict=True))
        if self.z_columns:
            profile = read_profiles(z, self.z_columns)
            if len(profile) > 1:
                raise DataError("z needs one value of each error-free column. Ask for one curve at a time.")
            rows |= {name: np.repeat(np.asarray(profile.column(name)), len(points)) for name in self.z_columns}
        matrix, offset = formula.terms.with_offset_at(rows)
        if not np.isfinite(matrix).all():
            raise DataError("A term is not finite at some value of x.")
        inverse = INVERSE_LINKS[formula.link]
        return self.transform(lambda beta: inverse(matrix @ beta + offset))


def _size_of_error(fit: Fit, estimator: MeasurementError | ConditionalScore, column: str | None) -> str:
    data = fit.problem.data
    size = ErrorSize(estimator.error_sd, data.error_sd, estimator.error_cov)
    source = "given" if column is None else f"column {column}"
    if "error_sd" in fit.nuisance:
        size = ErrorSize(fit.nuisance["error_sd"].params.to_numpy())
        if data.validation is not None:
            source = "from validated rows and replicates" if data.w.shape[2] > 1 else "from validated rows"
        else:
            source = "from replicates" if data.w.shape[2] > 1 else "estimated jointly"
    return describe_size(size, source, has_se=estimator.error_sd_se is not None)


def describe_correction(fit: Fit, solution: Solution, sd_column: str | None) -> None:
    """Add the error and the grid to the summary, and warn if either is in doubt."""
    estimator = fit.problem.estimator
    fit.notes.append(f"{estimator.error.capitalize()} error, {_size_of_error(fit, estimator, sd_column)}")
    if isinstance(estimator, ConditionalScore):
        fit.diagnostics["steps"] = int(solution.diagnostics["steps"])
        return
    fit.diagnostics |= {"nodes": estimator.nodes, "steps": int(solution.diagnostics["steps"])}
    if estimator.estimate_error_sd:
        _warn_of_weak_sd(fit.nuisance["error_sd"])
    if "residual" in solution.diagnostics:
        residual = residual_of(solution, fit.problem.sample.observations)
        growth = float(solution.diagnostics["se_growth"])
        fit.diagnostics |= {"residual": residual, "se_growth": growth}
        _warn_of_rough_solution(residual, growth)


def _warn_of_weak_sd(error_sd: Fit) -> None:
    relative_se = max(error_sd.se / error_sd.params)
    if relative_se > _WEAK_ERROR_SD:
        warn(
            f"The error SD is only weakly identified: its standard error is {relative_se:.0%} of its estimate, so the "
            "intervals are unreliable. Replicates or an outside estimate would be far safer."
        )


def _warn_of_rough_solution(residual: float, growth: float) -> None:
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
