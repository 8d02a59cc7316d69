"""The working method: fit θ together with the error variance σ_U², on which the working variance v = V − σ_U² rests.

The unknown is not σ_U² itself but its `fraction` of an upper limit, which makes it one number for any k covariates.
Its equation is `WorkingScore.covariance_gap`, "the gap": the observed covariance of Y and W less the modelled one. A
bracketing search finds the fraction roughly, and Newton's method then solves for it and θ together.

The folder's `__init__.py` defines the symbols.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimate import first_failure, stop_gradient
from jaxsemi.models.instrument.working import MOST_STEPS, WorkingScore
from jaxsemi_kernels import Linearisation, Root, find_root

# An error variance that equals the residuals' up to rounding leaves nothing for ε.
_ROUNDING = 1e-12
# The search steps down by this much, so that at most four steps cover the range of the fraction.
_STEP = 0.25
# A trial stays this far inside the bracket, as a part of its width, so that every trial narrows it.
_SECANT_LIMITS = (0.05, 0.95)
# Newton's method finishes the job, so the search stops at a gap of so many SDs, or at so narrow a bracket.
_SMALL_GAP = 0.01
_NARROW_BRACKET = 1e-3
# Bisection would reach that width in 8 refits. The limit leaves room for slower secant steps.
_MOST_REFITS = 30


class _WorkingVariance(NamedTuple):
    """v as a function of the fraction."""

    V: Float[Array, "n k k"]
    upper_limit: Float[Array, "*n k k"]
    """σ_U² at a fraction of 1: the known value, or else the mean of V."""
    all_error: Bool[Array, ""]
    """Whether known errors are as large as the residuals."""
    supplied: Float[ArrayLike, " n"] | None
    """The user's own v, which then holds at every fraction."""

    def at(self, fraction: Float[Array, ""]) -> Float[Array, "n k k"]:
        if self.supplied is not None:
            return jnp.asarray(self.supplied, float).reshape(-1, 1, 1)
        return jnp.where(self.all_error, 0, self.V - fraction * self.upper_limit)


class _Start(NamedTuple):
    """Where the bracketing search ended, and Newton's method starts."""

    theta: Float[Array, " p"]
    fraction: Float[Array, ""]
    interior: Bool[Array, ""]
    """Whether the fraction is near a root. If not, it is known or is an end point, and stays fixed."""
    status: Int[Array, ""]


def fit_working(
    score: WorkingScore,
    V: Float[Array, "n k k"],
    error_variance: Float[Array, "*n k k"],
    supplied_v: Float[ArrayLike, " n"] | None,
    ridge: Float[ArrayLike, ""] | None,
) -> tuple[Root, dict[str, Array]]:
    """The root for θ, and diagnostics. An `error_variance` of NaN is estimated from the outcome, unless v is supplied.

    With a `ridge`, θ is then refitted by the paper's score, at the same v.
    """

    def mean(matrices: Float[Array, "*n k k"]) -> Float[Array, "k k"]:
        return jnp.sum(score.share[:, None, None] * matrices, axis=0)

    mean_V = mean(V)
    unknown = jnp.isnan(error_variance).any() & (supplied_v is None)
    upper_limit = jnp.where(unknown, mean_V, jnp.nan_to_num(error_variance))
    all_error = ~unknown & (jnp.diag(mean(upper_limit)) >= jnp.diag(mean_V) * (1 - _ROUNDING)).all()
    variance = _WorkingVariance(V, upper_limit, all_error, supplied_v)

    start = _search(score, variance, unknown)
    joint = _solve_jointly(score, variance, start)
    fraction = joint.x[-1]
    v = variance.at(fraction)
    if ridge is None:
        root = joint._replace(x=joint.x[:-1], runaway=joint.runaway[:-1])
    else:
        root = find_root(lambda theta: score.papers_score(theta, v, jnp.asarray(ridge)), stop_gradient(joint.x[:-1]))

    x = score.projection(root.x, v)
    diagnostics = {
        "error_variance": jnp.squeeze(fraction * mean(upper_limit)),
        "at_end_point": unknown & ~start.interior,
        "mean_variance": jnp.squeeze(mean_V),
        "index_variance": score.share @ ((x.per_x @ root.x) ** 2 * x.v),
    }
    return root._replace(status=first_failure(start.status, joint.status, root.status)), diagnostics


def _solve_jointly(score: WorkingScore, variance: _WorkingVariance, start: _Start) -> Root:
    """The exact root for θ followed by the fraction, whose derivative carries the uncertainty of σ_U² into θ."""

    def equations(unknowns: Array) -> tuple[Array, tuple[Array, Array]]:
        """The equations' value; and as auxiliary output for `forward_jacobian`, that value and its scale."""
        theta = unknowns[:-1]
        fraction = unknowns[-1]
        v = variance.at(fraction)
        for_theta = score.fisher_scoring(theta, v)
        gap, gap_sd = score.covariance_gap(theta, v)
        value = jnp.append(for_theta.value, jnp.where(start.interior, gap, fraction - start.fraction))
        scale = jnp.append(for_theta.scale, jnp.where(start.interior, gap_sd, 1))
        return value, (value, scale)

    def linearise(unknowns: Array) -> Linearisation:
        jacobian, (value, scale) = forward_jacobian(equations, unknowns, len(score.share))
        return Linearisation(value, jacobian, scale)

    first = jnp.append(start.theta, start.fraction)
    return find_root(lambda unknowns: equations(unknowns)[0], first, linearise=linearise, max_steps=MOST_STEPS)


class _Trial(NamedTuple):
    """A fraction, and the covariance gap there. The gap is NaN if θ has no root; both are NaN before any trial."""

    fraction: Float[Array, ""]
    gap: Float[Array, ""]


class _Search(NamedTuple):
    """The state of the search."""

    theta: Float[Array, " p"]
    fraction: Float[Array, ""]
    """The one to try next; or, when `done`, the last one tried."""
    above: _Trial
    """The bracket's upper end: the last trial with a positive gap."""
    below: _Trial
    """Its lower end: the last trial whose gap was not positive, or at which θ had no root."""
    status: Int[Array, ""]
    done: Bool[Array, ""]
    refits: Int[Array, ""]


def _search(score: WorkingScore, variance: _WorkingVariance, unknown: Bool[Array, ""]) -> _Start:
    """Bracket the fraction at which the covariance gap is 0, refitting θ at each trial.

    The first fit is regression calibration, with v = 0, and only gives a start for θ. It is part of the loop so that
    the program holds the solver once. Trials then step down from a fraction of 1 until the gap changes sign, and close
    in. If σ_U² is not `unknown`, the fraction is 1 and there is one trial.
    """
    constant_score = stop_gradient(score)

    def advance(state: _Search) -> _Search:
        calibrating = state.refits == 0
        v = jnp.where(calibrating, 0, stop_gradient(variance.at(state.fraction)))
        root = constant_score.rough_root(v, state.theta)
        gap, gap_sd = constant_score.covariance_gap(root.x, v)

        # Too large a v may leave no finite root, which counts as a fraction that is too low.
        fitted = root.status == 0
        positive = fitted & (gap > 0)
        trial = _Trial(state.fraction, jnp.where(fitted, gap, jnp.nan))
        above = _choose(positive, trial, state.above)
        below = _choose(positive, state.below, trial)

        bracketed = jnp.isfinite(below.fraction)
        narrow = above.fraction - below.fraction < _NARROW_BRACKET
        close = fitted & bracketed & ((jnp.abs(gap) < _SMALL_GAP * gap_sd) | narrow)
        at_end_point = jnp.where(positive, state.fraction <= 0, state.fraction >= 1)
        finished = at_end_point | close | ~unknown | (state.refits >= _MOST_REFITS)
        done = jnp.where(calibrating, ~fitted, finished)

        next_fraction = jnp.where(bracketed, _secant_step(above, below), state.fraction - _STEP)
        return _Search(
            theta=jnp.where(fitted | done, root.x, state.theta),
            fraction=jnp.where(calibrating | done, state.fraction, next_fraction),
            above=_choose(calibrating, no_trial, above),
            below=_choose(calibrating, no_trial, below),
            status=root.status,
            done=done,
            refits=state.refits + 1,
        )

    no_trial = _Trial(jnp.full((), jnp.nan, float), jnp.full((), jnp.nan, float))
    first = _Search(
        theta=jnp.zeros(score.subjects.at_m.shape[1]),
        fraction=jnp.ones(()),
        above=no_trial,
        below=no_trial,
        status=jnp.zeros((), jnp.int32),
        done=jnp.asarray(False),
        refits=jnp.zeros((), jnp.int32),
    )
    last = lax.while_loop(lambda state: ~state.done, advance, first)
    interior = unknown & jnp.isfinite(last.above.fraction + last.below.fraction)
    return _Start(last.theta, last.fraction, interior, last.status)


def _choose(condition: Bool[Array, ""], if_true: _Trial, if_false: _Trial) -> _Trial:
    return _Trial(
        jnp.where(condition, if_true.fraction, if_false.fraction), jnp.where(condition, if_true.gap, if_false.gap)
    )


def _secant_step(above: _Trial, below: _Trial) -> Float[Array, ""]:
    """Where the line through the two trials crosses 0; or their midpoint, if the lower one has no gap."""
    position = jnp.nan_to_num(below.gap / (below.gap - above.gap), nan=0.5)
    return below.fraction + jnp.clip(position, *_SECANT_LIMITS) * (above.fraction - below.fraction)
