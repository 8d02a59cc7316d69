"""The roots on which an estimate rests, read from its trace, so that no estimator has to declare them.

Each `find_root` leaves a mark in the trace. Its operands are the root and then the constants of its equations.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.aliases import Function, Tree
from jaxsemi.tracing.flow import steps_downstream, steps_upstream
from jaxsemi.tracing.jaxprs import has_dtype
from jaxsemi.tracing.steps import Step, flatten_program
from jaxsemi_kernels.jax_internals import eval_jaxpr, new_program
from jaxsemi_kernels.marks import ROOT_MARK

_WEIGHTS = 0  # the number of the program's one input


def _differentiable_inputs(step: Step) -> Sequence[int]:
    """The inputs through which a derivative reaches a step's outputs."""
    if step.name == "stop_gradient" or not any(has_dtype(result, float) for result in step.equation.outvars):
        return ()
    return step.inputs[:1] if step.equation.primitive is ROOT_MARK else step.inputs


def with_equations(function: Function) -> Callable[..., list[Array]]:
    """`function`, with the equations of each of its roots put before its results, at the end of their search."""

    def both(*arguments: Tree) -> list[Array]:
        trace = jax.make_jaxpr(function)(*arguments)
        marks = [equation for equation in trace.eqns if equation.primitive is ROOT_MARK]
        operands_of_marks = [operand for mark in marks for operand in mark.invars]
        program = new_program(trace.constvars, trace.invars, [*operands_of_marks, *trace.outvars], trace.eqns)
        values = iter(eval_jaxpr(program, trace.consts, *jax.tree.leaves(arguments)))
        equations = []
        for mark in marks:
            root, *constants = itertools.islice(values, len(mark.invars))
            equations += eval_jaxpr(mark.params["equations"], constants, jax.lax.stop_gradient(root))
        return [*equations, *values]

    return both


def _roots_used_directly(steps: list[Step], outputs: list[int]) -> list[Step]:
    marks = {step.outputs[0]: step for step in steps if step.equation.primitive is ROOT_MARK}
    after_the_roots = steps_upstream(steps, outputs, given=marks, through=_differentiable_inputs)
    used = set(outputs).union(*map(_differentiable_inputs, after_the_roots))
    return [mark for number, mark in marks.items() if number in used]


class RootsWithin:
    """An estimate, run once. Any part of it can then be run again with moved inputs, to take a derivative there.

    Attributes:
        roots: the marks of the roots that the estimate uses directly, and not only through a later root.
    """

    def __init__(self, estimate: Callable[[Array], Float[Array, " k"]], weights: Float[Array, " n"]) -> None:
        flat = flatten_program(jax.make_jaxpr(estimate)(weights))
        self._steps = flat.program.steps
        self._outputs = flat.program.outputs
        self._values = flat.constants() | {_WEIGHTS: weights}
        self.roots = _roots_used_directly(self._steps, self._outputs)
        if self.roots:
            for step in self._steps:
                self._values.update(zip(step.outputs, step(step.operands(self._values)), strict=True))

    def _run_again(self, targets: Sequence[int], moved: dict[int, Array]) -> list[Array]:
        """The `targets`, by running only those steps that lie between them and the `moved` values."""
        needed = steps_upstream(self._steps, targets, given=moved, through=_differentiable_inputs)
        values = self._values | moved
        for step in steps_downstream(needed, moved, through=_differentiable_inputs):
            values.update(zip(step.outputs, step(step.operands(values)), strict=True))
        return [values[number] for number in targets]

    def value(self, root: Step) -> Float[Array, " p"]:
        return self._values[root.outputs[0]]

    def root_at(self, root: Step, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        return self._run_again(root.outputs, {_WEIGHTS: weights})[0]

    def equations_at(self, root: Step, x: Float[Array, " p"], weights: Float[Array, " n"]) -> Float[Array, " p"]:
        """U(x; w), with earlier stages moving with the weights."""
        constants = self._run_again(root.inputs[1:], {_WEIGHTS: weights})
        return eval_jaxpr(root.equation.params["equations"], constants, x)[0]

    def estimate_at(self, xs: list[Float[Array, " _"]]) -> Float[Array, " k"]:
        """The estimate as a function of the roots, with the weights fixed."""
        moved = {root.outputs[0]: x for root, x in zip(self.roots, xs, strict=True)}
        return jnp.asarray(self._run_again(self._outputs, moved)[0])
