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

# Only a number with an exponent needs to be one token, since its sign would read as an operator.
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


def _operand(text: str) -> _Piece:
    return _Piece(text, is_operand=True)


def _spaced(pieces: list[_Piece]) -> str:
    return " ".join(piece.text for piece in pieces)


def as_python(text: str) -> str:
    """An expression in R's operators or Python's, as Python. `^` is left as it is."""
    return _bracketed(iter(_TOKEN.findall(text)), "")


def _bracketed(tokens: Iterator[str], opening: str) -> str:
    """Translate the tokens up to and including the bracket that closes `opening`; or all, if that is empty."""
    pieces: list[_Piece] = []
    closing = ""
    for token in tokens:
        bare = token.strip()
        if opening and bare in ")]}":
            closing = bare
            break
        if bare[0] in _SYMBOLS or (keyword.iskeyword(bare) and bare.islower()):
            pieces.append(_Piece(_CONDITIONS.get(bare[0], bare), is_operand=False))
            continue
        operand = token + _bracketed(tokens, bare) if bare in "([{" else token
        if pieces and pieces[-1].is_operand:  # it continues that one, as a call, an index or an attribute
            operand = pieces.pop().text + operand
        pieces.append(_operand(operand))
    colon_is_pythons = opening in ("[", "{") or _Piece("lambda", is_operand=False) in pieces
    return _joined(pieces, sequences=not colon_is_pythons) + closing


def _joined(pieces: list[_Piece], sequences: bool) -> str:
    """The text of pieces that hold no open bracket. With `sequences`, a colon is R's."""
    grouped = _with_powers_and_signs(_with_negations(pieces, sequences))
    if sequences:
        grouped = _from_the_left(grouped, {":": SEQUENCE + "({}, {})"})
    return _spaced(_from_the_left(grouped, _PERCENT))


def _with_negations(pieces: list[_Piece], sequences: bool) -> list[_Piece]:
    """`!` takes all that follows it as far as the next `&` or `|`, even in the middle of a sum."""
    pieces = list(pieces)
    for start in reversed(range(len(pieces))):
        if pieces[start].text == "!":
            looser = (k for k in range(start, len(pieces)) if pieces[k].text in _LOOSER_THAN_NOT)
            stop = next(looser, len(pieces))
            negated = _joined(pieces[start + 1 : stop], sequences)
            pieces[start:stop] = [_operand(f"(not {negated})")]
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
            pieces[start : k + 2] = [_operand(_spaced(pieces[start : k + 2]))]
    return pieces


def _from_the_left(pieces: list[_Piece], forms: Mapping[str, str]) -> list[_Piece]:
    """Each of these operators with its two operands, as one operand."""
    done: list[_Piece] = []
    for piece in pieces:
        if piece.is_operand and len(done) > 1 and done[-1].text in forms and done[-2].is_operand:
            operator = done.pop()
            left = done.pop()
            done.append(_operand(forms[operator.text].format(left.text, piece.text)))
        else:
            done.append(piece)
    return done
