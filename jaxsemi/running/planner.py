"""From a trace to a plan. It is made once and run often, so it does what a compiler does first.

Calls are written out, constants are folded, a repeated equation is computed once, one that no trip changes leaves its
loop, and a broadcast is put off until some step needs the whole array.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsemi.aliases import Function, Jaxpr
from jaxsemi.running.graph import CALL_WORK, SEQUENCE, Scope, Value
from jaxsemi.running.plan import Block, Scan, Search, Switch, While
from jaxsemi.running.rules import DTYPES, Shape, is_elementwise, numpy_function
from jaxsemi_kernels.for_numpy import KERNEL
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, called_program, scan_counts, unchanged

MOST_WORK = 2e9
"""In nanoseconds, roughly. A program that would take longer is compiled."""
MOST_ENTRIES = 2**23
"""Of any one array. The compiler may never have to hold it."""

_USUAL_TRIPS = {0: 6, 1: 2}
"""Of a `while`, by its depth. The outermost is nearly always a search for a root, and inner ones are often skipped."""
_MOST_LOOP_WORK = 3 * MOST_WORK  # after which a `while` is given up
_PRODUCTS_PER_NANOSECOND = 8
_VIEWS = {"slice", "transpose", "rev", "split", "unstack", "reshape", "dynamic_slice", "iota"}


def plan_of(program: Jaxpr) -> Block | None:
    """A function of the program's inputs on NumPy; or None if it is a job for the compiler."""
    if program.effects or any(variable.aval.dtype not in DTYPES for variable in program.invars):
        return None
    planner = _Planner()
    scope = Scope()
    arguments = _variables(scope, program.invars)
    with np.errstate(all="ignore"):
        block = scope.block(arguments, planner.whole_results(scope, program, arguments))
    return block if block.work <= MOST_WORK else None


def _variables(scope: Scope, atoms: Sequence[Any]) -> list[Value]:
    return [Value(atom.aval.shape, atom.aval.dtype, scope) for atom in atoms]


def _whole(scope: Scope, values: Sequence[Value], atoms: Sequence[Any]) -> list[Value]:
    return [scope.expanded(value, atom.aval.shape) for value, atom in zip(values, atoms, strict=True)]


def _without_leading_ones(shape: Sequence[int]) -> Shape:
    return tuple(itertools.dropwhile(lambda length: length == 1, shape))


def _with_rank(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def _broadcast_together(operands: Sequence[Value]) -> Shape:
    shapes = {operand.shape for operand in operands if operand.shape}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()


def _work(equation: JaxprEqn, operands: Sequence[Value], results: Sequence[Any]) -> float:
    name = equation.primitive.name
    if name in _VIEWS:
        return CALL_WORK
    entries = max(math.prod(each.shape) for each in (*operands, *results))
    if entries > MOST_ENTRIES:
        return math.inf
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        products = math.prod(results[0].shape) * math.prod(operands[0].shape[axis] for axis in summed)
        return CALL_WORK + entries + products / _PRODUCTS_PER_NANOSECOND
    return CALL_WORK + entries


def _usual_trips(scope: Scope) -> int:
    return _USUAL_TRIPS.get(scope.depth, 1)


def _keeping_finished(going: Any, moved: Any, state: Any) -> Any:
    """Under `vmap` a loop has a flag for each member, and runs until the last has finished."""
    return np.where(going.T, moved.T, state.T).T


class _Planner:
    """Writes equations into scopes. It keeps one value for each number, so that equal steps are seen to be equal."""

    def __init__(self) -> None:
        self._numbers: dict[tuple, Value] = {}

    def _constant(self, scope: Scope, given: Any, aval: Any) -> Value:
        if aval.dtype not in DTYPES:
            return scope.call(None, [], aval.shape, aval.dtype, 0)
        array = np.array(given, aval.dtype)
        if array.ndim:
            return Value(array.shape, array.dtype, None, array)
        key = array.dtype, array.tobytes()
        if key not in self._numbers:
            self._numbers[key] = Value((), array.dtype, None, array[()])
        return self._numbers[key]

    def results(self, scope: Scope, program: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        """Write a program's equations into a scope. The `arguments` may begin with its constants, as a kernel's do."""
        variables = [*program.constvars, *program.invars]
        bound = variables[: len(variables) - len(arguments)]
        given = zip(getattr(program, "consts", ()), bound, strict=False)
        constants = [self._constant(scope, constant, variable.aval) for constant, variable in given]
        values = dict(zip(variables, [*constants, *arguments], strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [
                self._constant(scope, atom.val, atom.aval) if type(atom) is Literal else values[atom] for atom in atoms
            ]

        for equation in program.eqns:
            values.update(zip(equation.outvars, self._write(scope, equation, read(equation.invars)), strict=True))
        return read(program.outvars)

    def whole_results(self, scope: Scope, program: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        return _whole(scope, self.results(scope, program, arguments), program.outvars)

    def _write(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        if special := _SPECIAL.get(equation.primitive.name):
            return special(self, scope, equation, operands)
        if (program := called_program(equation)) is not None:
            return self.results(scope, program, operands)
        return self._by_rule(scope, equation, operands)

    def _by_rule(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        home = scope.home(operands)
        types: list[Any] = [variable.aval for variable in equation.outvars]
        if is_elementwise(equation):
            types = [Value(_broadcast_together(operands), types[0].dtype, None)]
        else:
            operands = _whole(home, operands, equation.invars)
        key = equation.primitive, *operands, *equation.params.values()
        known = home.known.get(key)
        if known is None:
            supported = all(each.dtype in DTYPES for each in (*operands, *types))
            function = numpy_function(equation, types[0], operands) if supported and types else None
            work = _work(equation, operands, types)
            if function is unchanged:
                known = operands[:1]
            elif equation.primitive.multiple_results:
                known = home.parts(home.call(function, operands, (), SEQUENCE, work), types)
            else:
                known = [home.call(function, operands, types[0].shape, types[0].dtype, work)]
            home.known[key] = known
        return known

    def broadcast(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        axes = equation.params["broadcast_dimensions"]
        lengths = dict(zip(axes, _with_rank(operands[0].shape, len(axes)), strict=True))
        shape = [lengths.get(axis, 1) for axis in range(len(equation.params["shape"]))]
        return [scope.reshaped(operands[0], _without_leading_ones(shape))]

    def reshape(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
            return self._by_rule(scope, equation, operands)
        if not operands[0].shape:  # every entry is the same
            return operands
        (whole,) = _whole(scope, operands, equation.invars)
        return [scope.reshaped(whole, equation.outvars[0].aval.shape)]  # type: ignore[attr-defined]

    def linear_solve(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Its other three programs serve only its derivatives."""
        counts = equation.params["const_lengths"]
        first = counts.matvec + counts.vecmat
        arguments = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
        return self.results(scope, equation.params["jaxprs"].solve, arguments)

    def _control(
        self, scope: Scope, equation: JaxprEqn, function: Function, operands: list[Value], work: float
    ) -> list[Value]:
        results = scope.call_later(function, operands, (), SEQUENCE, work)
        return scope.parts(results, [variable.aval for variable in equation.outvars])

    def switch(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        which, *given = operands
        programs = equation.params["branches"]
        if which.scope is None and 0 <= which.constant < len(programs):
            return self.results(scope, programs[which.constant], given)
        scopes = [Scope(scope) for _ in programs]
        results = [self.whole_results(inner, program, given) for inner, program in zip(scopes, programs, strict=True)]
        pairs = list(zip(scopes, results, strict=True))
        outer = list(dict.fromkeys(value for inner, each in pairs for value in inner.outer_values(each)))
        branches = [inner.block(outer, each) for inner, each in pairs]
        return self._control(scope, equation, Switch(branches), [which, *outer], max(each.work for each in branches))

    def while_loop(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        settings = equation.params
        body_from = settings["cond_nconsts"]
        state_from = body_from + settings["body_nconsts"]
        initial = _whole(scope, operands[state_from:], equation.outvars)

        inner = Scope(scope, is_loop=True)
        state = _variables(inner, equation.outvars)
        (going,) = self.whole_results(inner, settings["cond_jaxpr"], [*operands[:body_from], *state])
        moved = self.whole_results(inner, settings["body_jaxpr"], [*operands[body_from:state_from], *state])
        if going.shape:
            moved = [
                inner.call(_keeping_finished, [going, new, old], old.shape, old.dtype, CALL_WORK + old.size)
                for new, old in zip(moved, state, strict=True)
            ]
            going = inner.call(np.any, [going], (), going.dtype, CALL_WORK)

        outer = inner.outer_values([going, *moved])
        condition = inner.block([*state, *outer], [going])
        body = inner.block([*state, *outer], moved)
        trip = condition.work + body.work
        loop = While(condition, body, len(state), most_trips=_MOST_LOOP_WORK / trip)
        return self._control(scope, equation, loop, [*initial, *outer], _usual_trips(scope) * trip)

    def scan(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        settings = equation.params
        program = settings["jaxpr"]
        constants, state_size = scan_counts(equation)
        given = _whole(scope, operands[constants:], equation.invars[constants:])

        inner = Scope(scope, is_loop=True)
        variables = _variables(inner, program.invars[constants:])
        results = self.whole_results(inner, program, [*operands[:constants], *variables])
        outer = inner.outer_values(results)
        body = inner.block([*variables, *outer], results)

        trips = range(settings["length"])[:: -1 if settings["reverse"] else 1]
        stacked = [(each.shape, each.dtype) for each in _variables(scope, equation.outvars[state_size:])]
        loop = Scan(body, trips, state_size, len(given) - state_size, stacked)
        return self._control(scope, equation, loop, [*given, *outer], max(len(trips), 1) * body.work)

    def kernel(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        call = equation.params["call"]
        program = equation.params["program"]
        arrays = _whole(scope, operands[: call.arrays], equation.invars[: call.arrays])
        if program is None:
            return self._control(scope, equation, functools.partial(call.run, None), arrays, CALL_WORK + call.work)

        inner = Scope(scope, is_loop=True)
        point = _variables(inner, program.invars[-1:])
        values = self.whole_results(inner, program, [*operands[call.arrays :], *point])
        outer = inner.outer_values(values)
        function = inner.block([*point, *outer], values)
        trip = function.work + call.work
        search = Search(call, function, most_trips=_MOST_LOOP_WORK / trip)
        return self._control(scope, equation, search, [*arrays, *outer], _usual_trips(scope) * trip)


_SPECIAL = {
    "broadcast_in_dim": _Planner.broadcast,
    "reshape": _Planner.reshape,
    "squeeze": _Planner.reshape,
    "custom_linear_solve": _Planner.linear_solve,
    "cond": _Planner.switch,
    "while": _Planner.while_loop,
    "scan": _Planner.scan,
    KERNEL.name: _Planner.kernel,
}
