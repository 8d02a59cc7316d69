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

_PIECES = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")
_R_NAMES = {r"\b(as|is|include)\.(factor|numeric|na|lowest)\b": r"\1_\2", r"\bBoundary\.knots\b": "boundary_knots"}
_R_OPERATORS = {"%in%": " in ", "%%": "%", "%/%": "//", "!(?!=)": " not "}
# Python's words have the precedence of R's symbols, so conditions need no brackets.
_CONDITIONS = {"&+": " and ", r"\|+": " or "}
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


def _read_expression(text: str) -> Variable:
    aliases: dict[str, str] = {}

    def python(spellings: dict[str, str]) -> ast.expr:
        pieces = _PIECES.split(text)
        for position, piece in enumerate(pieces):
            if piece.startswith("`"):
                pieces[position] = f" {aliases.setdefault(piece, f'_column{len(aliases)}_')} "
            elif position % 2 == 0:
                for spelling, ours in spellings.items():
                    pieces[position] = re.sub(spelling, ours, pieces[position])
        return ast.parse("".join(pieces).strip(), mode="eval").body

    spellings = _R_NAMES | _R_OPERATORS | _CONDITIONS
    carets = [node for node in ast.walk(python(spellings)) if isinstance(getattr(node, "op", None), ast.BitXor)]
    # ^ is a power, as in R, except between two conditions.
    exclusive_or = all(isinstance(side, ast.Compare) for node in carets for side in (node.left, node.right))  # type: ignore[attr-defined]
    power = {} if exclusive_or else {r"\^": "**"}
    code = python(spellings | power)
    try:
        label = ast.unparse(python(_R_NAMES | power))
    except SyntaxError:  # it has an operator that only R knows
        label = " ".join(text.split())
    label = re.sub(r"\b(as|is)_(factor|numeric|na)\(", r"\1.\2(", label)
    for quoted, alias in aliases.items():
        label = label.replace(alias, quoted)
    return Variable(label, code, {alias: quoted[1:-1] for quoted, alias in aliases.items()})


def _with_plain_names(formula: str) -> tuple[str, dict[str, Variable]]:
    """The formula with a made-up name for each variable, and the variables by those names."""
    pieces, names, found = [], dict[str, str](), dict[str, Variable]()
    for token in tokenize(formula):
        text, kind = token.token, token.kind.value
        if kind in ("name", "python"):
            column = Variable(text, ast.Name("_column_", ast.Load()), {"_column_": text})
            variable = column if kind == "name" else _read_expression(text)
            text = names.setdefault(variable.label, f"v{len(names)}")
            if found.setdefault(text, variable).aliases.get("_column_") != variable.aliases.get("_column_"):
                _refuse_namesake(found[text], variable)
        elif kind == "operator" and text == "in":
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
        if re.search(r"%in%\s*\(", re.sub(_PIECES, "", formula)):
            raise ValueError("write a %in% (b + c) as a:b:c")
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
