"""Searches for a root, tried in turn until one succeeds, and what their failures show.

A descent lowers some `Merit` by the method of `trust_region`. A potential is the integral of the equations, as a
log-likelihood is of its score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.linalg import eigh
from jaxsemi_kernels.newton import Equations, Flag, Limit, Linearise, Root, Status, newton, symmetry_breaker
from jaxsemi_kernels.trust_region import Merit, Strategy, approach

# Moves of the start, in units of max(|x|, 1).
_NUDGE = 1e-3  # leaves a saddle or a singular point, but not its neighbourhood
_LEAP = 1.0  # leaves the neighbourhood too

# If a descent ends this many times as far out as Newton's method did, its potential is taken to be unbounded below.
_FAR = 1e6
# A descent bears out a runaway if it went this share of the way that Newton's method ran. The two stop by different
# rules, so not at one place.
_FOLLOWED = 0.5


class _Attempt(NamedTuple):
    """A descent, and then Newton's method. It begins at the start moved by `jitter`, or where the last one ended."""

    strategy: Strategy
    jitter: float | Float[Array, ""] = 0.0
    resume: Flag = False
    backtrack: Flag = True


def _other_descents(merit: Merit) -> tuple[_Attempt, ...]:
    return (
        _Attempt(Strategy(merit, fix_flat=True)),
        _Attempt(Strategy(merit), resume=True),
        _Attempt(Strategy(merit, relative=False)),
        _Attempt(Strategy(merit), jitter=_LEAP),
        _Attempt(Strategy(merit), jitter=-_LEAP),
    )


# Each list begins with Newton's method alone and with a first descent. Those two explain a failure.
_NEWTON_ALONE = _Attempt(Strategy(Merit.NONE))
# Potentials come first: squared residuals also fall towards a saddle, or wherever a score fades.
_FOR_A_ROOT = (
    _NEWTON_ALONE,
    _Attempt(Strategy(Merit.POTENTIAL)),
    _Attempt(Strategy(Merit.OPPOSITE)),
    *_other_descents(Merit.POTENTIAL),
    _Attempt(Strategy(Merit.OPPOSITE, relative=False)),
    _Attempt(Strategy(Merit.SQUARES, relative=False)),
    _Attempt(Strategy(Merit.SQUARES), jitter=_NUDGE),
    _Attempt(Strategy(Merit.SCALED_SQUARES), jitter=_NUDGE),
    _Attempt(Strategy(Merit.NONE), jitter=_NUDGE, backtrack=False),
    _Attempt(Strategy(Merit.SQUARES, relative=False), jitter=_LEAP),
    _Attempt(Strategy(Merit.SQUARES, relative=False), jitter=-_LEAP),
)
# Newton's method comes second here, since it may leap to a minimum that is higher than the start.
_FOR_A_MINIMUM = (_Attempt(Strategy(Merit.LOSS)), _NEWTON_ALONE, *_other_descents(Merit.LOSS))


class _Progress(NamedTuple):
    """What the attempts so far have found."""

    tried: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, " p"]
    """The end of the latest descent."""
    latest: Root
    newton_alone: Root
    first_descent: Root
    convex: Bool[Array, ""]
    """Whether the first descent was on a convex potential."""
    always_singular: Bool[Array, ""]


def _select(condition: Bool[Array, ""], chosen: Root, other: Root) -> Root:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _positive_definite(matrix: Float[Array, "p p"]) -> Bool[Array, ""]:
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    eigenvalues, _ = eigh(matrix / scale / scale[:, None])
    return eigenvalues[0] > 0


def _only_a_minimum(root: Root) -> Root:
    maximum_or_saddle = (root.status == Status.CONVERGED) & ~_positive_definite(root.jacobian)
    return root._replace(status=jnp.where(maximum_or_saddle, int(Status.NOT_MINIMUM), root.status))


def _ran_away(progress: _Progress, start: Float[Array, " p"]) -> Bool[Array, ""]:
    """Newton's method also runs off from roots that exist, so the descent must have gone the same way."""
    alone = progress.newton_alone
    followed = (progress.first_descent.x - start) / (alone.x - start) > _FOLLOWED
    return (alone.status == Status.RUNAWAY) & (followed & alone.runaway).any()


def _failure(progress: _Progress, start: Float[Array, " p"], minimum: bool) -> Root:
    """The failure of Newton's method alone, if the other attempts bear it out. Otherwise `NO_ROOT`."""
    alone = progress.newton_alone
    needs_no_support = alone.status >= Status.NOT_FINITE  # that status, or `NOT_MINIMUM`
    borne_out = _ran_away(progress, start) | progress.always_singular | needs_no_support
    # The descent's end says more about a stall, unless the potential was unbounded below.
    bounded = jnp.abs(progress.first_descent.x).max() < _FAR * jnp.maximum(jnp.abs(alone.x).max(), 1)
    last = _select(minimum | bounded, progress.first_descent, alone)
    stalled = last._replace(status=jnp.full_like(last.status, Status.NO_ROOT), runaway=jnp.zeros_like(last.runaway))
    return _select(borne_out, alone, stalled)


def _before_the_first_attempt(start: Float[Array, " p"]) -> _Progress:
    count = jnp.zeros((), jnp.int32)
    zeros = jnp.zeros_like(start)
    no_root = Root(start, count + int(Status.NO_ROOT), count, zeros > 0, jnp.outer(zeros, zeros))
    return _Progress(
        tried=count,
        steps=count,
        reached=start,
        latest=no_root,
        newton_alone=no_root,
        first_descent=no_root,
        convex=jnp.asarray(False),
        always_singular=jnp.asarray(True),
    )


def search(
    equations: Equations,
    linearise: Linearise,
    start: Float[Array, " p"],
    *,
    fallback: bool,
    minimum: bool,
    backtrack: bool,
    max_steps: int,
    max_step: Limit,
    bound: Limit,
) -> Root:
    """Make attempts until one ends at a root. See `find_root` for the options.

    They are the passes of one loop, so the program holds one descent and one Newton iteration however many there are.
    """
    every_attempt = _FOR_A_MINIMUM if minimum else _FOR_A_ROOT
    attempts = every_attempt if fallback else every_attempt[:2]
    newton_alone_at = attempts.index(_NEWTON_ALONE)
    first_descent_at = 1 - newton_alone_at
    table = jax.tree.map(lambda *column: jnp.array(column), *attempts)

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        bad_start = progress.newton_alone.status == Status.NOT_FINITE
        # A convex potential that falls for ever has no root anywhere else either.
        hopeless = bad_start | (progress.convex & _ran_away(progress, start))
        return (progress.latest.status != Status.CONVERGED) & ~hopeless & (progress.tried < len(attempts))

    def make_attempt(progress: _Progress) -> _Progress:
        # Under `vmap` a member that has finished still comes here. It gets no steps, so as not to hold up the others.
        active = unfinished(progress)
        attempt = jax.tree.map(lambda column: column[progress.tried], table)
        is_newton_alone = progress.tried == newton_alone_at
        is_first_descent = progress.tried == first_descent_at

        jitter = attempt.jitter.astype(start.dtype) * symmetry_breaker(start, progress.tried)
        moved = start + jitter * jnp.maximum(jnp.abs(start), 1)
        origin = jnp.where(attempt.resume, progress.reached, moved)
        strategy = attempt.strategy._replace(merit=jnp.where(active, attempt.strategy.merit, Merit.NONE))
        descent = approach(equations, linearise, origin, strategy, max_steps=max_steps, max_step=max_step, bound=bound)
        root = newton(
            linearise,
            descent.x,
            max_steps=jnp.where(active, max_steps, 0),
            max_step=max_step,
            bound=bound,
            backtrack=attempt.backtrack & backtrack,
            typical=start,
            always_confirm=~is_newton_alone,
        )
        if minimum:
            root = _only_a_minimum(root)
        singular = (root.status == Status.SINGULAR) | (root.status == Status.NOT_FINITE)
        return _Progress(
            tried=progress.tried + 1,
            steps=progress.steps + descent.steps + root.steps,
            reached=descent.x,
            latest=root,
            newton_alone=_select(is_newton_alone, root, progress.newton_alone),
            first_descent=_select(is_first_descent, root, progress.first_descent),
            convex=jnp.where(is_first_descent, descent.convex, progress.convex),
            always_singular=progress.always_singular & singular,
        )

    end = lax.while_loop(unfinished, make_attempt, _before_the_first_attempt(start))
    root = _select(end.latest.status == Status.CONVERGED, end.latest, _failure(end, start, minimum))
    return root._replace(steps=end.steps)
