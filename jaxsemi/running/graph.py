"""The values of a program and the calls that make them, while its plan is being written."""

import dataclasses
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi.running.plan import Block, Call
from jaxsemi.running.rules import NumPyValue, Shape, Typed
from jaxsemi.tracing.flow import last_reads, steps_upstream

SEQUENCE = np.dtype(object)
"""The dtype of a value that is several arrays."""
CALL_WORK = 1_000  # nanoseconds for any call of NumPy, beside about one for each entry
_RESHAPE_WORK = CALL_WORK / 4  # it only makes a view
_LARGE = 4_096  # entries, from which an array is worth freeing, and a broadcast is not worth a copy
_MOST_FOLDED = 65_536  # entries of a constant that is computed while planning; the plan keeps it, at 512 kB
_OPERATORS: dict[Function | None, np.ufunc] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.divide,
    operator.neg: np.negative,
}


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    """An array that the plan will hold, or a sequence of them.

    Attributes:
        shape: as it is held. It broadcasts to the shape in the trace, so a repeated entry is computed once.
        scope: where it is computed; None for a constant.
        source: the value of which it is only a reshaping.
    """

    shape: Shape
    dtype: np.dtype
    scope: "Scope | None"
    constant: NumPyValue = None
    source: "Value | None" = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_large(self) -> bool:
        return self.dtype is SEQUENCE or self.size >= _LARGE


class _Node(NamedTuple):
    """One call. It has no function if NumPy cannot make it."""

    function: Function | None
    inputs: Sequence[Value]
    result: Value
    work: float

    @property
    def outputs(self) -> tuple[Value]:
        return (self.result,)


class Scope:
    """The whole program, or the inside of a loop or a branch.

    Attributes:
        floor: the outermost scope to which its calls may be moved. They may leave a loop, but not a branch.
        known: the results so far by what they compute, so that nothing is computed twice.
    """

    def __init__(self, outer: "Scope | None" = None, is_loop: bool = False) -> None:
        self.depth: int = 0 if outer is None else outer.depth + 1
        self.floor: Scope = outer.floor if outer is not None and is_loop else self
        self.known: dict[Hashable, list[Value]] = {}
        self.nodes: list[_Node] = []

    def home(self, operands: Iterable[Value]) -> "Scope":
        """The outermost scope that has all these values. A call that no trip of a loop changes is made before it."""
        home = self.floor
        for operand in operands:
            if operand.scope is not None and operand.scope.depth > home.depth:
                home = operand.scope
        return home

    def call(
        self, function: Function | None, operands: Sequence[Value], shape: Shape, dtype: np.dtype, work: float
    ) -> Value:
        """The value of `function(*operands)`, which is found at once if they are constants."""
        is_small = max(work - CALL_WORK, math.prod(shape)) <= _MOST_FOLDED
        if function is not None and is_small and not any(operand.scope for operand in operands):
            return Value(shape, dtype, None, function(*[operand.constant for operand in operands]))
        return self.call_later(function, operands, shape, dtype, work)

    def call_later(
        self, function: Function | None, operands: Sequence[Value], shape: Shape, dtype: np.dtype, work: float
    ) -> Value:
        """The same, but only when the plan runs. A `function` of None marks a step that NumPy cannot take."""
        result = Value(shape, dtype, self)
        self.nodes.append(_Node(function, operands, result, math.inf if function is None else work))
        return result

    def parts(self, sequence: Value, types: Iterable[Typed]) -> list[Value]:
        """The arrays in the result of a call that gives several."""
        return [
            self.call(operator.itemgetter(position), [sequence], each.shape, each.dtype, 0)
            for position, each in enumerate(types)
        ]

    def reshaped(self, value: Value, shape: Shape) -> Value:
        if value.shape == shape:
            return value
        source = value.source or value
        if source.shape == shape:
            return source
        home = self.home([source])
        key = "reshape", source, shape
        if key not in home.known:
            reshaped = home.call(_reshaping(source.shape, shape), [source], shape, value.dtype, _RESHAPE_WORK)
            reshaped.source = source
            home.known[key] = [reshaped]
        return home.known[key][0]

    def expanded(self, value: Value, shape: Shape) -> Value:
        """With the whole of a shape to which it broadcasts."""
        if value.shape == shape:
            return value
        if value.size == math.prod(shape):
            return self.reshaped(value, shape)
        home = self.home([value])
        key = "broadcast", value, shape
        if key not in home.known:
            home.known[key] = [home.call(_broadcasting(shape), [value], shape, value.dtype, CALL_WORK)]
        return home.known[key][0]

    def outer_values(self, results: Sequence[Value]) -> list[Value]:
        """What it must be given from outside, to find these results."""
        read = [operand for node in steps_upstream(self.nodes, results) for operand in node.inputs]
        return [value for value in dict.fromkeys([*read, *results]) if value.scope not in (None, self)]

    def block(self, arguments: Sequence[Value], results: Sequence[Value]) -> Block:
        """The calls that lead from these arguments to these results."""
        nodes = steps_upstream(self.nodes, results)
        last_read = last_reads(nodes, results)
        values = list(dict.fromkeys([*arguments, *last_read]))
        position = {value: place for place, value in enumerate(values)}
        unshared = _unshared(nodes)
        calls = []
        for turn, node in enumerate(nodes):
            spent = [value for value in node.inputs if last_read[value] == turn and value.is_large]
            function, operands = _overwriting(node, spare=[value for value in spent if value in unshared])
            pick_operands = _picker([position[operand] for operand in operands])
            freed = tuple(position[value] for value in spent)
            calls.append(Call(function, pick_operands, position[node.result], freed))
        rest = [value.constant for value in values[len(arguments) :]]
        work = CALL_WORK + sum(node.work for node in nodes)
        return Block(rest, calls, _picker([position[result] for result in results]), work)


def _ufunc(node: _Node) -> np.ufunc | None:
    """The call as a function of each entry alone, which makes a new array unless it is given one to fill."""
    function = _OPERATORS.get(node.function, node.function)
    return function if isinstance(function, np.ufunc) and function.signature is None else None


def _unshared(nodes: Sequence[_Node]) -> set[Value]:
    """The results that surely have memory of their own: a ufunc made them, and nothing else may hold a view of them."""
    made = {node.result for node in nodes if _ufunc(node)}
    return made.difference(*(node.inputs for node in nodes if node.result not in made))


def _overwriting(node: _Node, spare: Sequence[Value]) -> tuple[Function, Sequence[Value]]:
    """The call's function and operands. It fills a `spare` operand if it can, as that is still in the cache."""
    fitting = [value for value in spare if (value.shape, value.dtype) == (node.result.shape, node.result.dtype)]
    ufunc = _ufunc(node) if fitting else None
    if ufunc is None:
        return node.function or _never_run, node.inputs

    def into(out: np.ndarray, *operands: NumPyValue) -> np.ndarray:
        return ufunc(*operands, out=out)

    return into, [fitting[0], *node.inputs]


def _never_run(*operands: NumPyValue) -> NumPyValue:
    raise AssertionError("A block with a step that NumPy cannot take has infinite work, and is never run.")


def _reshaping(old: Shape, new: Shape) -> Function:
    if new:
        return operator.methodcaller("reshape", new)
    # Indexing gives one of NumPy's scalars, whose arithmetic is quicker than that of an array with no axes.
    return operator.itemgetter((0,) * len(old))


def _broadcasting(shape: Shape) -> Function:
    def as_a_view(x: NumPyValue) -> np.ndarray:
        return np.broadcast_to(x, shape)

    def as_a_copy(x: NumPyValue) -> np.ndarray:
        whole = np.empty(shape, x.dtype)
        whole[...] = x
        return whole

    return as_a_copy if math.prod(shape) < _LARGE else as_a_view


def _picker(positions: list[int]) -> Callable[[list[NumPyValue]], Sequence[NumPyValue]]:
    """A quick function that takes the values at these positions from a list."""
    if len(positions) > 1:
        return operator.itemgetter(*positions)
    # Given one position, `itemgetter` would return the value bare.
    only = slice(positions[0], positions[0] + 1) if positions else slice(0)
    return operator.itemgetter(only)
