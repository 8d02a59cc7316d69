"""A traced program as one list of steps, with its constants taken out so that they can change without a compile."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsemi.tracing.continuity import may_jump
from jaxsemi.tracing.digest import copied, describe, has_own_derivative, is_program, nested, operation
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, Var, eval_jaxpr, new_program


class Step(NamedTuple):
    """One equation, and the numbered values that it reads and writes.

    Attributes:
        call: the equation that says where in the function it comes from. That of a `jit` function's own equations
            would be the place where JAX first met that function.
    """

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    call: JaxprEqn

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def decides(self) -> bool:
        """Whether it may jump. A custom derivative is taken at its word."""
        return not has_own_derivative(self.equation) and any(map(may_jump, nested(self.equation)))

    def __call__(self, operands: list[Any], **settings: Any) -> list[Any]:
        inputs, outputs = (
            [Var(each.aval) for each in atoms] for atoms in (self.equation.invars, self.equation.outvars)
        )
        equation = self.equation.replace(invars=[*inputs], outvars=outputs, params=self.equation.params | settings)
        return eval_jaxpr(new_program([], inputs, outputs, [equation]), [], *operands)


class Steps(NamedTuple):
    """The function's inputs are the values 0, 1 and so on.

    Attributes:
        numbers, arrays: the values that are supplied with each call.
        fixed: the constants that stay: whole numbers, and exponents, which the compiler turns into products.
    """

    steps: list[Step]
    outputs: list[int]
    numbers: list[int]
    arrays: list[int]
    fixed: dict[int, Any]

    def description(self) -> Any:
        steps = [(operation(step.equation), step.inputs, step.outputs) for step in self.steps]
        return [steps, self.outputs, self.numbers, self.arrays, describe(list(self.fixed.items()))]

    def fixed_reals(self) -> list[float]:
        """The fixed constants that are used as real numbers, those inside loops included."""
        converted = [step.inputs[0] for step in self.steps if step.name == "convert_element_type"]
        inner = [atom for step in self.steps for equation in nested(step.equation) for atom in equation.invars]
        values = [self.fixed[number] for number in converted if number in self.fixed]
        values += [atom.val for atom in inner if isinstance(atom, Literal) and atom.aval.dtype.kind == "f"]  # type: ignore[attr-defined]
        return [float(value) for value in values if np.ndim(value) == 0]

    def decides_on(self, inputs: range) -> bool:
        """Whether `inputs` reach a step that may jump. Without one, the function is continuous in them."""
        reached = set(inputs)
        for step in self.steps:
            if reached.isdisjoint(step.inputs):
                continue
            if step.decides:
                return True
            reached.update(step.outputs)
        return False


def flatten_program(program: Any) -> tuple[Steps, np.ndarray, list[Any]]:
    """The steps, with calls written out; and the values of their `numbers` and `arrays`."""
    count, steps = itertools.count(len(program.invars)), list[Step]()
    numbers, arrays, fixed = dict[int, float](), dict[int, Any](), dict[int, Any]()

    def place(value: int | Literal, may_vary: bool = True) -> int:
        if isinstance(value, int):
            return value
        number = next(count)
        is_real = value.aval.shape == () and value.aval.dtype == np.float64  # type: ignore[attr-defined]
        (numbers if is_real and may_vary else fixed)[number] = value.val
        return number

    def write_out(program: Any, inputs: list[Any], call: JaxprEqn | None = None) -> list[Any]:
        values = dict(zip(program.invars, inputs, strict=True))
        for variable, constant in zip(program.constvars, program.consts, strict=True):
            values[variable] = number = next(count)
            arrays[number] = copied(constant)
        for equation in program.eqns:
            operands = [atom if isinstance(atom, Literal) else values[atom] for atom in equation.invars]
            if equation.primitive.name in ("jit", "pjit"):
                results = write_out(equation.params["jaxpr"], operands, call or equation)
            else:
                may_vary = equation.primitive.name != "pow" and not any(map(is_program, equation.params.values()))
                results = [next(count) for _ in equation.outvars]
                read = tuple(place(each, may_vary) for each in operands)
                steps.append(Step(equation, read, tuple(results), call or equation))
            values.update(zip(equation.outvars, results, strict=True))
        return [atom if isinstance(atom, Literal) else values[atom] for atom in program.outvars]

    outputs = [place(each) for each in write_out(program, list(range(len(program.invars))))]
    flat = Steps(steps, outputs, list(numbers), list(arrays), fixed)
    return flat, np.array([float(number) for number in numbers.values()]), list(arrays.values())
