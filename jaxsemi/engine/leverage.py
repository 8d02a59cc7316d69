"""The small-sample rule: each unit's influence is inflated by its leverage, and the leverages give degrees of freedom.

A unit g is a cluster, or else a row. For a root x of U, its leverage is L_g = J⁻¹ Σ w_i ∂J/∂w_i over its rows. Whatever
else moves the estimate is a closed form, whose leverage is the unit's share of the subjects' weight.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.freedom import Leverage, degrees_of_freedom
from jaxsemi.engine.limits import check_leverages
from jaxsemi.engine.roots_within import RootsWithin
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.tracing.steps import Step
from jaxsemi_kernels import invert, solve

_MOST_LEVERAGE, _WHOLE = 0.75, 0.999
_SQUARINGS = 24


def _power(matrix: Float[Array, "p p"]) -> tuple[Float[Array, ""], Float[Array, "p p"]]:
    """The spectral radius, and the direction of a very high power, by repeated squaring."""

    def square(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(state[1]).max(), 1e-300)
        return state[0] + jnp.log(size) / 2.0**count, (state[1] / size) @ (state[1] / size)

    log_radius, power = lax.fori_loop(0, _SQUARINGS, square, (jnp.zeros(()), matrix))
    return jnp.exp(log_radius), power / jnp.maximum(jnp.abs(power).max(), 1e-300)


def _capped(L: Float[Array, "g p p"]) -> tuple[Float[Array, "g p p"], Float[Array, "m p"]]:
    """No eigenvalue above the limit; and the directions in which one unit alone decides the root.

    The traces sum to p, so only a few units can be near the limit.
    """
    count, size = L.shape[:2]
    suspects = lax.top_k(jnp.abs(jnp.einsum("gab,gba->g", L, L)), min(count, 2 * size + 4))[1]
    radius, power = jax.vmap(_power)(L[suspects] + jnp.eye(size))  # the shift puts the greatest real part outermost
    greatest = jnp.maximum(radius - 1, _MOST_LEVERAGE)
    alone = (jnp.abs(greatest - 1) < 1 - _WHOLE)[:, None] * (power @ jnp.cos(jnp.arange(size)))
    return L.at[suspects].multiply((_MOST_LEVERAGE / greatest)[:, None, None], unique_indices=True), alone


def _of_root(
    within: RootsWithin, root: Step, sampling: Sampling, share: Float[Array, " g"]
) -> tuple[Array, Array, Array]:
    """A root's influence and leverage by unit, and its lone directions."""
    x = within.value(root)
    weights = sampling.case_weights
    units = len(share)

    def by_unit(function: Callable[[Array], Array]) -> tuple[Array, Float[Array, "p g"]]:
        """The value of a function of the case weights, and the change in it that is due to each unit."""
        value, pull_back = jax.vjp(function, weights)

        def change(output: Array) -> Array:
            return sampling.by_unit(pull_back(jnp.eye(len(x))[output])[0])[:units]

        return value, in_batches(change, len(x), width_of_pass(pull_back, value, len(weights)))

    def equations(x: Array) -> tuple[Array, Array]:
        return by_unit(lambda w: within.equations_at(root, x, w))

    influence = by_unit(lambda w: within.root_at(root, w))[1].T
    J, parts = lax.map(lambda direction: jax.jvp(equations, (x,), (direction,))[1], jnp.eye(len(x)))
    L = jnp.nan_to_num(jnp.einsum("ac,bcg->gab", invert(J.T).inverse, parts))
    L += share[:, None, None] * (jnp.eye(len(x)) - jnp.tensordot(sampling.copies[:units], L, 1))
    return jnp.nan_to_num(influence), *_capped(L)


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
        units: a bound on the codes of the units, if one is known.
    """
    parts = [solution, *solution.nuisance.values()]
    influence = jnp.nan_to_num(jnp.concatenate([part.influence for part in parts], axis=1))
    phi = sampling.unit_influence(influence)[:units]
    share = sampling.shares_of(subjects[:, None])[:units, 0]
    copies = sampling.copies[:units]
    within = RootsWithin(estimate, sampling.case_weights)
    check_leverages(len(phi), sum(len(within.value(root)) for root in within.roots))
    own = jnp.broadcast_to(share[:, None], phi.shape)
    if importance is not None:
        count = len(solution.estimate)
        uneven = sampling.shares_of(subjects[:, None] * importance)[:units]
        own = own.at[:, :count].set(jnp.tile(uneven, count // importance.shape[1]))
    own = jnp.minimum(own, _MOST_LEVERAGE)
    jackknife, lone = phi / (1 - own), jnp.zeros(phi.shape[1])
    D, L, phi_x = jnp.zeros((phi.shape[1], 0)), jnp.zeros((len(phi), 0, 0)), phi[:, :0]
    if within.roots:
        slopes = jax.jacfwd(within.estimate_at)([within.value(root) for root in within.roots])
        influences, leverages, directions = zip(
            *(_of_root(within, root, sampling, share) for root in within.roots), strict=True
        )
        D, phi_x = jnp.nan_to_num(jnp.hstack(slopes)), jnp.hstack(influences)
        L = jax.vmap(block_diag)(*leverages)
        identity = jnp.eye(D.shape[1])
        one_step = in_batches(lambda g: solve(identity - L[g], phi_x[g]), len(L), identity.size)
        jackknife = one_step @ D.T + (phi - phi_x @ D.T) / (1 - own)
        lone = jnp.abs(D @ block_diag(*directions).T)
        lone *= lone > 1e-9 * lone.max(axis=0)  # rounding error, judged among all the blocks
    psi, edges = (phi + jackknife) / 2, [0]

    def corrected(part: Solution) -> Solution:
        edges.append(edges[-1] + len(part.estimate))
        block = slice(*edges[-2:])
        plain, inflated = ((each[:, block].T * copies) @ each[:, block] for each in (phi, psi))
        cov = part.cov + inflated - plain  # a variance that is more than its influence values keeps the rest
        moves = (phi_x.T * copies) @ phi[:, block]
        alone = _rests_on_one(lone[block], part.standard_error) if within.roots else jnp.zeros(len(cov), bool)
        leverage = Leverage(L, D[block], moves, own[:, block], copies, plain - D[block] @ moves, alone)
        df = degrees_of_freedom(leverage.shares(), copies)
        se = jnp.sqrt(jnp.maximum(jnp.diag(cov), 0))
        return dataclasses.replace(part, standard_error=se, cov=cov, df=df, leverage=leverage)

    main, *nuisance = map(corrected, parts)
    return dataclasses.replace(main, nuisance=dict(zip(solution.nuisance, nuisance, strict=True)))


def _rests_on_one(moves: Float[Array, "k m"], se: Float[Array, " k"]) -> Bool[Array, " k"]:
    """The estimates that a lone unit moves most, in standard errors."""
    relative = jnp.nan_to_num(moves / jnp.maximum(se, 1e-6 * moves.max(axis=1, initial=0) + 1e-300)[:, None])
    return (relative > 0.1 * relative.max(axis=0)).any(axis=1)
