"""What jaxsemi raises and warns."""

import difflib
import inspect
import numbers
import os
import traceback
import unicodedata
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any


class DataError(ValueError):
    """The data cannot be used as given. The message names the column and the first rows at fault."""


class FitError(RuntimeError):
    """The fit has no answer. The message gives the cause and a next step."""


class FitWarning(UserWarning):
    """The fit has an answer, but there is reason to doubt it."""


class SmallSampleWarning(UserWarning):
    """A parameter rests on so few rows or clusters that its plain sandwich interval is too short."""


def _stack() -> list[tuple[FrameType, bool]]:
    """The calls that led here, innermost first, and whether each is outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())][1:]
    return [(frame, not frame.f_code.co_filename.startswith(package)) for frame in frames]


def users_frames() -> list[FrameType]:
    return [frame for frame, outside in _stack() if outside]


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    depth = [outside for _, outside in _stack()].index(True)
    warnings.warn(message, category, stacklevel=depth + 1)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, for a message."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def plain_form(text: str) -> str:
    """Text in one Unicode form, without the characters that do not show."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", "".join(each for each in text if unicodedata.category(each) != "Cf"))


def spelling(label: object) -> str:
    """Equal for labels that differ only by case, spaces, type or Unicode form."""
    return " ".join(plain_form(plain_form(str(label)).casefold()).split())


def unicode_note(label: object, known: Iterable[object]) -> str:
    """A sentence to append if `label` looks like a known one but has other characters; otherwise empty."""
    for other in known if isinstance(label, str) else ():
        if isinstance(other, str) and other != label and plain_form(other) == plain_form(str(label)):
            return f" These are two Unicode forms of one text: {str(label)!a} and {str(other)!a}."
    return ""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_spelling = {spelling(option): option for option in known}
    near = [by_spelling[match] for match in difflib.get_close_matches(spelling(name), by_spelling, n=1)]
    if not near:
        return f"Choose from {listing(by_spelling.values(), 20)}."
    return f"Did you mean {near[0]!r}?{unicode_note(name, near)}"


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among an argument's choices."""
    options = list(choices)
    if value not in options:
        note = unicode_note(value, options)
        raise ValueError(f"{argument} must be one of {listing(options, 30)}, not {value!r}.{note}")


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
    """Refuse anything but a whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or not least <= value <= most:  # type: ignore[operator]
        raise ValueError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
