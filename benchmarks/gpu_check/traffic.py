"""Count a compiled program's kernel launches, and the bytes that they read and write.

A kernel reads what it needs of each operand once, and writes its results once. Caches are ignored, a call of a library
counts as one kernel, and a conditional costs as much as its heaviest branch.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks.gpu_check.hlo import Computation, Instruction, Module

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
_RESIZING = {"slice", "dynamic-slice", "gather", "broadcast"}
"""For each entry of their result they read one of their first operand, whatever its size."""
_UPDATE = "dynamic-update-slice"
"""As a kernel's result it works in place: it writes its second operand, and does not read its first."""
_STATED_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')

Trips = Callable[[Instruction], float]
"""How many passes a loop makes each time that it is entered."""


class Traffic(NamedTuple):
    launches: float
    bytes: float


def stated_trips(loop: Instruction) -> int | None:
    stated = _STATED_TRIPS.search(loop.attributes)
    return int(stated[1]) if stated else None


def _results(fused: Computation, name: str) -> Iterator[Instruction]:
    """The instructions that compute a fusion's result `name`."""
    instruction = fused[name]
    if instruction.opcode in ("tuple", "bitcast"):
        for operand in instruction.operands:
            yield from _results(fused, operand)
    else:
        yield instruction


def _fusion_bytes(fused: Computation) -> float:
    """Work back from the results to the share of each parameter that is read."""
    needed: dict[str, float] = defaultdict(float)
    moved = 0.0
    for result in _results(fused, next(reversed(fused))):
        written = fused[result.operands[1]] if result.opcode == _UPDATE else result
        needed[written.name] = 1
        moved += written.size
    for instruction in reversed(fused.values()):
        share = min(needed[instruction.name], 1)
        if instruction.opcode == "parameter":
            moved += share * instruction.size
        for position, operand in enumerate(instruction.operands):
            if position == 0 and instruction.opcode in _RESIZING:
                needed[operand] += share * instruction.size / fused[operand].size
            else:
                needed[operand] += 1 if instruction.opcode == "reduce-window" else share  # windows overlap
    return moved


def _kernel_bytes(module: Module, computation: Computation, kernel: Instruction) -> float:
    if kernel.opcode == "fusion":
        (fused,) = kernel.called("calls")
        return _fusion_bytes(module.computations[fused])
    sizes = kernel.sizes
    if "__cublas" in kernel.attributes:
        sizes = sizes[:1]  # the second is scratch space
    return sum(sizes) + sum(computation[operand].size for operand in kernel.operands)


def _total(module: Module, name: str, unstated_trips: Trips) -> Traffic:
    computation = module.computations[name]

    def of_called(instruction: Instruction, *roles: str) -> list[Traffic]:
        return [_total(module, called, unstated_trips) for called in instruction.called(*roles)]

    def of(instruction: Instruction) -> Traffic:
        if instruction.opcode in _NO_KERNEL or instruction.opcode.endswith("-done"):
            return Traffic(0, 0)
        if instruction.opcode == "while":
            stated = stated_trips(instruction)
            trips = unstated_trips(instruction) if stated is None else stated
            tests = trips + 1 if stated is None else 0  # the host counts the passes of a stated loop
            (body,) = of_called(instruction, "body")
            (test,) = of_called(instruction, "condition")
            return Traffic(trips * body.launches + tests * test.launches, trips * body.bytes + tests * test.bytes)
        if instruction.opcode in ("conditional", "call", "async-start"):
            roles = "branch_computations", "true_computation", "false_computation", "to_apply", "calls"
            return max(of_called(instruction, *roles), key=lambda branch: branch.bytes)
        return Traffic(1, _kernel_bytes(module, computation, instruction))

    parts = list(map(of, computation.values()))
    return Traffic(sum(part.launches for part in parts), sum(part.bytes for part in parts))


def traffic(module: Module, unstated_trips: Trips) -> Traffic:
    """Of one run of the program."""
    return _total(module, module.entry, unstated_trips)
