"""Checks on the labels by which a user says which values of a column of causes mean what."""

import difflib
import itertools

import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, spelling, unicode_note
from jaxsemi.frames.arguments import as_labels

# Two words more alike than this, on difflib's scale from 0 to 1, are taken for one word misspelt.
_NEARLY_THE_SAME = 0.85


def unknown_labels(unknown: Label) -> list[Label]:
    """The labels that the argument `unknown` names. Empty cells are unknown causes already, and need none."""
    return [label for label in as_labels(unknown) if pd.notna(label) and str(label).strip()]


def read_roles(**roles: list[Label]) -> dict[str, list[Label]]:
    """The labels that each argument names, after checking that no label has two roles."""
    for first, second in itertools.combinations(roles, 2):
        shared = [label for label in roles[first] if label in roles[second]]
        if shared:
            raise DataError(f"{first} and {second} are both {shared[0]!r}.")
    return roles


def check_censored(name: str, labels: list[Label], censored: list[Label]) -> None:
    """Refuse labels for `censored` of which none is among the `labels` of the column `name`."""
    if not censored or any(label in labels for label in censored):
        return
    # The default is 0, and a numeric column has no 0 when no one is censored. Any other absent label is likely a slip.
    is_text = any(isinstance(label, str) for label in labels)
    if is_text or censored != [0]:
        raise DataError(
            f"Column {name!r} has the labels {listing(labels)}, but not censored={listing(censored)}. Name the label "
            f"of censored rows, or pass censored=None if there are none.{unicode_note(censored[0], labels)}"
        )


def refuse_misspelt(name: str, role: str, absent: list[Label], others: list[Label]) -> None:
    """Refuse a label that the argument `role` names and the column lacks, if one of the `others` is nearly the same.

    A label may well be absent from some data. But if it is misspelt, its rows would silently count as another cause.
    """
    for label, other in itertools.product(absent, others):
        if _look_alike(label, other):
            hint = f"Did you mean {other!r}?{unicode_note(label, [other])}"
            raise DataError(f"Column {name!r} has no label {label!r}, which {role} names. {hint}")


def _look_alike(label: Label, other: Label) -> bool:
    given = spelling(label).removesuffix(".0")
    found = spelling(other).removesuffix(".0")
    if given == found:
        return True
    # Numbered labels, such as "cause 1" and "cause 2", are alike by design.
    is_numbered = any(character.isdigit() for character in given)
    return not is_numbered and difflib.SequenceMatcher(None, given, found).ratio() > _NEARLY_THE_SAME
