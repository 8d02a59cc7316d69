"""R's operators in Python's syntax, bracketed so that they bind as in R.

From the tightest, R has `^`, a sign, `:`, the `%` operators, `*` and `/`, `+` and `-`, comparisons, `!`, `&` and `|`.
Python agrees but for `:`, `!` and the `%` operators, and its `and` and `or` stand where R has `&` and `|`.
"""

import keyword
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

SEQUENCE = "_sequence_"
"""The function that `a:b` calls."""
STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_NUMBER = r"(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+"
_TOKEN = re.compile(rf"\s*(?:{STRING}|{_NUMBER}|%in%|%/%|%%|\*\*|//|<<|>>|[<>=!]=|&+|\|+|\w+|\S)")
_SYMBOLS = "+-*/%^~<>=!&|,:@"
_CONDITIONS = {"&": "and", "|": "or"}
_PERCENT = {"%%": "({} % {})", "%/%": "({} // {})", "%in%": "({} in {})"}
_LOOSER_THAN_NOT = {",", "and", "or", "if", "else", "for"}


class _Piece(NamedTuple):
    """An operator, or the text of an operand."""

    text: str
    is_operand: bool


def as_python(text: str) -> str:
    """`^` is left as it is."""
    return _bracketed(iter(_TOKEN.findall(text)), "")


def _bracketed(tokens: Iterator[str], opening: str) -> str:
    """Up to and with the bracket that closes `opening`."""
    pieces: list[_Piece] = []
    closing = ""
    for token in tokens:
        bare = token.strip()
        if opening and bare in ")]}":
            closing = bare
            break
        if bare[0] in _SYMBOLS or (keyword.iskeyword(bare) and bare.islower()):
            pieces.append(_Piece(_CONDITIONS.get(bare[0], bare), False))
            continue
        operand = token + _bracketed(tokens, bare) if bare in "([{" else token
        start = pieces.pop().text if pieces and pieces[-1].is_operand else ""  # a call, an index or an attribute
        pieces.append(_Piece(start + operand, True))
    pythons_colon = opening in ("[", "{") or _Piece("lambda", False) in pieces
    return _joined(pieces, sequences=not pythons_colon) + closing


def _joined(pieces: list[_Piece], sequences: bool) -> str:
    pieces = _with_powers_and_signs(_with_negations(pieces, sequences))
    if sequences:
        pieces = _from_the_left(pieces, {":": SEQUENCE + "({}, {})"})
    return " ".join(piece.text for piece in _from_the_left(pieces, _PERCENT))


def _with_negations(pieces: list[_Piece], sequences: bool) -> list[_Piece]:
    """`!` takes all that follows it as far as the next `&` or `|`, even in the middle of a sum."""
    pieces = list(pieces)
    for start in reversed(range(len(pieces))):
        if pieces[start].text == "!":
            stop = next((k for k in range(start, len(pieces)) if pieces[k].text in _LOOSER_THAN_NOT), len(pieces))
            pieces[start:stop] = [_Piece(f"(not {_joined(pieces[start + 1 : stop], sequences)})", True)]
    return pieces


def _with_powers_and_signs(pieces: list[_Piece]) -> list[_Piece]:
    """Each as one operand. They need no brackets, since Python binds them as tightly."""
    pieces = list(pieces)
    for k in reversed(range(len(pieces))):
        follows_operand = k > 0 and pieces[k - 1].is_operand
        is_power = follows_operand and pieces[k].text in ("^", "**")
        is_sign = not follows_operand and pieces[k].text in ("+", "-", "~")
        if (is_power or is_sign) and k + 1 < len(pieces) and pieces[k + 1].is_operand:
            start = k - 1 if is_power else k
            pieces[start : k + 2] = [_Piece(" ".join(piece.text for piece in pieces[start : k + 2]), True)]
    return pieces


def _from_the_left(pieces: list[_Piece], forms: Mapping[str, str]) -> list[_Piece]:
    """Each of these operators with its two operands, as one operand."""
    done: list[_Piece] = []
    for piece in pieces:
        if piece.is_operand and len(done) > 1 and done[-1].text in forms and done[-2].is_operand:
            done[-2:] = [_Piece(forms[done[-1].text].format(done[-2].text, piece.text), True)]
        else:
            done.append(piece)
    return done
