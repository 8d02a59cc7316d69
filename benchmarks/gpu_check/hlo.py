"""Read the text in which XLA prints a compiled program."""

import math
import re
from typing import NamedTuple

_HEADING = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) .*\{$")
_INSTRUCTION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[a-z][\w-]*)\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"(?P<dtype>pred|[a-z]+\d\w*)\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


class Instruction(NamedTuple):
    name: str
    opcode: str
    sizes: list[int]
    """The bytes of each array in its result."""
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def called(self, *roles: str) -> list[str]:
        """The computations that it names in those attributes."""
        lists = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return _NAME.findall(" ".join(lists))


Computation = dict[str, Instruction]
"""Instructions by name, each after its operands."""


class Module(NamedTuple):
    computations: dict[str, Computation]
    entry: str


def _bytes_of(dtype: str, shape: str) -> int:
    bits = re.search(r"\d+", dtype)
    item_size = math.ceil(int(bits[0]) / 8) if bits else 1
    return item_size * math.prod(int(length) for length in shape.split(",") if length)


def _instruction(line: str) -> Instruction:
    parts = _INSTRUCTION.match(line)
    if parts is None:
        raise ValueError(f"This is not an instruction of XLA's: {line}")
    sizes = [_bytes_of(dtype, shape) for dtype, shape in _ARRAY.findall(parts["type"])]
    return Instruction(parts["name"], parts["opcode"], sizes, _NAME.findall(parts["operands"]), parts["attributes"])


def parse(text: str) -> Module:
    computations: dict[str, Computation] = {}
    entry = ""
    current: Computation | None = None
    for line in text.splitlines():
        if heading := _HEADING.match(line):
            current = computations.setdefault(heading["name"], {})
            if heading["entry"]:
                entry = heading["name"]
        elif line.startswith("}"):
            current = None
        elif current is not None:
            instruction = _instruction(line)
            current[instruction.name] = instruction
    return Module(computations, entry)
