"""A measurement-error fit, and what its summary says."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.engine.layout import Layout
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, warn
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.models.measurement_error import labelled
from jaxsemi.models.measurement_error.estimators import MeasurementError
from jaxsemi.models.measurement_error.formula import LinearModel
from jaxsemi.models.measurement_error.linear_mean import INVERSE_LINKS
from jaxsemi.models.measurement_error.working import Mean
from jaxsemi.results.fit import Fit

LARGE_RESIDUAL = 0.25
_LARGE_GROWTH = 0.05
_WEAK_ERROR_SD = 0.125  # standard error over estimate


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MeasurementErrorFit(Fit):
    """A `Fit` of the parameters of a mean function."""

    w_columns: list[list[str]]
    z_columns: list[str]
    formula: LinearModel | None = None

    def mean_curve(self, x: Any, z: Any = ()) -> Fit:
        """The fitted mean at each true value in `x` (a pair each, for two covariates), for one vector `z`.

        A dict, Series or frame is read by the names of the fit's columns. With a formula, `z` must be one of those.
        """
        points = labelled.read_points(x, self.w_columns)
        if points.shape[1] != len(self.w_columns):
            raise DataError(f"Each point of x needs {len(self.w_columns)} value(s), and z needs {len(self.z_columns)}.")
        if self.problem.estimator.error == "lognormal" and (points < 0).any():
            raise DataError("With a lognormal error X is positive, but x has a negative value.")
        curve = self._of_function(points, z) if self.formula is None else self._of_formula(self.formula, points, z)
        index = pd.Index(points[:, 0] if points.shape[1] == 1 else list(map(tuple, points)))
        curve.params.index = curve.se.index = index
        return curve

    def _of_function(self, points: Float[np.ndarray, "m d"], z: Any) -> Fit:
        estimator, fixed = self.problem.estimator, labelled.read_profile(z, self.z_columns)
        if len(fixed) != len(self.z_columns):
            raise DataError(f"Each point of x needs {len(self.w_columns)} value(s), and z needs {len(self.z_columns)}.")
        mean = Mean(estimator.mean, Layout.of(estimator.init))
        return self.transform(lambda beta: jax.vmap(lambda x: mean(x, jnp.asarray(fixed), beta))(jnp.asarray(points)))

    def _of_formula(self, formula: LinearModel, points: Float[np.ndarray, "m d"], z: Any) -> Fit:
        rows = dict(zip(formula.names, points.T, strict=True))
        if self.z_columns:
            if len(profile := read_profiles(z, self.z_columns)) > 1:
                raise DataError("z needs one value of each error-free column. Ask for one curve at a time.")
            rows |= {name: np.repeat(np.asarray(profile.column(name)), len(points)) for name in self.z_columns}
        matrix, offset = formula.terms.with_offset_at(rows)
        if not np.isfinite(matrix).all():
            raise DataError("A term is not finite at some value of x.")
        inverse = INVERSE_LINKS[formula.link]
        return self.transform(lambda beta: inverse(matrix @ beta + offset))


def _size_of_error(fit: Fit, estimator: MeasurementError, column: str | None) -> str:
    if column is not None:
        sd = fit.problem.data.error_sd
        return f"SD {sd.min():.4g} to {sd.max():.4g} (column {column})"
    if estimator.error_cov is not None:
        sd = np.sqrt(np.diag(estimator.error_cov))
        return f"SD {sd[0]:.4g} and {sd[1]:.4g}, correlation {estimator.error_cov[0, 1] / sd.prod():.3g} (given)"
    estimated = fit.nuisance.get("error_sd")
    sd = estimator.error_sd if estimated is None else estimated.params.to_numpy()
    source = "estimated jointly" if estimator.estimate_error_sd else "given" if estimated is None else "from replicates"
    source += "" if estimator.error_sd_se is None else ", with a standard error"
    return f"SD {' and '.join(f'{s:.4g}' for s in sd)} ({source})"


def residual_of(solution: Solution, observations: int) -> float:
    """ρ, or 0 for a method that has none."""
    return float(np.sqrt(observations * solution.diagnostics.get("residual", 0)))


def describe_correction(fit: Fit, solution: Solution, sd_column: str | None) -> None:
    """Add the error and the grid to the summary, and warn if either is in doubt."""
    estimator, estimated = fit.problem.estimator, fit.nuisance.get("error_sd")
    fit.notes.append(f"{estimator.error.capitalize()} error, {_size_of_error(fit, estimator, sd_column)}")
    fit.diagnostics |= {"nodes": estimator.nodes, "steps": int(solution.diagnostics["steps"])}
    if (
        estimated is not None
        and estimator.estimate_error_sd
        and (weak := max(estimated.se / estimated.params)) > _WEAK_ERROR_SD
    ):
        warn(
            f"The error SD is only weakly identified: its standard error is {weak:.0%} of its estimate, so the "
            "intervals are unreliable. Replicates or an outside estimate would be far safer."
        )
    if "residual" not in solution.diagnostics:
        return
    residual, growth = residual_of(solution, fit.problem.sample.observations), float(solution.diagnostics["se_growth"])
    fit.diagnostics |= {"residual": residual, "se_growth": growth}
    if residual > LARGE_RESIDUAL:
        warn(
            f"The integral equation is solved only roughly (residual {residual:.2g}, above {LARGE_RESIDUAL}), so the "
            "estimate may be biased. Use more nodes, bounds on X that cut off outliers, or a smoother mean."
        )
    if growth > _LARGE_GROWTH:
        warn(
            f"The standard errors depend on the regularisation (by {growth:.0%}): the mean has a kink, a step or a "
            "feature narrower than the error SD, which the data can hardly resolve. Consider a smoother mean."
        )
