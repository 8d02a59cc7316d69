"""The parameters as a function in `transform` sees them: by position, by name, or by a label that is a number."""

import contextlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsemi.aliases import Function, Label
from jaxsemi.errors import suggestion
from jaxsemi.tracing.positions import positions_taken

_LONGEST_DICT = 1000  # a longer one would be slow to trace, so its entries are taken only when asked for


def _closes_at_the_end(rest: str) -> bool:
    """Whether a bracket that opens before `rest` holds all of it. That of `arm[T.b]:age` does not."""
    depth = 1
    for position, character in enumerate(rest):
        if character == "[":
            depth += 1
        elif character == "]":
            depth -= 1
        if depth == 0:
            return position == len(rest) - 1
    return False


def _places(names: pd.Index) -> dict[Label, int]:
    return {name: position for position, name in enumerate(names)}


class ByName(Mapping):
    """Each parameter by name, and `beta[0]`, `beta[age]` together as `beta`."""

    def __init__(self, names: pd.Index, vector: jax.Array) -> None:
        blocks: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            if not isinstance(name, str):
                continue
            block, _, rest = name.partition("[")
            if _closes_at_the_end(rest):
                blocks.setdefault(block, []).append(position)
        self._places: dict[Label, Any] = {block: np.array(positions) for block, positions in blocks.items()}
        self._places |= _places(names)
        self._vector = vector

    def __getitem__(self, name: Label) -> jax.Array:
        return self._vector[self._places[name]]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _is_number(key: Any) -> bool:
    return isinstance(key, numbers.Real | np.bool_)


def _is_position(key: Any, names: pd.Index) -> bool:
    return isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names)


class _ByLabel:
    """The parameters by label and nothing else, so that any use as a vector fails."""

    def __init__(self, names: pd.Index, vector: jax.Array) -> None:
        self._places = _places(names)
        self.iloc = vector

    def __getitem__(self, key: Label) -> jax.Array:
        if isinstance(key, list):
            return self.iloc[np.array([self._places[label] for label in key])]
        counts_from_the_end = isinstance(key, int) and -len(self.iloc) <= key < 0
        if counts_from_the_end and key not in self._places:
            return self.iloc[key]
        return self.iloc[self._places[key]]

    def __iter__(self) -> Iterator[Label]:
        raise TypeError("Iteration is by position.")


def _call_naming_absent_labels(function: Function, parameters: Any, names: pd.Index) -> Any:
    try:
        return function(parameters)
    except KeyError as error:
        key = error.args[0]
        raise ValueError(f"There is no parameter {key!r}. {suggestion(key, names)}") from None


def _as_vector_or_dict(function: Function, names: pd.Index, vector: jax.Array) -> Any:
    """Try the function on the plain vector; if that fails, on a dict by name."""
    try:
        return function(vector)
    except (TypeError, IndexError) as as_vector:
        if isinstance(as_vector, jax.errors.JAXTypeError):
            raise
        by_name = ByName(names, vector)
        parameters = dict(by_name) if len(names) <= _LONGEST_DICT else by_name
        try:
            return _call_naming_absent_labels(function, parameters, names)
        except TypeError as as_dict:
            as_dict.add_note("To use the parameters both by label and as a vector, write p.iloc for the vector.")
            raise


def _by_position_or_name(function: Function, names: pd.Index, vector: jax.Array) -> Any:
    """The same, and last on an object that has `iloc`, if the function asks for that."""
    try:
        return _as_vector_or_dict(function, names, vector)
    except AttributeError as error:
        if "iloc" not in str(error):
            raise
    return _call_naming_absent_labels(function, _ByLabel(names, vector), names)


def _refuse_if_ambiguous(function: Function, names: pd.Index, vector: jax.Array) -> None:
    """A plain vector reads `p[2]` by position, which is wrong if the label 2 was meant."""
    try:
        taken = positions_taken(function, vector)
    except (TypeError, IndexError):
        return
    with contextlib.suppress(TypeError, IndexError, ValueError):
        if positions_taken(function, jnp.append(vector, 0)) != taken:  # it counts from the end, as in `p[-1]`
            return
    places = _places(names)
    if not taken <= places.keys():
        return
    ambiguous = sorted(position for position in taken if places[position] != position)
    if ambiguous:
        raise ValueError(
            f"p[{ambiguous[0]}] could be the label {ambiguous[0]} or that position, since the function also uses p as "
            "a vector. Write p.iloc for the vector and p.iloc[k] for a position; p[k] is then the label. Take it "
            "before any arithmetic, as in jnp.log(p[k])."
        )


def call_with_parameters(function: Function, names: pd.Index, vector: jax.Array) -> Any:
    """`function` of the parameters. Numbers in brackets are labels if all are among `names`, and else positions."""
    if isinstance(names, pd.MultiIndex) or not any(map(_is_number, names)):
        return _by_position_or_name(function, names, vector)
    try:
        return function(_ByLabel(names, vector))
    except (LookupError, TypeError, ValueError, AttributeError) as by_label:
        if isinstance(by_label, jax.errors.JAXTypeError):
            raise
        key = by_label.args[0] if isinstance(by_label, KeyError) else None
        if _is_number(key) and not _is_position(key, names):
            raise ValueError(f"There is no parameter {key!r}. {suggestion(key, names)}") from None
    _refuse_if_ambiguous(function, names, vector)
    return _by_position_or_name(function, names, vector)
