"""The pure measurement-error estimator."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import ArrayModule, Function, Numbers, Params
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.integral.grids import LEAST_NODES, MOST_NODES
from jaxsemi.models.measurement_error import uncorrected
from jaxsemi.models.measurement_error.additive import Additive, independent_sd
from jaxsemi.models.measurement_error.comparators import TensorBasis, TsiatisMa
from jaxsemi.models.measurement_error.diagnostics import diagnose, grid_report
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
from jaxsemi.noise.means import Replicates, by_covariate_and_replicate
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status
from jaxsemi_kernels.minimise import descend
from jaxsemi_kernels.sorting import extremes

Method = Literal["semipar", "basis", "tm-hom", "tm-het", "naive"]
_COMPARATORS: dict[str, Score] = {
    "basis": TensorBasis(),
    "tm-hom": TsiatisMa(proportional=False),
    "tm-het": TsiatisMa(proportional=True),
}


class MeasurementErrorData(NamedTuple):
    """`w` has shape (n,), (n, replicates) or (n, covariates, replicates), with NaN for a replicate not taken."""

    y: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *replicates"]
    z: Float[ArrayLike, "n k"] | None = None
    error_sd: Float[ArrayLike, " n"] | None = None
    """That of each row's measurements, in place of the estimator's. It may be 0."""
    validation: Float[ArrayLike, "n *covariates"] | None = None
    """X where it is known, and NaN elsewhere. Those rows count as exact, and their errors help to estimate the SD."""


class _Read(NamedTuple):
    """The data on the additive scale: `rows` of replicate means, and one measurement's error `sd` and `law`."""

    rows: Row
    sd: Float[Array, " d"] | None
    law: ErrorLaw


class _Functions(NamedTuple):
    """The mean, the working density and the working variance, on the additive scale."""

    mean: Mean
    density: OfCovariates | None
    variance: OfCovariates | None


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
    def uneven(self) -> bool:
        """With two mismeasured covariates, one fit fills the cache."""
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
            others = {
                "error_sd": self.error_sd is not None,
                "estimate_error_sd": self.estimate_error_sd,
                "bounds": self.bounds is not None,
                'error="laplace"': self.error == "laplace",
            }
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
    def has_no_error(self) -> bool:
        """Whether `error_sd` is a plain 0, which gives the fit without correction."""
        return isinstance(self.error_sd, int | float) and self.error_sd == 0

    @property
    def most_covariates(self) -> int:
        """That a grid can span."""
        return max(MOST_NODES) if self.method == "semipar" else 1

    @property
    def _scale(self) -> Additive:
        return Additive.of(self.error, None if self.error_cov is None else jnp.asarray(self.error_cov, float))

    def refuse_with_row_sd(self, covariates: int) -> None:
        others = {
            f'method="{self.method}"': self.method in _COMPARATORS,
            'error="laplace"': self.error == "laplace",
            "estimate_error_sd": self.estimate_error_sd,
            "error_sd_se": self.error_sd_se is not None,
            "two mismeasured covariates": covariates > 1,
        }
        _refuse_together("An error SD for each row", others)

    def refuse_with_validation(self) -> None:
        others = {f'method="{self.method}"': self.method in _COMPARATORS, "estimate_error_sd": self.estimate_error_sd}
        _refuse_together("validation", others)

    def index_points(self, covariates: int, z_columns: int) -> tuple[int, ...] | None:
        """How many points `by_index=1` would give each index of Z; None if it cannot serve."""
        found: list[tuple[int, ...] | None] = []

        def trace() -> None:
            mean, density, variance = self._functions()
            ones = jnp.ones(covariates)  # only the shapes matter
            slope = jnp.ones((z_columns, covariates)) if self.bounds is None else None
            working = Working(mean, ErrorLaw("normal", 1), ones[:, None], slope, ones, ones, ones[0], density, variance)
            found.append(Indices.of(working, z_columns).points)

        with own_arithmetic():
            jax.eval_shape(trace)  # which compiles nothing
        return found[0]

    def estimate(self, data: MeasurementErrorData, weights: Float[Array, " n"]) -> Estimate:
        share = weights / weights.sum()
        functions = self._functions()
        rows, sd, law = self._read(without_padding(data, weights), share)
        bounds = self._scale.bounds(jnp.asarray(limits(self.bounds, rows.w.shape[1])))

        def at_w(beta: Array, row: Row) -> tuple[Array, Array]:
            return functions.mean.with_gradient(jnp.clip(row.best_value, *bounds.T), row.z, beta)

        least_squares, _ = descend(sum_of_squares(at_w, rows, share, width=1), flatten(self.init))
        if self.method == "naive" or self.has_no_error:
            within_bounds = rows._replace(w=jnp.clip(rows.best_value, *bounds.T))
            return self._uncorrected(at_w, within_bounds, weights, least_squares, functions.variance)
        if sd is None:
            raise ValueError("Give error_sd, or replicates in w.")
        working, identified = self._working(law, rows, share, sd, bounds)
        return self._corrected(working, identified, rows, share, least_squares)

    def _functions(self) -> _Functions:
        mean = Mean(self._scale.of_function(self.mean), Layout.of(self.init))
        density = None if self.density is None else self._scale.of_function(self.density, density=True)
        if self.variance is not None:
            return _Functions(mean, density, self._scale.of_function(self.variance))
        if self.binary or self.counts:
            return _Functions(mean, density, OfFittedMean(mean, flatten(self.init), self.counts))
        return _Functions(mean, density, None)

    def _read(self, data: MeasurementErrorData, share: Float[Array, " n"]) -> _Read:
        measurements = by_covariate_and_replicate(data.w)
        n, covariates, most_replicates = measurements.shape
        is_on_grid = self.method != "naive" and not self.has_no_error
        if is_on_grid and covariates > self.most_covariates:
            raise ValueError(
                '"semipar" takes one or two mismeasured covariates, and the comparison methods only one. '
                "ConditionalScore takes any number."
            )
        w = self._scale.measured(measurements)
        validation = None
        if data.validation is not None:
            self.refuse_with_validation()
            validation = self._scale.measured(jnp.asarray(data.validation, float).reshape(n, covariates, 1))
        replicates = Replicates.of(w, validation)
        z = jnp.zeros((n, 0)) if data.z is None else jnp.asarray(data.z, float).reshape(n, -1)
        precision = replicates.counts if most_replicates > 1 else None
        rows = Row(jnp.asarray(data.y, float), replicates.means, z, precision)
        if data.error_sd is not None:
            self.refuse_with_row_sd(covariates)
            own_sd = jnp.where(replicates.known[:, 0], 0, jnp.asarray(data.error_sd, float))
            with_own_sd = _with_own_sd(rows._replace(w=replicates.true), replicates.counts, own_sd)
            return _Read(with_own_sd, jnp.ones(1), ErrorLaw("normal", 1, by_row=True))
        if validation is not None:  # the working model is still that of W, in every row
            rows = rows._replace(exact=replicates.known.all(axis=1), x=replicates.true)

        law = ErrorLaw("laplace" if self.error == "laplace" else "normal", most_replicates)
        if self.error_cov is not None:
            return _Read(rows, independent_sd(jnp.asarray(self.error_cov, float)), law)
        if self.error_sd is not None:
            return _Read(rows, jnp.broadcast_to(jnp.asarray(self.error_sd, float), (covariates,)), law)
        if most_replicates == 1 and validation is None:
            return _Read(rows, None, law)
        return _Read(rows, replicates.pooled_sd(share), law)

    def _uncorrected(
        self, at_w: Fitted, rows: Row, weights: Array, least_squares: Array, working_variance: OfCovariates | None
    ) -> Estimate:
        def variance(row: Row, m: Array) -> Array | float:
            if working_variance is None or isinstance(working_variance, OfFittedMean):
                return m if self.counts else 1.0
            return jnp.reshape(working_variance(as_given(row.w), row.z), ())

        if self.binary and self.variance is None:
            root, has_likelihood = uncorrected.bernoulli(at_w, rows, weights, least_squares, flatten(self.init))
        else:
            root = uncorrected.quasi_likelihood(at_w, rows, weights, least_squares, variance)
            has_likelihood = jnp.asarray(False)
        diagnostics = {"runaway": root.runaway, "likelihood": has_likelihood}
        return Estimate(Layout.of(self.init).unflatten(root.x), root.status, diagnostics=diagnostics)

    def _working(
        self, law: ErrorLaw, rows: Row, share: Array, sd: Array, bounds: Array
    ) -> tuple[Working, Bool[Array, ""]]:
        """The working model, and whether W varies by more than its error."""
        refuse_nodes(self.nodes, rows.w.shape[1])
        # Bounds on X would differ from row to row on a shifted grid.
        slope = regress_on_z(rows, share) if rows.z.shape[1] and self.bounds is None else None
        to_cover = rows.w if slope is None else rows.w - rows.z @ slope
        error_variance = _mean_error_variance(rows, share, sd)
        axes, default_density = grid_and_density(to_cover, share, error_variance, self.nodes, bounds)
        mean, density, variance = self._functions()
        working = Working(mean, law, axes, slope, default_density, sd, jnp.ones(()), density, variance)
        return working, jnp.all(share @ (rows.w - share @ rows.w) ** 2 > error_variance)

    def _corrected(
        self, uncalibrated: Working, identified: Bool[Array, ""], rows: Row, share: Array, least_squares: Array
    ) -> Estimate:
        start, working = calibrate(uncalibrated, rows, share, least_squares)
        score = _COMPARATORS.get(self.method) or LinearScore(joint=self.estimate_error_sd)
        shared = self._shared_solves(rows, working)
        equation = Equation(score, working, rows, share, shared)
        root = equation.root(score.start(working, start, share @ rows.z))

        nuisance = score.nuisance(root.x[len(start) :])
        sd_is_from_data = self.error_sd is None and self.error_cov is None and not working.law.by_row
        if sd_is_from_data:
            nuisance["error_sd"] = working.sd
        diagnostics = {"steps": root.steps, "runaway": root.runaway, **grid_report(working, rows, flatten(self.init))}
        if self.diagnose and isinstance(score, LinearScore):
            diagnostics |= diagnose(stop_gradient(equation), score, stop_gradient(root.x))

        usable = identified
        if shared is not None:
            usable &= shared.points.has_every_level
        if self.method == "tm-het":  # its noise vanishes at x = 0, so the grid must lie on one side
            usable &= diagnostics["grid"].prod() > 0
        status = first_failure(jnp.where(usable, 0, int(Status.SINGULAR)), root.status)
        return Estimate(working.mean.layout.unflatten(root.x[: len(start)]), status, nuisance, diagnostics)

    def _shared_solves(self, rows: Row, working: Working) -> ByColumns | ByIndices | None:
        """None is a solve for each row."""
        sd_points = self.sd_points if working.law.by_row else 0
        interpolated_columns = 0 if self.interpolate is None else 1
        z_has_levels = not self.by_index and rows.z.shape[1] != interpolated_columns
        precision_has_levels = rows.precision is not None and not sd_points
        levels = self.levels if z_has_levels or precision_has_levels else 1
        if levels is None:
            return None
        sharing = Sharing(levels, self.interpolate, self.by_index, sd_points)
        return ByIndices.of(rows, sharing, working) if self.by_index else ByColumns.of(rows, sharing)


def refuse_nodes(nodes: int, covariates: int) -> None:
    if not LEAST_NODES <= nodes <= MOST_NODES[covariates]:
        raise ValueError(f"nodes must lie between {LEAST_NODES} and {MOST_NODES[covariates]}, not {nodes}.")


def _refuse_together(first: str, others: dict[str, bool]) -> None:
    for name, present in others.items():
        if present:
            raise ValueError(f"{first} cannot be combined with {name}.")


def _with_own_sd(rows: Row, count: Float[Array, "n 1"], sd: Float[Array, " n"]) -> Row:
    """Each row's SD goes into its precision. An exact row takes the greatest, so as not to widen the range."""
    exact = sd == 0
    precision = count[:, 0] / jnp.where(exact, 1, sd) ** 2
    _, greatest = extremes(jnp.where(exact, 0, precision))
    return rows._replace(precision=jnp.where(exact, greatest, precision)[:, None], exact=exact)


def _mean_error_variance(rows: Row, share: Float[Array, " n"], sd: Float[Array, " d"]) -> Float[Array, " d"]:
    if rows.precision is None:
        return sd**2
    has_error = 1 if rows.exact is None or rows.x is not None else ~rows.exact[:, None]
    return sd**2 * (share @ (has_error / rows.precision))


def limits(bounds: Numbers, covariates: int, xp: ArrayModule = jnp) -> Float[ArrayLike, "d 2"]:
    """The `bounds` as an array. They are (lower, upper), or one such pair per covariate, with None for no limit."""
    if eqx.is_array(bounds) and bounds.dtype != object:
        return xp.broadcast_to(bounds, (covariates, 2))
    if bounds is None:
        pairs = [(None, None)]
    elif np.array(bounds, object).ndim == 2:
        pairs = bounds
    else:
        pairs = [bounds]
    if len(pairs) not in (1, covariates) or any(np.array(pair, object).shape != (2,) for pair in pairs):
        raise ValueError(f"bounds must be (lower, upper), or one such pair per covariate, not {bounds!r}.")
    filled = [(-np.inf if lower is None else lower, np.inf if upper is None else upper) for lower, upper in pairs]
    return xp.broadcast_to(xp.array(filled, float), (covariates, 2))
