"""The small-sample rule: each unit's influence is inflated by its leverage, and the leverages give degrees of freedom.

A unit g is a cluster, or else a row, and φ_g is its influence. For a root x of U with Jacobian J:

1. The unit's leverage is L_g = J⁻¹ Σ w_i ∂J/∂w_i over its rows, scaled down if an eigenvalue is too near 1.
2. The covariance is Σ ψ_g ψ_g', with ψ_g = ½{φ_g + (I − L_g)⁻¹φ_g}: midway to the one-step jackknife.

Whatever else moves the estimate is a closed form, whose leverage is the unit's share of the subjects' weight.

A lone unit is one with a leverage of 1, which alone decides the root in some direction. Sums over units are weighted
by `copies`, the number of units that each entry stands for: its frequency weight, or 0 for padding.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.freedom import TINY, Leverage, degrees_of_freedom
from jaxsemi.engine.limits import check_leverages
from jaxsemi.engine.roots_within import RootsWithin
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.tracing.steps import Step
from jaxsemi_kernels import invert, solve

_MOST_LEVERAGE = 0.75
"""The cap on an eigenvalue of L_g, which keeps (I − L_g)⁻¹ from inflating any influence more than fourfold."""
_WHOLE_LEVERAGE = 0.999
"""A leverage that is as near 1 as this is taken for 1: the unit alone decides that direction."""
_SQUARINGS = 24
"""Squaring a matrix this often raises it to the power 2^24, which gives a spectral radius to about six digits."""
_ROUNDING = 1e-9
"""An estimate that moves less than this share of the most that any does, does not move."""
_LEAST_SE = 1e-6
"""As a share of an estimate's largest move. It stands in for a standard error of 0."""
_MUCH_MOVED = 0.1
"""An estimate rests on a lone unit if that moves it by this share of the most that it moves any."""


class _Roots(NamedTuple):
    """All the roots x on which k estimates rest, as one vector.

    Attributes:
        slopes: of the estimates in x.
        influence: each unit's on x.
        leverages: each unit's in x, with a block for each root.
        lone_moves: how far each estimate moves along each direction that one unit decides. None without roots.
    """

    slopes: Float[Array, "k p"]
    influence: Float[Array, "g p"]
    leverages: Float[Array, "g p p"]
    lone_moves: Float[Array, "k m"] | None


class _Influence(NamedTuple):
    """Each unit's influence on the estimates, before and after the rule, and its leverage in their closed forms."""

    plain: Float[Array, "g k"]
    inflated: Float[Array, "g k"]
    closed_form_leverage: Float[Array, "g k"]


def with_leverage(
    estimate: Callable[[Array], Float[Array, " k"]],
    sampling: Sampling,
    solution: Solution,
    subjects: Float[Array, " n"],
    importance: Float[Array, "n m"] | None,
    units: int | None,
) -> Solution:
    """`solution` under the rule. `estimate` gives its numbers, then its nuisance fits', from the case weights.

    Args:
        subjects: what each row adds to its unit's share, per unit of weight.
        importance: as `Estimator.importance` gives it.
        units: a bound on the codes of the units, if one is known.
    """
    parts = [solution, *solution.nuisance.values()]
    by_row = jnp.nan_to_num(jnp.concatenate([part.influence for part in parts], axis=1))
    phi = sampling.unit_influence(by_row)[:units]
    share = sampling.shares_of(subjects[:, None])[:units, 0]
    copies = sampling.copies[:units]
    within = RootsWithin(estimate, sampling.case_weights)
    check_leverages(len(phi), sum(len(within.value(root)) for root in within.roots))

    shares = jnp.broadcast_to(share[:, None], phi.shape)
    if importance is not None:
        count = len(solution.estimate)
        by_importance = sampling.shares_of(subjects[:, None] * importance)[:units]
        # Estimate k takes column k mod m of the importance. The nuisance fits keep the plain shares.
        shares = shares.at[:, :count].set(jnp.tile(by_importance, count // importance.shape[1]))
    closed_form_leverage = jnp.minimum(shares, _MOST_LEVERAGE)

    if within.roots:
        roots = _all_roots(within, sampling, share)
        jackknife = _one_step_jackknife(phi, roots, closed_form_leverage)
    else:
        roots = _Roots(jnp.zeros((phi.shape[1], 0)), phi[:, :0], jnp.zeros((len(phi), 0, 0)), None)
        jackknife = phi / (1 - closed_form_leverage)
    influence = _Influence(phi, (phi + jackknife) / 2, closed_form_leverage)

    corrected = []
    start = 0
    for part in parts:
        block = slice(start, start + len(part.estimate))
        corrected.append(_corrected(part, block, influence, roots, copies))
        start = block.stop
    main, *nuisance = corrected
    return dataclasses.replace(main, nuisance=dict(zip(solution.nuisance, nuisance, strict=True)))


def _all_roots(within: RootsWithin, sampling: Sampling, share: Float[Array, " g"]) -> _Roots:
    slopes_by_root = jax.jacfwd(within.estimate_at)([within.value(root) for root in within.roots])
    each_root = [_of_root(within, root, sampling, share) for root in within.roots]
    influences, leverages, lone_directions = zip(*each_root, strict=True)
    slopes = jnp.nan_to_num(jnp.hstack(slopes_by_root))
    lone_moves = jnp.abs(slopes @ block_diag(*lone_directions).T)
    lone_moves *= lone_moves > _ROUNDING * lone_moves.max(axis=0)
    return _Roots(slopes, jnp.hstack(influences), jax.vmap(block_diag)(*leverages), lone_moves)


def _of_root(
    within: RootsWithin, root: Step, sampling: Sampling, share: Float[Array, " g"]
) -> tuple[Float[Array, "g p"], Float[Array, "g p p"], Float[Array, "m p"]]:
    """A root's influence and leverage by unit, and the directions in which one unit alone decides it."""
    x = within.value(root)
    weights = sampling.case_weights
    units = len(share)

    def by_unit(function: Callable[[Array], Array]) -> tuple[Float[Array, " p"], Float[Array, "p g"]]:
        """The value of a function of the case weights, and the change in it that is due to each unit."""
        value, pull_back = jax.vjp(function, weights)

        def change(output: Array) -> Array:
            return sampling.by_unit(pull_back(jnp.eye(len(x))[output])[0])[:units]

        return value, in_batches(change, len(x), width_of_pass(pull_back, value, len(weights)))

    def equations(x: Array) -> tuple[Array, Array]:
        return by_unit(lambda w: within.equations_at(root, x, w))

    def slope_along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(equations, (x,), (direction,))[1]

    _, influence = by_unit(lambda w: within.root_at(root, w))
    J_transposed, J_by_unit = lax.map(slope_along, jnp.eye(len(x)))
    L = jnp.nan_to_num(jnp.einsum("ac,bcg->gab", invert(J_transposed.T).inverse, J_by_unit))
    # The leverages sum to I if U grows in proportion to the weights. Any shortfall is shared out by weight.
    L += share[:, None, None] * (jnp.eye(len(x)) - jnp.tensordot(sampling.copies[:units], L, 1))
    return jnp.nan_to_num(influence.T), *_capped(L)


def _capped(L: Float[Array, "g p p"]) -> tuple[Float[Array, "g p p"], Float[Array, "m p"]]:
    """The leverages with no eigenvalue above the cap; and the directions in which one unit alone decides the root."""
    units, size = L.shape[:2]
    # The traces sum to p, so about p / 0.75 units at most can reach the cap. Only those with the largest tr L² are
    # examined, with some to spare.
    _, suspects = lax.top_k(jnp.abs(jnp.einsum("gab,gba->g", L, L)), min(units, 2 * size + 4))
    # Adding I makes the eigenvalue with the greatest real part the largest in size.
    radius, power = jax.vmap(_spectral_radius)(L[suspects] + jnp.eye(size))
    greatest = jnp.maximum(radius - 1, _MOST_LEVERAGE)
    is_whole = jnp.abs(greatest - 1) < 1 - _WHOLE_LEVERAGE
    arbitrary_vector = jnp.cos(jnp.arange(size))  # which the high power turns into the leading eigenvector
    lone_directions = is_whole[:, None] * (power @ arbitrary_vector)
    return L.at[suspects].multiply((_MOST_LEVERAGE / greatest)[:, None, None], unique_indices=True), lone_directions


def _spectral_radius(matrix: Float[Array, "p p"]) -> tuple[Float[Array, ""], Float[Array, "p p"]]:
    """The spectral radius by repeated squaring, and that very high power scaled to a largest entry of 1."""

    def square(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_radius, power = state
        size = jnp.maximum(jnp.abs(power).max(), TINY)
        return log_radius + jnp.log(size) / 2.0**count, (power / size) @ (power / size)

    log_radius, power = lax.fori_loop(0, _SQUARINGS, square, (jnp.zeros(()), matrix))
    return jnp.exp(log_radius), power / jnp.maximum(jnp.abs(power).max(), TINY)


def _one_step_jackknife(
    phi: Float[Array, "g k"], roots: _Roots, closed_form_leverage: Float[Array, "g k"]
) -> Float[Array, "g k"]:
    """(I − L_g)⁻¹φ_g for the part of φ_g that passes through the roots, and the scalar form of that for the rest."""
    identity = jnp.eye(roots.slopes.shape[1])

    def on_the_roots(unit: Array) -> Array:
        return solve(identity - roots.leverages[unit], roots.influence[unit])

    through_roots = in_batches(on_the_roots, len(phi), identity.size) @ roots.slopes.T
    return through_roots + (phi - roots.influence @ roots.slopes.T) / (1 - closed_form_leverage)


def _corrected(
    part: Solution, block: slice, influence: _Influence, roots: _Roots, copies: Float[Array, " g"]
) -> Solution:
    """The main fit or a nuisance fit under the rule. Its numbers are those at `block`."""
    phi = influence.plain[:, block]
    psi = influence.inflated[:, block]
    plain_cov = (phi.T * copies) @ phi
    # A covariance may hold more than its influence values give, such as an outside estimate's share. That is kept.
    cov = part.cov + (psi.T * copies) @ psi - plain_cov

    slopes = roots.slopes[block]
    cov_with_roots = (roots.influence.T * copies) @ phi
    if roots.lone_moves is None:
        alone = jnp.zeros(len(cov), bool)
    else:
        alone = _rests_on_one(roots.lone_moves[block], part.standard_error)
    share = influence.closed_form_leverage[:, block]
    cov_with_closed_forms = plain_cov - slopes @ cov_with_roots
    leverage = Leverage(roots.leverages, slopes, cov_with_roots, share, copies, cov_with_closed_forms, alone)
    df = degrees_of_freedom(leverage.shares(), copies)
    se = jnp.sqrt(jnp.maximum(jnp.diag(cov), 0))
    return dataclasses.replace(part, standard_error=se, cov=cov, df=df, leverage=leverage)


def _rests_on_one(moves: Float[Array, "k m"], se: Float[Array, " k"]) -> Bool[Array, " k"]:
    """The estimates that a lone unit moves most, in standard errors."""
    scale = jnp.maximum(se, _LEAST_SE * moves.max(axis=1, initial=0) + TINY)
    relative = jnp.nan_to_num(moves / scale[:, None])
    return (relative > _MUCH_MOVED * relative.max(axis=0)).any(axis=1)
