"""A program as calls of NumPy, ready to run. `planner.py` makes one from a trace."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.running.rules import NumPyValue
from jaxsemi_kernels.for_numpy import KernelCall


class TooLong(Exception):
    """A loop has gone on for so long that compiling it would be quicker."""


class Call(NamedTuple):
    """One call of a block. Values are known by their position in its list.

    Attributes:
        operands: picks them from the list.
        spent: the large values that no later call reads.
    """

    function: Function
    operands: Callable[[list[NumPyValue]], Sequence[NumPyValue]]
    result: int
    spent: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Calls in a straight line, as a function from arguments to a sequence of results.

    Attributes:
        rest: the list of values after the arguments: constants, and None where a call will put its result.
        work: about how many nanoseconds it takes. It is infinite if some step cannot be done on NumPy.
    """

    rest: list[NumPyValue]
    calls: list[Call]
    results: Callable[[list[NumPyValue]], Sequence[NumPyValue]]
    work: float

    def __call__(self, *arguments: NumPyValue) -> Sequence[NumPyValue]:
        values = [*arguments, *self.rest]
        for function, operands, result, spent in self.calls:
            values[result] = function(*operands(values))
            for position in spent:
                values[position] = None
        return self.results(values)


@dataclasses.dataclass(frozen=True, eq=False)
class While:
    """A function of a loop's first state, then of the outer values that it reads. Both blocks take the same."""

    condition: Block
    body: Block
    state_size: int
    most_trips: float

    def __call__(self, *arguments: NumPyValue) -> Sequence[NumPyValue]:
        state: Sequence[NumPyValue] = arguments[: self.state_size]
        outer = arguments[self.state_size :]
        trips = 0
        while self.condition(*state, *outer)[0]:
            if trips > self.most_trips:
                raise TooLong
            state = self.body(*state, *outer)
            trips += 1
        return state


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """A function of the first state, the arrays to step through, and the outer values that the body reads.

    Attributes:
        stacked: the shape and dtype of each output that is collected over the trips.
    """

    body: Block
    trips: range
    state_size: int
    scanned_count: int
    stacked: list[tuple[tuple[int, ...], np.dtype]]

    def __call__(self, *arguments: NumPyValue) -> Sequence[NumPyValue]:
        state: Sequence[NumPyValue] = arguments[: self.state_size]
        scanned = arguments[self.state_size : self.state_size + self.scanned_count]
        outer = arguments[self.state_size + self.scanned_count :]
        stacks = [np.empty(shape, dtype) for shape, dtype in self.stacked]
        for trip in self.trips:
            results = self.body(*state, *[each[trip] for each in scanned], *outer)
            state = results[: self.state_size]
            for stack, result in zip(stacks, results[self.state_size :], strict=True):
                stack[trip] = result
        return [*state, *stacks]


@dataclasses.dataclass(frozen=True, eq=False)
class Switch:
    """A function of which branch to take, then of the outer values that any branch reads."""

    branches: list[Block]

    def __call__(self, which: NumPyValue, *outer: NumPyValue) -> Sequence[NumPyValue]:
        last = len(self.branches) - 1
        return self.branches[which if 0 <= which <= last else last](*outer)


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """A kernel that calls a function again and again. It takes the kernel's arrays, then the block's outer values."""

    call: KernelCall
    function: Block
    most_trips: float

    def __call__(self, *arguments: NumPyValue) -> Sequence[NumPyValue]:
        arrays = arguments[: self.call.arrays]
        outer = arguments[self.call.arrays :]
        trips = itertools.count()

        def function(x: NumPyValue) -> Sequence[NumPyValue]:
            if next(trips) > self.most_trips:
                raise TooLong
            return self.function(x, *outer)

        return self.call.run(function, *arrays)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A whole program, as a function of its arrays. `skeleton` is its result, with 0 for each array."""

    block: Block
    skeleton: Tree
