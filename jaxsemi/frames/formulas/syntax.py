"""A formula's text as terms, refused where an operator would not do what it seems to."""

import ast
import functools
import re
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode

from jaxsemi.aliases import Tree
from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.r_operators import STRING, as_python

_PIECES = re.compile(rf"({STRING}|`[^`]*`)")
_R_NAMES = {
    r"\b(as|is|include|length)\.(factor|numeric|na|lowest|out)\b": r"\1_\2",
    r"\bBoundary\.knots\b": "boundary_knots",
    r"(?<![\w.])(\d+(?:[eE]\+?\d+)?)L\b": r"\1",
}
_ARITHMETIC = "Between terms, + - * : / and ^ build the model. Put arithmetic inside I()"


class Variable(NamedTuple):
    """One factor of a term: a column, or a Python expression in columns.

    Attributes:
        label: its part of a coefficient's name.
        aliases: the column behind each name in `code` that stands for one in backticks.
    """

    label: str
    code: ast.expr
    aliases: dict[str, str]

    def name_of(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    @property
    def is_offset(self) -> bool:
        return called(self.code) == "offset"


class Parsed(NamedTuple):
    """Each term as the labels of its variables, with () for the intercept."""

    terms: tuple[tuple[str, ...], ...]
    variables: dict[str, Variable]


def called(node: ast.AST) -> str | None:
    """The name of the function, if `node` is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _respelt(text: str, spellings: dict[str, str]) -> str:
    """Outside quotes and backticks."""
    pieces = _PIECES.split(text)
    for spelling, ours in spellings.items():
        pieces[::2] = [re.sub(spelling, ours, piece) for piece in pieces[::2]]
    return "".join(pieces)


def _tree(python: str) -> ast.expr:
    return ast.parse(python.strip(), mode="eval").body


def _with_powers(text: str) -> str:
    """^ is a power, as in R, except between two conditions."""
    operations = [node for node in ast.walk(_tree(as_python(text))) if isinstance(node, ast.BinOp)]
    sides = [side for node in operations if isinstance(node.op, ast.BitXor) for side in (node.left, node.right)]
    return text if all(isinstance(side, ast.Compare) for side in sides) else _respelt(text, {r"\^": "**"})


def _tidied(text: str, code: ast.expr) -> str | None:
    """With Python's spacing and brackets, unless that would read as other code than `code`."""
    try:
        tidy = ast.unparse(_tree(text))
        return tidy if ast.dump(_tree(as_python(tidy))) == ast.dump(code) else None
    except SyntaxError:  # it has an operator that only R knows
        return None


def _read_expression(text: str) -> Variable:
    aliases: dict[str, str] = {}

    def without_backticks(piece: re.Match) -> str:
        return f" {aliases.setdefault(piece[0], f'_column{len(aliases)}_')} " if piece[0][0] == "`" else piece[0]

    plain = _with_powers(_respelt(_PIECES.sub(without_backticks, text), _R_NAMES))
    code = _tree(as_python(plain))
    label = _tidied(plain, code) or _respelt(text.strip(), {r"\s+": " "})
    label = re.sub(r"\b(as|is)_(factor|numeric|na)\(", r"\1.\2(", label)
    for quoted, alias in aliases.items():
        label = label.replace(alias, quoted)
    return Variable(label, code, {alias: quoted[1:-1] for quoted, alias in aliases.items()})


def _with_plain_names(formula: str) -> tuple[str, dict[str, Variable]]:
    """The formula with a made-up name for each variable, and the variables by those names."""
    pieces, names, found = [], dict[str, str](), dict[str, Variable]()
    nested = False
    for token in tokenize(formula):
        text, kind = token.token, token.kind.value
        if nested and text == "(":
            raise ValueError("write a %in% (b + c) as a:b:c")
        nested = kind == "operator" and text == "in"
        if kind in ("name", "python"):
            column = Variable(text, ast.Name("_column_", ast.Load()), {"_column_": text})
            variable = column if kind == "name" else _read_expression(text)
            text = names.setdefault(variable.label, f"v{len(names)}")
            if found.setdefault(text, variable).aliases.get("_column_") != variable.aliases.get("_column_"):
                _refuse_namesake(found[text], variable)
        elif nested:
            text = ":"  # as in R; formulaic would add the right side as a term
        elif text == ".":
            raise DataError("A formula cannot hold '.' for all other columns. Name each column.")
        elif kind == "operator" and "|" in text:
            raise DataError("A formula cannot hold '|' between terms. For correlated rows, use the argument cluster=.")
        pieces.append(text)
    return " ".join(pieces), found


def _refuse_namesake(first: Variable, second: Variable) -> None:
    if not (isinstance(first.code, ast.Name) and isinstance(second.code, ast.Name)):
        raise DataError(f"The formula has both a column and an expression called {first.label!r}. Rename the column.")


def _check_operators(node: Tree, found: dict[str, Variable]) -> None:
    if not isinstance(node, ASTNode):
        return
    symbol, operands = node.operator.symbol, list(node.args)
    shown = [found[str(each)].label if str(each) in found else str(each) for each in operands]
    for operand in operands:
        _check_operators(operand, found)
    numbers = [str(each) for each in operands if not isinstance(each, ASTNode) and str(each) not in found]
    if symbol in ("**", "^"):
        if len(operands[0].to_terms()) == 1 and str(operands[1]) != "1":
            base = "x" if isinstance(operands[0], ASTNode) else shown[0]
            raise DataError(f"A power of one term is that term itself. {_ARITHMETIC}, as in I({base}**{shown[1]}).")
    elif numbers and (symbol not in "+-" or set(numbers) != {"1"}):
        raise DataError(f"A formula cannot have {numbers[-1]} beside {symbol!r}. {_ARITHMETIC}, as in I(x / 5).")
    elif symbol in ":*" and not isinstance(operands[0], ASTNode) and shown[0] == shown[1]:
        raise DataError(f"A term crossed with itself is that term. {_ARITHMETIC}, as in I({shown[0]}**2).")


@functools.lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    try:
        if "``" in formula:
            raise ValueError("a pair of backticks holds no name")
        plain, found = _with_plain_names(formula)
        if "~" in plain.lstrip("~"):
            raise DataError(f"Give only the right-hand side of the formula, such as 'x1 + x2', not {formula!r}.")
        _check_operators(DefaultFormulaParser().get_ast(plain), found)
        expanded = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in formulaic.Formula(plain)]
    except DataError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0].rstrip(".")
        reason = re.sub(r"`v\d+`", "a term", reason)
        raise DataError(
            f"Cannot read the formula {formula!r}: {reason}. Put a name with spaces or symbols in backticks, and "
            "arithmetic or a condition inside I()."
        ) from None
    if any(found[name].is_offset for term in expanded if len(term) > 1 for name in term):
        raise DataError(f"An offset has no coefficient, so it cannot be in an interaction, as it is in {formula!r}.")
    if any(variable.is_offset and [name] not in expanded for name, variable in found.items()):
        raise DataError(f"An offset can only be added, and in {formula!r} it is not. For a minus, write offset(-x).")
    terms = tuple(tuple(found[name].label for name in term) for term in expanded)
    return Parsed(terms, {found[name].label: found[name] for term in expanded for name in term})


def renamed(formula: str, name: str, other: str) -> str:
    """The formula with `other` wherever it reads the plain `name` as a value."""
    pieces = _PIECES.split(formula)
    pieces[::2] = [re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", lambda _: other, piece) for piece in pieces[::2]]
    return "".join(pieces)
