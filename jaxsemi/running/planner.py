"""From a trace to a plan. A plan is made once and run often, so it gets a compiler's simplest optimisations.

Calls are inlined, constants are folded, a repeated step is computed once, a step that is the same on every trip is
moved out of its loop, and a broadcast is put off until some step needs the full array.

"Equation" here is JAX's word for one step of a trace. "Work" is an estimate of running time, in nanoseconds.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi.running.graph import CALL_WORK, SEQUENCE, Scope, Value
from jaxsemi.running.plan import Block, Scan, Search, Switch, While
from jaxsemi.running.rules import DTYPES, NumPyValue, Shape, Typed, is_elementwise, numpy_function
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, constants_of, type_of
from jaxsemi_kernels.for_numpy import KERNEL
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, called_program, scan_counts, unchanged

MOST_WORK = 2e9
"""In nanoseconds, roughly. Compiling takes seconds, so it pays for a program that would take longer."""
MOST_ENTRIES = 2**23
"""Of any one array, which is then 64 MB. A larger one is left to the compiler, which may fuse it away."""

_USUAL_TRIPS = {0: 6, 1: 2}
"""Of a `while`, by its depth. The outermost is nearly always a search for a root, and inner ones are often skipped."""
_MOST_LOOP_WORK = 3 * MOST_WORK
"""A running loop gives way to the compiler after this much. It is above `MOST_WORK`, as the work done is then lost."""
_PRODUCTS_PER_NANOSECOND = 8  # of a matrix product on one thread, roughly
_VIEWS = {"slice", "transpose", "rev", "split", "unstack", "reshape", "dynamic_slice", "iota"}
"""The primitives that copy nothing, whatever the size of their arrays."""


def plan_of(program: Jaxpr) -> Block | None:
    """A function of the program's inputs on NumPy; or None if it is a job for the compiler."""
    if program.effects or any(type_of(variable).dtype not in DTYPES for variable in program.invars):
        return None
    planner = _Planner()
    scope = Scope()
    arguments = _variables(scope, program.invars)
    with np.errstate(all="ignore"):
        block = scope.block(arguments, planner.whole_results(scope, program, arguments))
    return block if block.work <= MOST_WORK else None


def _variables(scope: Scope, atoms: Sequence[Atom]) -> list[Value]:
    """New values of these types, which the scope's block will be given."""
    return [Value(each.shape, each.dtype, scope) for each in map(type_of, atoms)]


def _whole(scope: Scope, values: Sequence[Value], atoms: Sequence[Atom]) -> list[Value]:
    """With any broadcast that was put off now made, so that each has the shape that it has in the trace."""
    return [scope.expanded(value, type_of(atom).shape) for value, atom in zip(values, atoms, strict=True)]


def _without_leading_ones(shape: Sequence[int]) -> Shape:
    return tuple(itertools.dropwhile(lambda length: length == 1, shape))


def _with_rank(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def _broadcast_together(operands: Sequence[Value]) -> Shape:
    shapes = {operand.shape for operand in operands if operand.shape}
    if len(shapes) > 1:  # NumPy's function is slow, and seldom needed
        return np.broadcast_shapes(*shapes)
    return shapes.pop() if shapes else ()


def _work(equation: JaxprEqn, operands: Sequence[Value], results: Sequence[Typed]) -> float:
    """About how many nanoseconds an equation takes."""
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


def _call(scope: Scope, equation: JaxprEqn, operands: list[Value], types: Sequence[Typed]) -> list[Value]:
    """The results of an equation's rule, which have these `types`."""
    is_supported = all(each.dtype in DTYPES for each in (*operands, *types))
    function = numpy_function(equation, types[0], operands) if is_supported and types else None
    if function is unchanged:
        return operands[:1]
    work = _work(equation, operands, types)
    if equation.primitive.multiple_results:
        return scope.parts(scope.call(function, operands, (), SEQUENCE, work), types)
    return [scope.call(function, operands, types[0].shape, types[0].dtype, work)]


def _usual_trips(scope: Scope) -> int:
    return _USUAL_TRIPS.get(scope.depth, 1)


def _keeping_finished(going: NumPyValue, moved: NumPyValue, state: NumPyValue) -> np.ndarray:
    """Under `vmap` a loop has a flag for each member, and runs until the last has finished."""
    return np.where(going.T, moved.T, state.T).T


class _Planner:
    """Writes equations into scopes. Equal scalar constants share one `Value`, so that repeated steps are recognised."""

    def __init__(self) -> None:
        self._scalars: dict[tuple, Value] = {}

    def _constant(self, scope: Scope, given: object, aval: Typed) -> Value:
        if aval.dtype not in DTYPES:  # a call without a function, which sends a program that needs it to the compiler
            return scope.call(None, [], aval.shape, aval.dtype, 0)
        array = np.array(given, aval.dtype)
        if array.ndim:
            return Value(array.shape, array.dtype, None, array)
        key = array.dtype, array.tobytes()
        if key not in self._scalars:
            self._scalars[key] = Value((), array.dtype, None, array[()])
        return self._scalars[key]

    def results(self, scope: Scope, program: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        """Write a program's equations into a scope. The `arguments` may begin with its constants, as a kernel's do."""
        variables = [*program.constvars, *program.invars]
        not_given = variables[: len(variables) - len(arguments)]
        carried = zip(constants_of(program), not_given, strict=False)
        constants = [self._constant(scope, constant, type_of(variable)) for constant, variable in carried]
        values = dict(zip(variables, [*constants, *arguments], strict=True))

        def read(atom: Atom) -> Value:
            return self._constant(scope, atom.val, type_of(atom)) if isinstance(atom, Literal) else values[atom]

        for equation in program.eqns:
            results = self._write(scope, equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, program.outvars))

    def whole_results(self, scope: Scope, program: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        return _whole(scope, self.results(scope, program, arguments), program.outvars)

    def _write(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        special = _SPECIAL.get(equation.primitive.name)
        if special is not None:
            return special(self, scope, equation, operands)
        called = called_program(equation)
        if called is not None:
            return self.results(scope, called, operands)
        return self._by_rule(scope, equation, operands)

    def _by_rule(self, scope: Scope, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        """Write an equation by its NumPy rule. An elementwise one leaves its operands' broadcasts put off."""
        home = scope.home(given)
        types: Sequence[Typed]
        if is_elementwise(equation):
            operands = given
            types = [Value(_broadcast_together(given), type_of(equation.outvars[0]).dtype, None)]
        else:
            operands = _whole(home, given, equation.invars)
            types = list(map(type_of, equation.outvars))
        key = equation.primitive, *operands, *equation.params.values()
        results = home.known.get(key)
        if results is None:
            results = _call(home, equation, operands, types)
            home.known[key] = results
        return results

    def broadcast(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Put off a broadcast: only line up the axes. NumPy repeats the entries when a later step needs them."""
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
        return [scope.reshaped(whole, type_of(equation.outvars[0]).shape)]

    def linear_solve(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Inline the `solve` of a `custom_linear_solve`. Its other three programs serve only its derivatives."""
        counts = equation.params["const_lengths"]
        first = counts.matvec + counts.vecmat
        arguments = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
        return self.results(scope, equation.params["jaxprs"].solve, arguments)

    def _control(
        self, scope: Scope, equation: JaxprEqn, function: Function, operands: list[Value], work: float
    ) -> list[Value]:
        """The results of a loop, a branch or a kernel, which is never run while planning."""
        results = scope.call_later(function, operands, (), SEQUENCE, work)
        return scope.parts(results, map(type_of, equation.outvars))

    def switch(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        which, *given = operands
        programs = equation.params["branches"]
        if which.scope is None and 0 <= which.constant < len(programs):  # a constant chooses the branch now
            return self.results(scope, programs[which.constant], given)
        scopes = [Scope(scope) for _ in programs]
        results = [self.whole_results(inner, program, given) for inner, program in zip(scopes, programs, strict=True)]
        read = itertools.chain.from_iterable(map(Scope.outer_values, scopes, results))
        outer = list(dict.fromkeys(read))
        branches = [inner.block(outer, values) for inner, values in zip(scopes, results, strict=True)]
        work = max(branch.work for branch in branches)
        return self._control(scope, equation, Switch(branches), [which, *outer], work)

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
        trip_work = condition.work + body.work
        loop = While(condition, body, len(state), most_trips=_MOST_LOOP_WORK / trip_work)
        return self._control(scope, equation, loop, [*initial, *outer], _usual_trips(scope) * trip_work)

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

        forwards = range(settings["length"])
        trips = forwards[::-1] if settings["reverse"] else forwards
        stacked = [(each.shape, each.dtype) for each in map(type_of, equation.outvars[state_size:])]
        loop = Scan(body, trips, state_size, len(given) - state_size, stacked)
        return self._control(scope, equation, loop, [*given, *outer], max(len(trips), 1) * body.work)

    def kernel(self, scope: Scope, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """A routine of `jaxsemi_kernels` that runs its own code on NumPy. It may call a traced `program` of a point."""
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
        trip_work = function.work + call.work
        search = Search(call, function, most_trips=_MOST_LOOP_WORK / trip_work)
        return self._control(scope, equation, search, [*arrays, *outer], _usual_trips(scope) * trip_work)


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
