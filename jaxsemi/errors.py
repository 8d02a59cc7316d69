"""What jaxsemi raises and warns."""

import difflib
import inspect
import numbers
import os
import traceback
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


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_spelling = {str(option).strip().lower(): option for option in known}
    near = difflib.get_close_matches(str(name).strip().lower(), by_spelling, n=1)
    return f"Did you mean {by_spelling[near[0]]!r}?" if near else f"Choose from {listing(by_spelling.values(), 20)}."


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among an argument's choices."""
    options = list(choices)
    if value not in options:
        raise ValueError(f"{argument} must be one of {listing(options, 30)}, not {value!r}.")


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
    """Refuse anything but a whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or not least <= value <= most:  # type: ignore[operator]
        raise ValueError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
