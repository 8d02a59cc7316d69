"""Run a function through its trace, to act on two kinds of mark wherever they lie in it.

The condition of each shortcut is gathered. It is not passed along as a status, so no code in between, a user's least
of all, can take a failed shortcut for a failed fit and act on it. And each `replicate_seed` is given its value.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt32

from jaxsemi.aliases import Tree
from jaxsemi.tracing.flow import links, steps_upstream, variables
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, calls_back, constants_of, inner_programs
from jaxsemi.tracing.steps import Operand
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, apply_equation, called_program, scan_counts
from jaxsemi_kernels.marks import ROOT_MARK, SEED_MARK
from jaxsemi_kernels.shortcuts import PROVIDED, UncheckedShortcut, taking_shortcuts

Result = TypeVar("Result")
Holds = Bool[Array, ""]
"""Whether every condition so far has held."""
Seed = Callable[[], UInt32[Array, ""]]
"""A function, so that a seed which nothing asks for is never traced."""
_Ran = tuple[list[Operand], Holds]


def replay(
    function: Callable[[Tree], Result], argument: Tree, *, quick: bool, seed: Seed | None
) -> tuple[Result, Holds]:
    """`function(argument)`, and whether that is what it gives without shortcuts.

    Args:
        quick: take the kernels' shortcuts, unless their conditions cannot be gathered.
        seed: None leaves each `replicate_seed` at its default.
    """

    def traced() -> tuple[Jaxpr, Tree]:
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        return jax.make_jaxpr(lambda given: function(given), return_shape=True)(argument)

    def run(trace: Jaxpr, shapes: Tree) -> tuple[Result, Holds]:
        results, holds = _Replay(seed).run(trace, jax.tree.leaves(argument), jnp.asarray(True))
        return jax.tree.unflatten(jax.tree.structure(shapes), list(map(jnp.asarray, results))), holds

    if quick:
        with contextlib.suppress(UncheckedShortcut):
            with taking_shortcuts():
                trace, shapes = traced()
            if not calls_back(trace):  # Python must not see the result of a failed shortcut, nor be called twice
                return run(trace, shapes)
    return run(*traced())


def _marks_in(equation: JaxprEqn) -> set[object]:
    """The marks among an equation and those that it runs."""
    if equation.primitive in (PROVIDED, SEED_MARK):
        return {equation.primitive}
    if equation.primitive is ROOT_MARK:  # which never runs the equations that it holds
        return set()
    inner = (each for program in inner_programs(equation) for each in program.eqns)
    return set().union(*map(_marks_in, inner))


class _Replay:
    """An interpreter that carries `holds` through calls, loops and branches, as one more part of their state."""

    def __init__(self, seed: Seed | None) -> None:
        self._seed = seed

    def run(self, program: Jaxpr, inputs: Sequence[Operand], holds: Holds) -> _Ran:
        values = dict(zip([*program.constvars, *program.invars], [*constants_of(program), *inputs], strict=True))

        def read(atoms: Sequence[Atom]) -> list[Operand]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        steps = links(program)
        if not program.effects:
            # Steps that lead to no result are left out here, since their conditions would keep them in use.
            steps = steps_upstream(steps, variables(program.outvars))
        for step in steps:
            results, holds = self._take(step.equation, read(step.equation.invars), holds)
            values.update(zip(step.outputs, results, strict=True))
        return read(program.outvars), holds

    def _take(self, equation: JaxprEqn, operands: list[Operand], holds: Holds) -> _Ran:
        if equation.primitive is PROVIDED:
            condition, *values = operands
            return values, holds & jnp.all(condition)
        if equation.primitive is SEED_MARK and self._seed is not None:
            return [jnp.full_like(operands[0], self._seed())], holds

        marks = _marks_in(equation)
        if marks:
            called = called_program(equation)
            if called is not None:
                return self.run(called, operands, holds)
            control_flow = {"while": self._while, "scan": self._scan, "cond": self._cond}
            if equation.primitive.name in control_flow:
                return control_flow[equation.primitive.name](equation, operands, holds)
        if PROVIDED in marks:
            raise UncheckedShortcut(f"A shortcut was taken inside {equation.primitive.name}.")
        return apply_equation(equation, operands), holds

    def _while(self, equation: JaxprEqn, operands: list[Operand], holds: Holds) -> _Ran:
        """The loop also ends once a condition has failed, or it might wait for a result that cannot come."""
        test = equation.params["cond_jaxpr"]
        body = equation.params["body_jaxpr"]
        if any(PROVIDED in _marks_in(each) for each in test.eqns):
            raise UncheckedShortcut("A shortcut was taken in the test of a loop.")
        body_from = equation.params["cond_nconsts"]
        state_from = body_from + equation.params["body_nconsts"]

        def goes_on(ran: _Ran) -> Bool[Array, ""]:
            state, holds = ran
            (unfinished,), _ = self.run(test, [*operands[:body_from], *state], holds)
            return unfinished & holds

        def advance(ran: _Ran) -> _Ran:
            state, holds = ran
            return self.run(body, [*operands[body_from:state_from], *state], holds)

        return lax.while_loop(goes_on, advance, (operands[state_from:], holds))

    def _scan(self, equation: JaxprEqn, operands: list[Operand], holds: Holds) -> _Ran:
        settings = equation.params
        constant_count, state_count = scan_counts(equation)
        rows_from = constant_count + state_count

        def advance(ran: _Ran, row: list[Operand]) -> tuple[_Ran, list[Operand]]:
            state, holds = ran
            results, holds = self.run(settings["jaxpr"], [*operands[:constant_count], *state, *row], holds)
            return (results[:state_count], holds), results[state_count:]

        start = operands[constant_count:rows_from], holds
        end, stacked = lax.scan(advance, start, operands[rows_from:], settings["length"], settings["reverse"])
        state, holds = end
        return [*state, *stacked], holds

    def _cond(self, equation: JaxprEqn, operands: list[Operand], holds: Holds) -> _Ran:
        index, *inputs = operands
        return lax.switch(index, [partial(self.run, branch) for branch in equation.params["branches"]], inputs, holds)
