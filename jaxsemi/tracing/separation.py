"""Split a traced function where its covariates meet everything else.

In a + bx + c₁z₁ + c₂z₂ the covariates matter only through the index c₁z₁ + c₂z₂, though the program never forms it.
So each value is kept as two terms that add up to it, one of covariates and one without, until a step that is not
linear needs the whole. The covariates' term there is an index.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi.aliases import Jaxpr, Label
from jaxsemi.tracing.digest import operation
from jaxsemi.tracing.steps import Step, flatten_program

_JOINTLY_LINEAR = {"add", "sub", "neg", "concatenate", "stack", "reduce_sum", "slice", "squeeze", "reshape"}
_JOINTLY_LINEAR |= {"broadcast_in_dim", "transpose", "copy", "convert_element_type"}
_LINEAR_IN = {"mul": (0, 1), "dot_general": (0, 1), "div": (0,)}
"""The operands in which a step is linear while the other is held."""


class _Node(NamedTuple):
    compute: Callable[[list[Any]], list[Any]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class _Terms(NamedTuple):
    """The numbers of a value's two terms. None is a term of 0."""

    rest: int | None
    covariate: int | None


def _on_terms(step: Step, present: list[bool], operands: list[Any]) -> list[Any]:
    """`step`, with 0 for each operand that is not `present`."""
    given, shapes = iter(operands), [atom.aval for atom in step.equation.invars]
    whole = [next(given) if there else 0 for there in present]
    return step([_like(shape, [value])[0] for value, shape in zip(whole, shapes, strict=True)])


def _like(shape: Any, terms: list[Any]) -> list[Any]:
    return [jnp.broadcast_to(jnp.asarray(sum(terms[1:], terms[0]), shape.dtype), shape.shape)]


class Separation:
    """A program whose inputs are parameters, then variables, then covariates. Values are known by number.

    Attributes:
        indices: the values, functions of parameters and covariates alone, through which the covariates act.
        added: those indices that are only ever added to a result.
        outputs: the program's results, as functions of parameters, variables and `indices`.
    """

    def __init__(self, program: Jaxpr, variables: range, covariates: range) -> None:
        flat, numbers, arrays = flatten_program(program)
        self._constants = dict(zip([*flat.numbers, *flat.arrays], [*numbers, *arrays], strict=True)) | flat.fixed
        self._nodes, self._known, self._numbers = list[_Node](), dict[Any, tuple[int, ...]](), itertools.count(-1, -1)
        self._terms, self._varying = {number: _Terms(None, number) for number in covariates}, set(variables)
        self._shapes = {number: atom.aval for number, atom in enumerate(program.invars)}
        self._variables = variables
        self.indices: list[int] = []
        for step in flat.steps:
            self._shapes |= dict(zip(step.outputs, (atom.aval for atom in step.equation.outvars), strict=True))
            self._terms |= dict(zip(step.outputs, self._separate(step), strict=True))
            self._varying.update(() if self._varying.isdisjoint(step.inputs) else step.outputs)
        inner = len(self.indices)
        self.outputs = [self._whole(number, exposed=True) for number in flat.outputs]
        self.added = self.indices[inner:]
        used = self.reads(self.outputs, given=self.indices)
        self.indices = [number for number in self.indices if number in used]

    def _of(self, number: int) -> _Terms:
        return self._terms.get(number, _Terms(number, None))

    def _add(self, name: Label, compute: Callable, inputs: Iterable[int], count: int = 1) -> tuple[int, ...]:
        """A new node, unless the same has been computed already."""
        key = repr(name), tuple(inputs)
        if key not in self._known:
            self._known[key] = tuple(itertools.islice(self._numbers, count))
            self._nodes.append(_Node(compute, key[1], self._known[key]))
        return self._known[key]

    def _whole(self, number: int, exposed: bool) -> int:
        """The sum of a value's terms. If it is `exposed` to the variables, its covariates' term is an index."""
        rest, covariate = self._of(number)
        if covariate is None:
            return rest  # type: ignore[return-value]
        if exposed and covariate not in self.indices:
            self.indices.append(covariate)
        terms = [covariate] if rest is None else [rest, covariate]
        return self._add(self._shapes[number], partial(_like, self._shapes[number]), terms)[0]

    def _apply(self, step: Step, operands: Sequence[int | None]) -> int | None:
        present = [number for number in operands if number is not None]
        if not present or (step.name == "add" and len(present) == 1):
            return present[0] if present else None
        there = [number is not None for number in operands]
        return self._add((operation(step.equation), there), partial(_on_terms, step, there), present)[0]

    def _separate(self, step: Step) -> list[_Terms]:
        terms, exposed = [self._of(number) for number in step.inputs], not self._varying.isdisjoint(step.inputs)
        holding = [position for position, each in enumerate(terms) if each.covariate is not None]
        real = all(atom.aval.dtype == float for atom in (*step.equation.invars, *step.equation.outvars))  # type: ignore[attr-defined]
        if holding and real and step.name in _JOINTLY_LINEAR:
            return [_Terms(*(self._apply(step, side) for side in zip(*terms, strict=True)))]
        if real and len(holding) == 1 and holding[0] in _LINEAR_IN.get(step.name, ()):
            (at,), factor = holding, terms[1 - holding[0]].rest
            if step.inputs[1 - at] not in self._varying:
                pairs = [None if term is None else (term, factor)[:: 1 - 2 * at] for term in terms[at]]
                return [_Terms(*(pair and self._apply(step, pair) for pair in pairs))]  # type: ignore[arg-type]
        operands = [self._whole(number, exposed) for number in step.inputs]
        results = self._add(operation(step.equation), step.__call__, operands, len(step.outputs))
        return [_Terms(None, each) if holding and not exposed else _Terms(each, None) for each in results]

    def _upstream(self, targets: Iterable[int], given: Iterable[int]) -> tuple[list[_Node], set[int]]:
        wanted, given, nodes = set(targets), set(given), []
        for node in reversed(self._nodes):
            if wanted.intersection(node.outputs) - given:
                nodes.append(node)
                wanted.update(node.inputs)
        return nodes[::-1], wanted

    def reads(self, targets: Iterable[int], given: Iterable[int] = ()) -> set[int]:
        """Every value on which `targets` depend, if those `given` are not computed."""
        return self._upstream(targets, given)[1]

    def coefficients(self, parameters: Iterable[int]) -> list[int]:
        """The functions of `parameters` alone that the outputs read beside the variables and the indices."""
        mixed, moving, found = {*self._variables, *self.indices}, set(parameters), list[int]()
        for node in self._upstream(self.outputs, self.indices)[0]:
            if not mixed.isdisjoint(node.inputs):
                found += [number for number in node.inputs if number in moving]
                mixed.update(node.outputs)
            elif not moving.isdisjoint(node.inputs):
                moving.update(node.outputs)
        return list(dict.fromkeys(found + [number for number in self.outputs if number in moving]))

    def compute(self, targets: Sequence[int], given: dict[int, Any]) -> list[jax.Array]:
        values = self._constants | given
        for node in self._upstream(targets, given)[0]:
            results = node.compute([values[number] for number in node.inputs])
            values = dict(zip(node.outputs, results, strict=True)) | values
        return [jnp.asarray(values[number]) for number in targets]

    def shapes(self, targets: Sequence[int], inputs: int) -> list[jax.ShapeDtypeStruct]:
        zeros = {number: np.zeros(self._shapes[number].shape, self._shapes[number].dtype) for number in range(inputs)}
        return jax.eval_shape(lambda given: self.compute(targets, given), zeros)
