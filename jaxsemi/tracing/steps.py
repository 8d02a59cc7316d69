"""A trace as one list of steps, with its constants taken out so that they can change without a compile.

Values are known by number. The function's inputs are 0, 1 and so on.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsemi.tracing.continuity import may_jump
from jaxsemi.tracing.digest import describe, describe_operation
from jaxsemi.tracing.flow import steps_downstream
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, constants_of, has_own_derivative, is_program, kind_of, nested, type_of
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Tracer, apply_equation

Operand: TypeAlias = Any
"""What a step reads or writes: an array of JAX or of NumPy, or one of Python's numbers."""


class Step(NamedTuple):
    """One equation, and the numbers of the values that it reads and writes.

    Attributes:
        call: the equation whose call stack shows the user's line. Inside a `jit` function it is the outermost call,
            since the equation's own stack is that of the place where JAX first met the function.
    """

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    call: JaxprEqn

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def may_jump(self) -> bool:
        """A function with a derivative rule of its own is trusted to be smooth."""
        return not has_own_derivative(self.equation) and any(map(may_jump, nested(self.equation)))

    def operands(self, values: Mapping[int, Operand]) -> list[Operand]:
        return [values[number] for number in self.inputs]

    def __call__(self, operands: Sequence[Operand], **settings: object) -> list[Operand]:
        """Its results. `settings` replace those of its primitive."""
        return apply_equation(self.equation, operands, **settings)


class Steps(NamedTuple):
    """A program without the constants that may change.

    Attributes:
        numbers, arrays: which values are those constants, real numbers and arrays, to be supplied with each call.
        fixed: the constants that stay: whole numbers, and exponents, which the compiler turns into products.
    """

    steps: list[Step]
    outputs: list[int]
    numbers: list[int]
    arrays: list[int]
    fixed: dict[int, Operand]

    def description(self) -> list:
        steps = [(describe_operation(step.equation), step.inputs, step.outputs) for step in self.steps]
        return [steps, self.outputs, self.numbers, self.arrays, describe(list(self.fixed.items()))]

    def constants(self, numbers: Iterable[Operand], arrays: Iterable[Operand]) -> dict[int, Operand]:
        """Every constant by its number, given the values of those that are supplied."""
        supplied = zip([*self.numbers, *self.arrays], [*numbers, *arrays], strict=True)
        return dict(supplied) | self.fixed

    def fixed_reals(self) -> list[float]:
        """The fixed constants that are used as real numbers, those inside loops included."""
        converted = [step.inputs[0] for step in self.steps if step.name == "convert_element_type"]
        values = [self.fixed[number] for number in converted if number in self.fixed]
        for step in self.steps:
            for equation in nested(step.equation):
                values += [atom.val for atom in equation.invars if isinstance(atom, Literal) and kind_of(atom) == "f"]
        return [float(value) for value in values if np.ndim(value) == 0]

    def may_jump_in(self, inputs: range) -> bool:
        """Whether `inputs` reach a step that may jump. Without one, the function is continuous in them."""
        return any(step.may_jump for step in steps_downstream(self.steps, inputs))


class Flattened(NamedTuple):
    """A program, and the values that its `numbers` and `arrays` had when it was traced."""

    program: Steps
    numbers: np.ndarray
    arrays: list[Operand]

    def constants(self) -> dict[int, Operand]:
        return self.program.constants(self.numbers, self.arrays)


def flatten_program(trace: Jaxpr) -> Flattened:
    """With each call of a `jit` function written out. A loop or a branch stays one step."""
    writer = _Writer(first_number=len(trace.invars))
    results = writer.write_out(trace, range(len(trace.invars)))
    outputs = [writer.number_of(result) for result in results]
    program = Steps(writer.steps, outputs, list(writer.numbers), list(writer.arrays), writer.fixed)
    numbers = np.array([float(number) for number in writer.numbers.values()])
    return Flattened(program, numbers, list(writer.arrays.values()))


class _Writer:
    """Collects steps and constants. The order in which it numbers them is part of a stored fit's digest."""

    def __init__(self, first_number: int) -> None:
        self._unused = itertools.count(first_number)
        self.steps: list[Step] = []
        self.numbers: dict[int, float] = {}
        self.arrays: dict[int, Operand] = {}
        self.fixed: dict[int, Operand] = {}

    def number_of(self, value: int | Literal, may_vary: bool = True) -> int:
        """A literal gets a new number each time that it is read."""
        if isinstance(value, int):
            return value
        number = next(self._unused)
        is_real = type_of(value).shape == () and type_of(value).dtype == np.float64
        if is_real and may_vary:
            self.numbers[number] = value.val
        else:
            self.fixed[number] = value.val
        return number

    def write_out(
        self, program: Jaxpr, inputs: Sequence[int | Literal], call: JaxprEqn | None = None
    ) -> Sequence[int | Literal]:
        """Add a program's equations, and give its results. `call` is the outermost `jit` around it."""
        values = dict(zip(program.invars, inputs, strict=True))
        for variable, constant in zip(program.constvars, constants_of(program), strict=True):
            number = next(self._unused)
            values[variable] = number
            self.arrays[number] = _copied(constant)

        def read(atoms: Sequence[Atom]) -> list[int | Literal]:
            return [atom if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in program.eqns:
            results = self._write(equation, read(equation.invars), call or equation)
            values.update(zip(equation.outvars, results, strict=True))
        return read(program.outvars)

    def _write(self, equation: JaxprEqn, operands: list[int | Literal], call: JaxprEqn) -> Sequence[int | Literal]:
        if equation.primitive.name in ("jit", "pjit"):
            return self.write_out(equation.params["jaxpr"], operands, call)
        may_vary = equation.primitive.name != "pow" and not any(map(is_program, equation.params.values()))
        outputs = tuple(next(self._unused) for _ in equation.outvars)
        inputs = tuple(self.number_of(operand, may_vary) for operand in operands)
        self.steps.append(Step(equation, inputs, outputs, call))
        return outputs


def _copied(constant: Operand) -> Operand:
    """So that the user's later edits do not reach it. A tracer or a random key cannot be edited, nor put in NumPy."""
    if isinstance(constant, Tracer) or jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return constant
    return np.array(constant)
