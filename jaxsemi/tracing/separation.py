"""Split a traced function where its covariates meet everything else.

In a + bx + c₁z₁ + c₂z₂ the covariates matter only through the index c₁z₁ + c₂z₂, though the program never forms it.
So each value is kept as two terms that add up to it, one of covariates and one without, until a step that is not
linear needs their sum. If that step also reads a variable, the covariates' term there is an index.

The variables are what an integral equation ranges over: x here, and for `latent` the observed columns too.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsemi.tracing.digest import describe_operation
from jaxsemi.tracing.flow import downstream, steps_upstream, upstream
from jaxsemi.tracing.jaxprs import Jaxpr, has_dtype, type_of
from jaxsemi.tracing.steps import Operand, Step, flatten_program
from jaxsemi_kernels.jax_internals import ShapedArray

_JOINTLY_LINEAR = {
    *("add", "sub", "neg", "reduce_sum", "concatenate", "stack"),
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "copy", "convert_element_type"),
}
_LINEAR_IN = {"mul": (0, 1), "dot_general": (0, 1), "div": (0,)}
"""The operands in which a step is linear while the other is fixed."""

_Compute = Callable[[list[Operand]], list[Operand]]


class _Node(NamedTuple):
    """A step of the separated program."""

    compute: _Compute
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class _Terms(NamedTuple):
    """The numbers of a value's two terms. None is a term of 0."""

    rest: int | None
    covariate: int | None


def _sum_as(shape: ShapedArray, terms: list[Operand]) -> list[Array]:
    """The sum of the terms, with this shape and dtype."""
    total = sum(terms[1:], start=terms[0])
    return [jnp.broadcast_to(jnp.asarray(total, shape.dtype), shape.shape)]


def _with_zeros(step: Step, is_present: list[bool], present: list[Operand]) -> list[Operand]:
    """The results of `step`, with 0 for each operand that is not present."""
    given = iter(present)
    operands = []
    for atom, there in zip(step.equation.invars, is_present, strict=True):
        operands += _sum_as(type_of(atom), [next(given) if there else 0])
    return step(operands)


class Separation:
    """A program whose inputs are parameters, then variables, then covariates. Values are known by number.

    Attributes:
        indices: the values, functions of parameters and covariates alone, through which the covariates act.
        added: those indices that are only ever added to a result.
        outputs: the program's results, as functions of parameters, variables and `indices`.
    """

    def __init__(self, program: Jaxpr, variables: range, covariates: range) -> None:
        flat = flatten_program(program)
        self._constants = flat.constants()
        self._variables = variables
        self._of_variables = downstream(flat.program.steps, variables)
        self._shapes = dict(enumerate(map(type_of, program.invars)))
        self._terms = {number: _Terms(None, number) for number in covariates}
        self._nodes: list[_Node] = []
        self._computed: dict[tuple[str, tuple[int, ...]], tuple[int, ...]] = {}
        self._unused_numbers = itertools.count(-1, -1)  # negative, to keep clear of the program's own
        self.indices: list[int] = []

        for step in flat.program.steps:
            self._shapes.update(zip(step.outputs, map(type_of, step.equation.outvars), strict=True))
            self._terms.update(zip(step.outputs, self._separate(step), strict=True))
        indices_inside = len(self.indices)
        self.outputs = [self._whole(number, meets_variables=True) for number in flat.program.outputs]
        self.added = self.indices[indices_inside:]  # first met in summing the outputs' terms, just above
        used = self.reads(self.outputs, given=self.indices)
        self.indices = [number for number in self.indices if number in used]

    def _terms_of(self, number: int) -> _Terms:
        return self._terms.get(number, _Terms(number, None))

    def _add_node(self, operation: object, compute: _Compute, inputs: Sequence[int], count: int = 1) -> tuple[int, ...]:
        """The numbers of its `count` results. An `operation` is computed only once on the same inputs."""
        key = repr(operation), tuple(inputs)
        if key not in self._computed:
            outputs = tuple(itertools.islice(self._unused_numbers, count))
            self._computed[key] = outputs
            self._nodes.append(_Node(compute, tuple(inputs), outputs))
        return self._computed[key]

    def _whole(self, number: int, meets_variables: bool) -> int:
        """The sum of a value's terms. If it meets the variables, its covariates' term is an index."""
        terms = self._terms_of(number)
        present = [term for term in terms if term is not None]
        if terms.covariate is None:
            return present[0]
        if meets_variables and terms.covariate not in self.indices:
            self.indices.append(terms.covariate)
        shape = self._shapes[number]
        return self._add_node(shape, partial(_sum_as, shape), present)[0]

    def _apply(self, step: Step, operands: Sequence[int | None]) -> int | None:
        """A linear step on one term of each operand."""
        present = [number for number in operands if number is not None]
        if not present:
            return None
        if step.name == "add" and len(present) == 1:
            return present[0]
        is_present = [number is not None for number in operands]
        operation = describe_operation(step.equation), is_present
        return self._add_node(operation, partial(_with_zeros, step, is_present), present)[0]

    def _separate(self, step: Step) -> list[_Terms]:
        """The terms of each of its results."""
        operands = [self._terms_of(number) for number in step.inputs]
        with_covariates = [position for position, terms in enumerate(operands) if terms.covariate is not None]
        is_real = all(has_dtype(atom, float) for atom in (*step.equation.invars, *step.equation.outvars))
        if is_real and with_covariates and step.name in _JOINTLY_LINEAR:
            rest = self._apply(step, [terms.rest for terms in operands])
            covariate = self._apply(step, [terms.covariate for terms in operands])
            return [_Terms(rest, covariate)]
        if is_real and len(with_covariates) == 1 and self._is_linear_in(step, with_covariates[0]):
            return [self._scaled(step, operands, with_covariates[0])]

        meets_variables = not self._of_variables.isdisjoint(step.inputs)
        wholes = [self._whole(number, meets_variables) for number in step.inputs]
        results = self._add_node(describe_operation(step.equation), step.__call__, wholes, len(step.outputs))
        if with_covariates and not meets_variables:
            return [_Terms(None, result) for result in results]
        return [_Terms(result, None) for result in results]

    def _is_linear_in(self, step: Step, position: int) -> bool:
        """Whether it multiplies or divides that operand by a factor that is free of the variables."""
        return position in _LINEAR_IN.get(step.name, ()) and step.inputs[1 - position] not in self._of_variables

    def _scaled(self, step: Step, operands: list[_Terms], position: int) -> _Terms:
        """The terms of the operand at `position`, each multiplied or divided by the other operand."""
        factor = operands[1 - position].rest

        def scale(term: int | None) -> int | None:
            if term is None:
                return None
            return self._apply(step, [term, factor] if position == 0 else [factor, term])

        return _Terms(scale(operands[position].rest), scale(operands[position].covariate))

    def reads(self, targets: Iterable[int], given: Iterable[int] = ()) -> set[int]:
        """Every value on which `targets` depend, if those `given` are not computed."""
        return upstream(self._nodes, targets, given)

    def coefficients(self, parameters: Iterable[int]) -> list[int]:
        """The functions of `parameters` alone that the outputs read beside the variables and the indices."""
        nodes = steps_upstream(self._nodes, self.outputs, given=self.indices)
        of_rows = downstream(nodes, [*self._variables, *self.indices])
        of_parameters = downstream([node for node in nodes if of_rows.isdisjoint(node.inputs)], parameters)
        read = [number for node in nodes if not of_rows.isdisjoint(node.inputs) for number in node.inputs]
        return [number for number in dict.fromkeys([*read, *self.outputs]) if number in of_parameters]

    def compute(self, targets: Sequence[int], given: dict[int, Operand]) -> list[Array]:
        """The values of `targets`, from those of enough inputs or indices."""
        values = self._constants | given
        for node in steps_upstream(self._nodes, targets, given):
            results = node.compute([values[number] for number in node.inputs])
            for number, result in zip(node.outputs, results, strict=True):
                values.setdefault(number, result)  # one of several results may be given
        return [jnp.asarray(values[number]) for number in targets]

    def shapes(self, targets: Sequence[int], inputs: int) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of `targets`, which must depend only on the program's first `inputs` inputs."""
        zeros = {number: np.zeros(self._shapes[number].shape, self._shapes[number].dtype) for number in range(inputs)}
        return jax.eval_shape(lambda given: self.compute(targets, given), zeros)
