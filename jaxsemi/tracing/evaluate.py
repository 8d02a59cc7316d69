"""Run traced steps, without JAX's two silent habits: clamping an index, and letting an integer wrap around."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Jaxpr
from jaxsemi.tracing.digest import nested
from jaxsemi.tracing.logic import find_logic, logical
from jaxsemi.tracing.powers import after_a_power, reads_a_power, real_power, whole_powers
from jaxsemi.tracing.steps import Step, Steps, flatten_program

_ARITHMETIC = {"add", "sub", "mul", "neg", "abs", "max", "min", "square", "integer_pow", "dot_general"}
_ARITHMETIC |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_ARITHMETIC |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack", "copy"}
_ON_CODES = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "concatenate", "add", "sub", "lt"}
_BODIES = {"cond": ("branches",), "scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}


def _is_whole(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.int64


def _past_the_end(step: Step, operands: list[Any]) -> Float[Array, "..."] | None:
    """NaN where a look-up leaves its array, and 0 elsewhere; None if the step is no look-up that JAX would clamp."""
    settings = step.equation.params
    if step.name == "dynamic_slice":
        limits = np.subtract(operands[0].shape, settings["slice_sizes"])
        inside = [(start >= 0) & (start <= limit) for start, limit in zip(operands[1:], limits, strict=True)]
        return jnp.where(jnp.array(inside).all(), 0.0, jnp.nan)
    if step.name == "gather" and settings["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        zeros = jnp.zeros(operands[0].shape)
        return step([zeros, operands[1]], mode=lax.GatherScatterMode.FILL_OR_DROP, fill_value=np.nan)[0]
    return None


def _keeps_codes(step: Step, codes: set[int], varying: set[int]) -> bool:
    """Whether a step only reshapes or shifts a column of codes. A choice may send rows past the end on purpose."""
    if step.name == "select_n":
        return codes.issuperset(step.inputs)
    return step.name in _ON_CODES and not codes.isdisjoint(step.inputs) and varying.intersection(step.inputs) <= codes


def _writes_past_the_end(step: Step, operands: list[Any]) -> Bool[Array, ""]:
    axes = step.equation.params["dimension_numbers"].scatter_dims_to_operand_dims
    return (operands[1] >= np.take(operands[0].shape, axes)).any()


def as_reals(step: Step, operands: list[Any], reals: list[Any]) -> Array | None:
    """The same arithmetic on floats."""
    if step.name == "convert_element_type":
        return reals[0]
    if step.name == "select_n":
        return step([operands[0], *reals[1:]])[0]
    if step.name in ("gather", "dynamic_slice"):
        return step([reals[0], *operands[1:]])[0]
    wider = {"preferred_element_type": np.dtype(float)} if step.name == "dot_general" else {}
    return step(reals, **wider)[0] if step.name in _ARITHMETIC else None


def _needs_mending(body: Jaxpr) -> bool:
    names = {each.primitive.name for equation in body.eqns for each in nested(equation)}
    if names.isdisjoint(("shift_right_logical", "and", "or")):
        return False
    program = flatten_program(body)[0]
    inner = [each for step in program.steps for setting in _bodies(step).values() for each in _as_tuple(setting)]
    return bool(whole_powers(program) or find_logic(program).mixed) or any(map(_needs_mending, inner))


def _bodies(step: Step) -> dict[str, Any]:
    return {key: step.equation.params[key] for key in _BODIES.get(step.name, ())}


def _as_tuple(setting: Any) -> tuple:
    return setting if isinstance(setting, tuple) else (setting,)


def _mended(body: Jaxpr) -> Jaxpr:
    """The body of a loop or a branch, with powers, `&` and `|` as `evaluate` has them."""
    if not _needs_mending(body):
        return body
    program, numbers, arrays = flatten_program(body)
    constants = dict(zip(program.numbers + program.arrays, [*numbers, *arrays], strict=True)) | program.fixed

    def run(*inputs: Any) -> list[Any]:
        values = dict(enumerate(inputs)) | constants
        return evaluate(program, values, len(inputs), range(len(inputs)), jnp.asarray(False))

    return jax.make_jaxpr(run)(*body.in_avals)


def _mended_bodies(step: Step) -> dict[str, Any]:
    return {
        key: tuple(map(_mended, setting)) if isinstance(setting, tuple) else _mended(setting)
        for key, setting in _bodies(step).items()
    }


def evaluate(program: Steps, values: dict[int, Any], inputs: int, data: range, guarded: Bool[Array, ""]) -> list[Any]:
    """The outputs, given the `values` of the first `inputs`, of which some are `data`, and of the constants.

    If `guarded`, a parameter or a constant that is read past its end is NaN; with a fixed index, so is every output,
    as it is when a column's code writes past an end.
    """
    varying, from_data, codes, overrun = set(range(inputs)), set(data), set(data), None
    reals = {number: values[number].astype(float) for number in data if _is_whole(values[number])}
    logic = find_logic(program)
    powers = whole_powers(program)
    from_powers = set[int]()

    def as_floats(numbers: tuple[int, ...]) -> list[Array]:
        return [jnp.asarray(reals.get(number, values[number]), float) for number in numbers]

    for step in program.steps:
        operands = [values[number] for number in step.inputs]
        results = step(operands, **_mended_bodies(step))
        first = step.outputs[:1]
        follows_power = not from_powers.isdisjoint(step.inputs)
        if step.name == "not" and first[0] in logic.conditions:  # a boolean column that is also counted
            results = [jnp.equal(operands[0], 0).astype(np.int64)]
        elif first and first[0] in logic.mixed:
            results = [logical(step, operands, logic)]
        elif first and first[0] in powers and _is_whole(results[0]):
            reals[first[0]] = real_power(results[0], *as_floats(powers[first[0]]))
            from_powers.update(first)
        elif follows_power and reads_a_power(step):
            mended = after_a_power(step, results[0], operands, as_floats(step.inputs))
            if _is_whole(results[0]):
                reals[first[0]] = mended
                from_powers.update(first)
            else:
                results = [mended]
        elif step.name == "convert_element_type" and step.inputs[0] in reals and results[0].dtype.kind == "f":
            results = [reals[step.inputs[0]].astype(results[0].dtype)]
        elif first and _is_whole(results[0]) and not reals.keys().isdisjoint(step.inputs):
            if (twin := as_reals(step, operands, as_floats(step.inputs))) is not None:
                reals[first[0]] = twin
                from_powers.update(first if follows_power or step.name in ("integer_pow", "square") else ())
        elif step.name in ("gather", "dynamic_slice") and results[0].dtype == np.float64:
            fixed_index = varying.isdisjoint(step.inputs[1:])
            if (fixed_index or step.inputs[0] not in from_data) and (
                marks := _past_the_end(step, operands)
            ) is not None:
                marks = jnp.where(guarded, marks, 0)
                results = [results[0] + marks]
                overrun = overrun if not fixed_index else marks.sum() + (0 if overrun is None else overrun)
        elif step.name.startswith("scatter") and step.inputs[1] in codes and results[0].dtype == np.float64:
            mark = jnp.where(guarded & _writes_past_the_end(step, operands), jnp.nan, 0)
            overrun = mark if overrun is None else overrun + mark
        codes.update(step.outputs if _keeps_codes(step, codes, varying) else ())
        values.update(zip(step.outputs, results, strict=True))
        for reached in (varying, from_data):
            reached.update(() if reached.isdisjoint(step.inputs) else step.outputs)
    outputs = [jnp.asarray(values[number]) for number in program.outputs]
    return [each + overrun if overrun is not None and each.dtype == np.float64 else each for each in outputs]


def negates_whole_numbers_in_a_loop(program: Jaxpr) -> bool:
    """Whether there is a `~` on whole numbers that `evaluate` would not reach."""

    def negates(equation: Any) -> bool:
        return equation.primitive.name == "not" and _is_whole(equation.invars[0].aval)

    steps = flatten_program(program)[0].steps
    return any(step.name != "not" and any(map(negates, nested(step.equation))) for step in steps)
