"""Run a user's steps as a statistician would expect, where JAX would silently do otherwise.

- Whole numbers that are computed from the data do not wrap around. Each has a twin in floats, which takes its place
  when it is converted to a float. Powers overflow soonest, so after one the twin also corrects comparisons and
  divisions.
- `~`, `&` and `|` are logical on conditions that are held as whole numbers.
- An index past the end of an array gives NaN, and is not clamped.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.tracing.flow import determined_by, downstream
from jaxsemi.tracing.jaxprs import Jaxpr, has_dtype, is_program, nested, primitives_in
from jaxsemi.tracing.logic import find_logic, logical
from jaxsemi.tracing.powers import after_a_power, compares_or_divides, real_power, whole_powers
from jaxsemi.tracing.steps import Operand, Step, Steps, flatten_program
from jaxsemi_kernels.jax_internals import JaxprEqn

_SAME_ON_REALS = {
    *("add", "sub", "mul", "neg", "abs", "max", "min", "square", "integer_pow", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack", "copy"),
}
_ON_CODES = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "concatenate", "add", "sub", "lt"}
"""What a user, and then JAX, may do to a column of codes to make an index of it."""
_LOOK_UPS = ("gather", "dynamic_slice")
_BODIES = {"cond": ("branches",), "scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}
"""The settings that hold the programs of a branch or a loop."""


def evaluate(
    program: Steps, values: dict[int, Operand], inputs: int, data: range, guarded: Bool[Array, ""]
) -> list[Array]:
    """The program's outputs.

    Args:
        values: the inputs and the constants. Every other value is added to it.
        inputs: how many inputs there are.
        data: those inputs that are columns.
        guarded: whether an index past the end gives NaN. Reading there from a parameter or a constant makes that entry
            NaN. Every output is NaN if the index is a constant, or if a column of codes writes past an end.
    """
    run = _Run(program, values, inputs, data, guarded)
    for step in program.steps:
        run.take(step)
    outputs = [jnp.asarray(values[number]) for number in program.outputs]
    if run.overrun is None:
        return outputs
    return [output + run.overrun if output.dtype == np.float64 else output for output in outputs]


class _Run:
    """One pass through a program.

    Attributes:
        overrun: NaN if an index has spoilt every output, and otherwise 0; None until a step could have done so.
    """

    def __init__(
        self, program: Steps, values: dict[int, Operand], inputs: int, data: range, guarded: Bool[Array, ""]
    ) -> None:
        self._values = values
        self._guarded = guarded
        self._varying = downstream(program.steps, range(inputs))
        self._from_data = downstream(program.steps, data)
        self._codes = _codes(program, data, self._varying)
        self._logic = find_logic(program)
        self._powers = whole_powers(program)
        self._twins = {number: values[number].astype(float) for number in data if _is_whole(values[number])}
        self._from_powers: set[int] = set()
        self.overrun: Float[Array, ""] | None = None

    def take(self, step: Step) -> None:
        operands = step.operands(self._values)
        results = step(operands, **_corrected_bodies(step))
        if results:
            results[0] = self._corrected(step, operands, results[0])
        self._values.update(zip(step.outputs, results, strict=True))

    def _corrected(self, step: Step, operands: list[Operand], result: Array) -> Array:
        """The step's first result as the user means it, from the `result` that JAX gives."""
        number = step.outputs[0]
        if step.name == "not" and number in self._logic.conditions:
            return jnp.equal(operands[0], 0).astype(np.int64)
        if number in self._logic.mixed:
            return logical(step, operands, self._logic)
        if number in self._powers and _is_whole(result):
            self._twins[number] = real_power(result, *self._reals(self._powers[number]))
            self._from_powers.add(number)
            return result
        if self._follows_a_power(step) and compares_or_divides(step):
            return self._compared_or_divided(step, operands, result)
        if step.name == "convert_element_type" and step.inputs[0] in self._twins and result.dtype.kind == "f":
            return self._twins[step.inputs[0]].astype(result.dtype)
        if _is_whole(result) and not self._twins.keys().isdisjoint(step.inputs):
            self._add_twin(step, operands)
            return result
        if step.name in _LOOK_UPS and result.dtype == np.float64:
            return self._guarded_read(step, operands, result)
        if step.name.startswith("scatter") and step.inputs[1] in self._codes and result.dtype == np.float64:
            self._guard_write(step, operands)
        return result

    def _reals(self, numbers: Sequence[int]) -> list[Array]:
        return [jnp.asarray(self._twins.get(number, self._values[number]), float) for number in numbers]

    def _follows_a_power(self, step: Step) -> bool:
        return not self._from_powers.isdisjoint(step.inputs)

    def _add_twin(self, step: Step, operands: list[Operand]) -> None:
        twin = as_reals(step, operands, self._reals(step.inputs))
        if twin is None:
            return
        self._twins[step.outputs[0]] = twin
        if self._follows_a_power(step) or step.name in ("integer_pow", "square"):
            self._from_powers.add(step.outputs[0])

    def _compared_or_divided(self, step: Step, operands: list[Operand], result: Array) -> Array:
        """The result of a comparison or a division that follows a power, which may have overflowed.

        A comparison is corrected at once. A quotient must stay an integer, so only its twin is corrected.
        """
        corrected = after_a_power(step, result, operands, self._reals(step.inputs))
        if not _is_whole(result):
            return corrected
        self._twins[step.outputs[0]] = corrected
        self._from_powers.add(step.outputs[0])
        return result

    def _guarded_read(self, step: Step, operands: list[Operand], result: Array) -> Array:
        array, *indices = step.inputs
        index_is_fixed = self._varying.isdisjoint(indices)
        if array in self._from_data and not index_is_fixed:
            return result
        outside = _reads_past_the_end(step, operands)
        if outside is None:
            return result
        marks = jnp.where(self._guarded, outside, 0)
        marked = result + marks
        if index_is_fixed:
            self.overrun = marks.sum() + (0 if self.overrun is None else self.overrun)
        return marked

    def _guard_write(self, step: Step, operands: list[Operand]) -> None:
        mark = jnp.where(self._guarded & _writes_past_the_end(step, operands), jnp.nan, 0)
        self.overrun = mark if self.overrun is None else self.overrun + mark


def _is_whole(value: Operand) -> bool:
    return getattr(value, "dtype", None) == np.int64


def as_reals(step: Step, operands: list[Operand], reals: list[Array]) -> Array | None:
    """A step on whole `operands`, done on their values as floats; or None if it has no such form."""
    if step.name == "convert_element_type":
        return reals[0]
    if step.name == "select_n":
        return step([operands[0], *reals[1:]])[0]
    if step.name in _LOOK_UPS:
        return step([reals[0], *operands[1:]])[0]
    if step.name == "dot_general":
        return step(reals, preferred_element_type=np.dtype(float))[0]
    return step(reals)[0] if step.name in _SAME_ON_REALS else None


def _codes(program: Steps, data: range, varying: set[int]) -> set[int]:
    """The values that may be columns of codes, such as group numbers: data, at most reshaped or shifted by constants.

    A choice between a code and a constant is left out, since it may send rows past the end on purpose.
    """

    def keeps_codes(step: Step) -> bool:
        if step.name == "select_n":
            return varying.issuperset(step.inputs)
        return step.name in _ON_CODES

    steps = list(filter(keeps_codes, program.steps))
    constants = [number for step in steps for number in step.inputs if number not in varying]
    return determined_by(steps, [*data, *constants]) & varying


def _reads_past_the_end(step: Step, operands: list[Operand]) -> Float[Array, "..."] | None:
    """NaN where a look-up leaves its array, and 0 elsewhere; None if the user chose what it does there."""
    array, *indices = operands
    settings = step.equation.params
    if step.name == "dynamic_slice":
        limits = np.subtract(array.shape, settings["slice_sizes"])
        inside = [(start >= 0) & (start <= limit) for start, limit in zip(indices, limits, strict=True)]
        return jnp.where(jnp.array(inside).all(), 0.0, jnp.nan)
    if settings["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return step([jnp.zeros(array.shape), *indices], mode=lax.GatherScatterMode.FILL_OR_DROP, fill_value=np.nan)[0]
    return None


def _writes_past_the_end(step: Step, operands: list[Operand]) -> Bool[Array, ""]:
    array, indices, _ = operands
    axes = step.equation.params["dimension_numbers"].scatter_dims_to_operand_dims
    return (indices >= np.take(array.shape, axes)).any()


def _corrected_bodies(step: Step) -> dict[str, object]:
    """The settings of a loop or a branch, with powers, `&` and `|` in its bodies as `evaluate` has them."""
    return jax.tree.map(_corrected_body, _bodies(step), is_leaf=is_program)


def _bodies(step: Step) -> dict[str, Jaxpr | tuple[Jaxpr, ...]]:
    return {key: step.equation.params[key] for key in _BODIES.get(step.name, ())}


def _corrected_body(body: Jaxpr) -> Jaxpr:
    if not _needs_correcting(body):
        return body
    flat = flatten_program(body)

    def run(*inputs: Array) -> list[Array]:
        values = dict(enumerate(inputs)) | flat.constants()
        return evaluate(flat.program, values, len(inputs), range(len(inputs)), guarded=jnp.asarray(False))

    return jax.make_jaxpr(run)(*(variable.aval for variable in body.invars))


def _needs_correcting(body: Jaxpr) -> bool:
    if primitives_in(body).isdisjoint(("shift_right_logical", "and", "or")):  # a power of whole numbers has a shift
        return False
    program = flatten_program(body).program
    if whole_powers(program) or find_logic(program).mixed:
        return True
    inner = jax.tree.leaves([_bodies(step) for step in program.steps], is_leaf=is_program)
    return any(map(_needs_correcting, inner))


def negates_whole_numbers_in_a_loop(trace: Jaxpr) -> bool:
    """Whether there is a `~` on whole numbers inside a loop or a branch, where `evaluate` would not correct it."""

    def negates(equation: JaxprEqn) -> bool:
        return equation.primitive.name == "not" and has_dtype(equation.invars[0], np.int64)

    steps = flatten_program(trace).program.steps
    return any(step.name != "not" and any(map(negates, nested(step.equation))) for step in steps)
