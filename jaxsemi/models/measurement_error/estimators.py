"""The pure measurement-error estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.models.measurement_error import uncorrected
from jaxsemi.models.measurement_error.comparators import TensorBasis, TsiatisMa
from jaxsemi.models.measurement_error.diagnostics import diagnose
from jaxsemi.models.measurement_error.equation import Anchors, Equation
from jaxsemi.models.measurement_error.error_law import Error, ErrorLaw
from jaxsemi.models.measurement_error.scores import LinearScore, Score
from jaxsemi.models.measurement_error.starts import Fitted, calibrate, sum_of_squares
from jaxsemi.models.measurement_error.working import (
    Mean,
    OfCovariates,
    Row,
    Working,
    as_given,
    grid_and_density,
    regress_on_z,
)
from jaxsemi_kernels import Status
from jaxsemi_kernels.minimise import descend

Method = Literal["semipar", "basis", "tm-hom", "tm-het", "naive"]
MOST_NODES = {1: 400, 2: 32}
"""Per covariate, by the number of mismeasured covariates."""
_COMPARATORS: dict[str, Score] = {"basis": TensorBasis(), "tm-hom": TsiatisMa(False), "tm-het": TsiatisMa(True)}


class MeasurementErrorData(NamedTuple):
    """`w` has shape (n,), (n, replicates) or (n, covariates, replicates), with NaN for a replicate not taken."""

    y: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *replicates"]
    z: Float[ArrayLike, "n k"] | None = None


class MeasurementError(Estimator):
    """Regression on `MeasurementErrorData`. Most fields are arguments of `measurement_error`.

    Attributes:
        nodes: grid points for each mismeasured covariate. They should lie at most half an error SD apart.
        levels: at most how many distinct rows Z and the replicate counts have, the `interpolate` column aside.
            None solves the integral equation once per row, unless there is neither a Z nor a replicate.
        interpolate: the position of a continuous column of Z, along which the solution is interpolated.
        binary: Y is 0 or 1, so the default working variance is m(1 − m), and `naive` maximises the likelihood.
        diagnose: also compute the diagnostics of `semipar`.
    """

    slow_to_compile: ClassVar[bool] = True

    mean: Callable[..., Any]
    init: Any
    _: dataclasses.KW_ONLY
    error_sd: Any = None
    error_sd_se: Any = None
    estimate_error_sd: bool = eqx.field(static=True, default=False)
    method: Method = eqx.field(static=True, default="semipar")
    error: Error = eqx.field(static=True, default="normal")
    bounds: Any = None
    density: OfCovariates | None = None
    variance: OfCovariates | None = None
    nodes: int = eqx.field(static=True, default=40)
    levels: int | None = eqx.field(static=True, default=None)
    interpolate: int | None = eqx.field(static=True, default=None)
    binary: bool = eqx.field(static=True, default=False)
    diagnose: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        self.init = ordered(self.init)

    def __check_init__(self) -> None:
        check_choice("method", self.method, ["semipar", *_COMPARATORS, "naive"])
        check_choice("error", self.error, ["normal", "laplace"])
        if self.method != "semipar" and (self.estimate_error_sd or self.variance is not None):
            raise ValueError('Only method="semipar" can estimate the error SD jointly or use a variance function.')
        if self.method == "basis" and self.error != "normal":
            raise ValueError('method="basis" needs normal error.')
        if self.error_sd_se is not None and (self.error_sd is None or self.estimate_error_sd):
            raise ValueError(
                "error_sd_se is the standard error of a given error_sd. Give that, and do not estimate it."
            )

    @property
    def outside_estimates(self) -> int:
        return 0 if self.error_sd_se is None else np.size(self.error_sd_se)

    def shifted(self, shifts: Float[Array, " e"]) -> "MeasurementError":
        sd = jnp.asarray(self.error_sd) + shifts * jnp.asarray(self.error_sd_se)
        return dataclasses.replace(self, error_sd=jnp.abs(sd), error_sd_se=None)

    def _read(self, data: MeasurementErrorData, share: Array) -> tuple[Row, Array | None, int]:
        """Rows of replicate means, the error SD, and the most replicates that a row can have."""
        n, w = len(share), jnp.asarray(data.w, float)
        w = w if w.ndim == 3 else w.reshape(n, 1, -1)
        count = (~jnp.isnan(w)).sum(axis=2).astype(float)
        mean = jnp.nansum(w, axis=2) / count
        z = jnp.zeros((n, 0)) if data.z is None else jnp.asarray(data.z, float).reshape(n, -1)
        sd = None if self.error_sd is None else jnp.broadcast_to(jnp.asarray(self.error_sd, float), w.shape[1:2])
        if sd is None and w.shape[2] > 1:
            deviations = jnp.where(jnp.isnan(w), 0, jnp.nan_to_num(w) - mean[..., None])
            sd = jnp.sqrt(share @ (deviations**2).sum(axis=2) / (share @ (count - 1)))
        return Row(jnp.asarray(data.y, float), mean, z, count if w.shape[2] > 1 else None), sd, w.shape[2]

    def estimate(self, data: MeasurementErrorData, weights: Float[Array, " n"]) -> Estimate:
        share, mean = weights / weights.sum(), Mean(self.mean, Layout.of(self.init))
        rows, sd, replicates = self._read(without_padding(data, weights), share)
        bounds = limits(self.bounds, rows.w.shape[1])

        def at_w(beta: Array, row: Row) -> tuple[Array, Array]:
            return mean.with_gradient(jnp.clip(row.w, *bounds.T), row.z, beta)

        naive, _ = descend(sum_of_squares(at_w, rows, share, 1), flatten(self.init))
        if self.method == "naive" or (isinstance(self.error_sd, int | float) and self.error_sd == 0):
            return self._uncorrected(at_w, rows, weights, naive, bounds)
        if sd is None:
            raise ValueError("Give error_sd, or replicates in w.")

        working, identified = self._working(mean, ErrorLaw(self.error, replicates), rows, share, sd, bounds)
        beta, working = calibrate(working, rows, share, naive, self.binary and self.variance is None)
        score = _COMPARATORS.get(self.method) or LinearScore(self.estimate_error_sd)
        anchors = self._anchors(rows)
        equation = Equation(score, working, rows, share, anchors)
        root = equation.root(score.start(working, beta, share @ rows.z))

        nuisance = score.nuisance(root.x[len(beta) :]) | ({"error_sd": sd} if self.error_sd is None else {})
        diagnostics = {"steps": root.steps, "runaway": root.runaway, **_grid_report(working, rows, flatten(self.init))}
        if self.diagnose and isinstance(score, LinearScore):
            diagnostics |= diagnose(held(equation), score, held(root.x))
        usable = identified & (True if anchors is None else anchors.complete)
        if self.method == "tm-het":
            usable &= diagnostics["grid"].prod() > 0
        status = first_failure(jnp.where(usable, 0, int(Status.SINGULAR)), root.status)
        return Estimate(mean.layout.unflatten(root.x[: len(beta)]), status, nuisance, diagnostics)

    def _uncorrected(self, at_w: Fitted, rows: Row, weights: Array, squares: Array, bounds: Array) -> Estimate:
        def variance(row: Row) -> Array:
            given = self.variance or (lambda x, z: 1.0)
            return jnp.reshape(given(as_given(jnp.clip(row.w, *bounds.T)), row.z), ())

        if self.binary and self.variance is None:
            root, likelihood = uncorrected.bernoulli(at_w, rows, weights, squares, flatten(self.init))
        else:
            root, likelihood = uncorrected.least_squares(at_w, rows, weights, squares, variance), jnp.asarray(False)
        diagnostics = {"runaway": root.runaway, "likelihood": likelihood}
        return Estimate(Layout.of(self.init).unflatten(root.x), root.status, diagnostics=diagnostics)

    def _working(
        self, mean: Mean, law: ErrorLaw, rows: Row, share: Array, sd: Array, bounds: Array
    ) -> tuple[Working, Array]:
        """The working model, and whether W varies by more than its error."""
        covariates = rows.w.shape[1]
        if covariates > (2 if self.method == "semipar" else 1):
            raise ValueError('"semipar" takes one or two mismeasured covariates, and the comparison methods only one.')
        if not 8 <= self.nodes <= MOST_NODES[covariates]:
            raise ValueError(f"nodes must lie between 8 and {MOST_NODES[covariates]}, not {self.nodes}.")
        # Bounds on X would differ from row to row on a shifted grid.
        slope = regress_on_z(rows, share) if rows.z.shape[1] and self.bounds is None else None
        w = rows.w if slope is None else rows.w - rows.z @ slope
        error_variance = sd**2 * (1 if rows.replicates is None else share @ (1 / rows.replicates))
        axes, density = grid_and_density(w, share, error_variance, self.nodes, bounds)
        working = Working(mean, law, axes, slope, density, sd, jnp.ones(()), self.density, self.variance)
        return working, jnp.all(share @ (rows.w - share @ rows.w) ** 2 > error_variance)

    def _anchors(self, rows: Row) -> Anchors | None:
        varying = rows.z.shape[1] - (self.interpolate is not None) + (rows.replicates is not None)
        levels = self.levels if varying else 1
        return None if levels is None else Anchors.of(rows, levels, self.interpolate)


def limits(bounds: Any, covariates: int) -> Any:
    """(lower, upper), or one such pair per covariate, with None for no limit."""
    if eqx.is_array(bounds) and bounds.dtype != object:
        return jnp.broadcast_to(bounds, (covariates, 2))
    pairs = [(None, None)] if bounds is None else bounds if np.ndim(np.array(bounds, object)) == 2 else [bounds]
    if len(pairs) not in (1, covariates) or any(np.shape(np.array(pair, object)) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be (lower, upper), or one such pair per covariate, not {bounds!r}.")
    filled = [(-np.inf if lower is None else lower, np.inf if upper is None else upper) for lower, upper in pairs]
    return jnp.broadcast_to(jnp.array(filled, float), (covariates, 2))


def _grid_report(working: Working, rows: Row, beta: Array) -> dict[str, Array]:
    """The range of X that the grid covers, and whether the mean is finite all over it."""
    shifts = jax.vmap(working.shift)(rows.z)
    extremes = rows.z[jnp.concatenate([shifts.argmin(axis=0), shifts.argmax(axis=0)])]
    values = jax.vmap(lambda z: working.means(beta, z))(extremes)
    return {
        "grid": jnp.stack([working.axes[:, 0] + shifts.min(axis=0), working.axes[:, -1] + shifts.max(axis=0)], axis=1),
        "mean_finite": jnp.isfinite(values[0].sum() + values[1].sum()),
    }
