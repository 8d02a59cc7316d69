"""Standard errors of a Cox model's curves, in time that grows with the rows plus the points, not with their product.

With x centred, Λ(t | x) = r A(t), for the relative risk r = exp(β'x + offset) and Breslow's or Efron's A. So

    ∂Λ(t | x)/∂w_i = r [m_i(t) + {∂A(t)/∂β + A(t) x}' φ_i],

where φ_i = ∂β/∂w_i, and m_i(t) = ∂A(t)/∂w_i at fixed β. While row i is at risk, m_i(t) = −r_i {G(t) − G(entry_i)} for
G = Σ dA/S0. Once it has left, m_i stays at its last value, which one reverse pass gives for every row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimate import first_failure
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.hazards.fitted_hazard import CumulativeHazard, FittedHazard
from jaxsemi.hazards.product_limit import safe_ratio, step_function
from jaxsemi.hazards.unit_paths import UnitPaths
from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi_kernels import Status, argsort, cumulative_sum
from jaxsemi_kernels.risk import sums_over_spans
from jaxsemi_kernels.sorting import rank_among

# The sums hold fourth powers of the relative risks, which neither overflow nor underflow while |log r_i| is below this.
_WIDEST_LOG_RISK = 50
# A variance is a sum of terms that partly cancel. While it is at least this share of their size, nine of its sixteen
# digits are right.
_LEAST_SHARE = 1e-7


class _Baseline(NamedTuple):
    """A, G and ∂A/∂β at the curves' times; and G as a step function, by its knots and its values there."""

    A: Float[Array, " t"]
    G: Float[Array, " t"]
    slopes: Float[Array, "t p"]
    knots: Float[Array, " m"]
    running_G: Float[Array, " m"]


class _Moments(NamedTuple):
    """Sums over the independent units, at each time."""

    squares: Float[Array, " t"]
    """Σ m²."""
    size_of_terms: Float[Array, " t"]
    """The size of the terms that make up Σ m², before they cancel."""
    products: Float[Array, "t p"]
    """Σ mφ."""


class CoxCurves(CumulativeHazard):
    """The curves of a `Cox` model whose effects do not change in time, with the variances in closed form.

    If rounding error would spoil those, the status is `UNRESOLVED`, and the caller turns to `by_reverse_passes`.
    """

    model: Cox

    def by_reverse_passes(self) -> CumulativeHazard:
        """The same curves with a pass for each point, which keeps its digits at any scale."""
        return CumulativeHazard(self.model, self.times, self.profiles, self.offsets, self.stratum, self.survival)

    def infer(self, data: SurvivalData, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint:
            return super().infer(data, sampling)
        model = self.model.bound(sampling)
        weights = sampling.case_weights
        in_stratum = jnp.ones(len(weights), bool) if data.strata is None else jnp.equal(data.strata, self.stratum)

        def coefficients(weights: Array) -> tuple[Array, FittedHazard]:
            fit = model.hazard(data, weights)
            return fit.beta, fit

        def total_hazard(weights: Array) -> tuple[Array, Array]:
            """A at the end of follow-up, at fixed β; and its jumps."""
            jumps = model.likelihood(data, weights).hazard_jumps(fit.beta, jnp.zeros((1, len(fit.beta))), 0.0)[:, 0]
            jumps = jnp.where(in_stratum[fit.rows], jumps, 0)
            return jumps.sum(), jumps

        beta_by_weight, fit = jax.jacrev(coefficients, has_aux=True)(weights)
        last_m, jumps = jax.grad(total_hazard, has_aux=True)(weights)

        present = in_stratum & (weights != 0)
        offset = 0.0 if data.offset is None else data.offset
        log_risk_of_rows = jnp.where(present, _log_risk(fit, jnp.asarray(data.x), offset), 0)
        phi = sampling.independent_terms(beta_by_weight).T
        baseline = self._baseline(fit, data, jumps)
        moments = self._moments(data, sampling, baseline, present * jnp.exp(log_risk_of_rows), present * last_m, phi)
        centred_profiles = jnp.asarray(self.profiles) - fit.centre
        log_scaled_variance, size_of_terms = self._variance(baseline, moments, centred_profiles, phi.T @ phi)

        # The factors r² and, for survival, exp(−2Λ) join on the log scale, where one cannot overflow alone.
        log_risk = _log_risk(fit, self.profiles, self.offsets)
        hazard = jnp.exp(log_risk + jnp.log(baseline.A)[:, None])
        curves = jnp.exp(-hazard) if self.survival else hazard
        variance = jnp.exp(log_scaled_variance + 2 * (log_risk - (hazard if self.survival else 0)))

        resolved = (jnp.abs(log_risk_of_rows) < _WIDEST_LOG_RISK).all()
        resolved &= (jnp.exp(log_scaled_variance) >= _LEAST_SHARE * size_of_terms).all()
        resolved &= jnp.isfinite(size_of_terms + variance + curves).all()
        status = first_failure(fit.status, jnp.where(resolved, 0, int(Status.UNRESOLVED)))
        return from_variance(curves.ravel(), variance.ravel(), status, Layout.of(curves))

    def _baseline(self, fit: FittedHazard, data: SurvivalData, jumps: Float[Array, " m"]) -> _Baseline:
        knots = self.knots(fit, data)
        events, means = fit.likelihood.events_and_means(fit.beta)
        # The jumps of A, which are e/S0; of G; and of ∂A/∂β.
        steps = jnp.column_stack([jumps, jumps * safe_ratio(jumps, events), -jumps[:, None] * means])
        running = cumulative_sum(steps)
        at_times = step_function(knots, running, jnp.asarray(self.times), 0.0)
        return _Baseline(
            A=at_times[:, 0], G=at_times[:, 1], slopes=at_times[:, 2:], knots=knots, running_G=running[:, 1]
        )

    def _moments(
        self,
        data: SurvivalData,
        sampling: Sampling,
        baseline: _Baseline,
        r: Float[Array, " n"],
        last_m: Float[Array, " n"],
        phi: Float[Array, "n p"],
    ) -> _Moments:
        """A unit's m(t) is c₀ + c₁ G(t), and c changes only when one of its rows enters or leaves."""
        times = jnp.asarray(self.times)
        order = argsort(times)
        # For each row, the first of the sorted times by which it has left the risk set; and likewise has entered it.
        left = rank_among(jnp.asarray(data.time), times[order])
        if data.entry is None:
            entered = jnp.zeros_like(left)
            G_at_entry = jnp.zeros_like(r)
        else:
            entry = jnp.asarray(data.entry)
            entered = rank_among(entry, times[order], side="right")
            G_at_entry = step_function(baseline.knots, baseline.running_G, entry, 0.0)
        scale = sampling.term_weights[:, None]
        while_at_risk = scale * jnp.column_stack([r * G_at_entry, -r])
        afterwards = scale * jnp.column_stack([last_m, jnp.zeros_like(r)])
        paths = UnitPaths.of(while_at_risk, afterwards - while_at_risk, entered, left, sampling.clusters)

        c0, c1 = paths.coefficients.T
        own_phi = phi[paths.units]
        terms = jnp.column_stack([c0**2, c0 * c1, c1**2, c0[:, None] * own_phi, c1[:, None] * own_phi])
        last_places = paths.next_places(len(times)) - 1
        sums = sums_over_spans(terms, paths.places, last_places, len(times))[argsort(order)]
        G = baseline.G
        size_of_terms = sums[:, 0] + G**2 * sums[:, 2]
        squares = size_of_terms + 2 * G * sums[:, 1]
        if sampling.clusters is not None or data.entry is not None:
            # A row that leaves is subtracted from c, where its rounding error stays. So m itself must be at least
            # `_LEAST_SHARE` of rG. For m² that share is squared: once here, and once in the check in `infer`.
            size_of_terms += _LEAST_SHARE * G**2 * jnp.sum(while_at_risk[:, 1] ** 2)
        c0_phi, c1_phi = jnp.split(sums[:, 3:], 2, axis=1)
        return _Moments(squares, size_of_terms, c0_phi + G[:, None] * c1_phi)

    def _variance(
        self, baseline: _Baseline, moments: _Moments, x: Float[Array, "k p"], V: Float[Array, "p p"]
    ) -> tuple[Float[Array, "t k"], Float[Array, "t k"]]:
        """log{var Λ(t | x)/r²}, from V = Σ φφ'; and the size of the terms of that variance."""
        A = baseline.A[:, None]
        D = baseline.slopes
        through_baseline = jnp.sum(D @ V * D, axis=1, keepdims=True)
        through_profile = A**2 * jnp.sum(x @ V * x, axis=1)
        crossed = jnp.sum(D * moments.products, axis=1, keepdims=True) + A * ((moments.products + D @ V) @ x.T)
        variance = moments.squares[:, None] + through_baseline + through_profile + 2 * crossed
        return jnp.log(variance), moments.size_of_terms[:, None] + through_baseline + through_profile


def _log_risk(fit: FittedHazard, x: Float[ArrayLike, "k p"], offset: Float[ArrayLike, " k"]) -> Float[Array, " k"]:
    """The log relative risk, log r = β'x + offset, with x centred."""
    return (jnp.asarray(x, float) - fit.centre) @ fit.beta + offset
