"""The roots on which an estimate rests, read from its trace, so that no estimator has to declare them."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.tracing.steps import Step, flatten_program
from jaxsemi_kernels.jax_internals import eval_jaxpr, new_program
from jaxsemi_kernels.marks import ROOT_MARK

_WEIGHTS = 0  # the number of the program's one input


def _passes_on(step: Step) -> list[int]:
    """The inputs through which a derivative reaches a step's outputs."""
    if step.name == "stop_gradient" or not any(each.aval.dtype == float for each in step.equation.outvars):  # type: ignore[attr-defined]
        return []
    return list(step.inputs[:1] if step.equation.primitive is ROOT_MARK else step.inputs)


def with_equations(function: Callable[..., Any]) -> Callable[..., list[Array]]:
    """`function`, with the equations of each of its roots put before its results, at the end of their search."""

    def both(*arguments: Any) -> list[Array]:
        traced = jax.make_jaxpr(function)(*arguments)
        marks = [equation for equation in traced.eqns if equation.primitive is ROOT_MARK]
        wanted = [*(operand for mark in marks for operand in mark.invars), *traced.outvars]
        program = new_program(traced.constvars, traced.invars, wanted, traced.eqns)
        values = iter(eval_jaxpr(program, traced.consts, *jax.tree.leaves(arguments)))
        equations = []
        for mark in marks:
            root, *constants = itertools.islice(values, len(mark.invars))
            equations += eval_jaxpr(mark.params["equations"], constants, jax.lax.stop_gradient(root))
        return [*equations, *values]

    return both


class RootsWithin:
    """An estimate, run once. Any part of it can then be run again with moved inputs, to take a derivative there.

    Attributes:
        roots: the marks of the roots that the estimate uses directly, and not only through a later root.
    """

    def __init__(self, estimate: Callable[[Array], Float[Array, " k"]], weights: Float[Array, " n"]) -> None:
        program, numbers, arrays = flatten_program(jax.make_jaxpr(estimate)(weights))
        self._steps, self._outputs = program.steps, program.outputs
        supplied = zip([_WEIGHTS, *program.numbers, *program.arrays], [weights, *numbers, *arrays], strict=True)
        self._values: dict[int, Any] = dict(supplied) | program.fixed
        marks = {step.outputs[0]: step for step in self._steps if step.equation.primitive is ROOT_MARK}
        used = {number for step in self._upstream(self._outputs, marks) for number in _passes_on(step)}
        self.roots = [step for number, step in marks.items() if number in used or number in self._outputs]
        for step in self._steps if self.roots else ():
            self._values.update(zip(step.outputs, step([self._values[each] for each in step.inputs]), strict=True))

    def _upstream(self, targets: Iterable[int], given: Iterable[int]) -> list[Step]:
        wanted, given, steps = set(targets), set(given), []
        for step in reversed(self._steps):
            if wanted.intersection(step.outputs) - given:
                steps.append(step)
                wanted.update(_passes_on(step))
        return steps[::-1]

    def _again(self, targets: list[int], moved: dict[int, Array]) -> list[Array]:
        moved = dict(moved)
        for step in self._upstream(targets, moved):
            if not moved.keys().isdisjoint(_passes_on(step)):
                results = step([moved.get(each, self._values[each]) for each in step.inputs])
                moved.update(zip(step.outputs, results, strict=True))
        return [moved.get(each, self._values[each]) for each in targets]

    def value(self, root: Step) -> Float[Array, " p"]:
        return self._values[root.outputs[0]]

    def root_at(self, root: Step, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        return self._again(list(root.outputs), {_WEIGHTS: weights})[0]

    def equations_at(self, root: Step, x: Float[Array, " p"], weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """U(x; w), with earlier stages moving with the weights."""
        constants = self._again(list(root.inputs[1:]), {_WEIGHTS: weights})
        return eval_jaxpr(root.equation.params["equations"], constants, x)[0]

    def estimate_at(self, xs: list[Float[Array, " _"]]) -> Float[Array, " k"]:
        """The estimate as a function of the roots, with the weights held."""
        moved = {root.outputs[0]: x for root, x in zip(self.roots, xs, strict=True)}
        return jnp.asarray(self._again(self._outputs, moved)[0])
