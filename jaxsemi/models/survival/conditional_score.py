"""Cox regression on covariates with normal error, by the conditional score (Tsiatis and Davidian, Biometrika 2001).

Row i has the measurement W = X + U, with U ~ N(0, Σ_i). Given that it is at risk, S(t) = W + Σ_i β dN(t) is sufficient
for X, and the hazard given S(t) is λ₀(t) exp(β'S(t) − β'Σ_i β/2). That is a Cox model in which a row's covariate moves
by Σ_i β at the instant when it fails. So the estimate solves the usual score equation, with each failure moved:

    U(β) = Σ_i e_i {S_i(T_i) − E1(T_i)/E0(T_i)},   Ek(t) = Σ v_j S_j(t)^k exp(β'S_j(t) − β'Σ_j β/2).

With error-free terms and interactions, the β here is the row's own slope in X.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Numbers
from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import check_choice
from jaxsemi.hazards.fitted_hazard import FittedHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood, centre_of
from jaxsemi.hazards.ties import TIE_RULES, TieRuleName
from jaxsemi.models.survival.estimators import Cox, Repeats
from jaxsemi.noise.means import NoisyMeans, by_covariate_and_replicate, noisy_means
from jaxsemi_kernels import Linearisation, RiskSets, Root, Status, find_root, risk_sets
from jaxsemi_kernels.linalg import invert_negative_definite
from jaxsemi_kernels.risk import bounded_exp


class NoisySurvivalData(NamedTuple):
    """Right-censored times, with covariates `w` that are measured with error and terms `x` that are not.

    Attributes:
        w: of shape (n,), (n, replicates) or (n, covariates, replicates), with NaN for a replicate not taken.
        error_sd: that of one measurement, if each row has its own.
        slopes: for interactions. The terms are then `x + slopes @ w`, and otherwise those of `w` and then `x`.
    """

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *replicates"]
    x: Float[ArrayLike, "n p"] | None = None
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None
    offset: Float[ArrayLike, " n"] | None = None
    error_sd: Float[ArrayLike, " n"] | None = None
    slopes: Float[ArrayLike, "n p d"] | None = None

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.event)

    @property
    def time_factors(self) -> None:
        """No effect changes with time."""


class _RiskSums(NamedTuple):
    """At each row's time. E0 is divided by exp(`shift`), so that it cannot overflow."""

    failing: Float[Array, "n p"]
    """The row's terms at S, if it fails."""
    events: Float[Array, " n"]
    """Its weight as a failure, under the tie rule."""
    E0: Float[Array, " n"]
    mean: Float[Array, "n p"]
    """E1/E0."""
    shift: Float[Array, " n"]


class ConditionalScore(eqx.Module):
    """The score, with the rows in the order of `risk.sort`.

    Attributes:
        naive: the partial likelihood that takes W for X.
        slopes: of each row's terms in X.
    """

    naive: PartialLikelihood
    slopes: Float[Array, "n p d"]
    noise: NoisyMeans

    @property
    def risk(self) -> RiskSets:
        return self.naive.risk

    def score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        sums = self._risk_sums(beta)
        return self.naive.events @ sums.failing - sums.events @ sums.mean

    def root(self) -> Root:
        """The root that Newton's method reaches from the naive estimate.

        The score also tends to 0 as β grows without bound, and may rise through 0 on the way. Such a root is no
        estimate, and is known by its slope.
        """
        naive = stop_gradient(self.naive).root()
        root = find_root(self.score, naive.x, linearise=self._linearise)
        slope = lax.stop_gradient(root.jacobian)
        rises = invert_negative_definite(slope + slope.T).singular
        status = first_failure(naive.status, root.status, jnp.where(rises, int(Status.NO_ROOT), 0))
        return root._replace(status=status, runaway=jnp.where(naive.status == 0, root.runaway, naive.runaway))

    def hazard_jumps(
        self, beta: Float[Array, " p"], x: Float[Array, "k p"], offsets: Float[ArrayLike, " k"]
    ) -> Float[Array, "n k"]:
        """What each row's failure adds to the cumulative hazards of k subjects whose true terms are `x`."""
        sums = self._risk_sums(beta)
        return (sums.events / sums.E0)[:, None] * bounded_exp(x @ beta + offsets - sums.shift[:, None])

    def _linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        def twice(beta: Array) -> tuple[Array, Array]:
            score = self.score(beta)
            return score, score

        jacobian, value = forward_jacobian(twice, beta, len(self.slopes))
        # As for the partial likelihood, the score's variance is about the information times an event's weight.
        return Linearisation(value, jacobian, jnp.sqrt(jnp.abs(jnp.diag(jacobian)) * self.naive.events.max()))

    def _risk_sums(self, beta: Float[Array, " p"]) -> _RiskSums:
        naive = self.naive
        slope_in_x = jnp.einsum("npd,p->nd", self.slopes, beta)
        move = self.noise.covariance_times(slope_in_x)
        variance = jnp.sum(slope_in_x * move, axis=1)  # β'Σβ
        failing = naive.x + jnp.einsum("npd,nd->np", self.slopes, move)

        log_risk = naive.x @ beta - variance / 2 + (0 if naive.offset is None else naive.offset)
        risk_sets = self.risk.relative(log_risk, naive.exposure != 0)
        risk = bounded_exp(log_risk - risk_sets.shift)
        risk_if_failing = bounded_exp(log_risk + variance - risk_sets.shift)

        # Sum over the risk set as if no one failed, and then move the failures.
        unmoved = _with_ones(naive.x)
        summands = naive.exposure[:, None] * unmoved
        totals = naive.ties.risk_sums(self.risk, risk_sets.at_risk(summands), risk, summands)
        change = risk_if_failing[:, None] * _with_ones(failing) - risk[:, None] * unmoved
        totals += naive.ties.failing_together(self.risk, naive.events[:, None] * change)

        events = naive.ties.event_weights(self.risk, naive.events)
        E0 = jnp.where((events == 0) & (totals[:, 0] <= 0), 1, totals[:, 0])
        return _RiskSums(failing, events, E0, totals[:, 1:] / E0[:, None], risk_sets.shift)


def _with_ones(x: Float[Array, "n p"]) -> Float[Array, "n p+1"]:
    return jnp.column_stack([jnp.ones(len(x)), x])


class NoisyCox(Estimator):
    """Cox regression on `NoisySurvivalData`, by the conditional score. The parameters are log hazard ratios.

    Attributes:
        error_sd, error_sd_se, error_cov: as for `measurement_error`. With no SD here or in the data, the replicates
            give it, as `nuisance["error_sd"]`.
    """

    ties: TieRuleName = eqx.field(static=True, default="efron")
    error_sd: Numbers = None
    error_sd_se: Numbers = None
    error_cov: Numbers = None
    repeats: Repeats | None = eqx.field(default=None, kw_only=True, repr=False)
    """For Efron's rule with frequency weights."""

    def __check_init__(self) -> None:
        check_choice("ties", self.ties, TIE_RULES)
        if self.error_sd is not None and self.error_cov is not None:
            raise ValueError("error_cov cannot be combined with error_sd: its diagonal holds the variances.")
        if self.error_sd_se is not None and self.error_sd is None:
            raise ValueError("error_sd_se is the standard error of a number that is given as error_sd.")

    @property
    def outside_estimates(self) -> int:
        return 0 if self.error_sd_se is None else jnp.size(jnp.asarray(self.error_sd_se))

    def shifted(self, shifts: Float[Array, " e"]) -> "NoisyCox":
        sd = jnp.asarray(self.error_sd) + shifts * jnp.asarray(self.error_sd_se)
        return dataclasses.replace(self, error_sd=sd, error_sd_se=None)

    def bound(self, sampling: Sampling) -> "NoisyCox":
        if self.repeats is None:
            Cox(self.ties).bound(sampling)  # which refuses Efron's rule with frequency weights
        return self

    def estimate(self, data: NoisySurvivalData, weights: Float[Array, " n"]) -> Estimate:
        score, _ = self._score(data, weights)
        root = score.root()
        is_from_replicates = self.error_sd is None and self.error_cov is None and data.error_sd is None
        nuisance = {"error_sd": score.noise.sd} if is_from_replicates else {}
        return Estimate(root.x, root.status, nuisance, {"steps": root.steps, "runaway": root.runaway})

    def hazard(self, data: NoisySurvivalData, weights: Float[Array, " n"]) -> FittedHazard:
        score, centre = self._score(data, weights)
        root = score.root()
        rows = score.risk.order if self.repeats is None else jnp.asarray(self.repeats.rows)[score.risk.order]
        return FittedHazard(score, root.x, root.status, centre, rows)  # type: ignore[arg-type]

    def _score(
        self, data: NoisySurvivalData, weights: Float[Array, " n"]
    ) -> tuple[ConditionalScore, Float[Array, " p"]]:
        """The score, and the centre that was taken off the terms."""
        if self.repeats is not None:
            data, weights = self.repeats.copies(data, weights)
        noise = noisy_means(by_covariate_and_replicate(data.w), weights, self.error_sd, self.error_cov, data.error_sd)
        x, slopes = _terms(data, noise.w)
        centre = centre_of(x, weights)

        risk = risk_sets(data.time, strata=data.strata, entry=data.entry)
        rows = jax.tree.map(jnp.asarray, (x - centre, slopes, data.event, weights, data.offset, noise.w, noise.row_sd))
        centred, slopes, event, exposure, offset, w, row_sd = risk.sort(rows)
        ties = TIE_RULES[self.ties].of(risk, event, exposure)
        naive = PartialLikelihood(risk, centred, exposure * event, exposure, ties, offset=offset)
        return ConditionalScore(naive, slopes, noise._replace(w=w, row_sd=row_sd)), centre


def _terms(data: NoisySurvivalData, w: Float[Array, "n d"]) -> tuple[Float[Array, "n p"], Float[Array, "n p d"]]:
    """The terms at the measured values, and their slopes in those."""
    if data.slopes is not None:
        slopes = jnp.asarray(data.slopes, float)
        return jnp.einsum("npd,nd->np", slopes, w) + (0 if data.x is None else data.x), slopes
    x = w if data.x is None else jnp.column_stack([w, data.x])
    return x, jnp.broadcast_to(jnp.eye(x.shape[1], w.shape[1]), (*x.shape, w.shape[1]))
