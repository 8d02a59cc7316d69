"""The estimator for continuous q: imputation from the model itself, in one pass through time.

A row's q holds its chances of belonging to each population, and S holds the populations' survival, 1 − F. So the row
survives with chance q'S. Every sum below is weighted by the case weights w.

Start with N = Σ qq' and S = 1. At each event time solve N S = Σ q, summed over the rows known to outlive that time. At
each censoring subtract that row's qq'/(q'S) from N. This estimator is not in the papers that the other methods follow.

A late entry is the opposite of a censoring: it adds the row's qq'/(q'S) to N, which then starts at 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.hazards.product_limit import step_function
from jaxsemi.hazards.ties import events_first
from jaxsemi_kernels import argsort, cumulative_sum, inverse, solve
from jaxsemi_kernels.linalg import invert_negative_definite

_LEAST_SURVIVAL = 1e-3  # a floor on q'S, which is a divisor, and as an estimate may reach 0 or pass it
_LEAST_PIVOT = 1e-9  # a pivot below this share of its terms' sizes may be a 0 with rounding error
_ROUNDING = 1e-14  # what elimination leaves of an entry that should be 0


class _Row(NamedTuple):
    event: Float[Array, ""]
    q: Float[Array, " p"]
    weight: Float[Array, ""]
    outliving: Float[Array, " p"]
    """The weighted sum of q over the rows after this one."""


class _State(NamedTuple):
    N_inverse: Float[Array, "p p"]
    S: Float[Array, " p"]
    floored: Bool[Array, ""]
    """Whether some row's q'S has been raised to the floor since the last event."""
    indefinite: Bool[Array, ""]
    """Whether N has stopped being positive definite."""
    undefined: Bool[Array, ""]
    """Whether an event has come since then, so that S is unknown."""


def _advance(state: _State, row: _Row) -> tuple[_State, tuple[Float[Array, " p"], Bool[Array, ""]]]:
    """Take one row: an event moves S, and a censoring moves N."""
    counts = row.weight != 0
    dies = (row.event == 1) & counts
    is_censored = row.event != 1
    survival = (row.q * state.S).sum()
    floored = (state.floored & ~dies) | (is_censored & counts & (survival < _LEAST_SURVIVAL))

    # N⁻¹ takes the Sherman-Morrison update. Its denominator, the pivot q'S − w q'N⁻¹q, is positive while N stays
    # positive definite. Unless some q'S was floored, N S = w q + `outliving` holds here. The pivot then equals
    # q'N⁻¹ `outliving`, which loses no digits to that subtraction.
    direction = (state.N_inverse * row.q).sum(axis=1)
    divisor = jnp.maximum(survival, _LEAST_SURVIVAL)
    by_subtraction = divisor - row.weight * (row.q * direction).sum()
    pivot = jnp.where(floored, by_subtraction, (direction * row.outliving).sum())
    size_of_terms = jnp.where(floored, divisor, jnp.abs(state.N_inverse * jnp.outer(row.outliving, row.q)).sum())
    indefinite = state.indefinite | (is_censored & counts & (pivot <= _LEAST_PIVOT * size_of_terms))
    updates = is_censored & ~indefinite & (pivot > 0)
    gain = jnp.where(updates, row.weight / jnp.where(updates, pivot, 1), 0)
    N_inverse = state.N_inverse + gain * jnp.outer(direction, direction)

    S = jnp.where(dies, (N_inverse * row.outliving).sum(axis=1), state.S)
    undefined = state.undefined | (dies & indefinite)
    return _State(N_inverse, S, floored, indefinite, undefined), (S, undefined)


def _in_basis_of_heavy_rows(
    q: Float[Array, "n p"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "n p"], Float[Array, "p p"]]:
    """qA and A, where A turns p of the heaviest rows into unit vectors. N⁻¹ then keeps its digits under any weights."""
    n, p = q.shape
    # Gauss-Jordan elimination on the columns. The same steps turn the identity below q into A.
    stacked = jnp.concatenate([q, jnp.eye(p)])
    for k in range(p):
        pivot_row = stacked[jnp.argmax(weights * stacked[:n, k] ** 2)]
        column = stacked[:, k] / pivot_row[k]
        stacked = (stacked - jnp.outer(column, pivot_row)).at[:, k].set(column)
        stacked = jnp.where(jnp.abs(stacked) < _ROUNDING, 0, stacked)
    return stacked[:n], stacked[n:]


def recursion(
    time: Float[Array, " n"],
    event: Float[Array, " n"],
    q: Float[Array, "n p"],
    weights: Float[Array, " n"],
    times: Float[Array, " t"],
) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
    """F at `times`, and the times at which it is undefined because N has stopped being positive definite."""
    qA, A = _in_basis_of_heavy_rows(q, weights)
    order = events_first(time, event)
    from_here = cumulative_sum((weights[:, None] * qA)[order], reverse=True)
    outliving = jnp.concatenate([from_here[1:], jnp.zeros_like(from_here[:1])])

    no = jnp.asarray(False)
    start = _State(inverse((qA.T * weights) @ qA), jnp.ones(q.shape[1]), floored=no, indefinite=no, undefined=no)
    _, path = lax.scan(_advance, start, _Row(event[order], qA[order], weights[order], outliving))
    S, undefined = path
    F = (1 - step_function(time[order], S, times, 1.0)) @ A.T
    return F, step_function(time[order], undefined, times, False)


class _Change(NamedTuple):
    """One change in who is at risk. Each weight is 0 unless the change is of that kind."""

    q: Float[Array, " p"]
    dying: Float[Array, ""]
    joining: Float[Array, ""]
    """Positive for an entry, and negative for a censoring."""


class _OpenState(NamedTuple):
    N: Float[Array, "p p"]
    S: Float[Array, " p"]
    undefined: Bool[Array, ""]


def _advance_open(state: _OpenState, change: _Change) -> tuple[_OpenState, tuple[Float[Array, " p"], Bool[Array, ""]]]:
    """N S = Σ q over the rows at risk holds throughout, so an event lowers S by N⁻¹ w q."""
    indefinite = invert_negative_definite(-lax.stop_gradient(state.N)).singular
    S = state.S - change.dying * solve(jnp.where(indefinite, jnp.eye(len(state.S)), state.N), change.q)
    survival = jnp.maximum(change.q @ state.S, _LEAST_SURVIVAL)
    N = state.N + change.joining * jnp.outer(change.q, change.q) / survival
    undefined = state.undefined | (indefinite & (change.dying != 0))
    return _OpenState(N, jnp.where(undefined, state.S, S), undefined), (S, undefined)


def recursion_with_entry(
    entry: Float[Array, " n"],
    time: Float[Array, " n"],
    event: Float[Array, " n"],
    q: Float[Array, "n p"],
    weights: Float[Array, " n"],
    times: Float[Array, " t"],
) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
    """As `recursion`. F is undefined from the first event at which the rows at risk cannot separate the populations."""
    # At one time, events come first, then censorings, and entries last. The second sort is stable.
    exits = events_first(time, event)
    moments = jnp.concatenate([time[exits], entry])
    order = argsort(moments)
    changes = _Change(
        jnp.concatenate([q[exits], q])[order],
        dying=jnp.concatenate([(weights * event)[exits], jnp.zeros_like(weights)])[order],
        joining=jnp.concatenate([(weights * (event - 1))[exits], weights])[order],
    )
    populations = q.shape[1]
    start = _OpenState(jnp.zeros((populations, populations)), jnp.ones(populations), jnp.asarray(False))
    _, path = lax.scan(_advance_open, start, changes)
    S, undefined = path
    return 1 - step_function(moments[order], S, times, 1.0), step_function(moments[order], undefined, times, False)
