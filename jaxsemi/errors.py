"""What jaxsemi raises and warns."""

import difflib
import inspect
import numbers
import os
import unicodedata
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

# How many items a message quotes. Examples need be few; a list of what may be chosen helps most if it is whole.
_EXAMPLES_LISTED = 8
_NAMES_LISTED = 20
_CHOICES_LISTED = 30


class DataError(ValueError):
    """The data cannot be used as given. The message names the column and the first rows at fault."""


class FitError(RuntimeError):
    """The fit has no answer. The message gives the cause and a next step."""


class FitWarning(UserWarning):
    """The fit has an answer, but there is reason to doubt it."""


class SmallSampleWarning(UserWarning):
    """A parameter rests on so few rows or clusters that its plain sandwich interval is too short."""


def _calling_frames() -> list[FrameType]:
    """The calls that led here, innermost first, beginning with this function's caller."""
    frames = []
    frame = inspect.currentframe()
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    del frames[0]
    return frames


def _is_outside_package(frame: FrameType) -> bool:
    return not frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep)


def users_frames() -> list[FrameType]:
    """The calls that led here from outside this package, innermost first."""
    return [frame for frame in _calling_frames() if _is_outside_package(frame)]


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    is_outside = [_is_outside_package(frame) for frame in _calling_frames()]
    warnings.warn(message, category, stacklevel=is_outside.index(True) + 1)


def _quoted(item: object) -> str:
    """A NumPy scalar is shown as Python's: 3, and not np.int64(3)."""
    return repr(item.item() if hasattr(item, "item") else item)


def listing(items: Iterable[object], most: int = _EXAMPLES_LISTED) -> str:
    """Quote the first few items, for a message."""
    quoted = [_quoted(item) for item in items]
    shown = ", ".join(quoted[:most])
    if len(quoted) <= most:
        return shown
    return f"{shown} and {len(quoted) - most} more"


def plain_form(text: str) -> str:
    """Text in one Unicode form, without the characters that do not show."""
    if text.isascii():
        return text
    visible = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return unicodedata.normalize("NFKC", visible)


def spelling(label: object) -> str:
    """Equal for labels that differ only by case, spaces, type or Unicode form."""
    folded = plain_form(str(label)).casefold()
    words = plain_form(folded).split()  # again, since folding the case can undo the normal form
    return " ".join(words)


def unicode_note(label: object, known: Iterable[object]) -> str:
    """A sentence to append if `label` looks like a known one but has other characters; otherwise empty."""
    if not isinstance(label, str):
        return ""
    for other in known:
        if isinstance(other, str) and other != label and plain_form(other) == plain_form(str(label)):
            return f" These are two Unicode forms of one text: {str(label)!a} and {str(other)!a}."
    return ""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_spelling = {spelling(option): option for option in known}
    matches = difflib.get_close_matches(spelling(name), by_spelling, n=1)
    if not matches:
        return f"Choose from {listing(by_spelling.values(), _NAMES_LISTED)}."
    nearest = by_spelling[matches[0]]
    return f"Did you mean {nearest!r}?{unicode_note(name, [nearest])}"


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among an argument's choices."""
    options = list(choices)
    if value not in options:
        note = unicode_note(value, options)
        raise ValueError(f"{argument} must be one of {listing(options, _CHOICES_LISTED)}, not {value!r}.{note}")


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
    """Refuse anything but a whole number within limits."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value % 1 == 0 and least <= value <= most):
        raise ValueError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def check_level(level: float) -> None:
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
