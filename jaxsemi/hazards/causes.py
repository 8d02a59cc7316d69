"""The labels that give a column of causes its roles."""

import difflib
import itertools
from typing import Any

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, spelling, unicode_note


def check_censored(name: str, labels: list[Label], censored: list[Any]) -> None:
    is_text = any(isinstance(label, str) for label in labels)
    # A numeric column may well have no 0, but a label that is absent is more likely a slip.
    if censored and not any(label in labels for label in censored) and (is_text or censored != [0]):
        raise DataError(
            f"Column {name!r} has the labels {listing(labels)}, but not censored={listing(censored)}. Name the label "
            f"of censored rows, or pass censored=None if there are none.{unicode_note(censored[0], labels)}"
        )


def refuse_misspelt(name: str, role: str, absent: list[Any], others: list[Any]) -> None:
    """A label may be absent from some data, but not while its near twin counts as a competing cause."""
    for label, other in itertools.product(absent, others):
        given, found = (spelling(each).removesuffix(".0") for each in (label, other))
        words = not any(character.isdigit() for character in given)
        if given == found or (words and difflib.SequenceMatcher(None, given, found).ratio() > 0.85):
            hint = f"Did you mean {other!r}?{unicode_note(label, [other])}"
            raise DataError(f"Column {name!r} has no label {label!r}, which {role} names. {hint}")
