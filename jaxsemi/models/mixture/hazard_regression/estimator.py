"""The likelihood of a censored mixture with covariates, and the pure estimator that maximises it.

Population k has the hazard λ_k(t | x) = λ_k(t) exp(x'β_k + offset). A row that leaves at t, with the event flag δ, adds

    log Σ_k q_k λ_k(t | x)^δ S_k(t | x)  −  log Σ_k q_k S_k(entry | x).

The baselines are splines. With a jump at every event instead, this is the type II NPMLE, which is inconsistent.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.subjects import Spells
from jaxsemi.models.mixture.estimators import rank_status
from jaxsemi.models.mixture.hazard_regression.spline import DEFAULT_KNOTS, LogTimeSpline, Reach, quantile_knots
from jaxsemi_kernels import Linearisation, Root, Status, find_root
from jaxsemi_kernels.linalg import invert_negative_definite
from jaxsemi_kernels.minimise import Quadratic, descend
from jaxsemi_kernels.risk import bounded_exp

# The ascent hands over to Newton's method once a step promises less than this in log-likelihood per event. That is
# early enough for Newton's method to see a runaway for what it is.
_LEAST_GAIN = 1e-8
# For each event, on the baselines' roughness. At ages that few members of a population reach, the others can explain
# every event, and its log hazard there would run off to infinity. This stops that, and hardly moves anything else.
_PENALTY = 2e-4
_MOST_NEWTON_STEPS = 50  # enough to recognise a runaway, which takes about 30
_SD_OF_LOG_WEIBULL = np.pi / np.sqrt(6)  # when its shape is 1


class MixtureRegressionData(NamedTuple):
    """Censored times, with each row's terms and its chances at time 0 of belonging to each population."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    q: Float[ArrayLike, "n p"]
    x: Float[ArrayLike, "n terms"]
    """The terms of all the populations, side by side. One that two populations use appears twice."""
    offset: Float[ArrayLike, "n p"] | None = None
    entry: Float[ArrayLike, " n"] | None = None
    """A row is at risk on (entry, time]."""

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.event)


class Hazards(NamedTuple):
    """Every population's hazard, as a function of time and of the terms."""

    spline: LogTimeSpline
    gamma: Float[Array, "k p"]
    """log{t λ(t)} at the knots, with every term and offset at 0."""
    beta: Float[Array, "terms p"]
    """A term has a coefficient in its own population's column, and 0 in the others."""

    def risk(
        self,
        times: Float[ArrayLike, " t"],
        x: Float[ArrayLike, "m terms"],
        offset: Float[ArrayLike, "m p"] | float = 0.0,
    ) -> Float[Array, "t m p"]:
        """P(T ≤ t) in each population, for each row of terms."""
        # The level of γ moves into the exponent, where it can cancel a term that lies far from 0.
        level = stop_gradient(self.gamma.mean(axis=0))
        baseline = self.spline.cumulative(self.gamma - level, self.spline.reach(jnp.asarray(times, float)))
        relative_risks = bounded_exp(jnp.asarray(x, float) @ self.beta + offset + level)
        return -jnp.expm1(-baseline[:, None] * relative_risks)


class _Likelihood(NamedTuple):
    """The log-likelihood, in one vector θ: γ row by row, and then the coefficients of the terms."""

    spline: LogTimeSpline
    log_q: Float[Array, "n p"]
    event: Float[Array, " n"]
    basis: Float[Array, "n k"]
    exit: Reach
    entry: Reach | None
    x: Float[Array, "n terms"]
    offset: Float[Array, "n p"]
    membership: Float[np.ndarray, "terms p"]

    def split(self, theta: Float[Array, " size"]) -> tuple[Float[Array, "k p"], Float[Array, " terms"]]:
        shape = len(self.spline.log_knots), self.log_q.shape[1]
        gamma, beta = jnp.split(theta, [shape[0] * shape[1]])
        return gamma.reshape(shape), beta

    def rows(self, theta: Float[Array, " size"]) -> Float[Array, " n"]:
        """Each row's term, less the penalty. An event's has t λ(t) in place of λ(t), which adds a constant."""
        gamma, beta = self.split(theta)
        index = self.x @ (beta[:, None] * self.membership) + self.offset
        relative_risk = bounded_exp(index)

        def log_survival(reach: Reach) -> Float[Array, "n p"]:
            return -relative_risk * self.spline.cumulative(gamma, reach)

        log_hazard = self.basis @ gamma + index
        observed = jax.nn.logsumexp(self.log_q + self.event[:, None] * log_hazard + log_survival(self.exit), axis=1)
        entered = 0 if self.entry is None else jax.nn.logsumexp(self.log_q + log_survival(self.entry), axis=1)
        return observed - entered - self.event * _PENALTY * self.spline.roughness(gamma)


def _maximise(likelihood: _Likelihood, weights: Float[Array, " n"], start: Float[Array, " size"]) -> Root:
    """The maximum that an ascent from `start` reaches. The likelihood is not concave, so Newton's steps may descend."""
    per_event = weights / stop_gradient(weights @ likelihood.event)
    fixed_weights = stop_gradient(per_event)

    def score_and_rows(theta: Array, weights: Array) -> tuple[Array, Array]:
        rows, pull_back = jax.vjp(likelihood.rows, theta)
        return pull_back(weights)[0], rows

    def derivatives(theta: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """The log-likelihood, its score, its Hessian, and the outer product of the rows' scores."""

        def twice(theta: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            values = score_and_rows(theta, weights)
            return values, values

        (hessian, row_scores), (score, rows) = jax.jacfwd(twice, has_aux=True)(theta)
        return weights @ rows, score, hessian, (row_scores.T * weights) @ row_scores

    def loss(theta: Array) -> Quadratic:
        value, score, hessian, outer = derivatives(theta, fixed_weights)
        return Quadratic(-value, -score, jnp.where(invert_negative_definite(hessian).singular, outer, -hessian))

    def linearise(theta: Array) -> Linearisation:
        _, score, hessian, outer = derivatives(theta, per_event)
        return Linearisation(score, hessian, jnp.sqrt(jnp.diag(outer) * fixed_weights.max()))

    near, _ = descend(loss, start, gain=_LEAST_GAIN)
    root = find_root(
        lambda theta: score_and_rows(theta, per_event)[0], near, linearise=linearise, max_steps=_MOST_NEWTON_STEPS
    )
    is_saddle = invert_negative_definite(root.jacobian).singular
    return root._replace(status=first_failure(root.status, jnp.where(is_saddle, int(Status.SINGULAR), 0)))


def _weibull_start(
    data: MixtureRegressionData, offset: Float[Array, "n p"], weights: Float[Array, " n"], log_knots: Float[Array, " k"]
) -> Float[Array, "k p"]:
    """γ for one Weibull hazard in all the populations, whose shape suits the spread of the log event times."""
    events = weights * data.event
    log_time = jnp.log(jnp.where(events > 0, data.time, 1))
    centre = events @ log_time / events.sum()
    shape = _SD_OF_LOG_WEIBULL / jnp.sqrt(events @ (log_time - centre) ** 2 / events.sum())

    def cumulative(time: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        # Past the last knot it is held level, or a few rows that are followed for very long would set the start.
        return jnp.minimum(time / jnp.exp(centre), jnp.exp(log_knots[-1] - centre)) ** shape

    exposure = cumulative(data.time) - (0 if data.entry is None else cumulative(data.entry))
    expected = (weights * exposure) @ (data.q * bounded_exp(offset)).sum(axis=1)
    gamma = jnp.log(shape * events.sum() / expected) + shape * (log_knots - centre)
    return jnp.tile(gamma[:, None], (1, offset.shape[1]))


class MixtureRegression(Estimator):
    """Log hazard ratios within each population of a censored mixture, from `MixtureRegressionData`.

    `params` has a coefficient for each column of `x`; or, if there is none, the log baseline hazards at the knots.
    `nuisance["model"]` has those log hazards, knot by knot, and then the coefficients. `hazards` turns that vector into
    risks, given `diagnostics["knots"]`.

    Attributes:
        populations: for each column of `x`, the number of the population whose hazard it is a term of.
        knots: the rising times of the baselines' knots; or their number, for quantiles of the event times.
    """

    populations: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    knots: int | Float[ArrayLike, " k"] = DEFAULT_KNOTS

    @property
    def uneven(self) -> bool:
        return True  # one data set fills the cache

    def _membership(self, count: int) -> Float[np.ndarray, "terms p"]:
        if not set(self.populations) <= set(range(count)):
            raise ValueError(f"q has {count} columns, so populations holds 0 to {count - 1}, not {self.populations}.")
        return np.eye(count)[list(self.populations)]

    def hazards(self, model: Float[Array, " size"], knots: Float[ArrayLike, " k"]) -> Hazards:
        """The hazards that a vector like `nuisance["model"]` stands for. Their method `risk` gives the curves."""
        spline = LogTimeSpline.on(knots)
        log_hazards, beta = jnp.split(model, [len(model) - len(self.populations)])
        gamma = log_hazards.reshape(len(spline.log_knots), -1) + spline.log_knots[:, None]
        return Hazards(spline, gamma, beta[:, None] * self._membership(gamma.shape[1]))

    def _knots_for(self, data: MixtureRegressionData, weights: Float[Array, " n"]) -> Float[Array, " k"]:
        if isinstance(self.knots, int):
            return quantile_knots(data.time, weights * data.event, self.knots)
        if jnp.ndim(self.knots) != 1:
            raise TypeError("knots is a Python int, which fixes the size of the program, or else an array of times.")
        return jnp.asarray(self.knots, float)

    def estimate(self, data: MixtureRegressionData, weights: Float[Array, " n"]) -> Estimate:
        data = jax.tree.map(lambda column: column.astype(float), without_padding(data, weights))
        fixed_weights = stop_gradient(weights)
        knots = self._knots_for(data, fixed_weights)
        membership = self._membership(jnp.shape(data.q)[1])
        scales = _Scales.of(data, membership, fixed_weights)
        likelihood = _likelihood(data, LogTimeSpline.on(knots), membership, scales)

        first_gamma = _weibull_start(data, likelihood.offset, fixed_weights, likelihood.spline.log_knots)
        root = _maximise(likelihood, weights, jnp.append(first_gamma, jnp.zeros(len(membership))))
        gamma, scaled_beta = likelihood.split(root.x)
        beta = scaled_beta / scales.sd
        at_origin = gamma - (scales.mean * beta) @ membership - scales.offset
        log_hazards = (at_origin - likelihood.spline.log_knots[:, None]).ravel()

        unresolved = jnp.where(likelihood.spline.resolves(gamma), 0, int(Status.UNRESOLVED))
        has_impossible_event = ((likelihood.event != 0) & ~likelihood.exit.is_positive).any()
        impossible = jnp.where(has_impossible_event, int(Status.NOT_FINITE), 0)
        status = first_failure(impossible, rank_status(data.q, weights), root.status, unresolved)
        diagnostics = {"knots": knots, "steps": root.steps, **_runaways(root, gamma.size)}
        model = jnp.append(log_hazards, beta)
        return Estimate(beta if self.populations else log_hazards, status, {"model": model}, diagnostics)


class _Scales(NamedTuple):
    """The mean and SD of each term, and the mean of each offset, in its own population. The search is free of them."""

    mean: Float[Array, " terms"]
    sd: Float[Array, " terms"]
    offset: Float[Array, " p"]

    @classmethod
    def of(
        cls, data: MixtureRegressionData, membership: Float[np.ndarray, "terms p"], weights: Float[Array, " n"]
    ) -> "_Scales":
        if jnp.shape(data.x)[1:] != (len(membership),):
            raise ValueError(f"populations lists {len(membership)} terms, but x has the shape {jnp.shape(data.x)}.")
        shares = weights[:, None] * data.q / (weights @ data.q)
        by_term = shares @ membership.T
        mean = (by_term * data.x).sum(axis=0)
        sd = jnp.sqrt((by_term * (data.x - mean) ** 2).sum(axis=0))
        offset = jnp.zeros(shares.shape[1]) if data.offset is None else (shares * data.offset).sum(axis=0)
        return stop_gradient(cls(mean, jnp.where(sd > 0, sd, 1), offset))


def _likelihood(
    data: MixtureRegressionData, spline: LogTimeSpline, membership: Float[np.ndarray, "terms p"], scales: _Scales
) -> _Likelihood:
    """The likelihood on standardised terms. They are 0 for a population that the row cannot belong to."""
    time = jnp.asarray(data.time)
    q = jnp.asarray(data.q)
    possible = q > 0
    return _Likelihood(
        spline,
        log_q=jnp.where(possible, jnp.log(jnp.where(possible, q, 1)), -jnp.inf),
        event=jnp.asarray(data.event),
        basis=spline.basis(time),
        exit=spline.reach(time),
        entry=None if data.entry is None else spline.reach(jnp.asarray(data.entry)),
        x=(1.0 * possible @ membership.T) * (data.x - scales.mean) / scales.sd,
        offset=jnp.where(possible, 0.0 if data.offset is None else data.offset - scales.offset, 0.0),
        membership=membership,
    )


def _runaways(root: Root, baseline_size: int) -> dict[str, Array]:
    """The diagnostics from which a failure is explained."""
    return {
        "runaway": root.runaway[baseline_size:],
        "direction": jnp.sign(stop_gradient(root.x)[baseline_size:]),
    }
