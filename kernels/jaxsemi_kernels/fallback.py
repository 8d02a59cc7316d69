"""Searches for a root, tried in turn until one succeeds, and what their failures show."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.linalg import eigh
from jaxsemi_kernels.newton import Linearisation, Root, Status, newton, uneven
from jaxsemi_kernels.trust_region import Merit, Route, approach

Equations = Callable[[Float[Array, " p"]], Float[Array, " p"]]

_FAR = 1e6  # times as far out as Newton's method went


class _Attempt(NamedTuple):
    """A descent, and then Newton's method. It begins at the start moved by `jitter`, or where the last one ended."""

    route: Route
    jitter: Any = 0.0
    resume: Any = False
    backtrack: Any = True


def _other_descents(merit: Merit) -> tuple[_Attempt, ...]:
    return (
        _Attempt(Route(merit, hold=True)),
        _Attempt(Route(merit), resume=True),
        _Attempt(Route(merit, relative=False)),
        _Attempt(Route(merit), jitter=1.0),
        _Attempt(Route(merit), jitter=-1.0),
    )


_NEWTON = _Attempt(Route(Merit.NONE))
# Potentials come first: squared residuals also fall towards a saddle, or wherever a score fades.
_FOR_A_ROOT = (
    _NEWTON,
    _Attempt(Route(Merit.POTENTIAL)),
    _Attempt(Route(Merit.OPPOSITE)),
    *_other_descents(Merit.POTENTIAL),
    _Attempt(Route(Merit.OPPOSITE, relative=False)),
    _Attempt(Route(Merit.SQUARES, relative=False)),
    _Attempt(Route(Merit.SQUARES), jitter=1e-3),
    _Attempt(Route(Merit.SCALED_SQUARES), jitter=1e-3),
    _Attempt(Route(Merit.NONE), jitter=1e-3, backtrack=False),
    _Attempt(Route(Merit.SQUARES, relative=False), jitter=1.0),
    _Attempt(Route(Merit.SQUARES, relative=False), jitter=-1.0),
)
# Newton's method comes second here, since it may leap to a minimum that is higher than the start.
_FOR_A_MINIMUM = (_Attempt(Route(Merit.LOSS)), _NEWTON, *_other_descents(Merit.LOSS))


class _Progress(NamedTuple):
    tried: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, " p"]
    """The end of the latest descent."""
    latest: Root
    plain: Root
    """Newton's method alone. It and `descended` are the first two attempts, which explain a failure."""
    descended: Root
    convex: Bool[Array, ""]
    always_singular: Bool[Array, ""]


def _select(condition: Array, chosen: Root, other: Root) -> Root:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _positive_definite(matrix: Float[Array, "p p"]) -> Bool[Array, ""]:
    own = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    return eigh(matrix / own / own[:, None])[0][0] > 0


def _ran_away(progress: _Progress, start: Float[Array, " p"]) -> Bool[Array, ""]:
    """Newton's method also runs off from roots that exist, so the descent must have gone the same way."""
    followed = (progress.descended.x - start) / (progress.plain.x - start) > 0.5
    return (progress.plain.status == Status.RUNAWAY) & (followed & progress.plain.runaway).any()


def _failure(progress: _Progress, start: Float[Array, " p"], minimum: bool) -> Root:
    """Newton's own account where the other attempts bear it out, and otherwise a stall."""
    plain = progress.plain
    borne_out = _ran_away(progress, start) | progress.always_singular | (plain.status >= Status.NOT_FINITE)
    # The descent's end says more about a stall, unless the potential had no floor.
    bounded = jnp.abs(progress.descended.x).max() < _FAR * jnp.maximum(jnp.abs(plain.x).max(), 1)
    last = _select(minimum | bounded, progress.descended, plain)
    stalled = last._replace(status=jnp.full_like(last.status, Status.NO_ROOT), runaway=jnp.zeros_like(last.runaway))
    return _select(borne_out, plain, stalled)


def search(
    equations: Equations,
    linearise: Callable[[Float[Array, " p"]], Linearisation],
    start: Float[Array, " p"],
    *,
    fallback: bool,
    minimum: bool,
    backtrack: bool,
    **limits: Any,
) -> Root:
    """Make attempts until one ends at a root. See `find_root` for the options.

    They are the trips of one loop, so the program holds one descent and one Newton iteration however many there are.
    """
    attempts = (_FOR_A_MINIMUM if minimum else _FOR_A_ROOT)[: None if fallback else 2]
    table = jax.tree.map(lambda *column: jnp.array(column), *attempts)

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        # A convex potential that falls for ever has no root anywhere else either.
        hopeless = (progress.plain.status == Status.NOT_FINITE) | (progress.convex & _ran_away(progress, start))
        return (progress.latest.status != Status.CONVERGED) & ~hopeless & (progress.tried < len(attempts))

    def attempt(progress: _Progress) -> _Progress:
        # Under `vmap` a member that has finished still comes here, and must not hold up the others.
        active, tried = unfinished(progress), progress.tried
        how = jax.tree.map(lambda column: column[tried], table)
        is_plain, is_descent = tried == int(minimum), tried == int(not minimum)
        moved = start + how.jitter.astype(start.dtype) * uneven(start, tried) * jnp.maximum(jnp.abs(start), 1)
        route = how.route._replace(merit=jnp.where(active, how.route.merit, Merit.NONE))
        near = approach(equations, linearise, jnp.where(how.resume, progress.reached, moved), route, **limits)
        allowed = limits | {"max_steps": jnp.where(active, limits["max_steps"], 0)}
        root = newton(linearise, near.x, backtrack=how.backtrack & backtrack, typical=start, wary=~is_plain, **allowed)
        if minimum:
            other = (root.status == Status.CONVERGED) & ~_positive_definite(root.jacobian)
            root = root._replace(status=jnp.where(other, int(Status.NOT_MINIMUM), root.status))
        return _Progress(
            tried + 1,
            progress.steps + near.steps + root.steps,
            near.x,
            root,
            _select(is_plain, root, progress.plain),
            _select(is_descent, root, progress.descended),
            jnp.where(is_descent, near.convex, progress.convex),
            progress.always_singular & ((root.status == Status.SINGULAR) | (root.status == Status.NOT_FINITE)),
        )

    count, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(start)
    nothing = Root(start, count + int(Status.NO_ROOT), count, zeros > 0, jnp.outer(zeros, zeros))
    initial = _Progress(count, count, start, nothing, nothing, nothing, jnp.asarray(False), jnp.asarray(True))
    end = lax.while_loop(unfinished, attempt, initial)
    root = _select(end.latest.status == Status.CONVERGED, end.latest, _failure(end, start, minimum))
    return root._replace(steps=end.steps)
