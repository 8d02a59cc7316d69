"""The pure measurement-error estimator."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import ArrayModule, Function, Numbers, Params
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.models.measurement_error import uncorrected
from jaxsemi.models.measurement_error.additive import Additive, independent_sd
from jaxsemi.models.measurement_error.comparators import TensorBasis, TsiatisMa
from jaxsemi.models.measurement_error.diagnostics import diagnose
from jaxsemi.models.measurement_error.equation import Equation
from jaxsemi.models.measurement_error.error_law import Error, ErrorLaw
from jaxsemi.models.measurement_error.indices import Indices
from jaxsemi.models.measurement_error.scores import LinearScore, Score
from jaxsemi.models.measurement_error.solutions import ByColumns, ByIndices, Sharing
from jaxsemi.models.measurement_error.starts import Fitted, calibrate, sum_of_squares
from jaxsemi.models.measurement_error.working import (
    Mean,
    OfCovariates,
    OfFittedMean,
    Row,
    Working,
    as_given,
    grid_and_density,
    regress_on_z,
)
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status
from jaxsemi_kernels.minimise import descend
from jaxsemi_kernels.sorting import extremes

Method = Literal["semipar", "basis", "tm-hom", "tm-het", "naive"]
MOST_NODES = {1: 400, 2: 32}
"""Per covariate, by the number of mismeasured covariates."""
_COMPARATORS: dict[str, Score] = {"basis": TensorBasis(), "tm-hom": TsiatisMa(False), "tm-het": TsiatisMa(True)}


class MeasurementErrorData(NamedTuple):
    """`w` has shape (n,), (n, replicates) or (n, covariates, replicates), with NaN for a replicate not taken."""

    y: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *replicates"]
    z: Float[ArrayLike, "n k"] | None = None
    error_sd: Float[ArrayLike, " n"] | None = None
    """That of each row's measurements, in place of the estimator's. It may be 0."""


class MeasurementError(Estimator):
    """Regression on `MeasurementErrorData`. Most fields are arguments of `measurement_error`.

    Attributes:
        nodes: grid points for each mismeasured covariate. They should lie at most half an error SD apart.
        levels: at most how many distinct rows Z and the replicate counts have, the `interpolate` column aside.
            None solves the integral equation once per row, unless there is neither a Z nor a replicate.
        interpolate: the position of a continuous column of Z, along which the solution is interpolated.
        binary: Y is 0 or 1, so the default working variance is m(1 − m), and `naive` maximises the likelihood.
        diagnose: also compute the diagnostics of `semipar`.
        counts: the default working variance is m, and `naive` is Poisson regression.
        by_index: 1 has `semipar` interpolate along the indices, such as z'γ, through which Z acts, and 2 doubles
            their points. `levels` then counts only the replicate counts.
        sd_points: on how many points the data's `error_sd` is interpolated. With 0 it counts towards `levels`.
    """

    slow_to_compile: ClassVar[bool] = True

    mean: Function
    init: Params
    _: dataclasses.KW_ONLY
    error_sd: Numbers = None
    error_sd_se: Numbers = None
    estimate_error_sd: bool = eqx.field(static=True, default=False)
    method: Method = eqx.field(static=True, default="semipar")
    error: Error = eqx.field(static=True, default="normal")
    bounds: Numbers = None
    density: OfCovariates | None = None
    variance: OfCovariates | None = None
    nodes: int = eqx.field(static=True, default=40)
    levels: int | None = eqx.field(static=True, default=None)
    interpolate: int | None = eqx.field(static=True, default=None)
    binary: bool = eqx.field(static=True, default=False)
    diagnose: bool = eqx.field(static=True, default=False)
    error_cov: Numbers = None
    counts: bool = eqx.field(static=True, default=False)
    by_index: int = eqx.field(static=True, default=0)
    sd_points: int = eqx.field(static=True, default=16)

    def __post_init__(self) -> None:
        self.init = ordered(self.init)

    @property
    def uneven(self) -> bool:  # type: ignore[override]
        return self.error_cov is not None or np.size(self.error_sd) > 1

    def __check_init__(self) -> None:
        check_choice("method", self.method, ["semipar", *_COMPARATORS, "naive"])
        check_choice("error", self.error, ["normal", "laplace", "lognormal"])
        if self.method != "semipar" and (self.estimate_error_sd or self.variance is not None):
            raise ValueError('Only method="semipar" can estimate the error SD jointly or use a variance function.')
        if (self.method, self.error) in [("basis", "laplace"), ("tm-het", "lognormal")]:
            raise ValueError(f'method="{self.method}" needs normal error, and cannot take error="{self.error}".')
        if self.by_index and self.method in _COMPARATORS:
            raise ValueError('by_index needs method="semipar".')
        if self.error_cov is not None:
            others = {"error_sd": self.error_sd is not None, "estimate_error_sd": self.estimate_error_sd}
            others |= {"bounds": self.bounds is not None, 'error="laplace"': self.error == "laplace"}
            _refuse_together("error_cov", others)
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

    @property
    def _scale(self) -> Additive:
        return Additive.of(self.error, None if self.error_cov is None else jnp.asarray(self.error_cov, float))

    def _read(self, data: MeasurementErrorData, share: Array) -> tuple[Row, Array | None, ErrorLaw]:
        """Rows of replicate means on the additive scale, the error SD there, and the error's law."""
        n, w = len(share), jnp.asarray(data.w, float)
        w = self._scale.measured(w if w.ndim == 3 else w.reshape(n, 1, -1))
        count = (~jnp.isnan(w)).sum(axis=2).astype(float)
        mean = jnp.nansum(w, axis=2) / count
        z = jnp.zeros((n, 0)) if data.z is None else jnp.asarray(data.z, float).reshape(n, -1)
        rows = Row(jnp.asarray(data.y, float), mean, z, count if w.shape[2] > 1 else None)
        if data.error_sd is not None:
            self.refuse_with_row_sd(covariates=w.shape[1])
            return (
                _with_own_sd(rows, count, jnp.asarray(data.error_sd, float)),
                jnp.ones(1),
                ErrorLaw("normal", 1, True),
            )
        sd = None if self.error_sd is None else jnp.broadcast_to(jnp.asarray(self.error_sd, float), w.shape[1:2])
        if self.error_cov is not None:
            sd = independent_sd(jnp.asarray(self.error_cov, float))
        if sd is None and w.shape[2] > 1:
            deviations = jnp.where(jnp.isnan(w), 0, jnp.nan_to_num(w) - mean[..., None])
            sd = jnp.sqrt(share @ (deviations**2).sum(axis=2) / (share @ (count - 1)))
        return rows, sd, ErrorLaw("laplace" if self.error == "laplace" else "normal", w.shape[2])

    def refuse_with_row_sd(self, covariates: int) -> None:
        others = {f'method="{self.method}"': self.method in _COMPARATORS, 'error="laplace"': self.error == "laplace"}
        others |= {"estimate_error_sd": self.estimate_error_sd, "error_sd_se": self.error_sd_se is not None}
        _refuse_together("An error SD for each row", others | {"two mismeasured covariates": covariates > 1})

    def _functions(self) -> tuple[Mean, OfCovariates | None, OfCovariates | None]:
        """The mean, the working density and the working variance, on the additive scale."""
        mean = Mean(self._scale.of_function(self.mean), Layout.of(self.init))
        variance = self._scale.of_function(self.variance)
        if variance is None and (self.binary or self.counts):
            variance = OfFittedMean(mean, flatten(self.init), self.counts)
        return mean, self._scale.of_function(self.density, density=True), variance

    def index_points(self, covariates: int, z_columns: int) -> tuple[int, ...] | None:
        """How many points `by_index=1` would give each index of Z; None if it cannot serve."""

        def trace() -> None:
            (mean, density, variance), ones = self._functions(), jnp.ones(covariates)
            slope = jnp.ones((z_columns, covariates)) if self.bounds is None else None
            working = Working(mean, ErrorLaw("normal", 1), ones[:, None], slope, ones, ones, ones[0], density, variance)
            found.append(Indices.of(working, z_columns).points)

        found: list[tuple[int, ...] | None] = []
        with own_arithmetic():
            jax.eval_shape(trace)  # which compiles nothing
        return found[0]

    def estimate(self, data: MeasurementErrorData, weights: Float[Array, " n"]) -> Estimate:
        share, (mean, _, variance) = weights / weights.sum(), self._functions()
        rows, sd, law = self._read(without_padding(data, weights), share)
        bounds = self._scale.bounds(limits(self.bounds, rows.w.shape[1]))

        def at_w(beta: Array, row: Row) -> tuple[Array, Array]:
            return mean.with_gradient(jnp.clip(row.w, *bounds.T), row.z, beta)

        naive, _ = descend(sum_of_squares(at_w, rows, share, 1), flatten(self.init))
        if self.method == "naive" or (isinstance(self.error_sd, int | float) and self.error_sd == 0):
            return self._uncorrected(at_w, rows._replace(w=jnp.clip(rows.w, *bounds.T)), weights, naive, variance)
        if sd is None:
            raise ValueError("Give error_sd, or replicates in w.")

        working, identified = self._working(law, rows, share, sd, bounds)
        beta, working = calibrate(working, rows, share, naive)
        score = _COMPARATORS.get(self.method) or LinearScore(self.estimate_error_sd)
        shared = self._shared_solves(rows, working)
        equation = Equation(score, working, rows, share, shared)
        root = equation.root(score.start(working, beta, share @ rows.z))

        given = self.error_sd is not None or self.error_cov is not None or law.by_row
        nuisance = score.nuisance(root.x[len(beta) :]) | ({} if given else {"error_sd": sd})
        diagnostics = {"steps": root.steps, "runaway": root.runaway, **_grid_report(working, rows, flatten(self.init))}
        if self.diagnose and isinstance(score, LinearScore):
            diagnostics |= diagnose(held(equation), score, held(root.x))
        usable = identified & (True if shared is None else shared.anchors.complete)
        if self.method == "tm-het":
            usable &= diagnostics["grid"].prod() > 0
        status = first_failure(jnp.where(usable, 0, int(Status.SINGULAR)), root.status)
        return Estimate(mean.layout.unflatten(root.x[: len(beta)]), status, nuisance, diagnostics)

    def _uncorrected(self, at_w: Fitted, rows: Row, weights: Array, squares: Array, given: Any) -> Estimate:
        def variance(row: Row, m: Array) -> Array | float:
            if given is None or isinstance(given, OfFittedMean):
                return m if self.counts else 1.0
            return jnp.reshape(given(as_given(row.w), row.z), ())

        if self.binary and self.variance is None:
            root, likelihood = uncorrected.bernoulli(at_w, rows, weights, squares, flatten(self.init))
        else:
            root, likelihood = uncorrected.quasi_likelihood(at_w, rows, weights, squares, variance), jnp.asarray(False)
        diagnostics = {"runaway": root.runaway, "likelihood": likelihood}
        return Estimate(Layout.of(self.init).unflatten(root.x), root.status, diagnostics=diagnostics)

    def _working(self, law: ErrorLaw, rows: Row, share: Array, sd: Array, bounds: Array) -> tuple[Working, Array]:
        """The working model, and whether W varies by more than its error."""
        covariates = rows.w.shape[1]
        if covariates > (2 if self.method == "semipar" else 1):
            raise ValueError('"semipar" takes one or two mismeasured covariates, and the comparison methods only one.')
        if not 8 <= self.nodes <= MOST_NODES[covariates]:
            raise ValueError(f"nodes must lie between 8 and {MOST_NODES[covariates]}, not {self.nodes}.")
        # Bounds on X would differ from row to row on a shifted grid.
        slope = regress_on_z(rows, share) if rows.z.shape[1] and self.bounds is None else None
        w = rows.w if slope is None else rows.w - rows.z @ slope
        inexact = 1 if rows.exact is None else ~rows.exact[:, None]
        error_variance = sd**2 * (1 if rows.precision is None else share @ (inexact / rows.precision))
        axes, density = grid_and_density(w, share, error_variance, self.nodes, bounds)
        mean, *given = self._functions()
        working = Working(mean, law, axes, slope, density, sd, jnp.ones(()), *given)
        return working, jnp.all(share @ (rows.w - share @ rows.w) ** 2 > error_variance)

    def _shared_solves(self, rows: Row, working: Working) -> ByColumns | ByIndices | None:
        sd_points = self.sd_points * working.law.by_row
        columns = 0 if self.by_index else rows.z.shape[1] - (self.interpolate is not None)
        levels = self.levels if columns or (rows.precision is not None and not sd_points) else 1
        if levels is None:
            return None
        sharing = Sharing(levels, self.interpolate, self.by_index, sd_points)
        return ByIndices.of(rows, sharing, working) if self.by_index else ByColumns.of(rows, sharing)


def _refuse_together(first: str, others: dict[str, bool]) -> None:
    if clashing := [name for name, present in others.items() if present]:
        raise ValueError(f"{first} cannot be combined with {clashing[0]}.")


def _with_own_sd(rows: Row, count: Float[Array, "n 1"], sd: Float[Array, " n"]) -> Row:
    exact = sd == 0
    precision = count[:, 0] / jnp.where(exact, 1, sd) ** 2
    greatest = extremes(jnp.where(exact, 0, precision))[1]
    return rows._replace(precision=jnp.where(exact, greatest, precision)[:, None], exact=exact)


def limits(bounds: Numbers, covariates: int, xp: ArrayModule = jnp) -> Any:
    """(lower, upper), or one such pair per covariate, with None for no limit."""
    if eqx.is_array(bounds) and bounds.dtype != object:
        return xp.broadcast_to(bounds, (covariates, 2))
    pairs = [(None, None)] if bounds is None else bounds if np.ndim(np.array(bounds, object)) == 2 else [bounds]
    if len(pairs) not in (1, covariates) or any(np.shape(np.array(pair, object)) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be (lower, upper), or one such pair per covariate, not {bounds!r}.")
    filled = [(-np.inf if lower is None else lower, np.inf if upper is None else upper) for lower, upper in pairs]
    return xp.broadcast_to(xp.array(filled, float), (covariates, 2))


def _grid_report(working: Working, rows: Row, beta: Array) -> dict[str, Array]:
    """The range of X that the grid covers, and whether the mean is finite all over it."""
    shifts = jax.vmap(working.shift)(rows.z)
    extremes = rows.z[jnp.concatenate([shifts.argmin(axis=0), shifts.argmax(axis=0)])]
    values = jax.vmap(lambda z: working.means(beta, z))(extremes)
    return {
        "grid": jnp.stack([working.axes[:, 0] + shifts.min(axis=0), working.axes[:, -1] + shifts.max(axis=0)], axis=1),
        "mean_finite": jnp.isfinite(values[0].sum() + values[1].sum()),
    }
