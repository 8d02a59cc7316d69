"""Values as JSON and arrays, and back.

None, booleans, integers, finite floats, text and lists stand for themselves. Anything else is an object with one key:

- `{"array": 3}` is the fourth array of the archive.
- `{"shared": 0}` is the first of the document's shared values, which several places refer to.
- `{"tuple": {"items": [1, 2]}}` is built by the `Codec` of that name, from those parts.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from jaxsemi.results.saved.archive import Archive


class Codec(NamedTuple):
    """How one kind of value is taken apart and rebuilt. Its name and the names of its parts belong to the format.

    Attributes:
        parts: takes a value apart, into a mapping of named parts.
        build: rebuilds the value, from those parts as keywords.
        shared: whether two references to one value must still be one value after loading.
    """

    name: str
    kind: type | UnionType
    parts: Callable[[Any], Mapping[str, Any]]
    build: Callable[..., Any]
    shared: bool = False


def record(name: str, kind: type, fields: str, shared: bool = False) -> Codec:
    """The codec of a class that takes its attributes as keywords. `fields` names them, with spaces between."""

    def parts(value: object) -> dict[str, Any]:
        return {field: getattr(value, field) for field in fields.split()}

    return Codec(name, kind, parts, kind, shared)


class NoCodecError(TypeError):
    """A value is of a kind that the format cannot hold."""


class Encoder:
    """Encodes the values of one archive. The first codec whose kind matches a value takes it."""

    def __init__(self, codecs: Sequence[Codec]) -> None:
        self._codecs = codecs
        self._arrays: list[np.ndarray] = []
        self._shared: list[Any] = []
        # Each value is kept beside its reference, so that no other can come to have its id.
        self._references: dict[int, tuple[object, dict[str, int]]] = {}

    def archive(self, value: object) -> Archive:
        encoded = self._encode(value)
        return Archive({"shared": self._shared, "value": encoded}, self._arrays)

    def _encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if type(value) is list:
            return [self._encode(item) for item in value]
        if id(value) in self._references:
            return self._references[id(value)][1]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return self._refer(value, "array", self._arrays, value)
        codec = self._codec_of(value)
        parts = {name: self._encode(part) for name, part in codec.parts(value).items()}
        if codec.shared:
            return self._refer(value, "shared", self._shared, {codec.name: parts})
        return {codec.name: parts}

    def _codec_of(self, value: object) -> Codec:
        for codec in self._codecs:
            if isinstance(value, codec.kind):
                return codec
        raise NoCodecError(f"a value of type {type(value).__name__}")

    def _refer(self, value: object, key: str, table: list[Any], entry: object) -> dict[str, int]:
        reference = {key: len(table)}
        table.append(entry)
        self._references[id(value)] = value, reference
        return reference


def decode(archive: Archive, codecs: Sequence[Codec]) -> Any:
    """The value that `Encoder.archive` was given. Nothing runs but the `build` of one of these codecs."""
    builders = {codec.name: codec.build for codec in codecs}
    shared: list[Any] = []

    def value_of(encoded: Any) -> Any:
        if isinstance(encoded, list):
            return [value_of(item) for item in encoded]
        if not isinstance(encoded, dict):
            return encoded
        [(key, content)] = encoded.items()
        if key == "array":
            return archive.arrays[content]
        if key == "shared":
            return shared[content]
        return builders[key](**{name: value_of(part) for name, part in content.items()})

    for encoded in archive.document["shared"]:  # each refers only to those before it
        shared.append(value_of(encoded))
    return value_of(archive.document["value"])
