"""A traced function with a slope at each of its jumps: the size of the jump, times a normal density at its threshold.

`smoothing.py` averages an equation such as 1(y ≤ θ) − ½ over draws of θ. Autodiff gives that average no derivative in
y, since each draw's is 0. This module supplies the derivative that it would have over infinitely many draws, and
changes no value. `jump_slopes.py` has the rule for each step.

Each value of the trace is known by a number. A jump's margin is the distance from its threshold, here θ − y, and its
bandwidth is the SD of the normal density.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.jump_slopes import (
    ROUNDINGS,
    carried_slope,
    jump_of,
    slope_of_a_choice,
    slopes_of_a_search,
    with_plain_inequalities,
)
from jaxsemi.tracing.flow import downstream
from jaxsemi.tracing.jaxprs import kind_of, type_of
from jaxsemi.tracing.steps import Operand, Step, flatten_program
from jaxsemi_kernels import invert
from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import SymbolicZero
from jaxsemi_kernels.promotion import with_standard_promotion

# The numbers of the program's first inputs. The constants that it closes over follow.
_THETA = 0
_WEIGHTS = 1

_LEAST_SLOPE_FOUND = 0.3
"""As a share of the smoothed slope in θ. It is about 1 if every jump is followed here, and near 0 if none is."""
_BANDWIDTH_RATE = 0.2  # a kernel density's best bandwidth falls as n^(−1/5)

_ByNumber = dict[int, Array]


class Smoothing(NamedTuple):
    """What a smoothed search found.

    Attributes:
        theta: the root.
        H: the equations were averaged over θ + HZ, with Z standard normal.
        jumps: marks the equations that jump in θ.
        projection: the inverse of the equations' slope in θ, or GMM's left inverse if they outnumber the parameters.
    """

    theta: Float[Array, " p"]
    H: Float[Array, "p p"]
    jumps: Bool[Array, " q"]
    projection: Float[Array, "p q"]


def through_jumps(
    total: Callable[[Float[Array, " p"], Float[Array, " n"]], Float[Array, " q"]],
    weights: Float[Array, " n"],
    found: Smoothing,
) -> Float[Array, " p"]:
    """Zeros to add to the root. Their derivative is the root's move as rows cross a threshold.

    That derivative is in the weights, and in every array that `total(theta, weights)` closes over.
    """
    hoisted, constants = hoist(lambda pair: total(*pair), (found.theta, weights))

    def function(theta: Array, weights: Array, *constants: Array) -> Array:
        return hoisted(list(constants), (theta, weights))

    return _crossings(function, lax.stop_gradient(found), [weights, *constants])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _crossings(function: Callable[..., Array], found: Smoothing, operands: list[Array]) -> Float[Array, " p"]:
    return jnp.zeros_like(found.theta)


@with_standard_promotion
def _crossings_jvp(function: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zeros = _crossings(function, *primals)
    found, operands = lax.stop_gradient(primals)
    _, operand_tangents = tangents
    numbered = enumerate(operand_tangents, start=_WEIGHTS)
    moves = {number: tangent for number, tangent in numbered if not isinstance(tangent, SymbolicZero)}
    softened = _Softened(function, [found.theta, *operands], moving=set(moves))
    if not softened.has_a_moving_threshold():
        return zeros, jnp.zeros_like(zeros)
    return zeros, _move_of_root(softened, found, moves)


_crossings.defjvp(_crossings_jvp, symbolic_zeros=True)


def _move_of_root(softened: "_Softened", found: Smoothing, moves: _ByNumber) -> Float[Array, " p"]:
    """The part of the root's tangent that is due to jumps, given the tangents of some inputs."""
    bandwidths = softened.bandwidths(found.H)
    of_data_alone = {number: width for number, width in bandwidths.items() if number not in softened.of_theta}

    def soft(moved: _ByNumber) -> Array:
        """The equations with a slope at their jumps.

        In an equation that does not jump in θ, a threshold that θ moves is only a kink, and gets no slope.
        """
        return jnp.where(found.jumps, softened.at(moved, bandwidths), softened.at(moved, of_data_alone))

    def jumps_alone(moved: _ByNumber) -> Array:
        return soft(moved) - softened.at(moved, bandwidths={})

    # The slope in θ comes from the same densities as that in the data, so that their noise cancels in the ratio.
    # Shifting all the data then shifts a median by just as much.
    slope_found = found.projection @ jax.jacfwd(lambda theta: soft({_THETA: theta}))(found.theta)
    is_followed = (jnp.diag(slope_found) > _LEAST_SLOPE_FOUND).all()
    correction = jnp.where(is_followed, invert(slope_found).inverse, jnp.eye(len(found.theta)))
    unmoved = {number: softened.inputs[number] for number in moves}
    _, change = jax.jvp(jumps_alone, (unmoved,), (moves,))
    move = -correction @ found.projection @ change
    if not softened.meet_at_a_jump(softened.of_constants, softened.of_theta):
        return move
    # NaN is better than a derivative that leaves the jumps out. The product keeps it linear in the tangents.
    any_move = sum(jnp.sum(tangent) for number, tangent in moves.items() if number != _WEIGHTS)
    return move + jnp.where(is_followed, 0, jnp.nan) * any_move


class _Softened:
    """The steps of `function(theta, weights, *constants)`, and which of their values depend on what.

    Attributes:
        of_theta: the values that θ reaches.
        of_constants, of_weights: those that the constants or the weights reach. Only the `moving` inputs count, which
            are those being differentiated.
    """

    def __init__(self, function: Callable[..., Array], inputs: Sequence[Array], moving: set[int]) -> None:
        flat = flatten_program(jax.make_jaxpr(function)(*inputs))
        self.inputs = inputs
        self._given = flat.constants() | dict(enumerate(inputs))
        self._steps = with_plain_inequalities(flat.program.steps)
        self._output = flat.program.outputs[0]
        followed = [step for step in self._steps if step.name != "stop_gradient"]
        self.of_theta = downstream(followed, [_THETA])
        self.of_constants = downstream(followed, moving - {_WEIGHTS})
        # Conditions on the weights only mark the rows that are present.
        giving_reals = [step for step in followed if "f" in map(kind_of, step.equation.outvars)]
        self.of_weights = downstream(giving_reals, moving & {_WEIGHTS})

    def meet_at_a_jump(self, *reached: set[int]) -> bool:
        """Whether a step that may jump reads a value from each of these sets."""
        meetings = (step for step in self._steps if all(values.intersection(step.inputs) for values in reached))
        return any(step.may_jump for step in meetings)

    def has_a_moving_threshold(self) -> bool:
        return self.meet_at_a_jump(self.of_constants) or self.meet_at_a_jump(self.of_weights, self.of_theta)

    def _moves(self, number: int) -> bool:
        return number in self.of_theta or number in self.of_constants

    def _query(self, step: Step) -> int | None:
        """For a search in a fixed table, as `searchsorted` makes: the position of the operand that is looked up."""
        results = step.equation.outvars
        if step.name in (*ROUNDINGS, "bitcast_convert_type"):
            return None
        if not results or any(kind_of(atom) not in ("i", "u") for atom in results):
            return None
        moving = [position for position, number in enumerate(step.inputs) if self._moves(number)]
        if len(moving) != 1 or not step.may_jump:
            return None
        shape = type_of(step.equation.invars[moving[0]]).shape
        return moving[0] if all(type_of(atom).shape == shape for atom in results) else None

    def _margins(self, theta: Float[Array, " p"]) -> _ByNumber:
        """The margin of each jump that moves, by the number of its result.

        A search in a table has many thresholds, so the value that is looked up stands in for its margin.
        """
        values = self._given | {_THETA: theta}
        margins = {}
        for step in self._steps:
            operands = step.operands(values)
            values.update(zip(step.outputs, step(operands), strict=True))
            if not any(map(self._moves, step.inputs)):
                continue
            jump = jump_of(step, operands)
            query = self._query(step)
            if jump is not None:
                margins[step.outputs[0]] = jump.margin
            elif query is not None and kind_of(step.equation.invars[query]) == "f":
                margins[step.outputs[0]] = operands[query]
        return margins

    def bandwidths(self, H: Float[Array, "p p"]) -> _ByNumber:
        """For each jump: the standard deviation of its margin under θ + HZ, or else one from the margin's spread."""

        def margins(z: Array) -> tuple[_ByNumber, _ByNumber]:
            found = self._margins(self.inputs[_THETA] + H @ z)
            return found, found

        slopes, at_root = jax.jacfwd(margins, has_aux=True)(jnp.zeros(len(H)))
        bandwidths = {}
        for number, margin in at_root.items():
            if number in self.of_theta:
                bandwidths[number] = jnp.linalg.norm(slopes[number], axis=-1)
            else:
                bandwidths[number] = _density_bandwidth(margin, self.inputs[_WEIGHTS])
        return bandwidths

    def at(self, moved: _ByNumber, bandwidths: _ByNumber) -> Float[Array, " q"]:
        """The function's value with some inputs `moved`, and with a slope at the jumps that have a bandwidth."""
        values = self._given | moved
        slopes: _ByNumber = {}  # of conditions and counts, which cannot hold a derivative themselves
        for step in self._steps:
            operands = step.operands(values)
            results = step(operands)
            slope = self._slope(step, operands, slopes, bandwidths)
            query = self._query(step)
            if query is not None and step.outputs[0] in bandwidths:
                slopes |= slopes_of_a_search(step, operands, query, bandwidths[step.outputs[0]])
            elif slope is not None and kind_of(step.equation.outvars[0]) == "f":
                results = [results[0] + slope.astype(results[0].dtype)]
            elif slope is not None:
                slopes[step.outputs[0]] = jnp.broadcast_to(slope, jnp.shape(results[0]))
            values.update(zip(step.outputs, results, strict=True))
        return values[self._output]

    def _slope(self, step: Step, operands: list[Operand], slopes: _ByNumber, bandwidths: _ByNumber) -> Array | None:
        """Of a step's result: from its own jump, or from the `slopes` of its operands."""
        if step.outputs and step.outputs[0] in bandwidths:
            jump = jump_of(step, operands)
            if jump is not None:
                return jump.slope(bandwidths[step.outputs[0]])
        if slopes.keys().isdisjoint(step.inputs):
            return None
        carried = carried_slope(step, operands, [slopes.get(number, 0.0) for number in step.inputs])
        if not (self._is_a_choice_that_jumps(step) and step.inputs[0] in slopes):
            return carried
        of_choice = slope_of_a_choice(operands, slopes[step.inputs[0]])
        return of_choice if carried is None else of_choice + carried

    def _is_a_choice_that_jumps(self, step: Step) -> bool:
        """Whether it is a `where` whose switch between its two cases should get a slope.

        It should not if the data choose between their own values, as in `where(y > 0, y, 1)` before a logarithm.
        """
        if step.name != "select_n" or len(step.inputs) != 3:
            return False
        condition, *cases = step.inputs
        return condition in self.of_theta or self.of_constants.isdisjoint(cases)


def _density_bandwidth(margin: Float[Array, "..."], weights: Float[Array, " n"]) -> Float[Array, "..."]:
    """A kernel density's usual bandwidth, for a threshold that θ does not move. Rows count by their weights."""
    by_row = margin.shape[:1] == weights.shape
    row_weights = jnp.expand_dims(weights, range(1, margin.ndim)) if by_row else jnp.ones(())
    shares = jnp.where(jnp.isfinite(margin), row_weights, 0)
    counted = jnp.where(shares == 0, 0, margin)

    def mean(values: Array) -> Array:
        axis = 0 if by_row else None
        return jnp.sum(shares * values, axis) / jnp.sum(shares, axis)

    spread = mean(jnp.abs(counted - mean(counted)))
    per_effective_row = weights @ weights / weights.sum() ** 2
    return spread * per_effective_row**_BANDWIDTH_RATE
