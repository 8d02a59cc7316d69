"""A traced function with a slope at each of its jumps: the size of the jump, times a normal density at its threshold.

An average over draws of θ has no derivative in the data, since each draw's is 0. This is the derivative that the
average would have over infinitely many draws. Values stay as they are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.tracing.evaluate import as_reals
from jaxsemi.tracing.steps import Step, Steps, flatten_program
from jaxsemi_kernels import invert
from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import SymbolicZero
from jaxsemi_kernels.promotion import with_standard_promotion

_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "round": 0.5, "convert_element_type": 0.0}
"""Where each one jumps, past every whole number."""
_ON_CONDITIONS: dict[str, Callable[..., Array]] = {
    "not": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "ne": lambda a, b: a + b - 2 * a * b,
    "eq": lambda a, b: 1 - a - b + 2 * a * b,
}
_THETA, _WEIGHTS = 0, 1  # the numbers of the program's first inputs; what it closes over follows
_LEAST_FOUND = 0.3  # of the smoothed slope in θ; with less, the jumps are of a kind that is not followed here


def _kind(atom: Any) -> str:
    return getattr(atom.aval.dtype, "kind", "")


class _Jump(NamedTuple):
    """A result that rises by `size` as `margin` passes 0, or each whole number if it `repeats`."""

    margin: Array
    size: Any
    repeats: bool = False

    def slope(self, bandwidth: Array) -> Array:
        """Zeros, with the derivative that the jump has once it is spread out."""
        usable = (bandwidth > 0) & jnp.isfinite(bandwidth) & jnp.isfinite(self.margin)
        margin = jnp.where(usable, self.margin, 0)
        at, bandwidth = lax.stop_gradient((margin, jnp.where(usable, bandwidth, 1)))

        def density(distance: Array) -> Array:
            return jax.scipy.stats.norm.pdf(distance, scale=bandwidth)

        if not self.repeats:
            return self.size * density(at) * (margin - at)
        nearest = sum(density(at - jnp.round(at) + shift) for shift in (-1, 0, 1))
        return self.size * jnp.where(bandwidth > 0.5, 1, nearest) * (margin - at)


def _jump_of(step: Step, operands: list[Any]) -> _Jump | None:
    if not step.inputs or _kind(step.equation.invars[0]) != "f":
        return None
    if step.name in _ORDERS:
        return _Jump(operands[0] - operands[1], _ORDERS[step.name])
    if step.name == "sign":
        return _Jump(operands[0], 2)
    if step.name == "bitcast_convert_type":  # how `signbit` and `copysign` read a sign
        return _Jump(operands[0], -1)
    if step.name == "rem":
        return _Jump(operands[0] / operands[1], -lax.stop_gradient(operands[1]), repeats=True)
    if step.name in _ROUNDINGS and (step.name != "convert_element_type" or _kind(step.equation.outvars[0]) == "i"):
        return _Jump(operands[0] + _ROUNDINGS[step.name], 1, repeats=True)
    return None


def _spread(margin: Array, weights: Float[Array, " n"]) -> Array:
    """A kernel density's usual bandwidth, for a threshold that θ does not move. Rows count by their weights."""
    by_row = margin.shape[:1] == weights.shape
    shares = jnp.expand_dims(weights, range(1, margin.ndim)) if by_row else jnp.ones(())
    shares = jnp.where(jnp.isfinite(margin), shares, 0)
    margin = jnp.where(shares == 0, 0, margin)

    def mean(values: Array) -> Array:
        axis = 0 if by_row else None
        return jnp.sum(shares * values, axis) / jnp.sum(shares, axis)

    return mean(jnp.abs(margin - mean(margin))) * (weights @ weights / weights.sum() ** 2) ** 0.2


def _slopes_of_a_search(step: Step, operands: list[Any], query: int, bandwidth: Array) -> dict[int, Array]:
    """Its thresholds are hidden, so those within a window of the same variance are counted."""
    usable = (bandwidth > 0) & jnp.isfinite(bandwidth + operands[query])
    value = jnp.where(usable, operands[query], 0)
    at, reach = lax.stop_gradient((value, jnp.where(usable, 3**0.5 * bandwidth, 1)))
    ends = [step([*operands[:query], at + side * reach, *operands[query + 1 :]]) for side in (-1, 1)]
    return {
        number: (above.astype(float) - below.astype(float)) / (2 * reach) * (value - at)
        for number, below, above in zip(step.outputs, *ends, strict=True)
    }


def _carried(step: Step, operands: list[Any], reals: list[Any]) -> Array | None:
    """A step's result as floats, from operands of which some are conditions or counts that have a slope."""
    kinds = {_kind(atom) for atom in step.equation.invars}
    if step.name in _ON_CONDITIONS and kinds == {"b"}:
        return _ON_CONDITIONS[step.name](*reals)
    if step.name == "reduce_and":
        return jnp.prod(reals[0], step.equation.params["axes"])
    if step.name == "reduce_or":
        return 1 - jnp.prod(1 - reals[0], step.equation.params["axes"])
    if step.name.startswith("shift_right") and _reads_a_sign(step):
        return reals[0]
    return as_reals(step, operands, reals)


def _reads_a_sign(step: Step) -> bool:
    return getattr(step.equation.invars[1], "val", None) == 63


def _with_plain_orders(steps: list[Step]) -> list[Step]:
    """The derivative of max(a, b) asks whether a equals it, which is whether a ≥ b."""
    extremes = {step.outputs[0]: step for step in steps if step.name in ("max", "min")}

    def plain(step: Step) -> Step:
        extreme = extremes.get(step.inputs[1]) if step.name == "eq" else None
        if extreme is None or step.inputs[0] not in extreme.inputs:
            return step
        first_is_greater = (extreme.name == "max") == (step.inputs[0] == extreme.inputs[0])
        order = lax.ge_p if first_is_greater else lax.le_p
        equation = step.equation.replace(primitive=order, invars=extreme.equation.invars)
        return step._replace(equation=equation, inputs=extreme.inputs)

    return [plain(step) for step in steps]


def _reached(steps: list[Step], inputs: set[int]) -> set[int]:
    reached = set(inputs)
    for step in steps:
        if step.name != "stop_gradient" and reached.intersection(step.inputs):
            reached.update(step.outputs)
    return reached


class _Softened(NamedTuple):
    """The steps of `function(theta, weights, *constants)`, and which of their values depend on what.

    Attributes:
        supplied: the program's own constants.
        of_theta, of_constants, of_weights: the values that θ reaches, and those that each other kind of input
            reaches if it has a derivative.
    """

    program: Steps
    supplied: dict[int, Any]
    of_theta: set[int]
    of_constants: set[int]
    of_weights: set[int]

    @classmethod
    def of(cls, function: Callable[..., Array], inputs: Sequence[Any], moving: set[int]) -> "_Softened":
        """`moving` holds the positions of the inputs that have a derivative."""
        program, numbers, arrays = flatten_program(jax.make_jaxpr(function)(*inputs))
        supplied = dict(zip([*program.numbers, *program.arrays], [*numbers, *arrays], strict=True)) | program.fixed
        steps = _with_plain_orders(program.steps)
        # Conditions on the weights only mark the rows that are present.
        real_steps = [step for step in steps if any(_kind(atom) == "f" for atom in step.equation.outvars)]
        of_constants = _reached(steps, moving - {_WEIGHTS})
        of_weights = _reached(real_steps, moving & {_WEIGHTS})
        return cls(program._replace(steps=steps), supplied, _reached(steps, {_THETA}), of_constants, of_weights)

    def _counts(self, step: Step) -> bool:
        return not (self.of_theta.isdisjoint(step.inputs) and self.of_constants.isdisjoint(step.inputs))

    def meet_at_a_jump(self, *reached: set[int]) -> bool:
        """Whether a step that may jump reads a value from each of these sets."""
        met = (step for step in self.program.steps if all(each.intersection(step.inputs) for each in reached))
        return any(step.decides for step in met)

    def _query(self, step: Step) -> int | None:
        """For a search in a fixed table, as `searchsorted` makes: the position of the operand that is looked up."""
        results = step.equation.outvars
        if step.name in _ROUNDINGS or not results or any(_kind(atom) not in ("i", "u") for atom in results):
            return None
        moving = [k for k, number in enumerate(step.inputs) if number in self.of_theta or number in self.of_constants]
        if len(moving) != 1 or step.name == "bitcast_convert_type" or not step.decides:
            return None
        query = step.equation.invars[moving[0]]
        return moving[0] if all(atom.aval.shape == query.aval.shape for atom in results) else None  # type: ignore[attr-defined]

    def _margins(self, inputs: Sequence[Any]) -> dict[int, Array]:
        values = self.supplied | dict(enumerate(inputs))
        margins = {}
        for step in self.program.steps:
            operands = [values[number] for number in step.inputs]
            values.update(zip(step.outputs, step(operands), strict=True))
            if self._counts(step) and (jump := _jump_of(step, operands)) is not None:
                margins[step.outputs[0]] = jump.margin
            elif (query := self._query(step)) is not None and _kind(step.equation.invars[query]) == "f":
                margins[step.outputs[0]] = operands[query]
        return margins

    def bandwidths(self, inputs: Sequence[Any], H: Float[Array, "p p"]) -> dict[int, Array]:
        """For each jump: the standard deviation of its margin under θ + HZ, or else one from the margin's spread."""

        def margins(z: Array) -> tuple[dict[int, Array], dict[int, Array]]:
            found = self._margins([inputs[_THETA] + H @ z, *inputs[1:]])
            return found, found

        slopes, at_root = jax.jacfwd(margins, has_aux=True)(jnp.zeros(len(H)))
        return {
            number: jnp.linalg.norm(slopes[number], axis=-1)
            if number in self.of_theta
            else _spread(margin, inputs[_WEIGHTS])
            for number, margin in at_root.items()
        }

    def __call__(self, inputs: Sequence[Any], bandwidths: dict[int, Array]) -> Array:
        """The function's value, with a slope at the jumps that have a bandwidth."""
        values = self.supplied | dict(enumerate(inputs))
        slopes: dict[int, Array] = {}  # zeros that carry the derivative of a condition or a count
        for step in self.program.steps:
            operands = [values[number] for number in step.inputs]
            results = step(operands)
            slope = self._slope(step, operands, slopes, bandwidths)
            if (query := self._query(step)) is not None and step.outputs[0] in bandwidths:
                slopes |= _slopes_of_a_search(step, operands, query, bandwidths[step.outputs[0]])
            elif slope is not None and _kind(step.equation.outvars[0]) == "f":
                results = [results[0] + slope.astype(results[0].dtype)]
            elif slope is not None:
                slopes[step.outputs[0]] = jnp.broadcast_to(slope, jnp.shape(results[0]))
            values.update(zip(step.outputs, results, strict=True))
        return values[self.program.outputs[0]]

    def _slope(
        self, step: Step, operands: list[Any], slopes: dict[int, Array], bandwidths: dict[int, Array]
    ) -> Array | None:
        if step.outputs and step.outputs[0] in bandwidths and (jump := _jump_of(step, operands)) is not None:
            return jump.slope(bandwidths[step.outputs[0]])
        if slopes.keys().isdisjoint(step.inputs):
            return None
        parts = []
        if step.name == "select_n" and len(operands) == 3 and step.inputs[0] in slopes and self._is_a_jump(step):
            gap = lax.stop_gradient(jnp.asarray(operands[2], float) - jnp.asarray(operands[1], float))
            parts.append(slopes[step.inputs[0]] * jnp.where(jnp.isfinite(gap), gap, 0))
        reals = [
            lax.stop_gradient(jnp.asarray(operand, float)) + slopes.get(number, 0.0)
            for number, operand in zip(step.inputs, operands, strict=True)
        ]
        if (real := _carried(step, operands, reals)) is not None:
            real = jnp.where(jnp.isfinite(real), real, 0)
            parts.append(real - lax.stop_gradient(real))
        return sum(parts) if parts else None  # type: ignore[return-value]

    def _is_a_jump(self, choice: Step) -> bool:
        """Where the data choose between their own values, as to keep a logarithm safe, autodiff is left alone."""
        return choice.inputs[0] in self.of_theta or self.of_constants.isdisjoint(choice.inputs[1:])


class Smoothing(NamedTuple):
    """What a smoothed search found: its root, the spread H, the equations that jump, and the inverse of their slope."""

    theta: Float[Array, " p"]
    H: Float[Array, "p p"]
    jumps: Bool[Array, " q"]
    projection: Float[Array, "p q"]


def through_jumps(
    total: Callable[[Float[Array, " p"], Float[Array, " n"]], Float[Array, " q"]],
    weights: Float[Array, " n"],
    found: Smoothing,
) -> Float[Array, " p"]:
    """Zeros, whose derivative is the root's move as rows cross a threshold, in all that `total` closes over."""
    hoisted, constants = hoist(lambda pair: total(*pair), (found.theta, weights))

    def function(theta: Array, weights: Array, *constants: Any) -> Array:
        return hoisted(list(constants), (theta, weights))

    return _crossings(function, lax.stop_gradient(found), [weights, *constants])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _crossings(function: Callable[..., Array], found: Smoothing, operands: list[Any]) -> Float[Array, " p"]:
    return jnp.zeros_like(found.theta)


@with_standard_promotion
def _crossings_jvp(function: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zeros = _crossings(function, *primals)
    found, operands = lax.stop_gradient(primals)
    inputs = [found.theta, *operands]
    moves = {k: tangent for k, tangent in enumerate(tangents[1], 1) if not isinstance(tangent, SymbolicZero)}
    softened = _Softened.of(function, inputs, set(moves))
    meet = softened.meet_at_a_jump
    of_theta = softened.of_theta
    if not (meet(softened.of_constants) or meet(softened.of_weights, of_theta)):
        return zeros, jnp.zeros_like(zeros)
    bandwidths = softened.bandwidths(inputs, found.H)
    of_data_alone = {number: each for number, each in bandwidths.items() if number not in of_theta}

    def at(moved: dict[int, Array], bandwidths: dict[int, Array]) -> Array:
        return softened([moved.get(k, each) for k, each in enumerate(inputs)], bandwidths)

    def soft(moved: dict[int, Array]) -> Array:
        """In an equation that does not jump in θ, a threshold that θ moves is only a kink."""
        return jnp.where(found.jumps, at(moved, bandwidths), at(moved, of_data_alone))

    # The slope in θ comes from the same densities, so that their noise cancels: a median moves one for one.
    agreement = found.projection @ jax.jacfwd(lambda theta: soft({_THETA: theta}))(found.theta)
    followed = (jnp.diag(agreement) > _LEAST_FOUND).all()
    correction = jnp.where(followed, invert(agreement).inverse, jnp.eye(len(zeros)))
    change = jax.jvp(lambda moved: soft(moved) - at(moved, {}), ({k: inputs[k] for k in moves},), (moves,))[1]
    move = -correction @ found.projection @ change
    if meet(softened.of_constants, of_theta):  # NaN is better than a derivative that leaves the jumps out
        move += jnp.where(followed, 0, jnp.nan) * sum(jnp.sum(each) for k, each in moves.items() if k != _WEIGHTS)
    return zeros, move


_crossings.defjvp(_crossings_jvp, symbolic_zeros=True)
