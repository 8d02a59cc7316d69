"""A formula's text as terms, refused where an operator would not do what it seems to."""

import ast
import functools
import re
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.r_operators import STRING, as_python

_QUOTED = re.compile(rf"({STRING}|`[^`]*`)")
# What R spells in a way that Python cannot parse: names with dots, and integers such as 2L.
_R_NAMES = {
    r"\b(as|is|include|length)\.(factor|numeric|na|lowest|out)\b": r"\1_\2",
    r"\bBoundary\.knots\b": "boundary_knots",
    r"(?<![\w.])(\d+(?:[eE]\+?\d+)?)L\b": r"\1",
}
_ARITHMETIC = "Between terms, + - * : / and ^ build the model. Put arithmetic inside I()"
_WHOLE_COLUMN = "_column_"  # the alias in a variable that is nothing but a column
_FORMULAS_REMEMBERED = 256  # a fit parses its formula several times; the limit only bounds the memory

Term = tuple[str, ...]
"""The labels of the variables that a term multiplies, with () for the intercept."""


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
    def whole_column(self) -> str | None:
        """The column that it is, if it is no expression."""
        return self.aliases.get(_WHOLE_COLUMN)

    @property
    def is_offset(self) -> bool:
        return called(self.code) == "offset"


class Parsed(NamedTuple):
    """A formula's terms, and its variables by label."""

    terms: tuple[Term, ...]
    variables: dict[str, Variable]


def called(node: ast.AST) -> str | None:
    """The name of the function, if `node` is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _respelt(text: str, spellings: dict[str, str]) -> str:
    """`text` with each pattern replaced, outside quotes and backticks."""
    pieces = _QUOTED.split(text)  # those in odd places are quoted
    for pattern, replacement in spellings.items():
        pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
    return "".join(pieces)


def _tree(python: str) -> ast.expr:
    return ast.parse(python.strip(), mode="eval").body


def _with_powers(text: str) -> str:
    """`text` with every ^ made a power, as in R; or unchanged if every ^ is between two conditions, and so is xor."""
    for node in ast.walk(_tree(as_python(text))):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            between_conditions = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
            if not between_conditions:
                return _respelt(text, {r"\^": "**"})
    return text


def _tidied(text: str, code: ast.expr) -> str | None:
    """`text` with Python's usual spacing and brackets; or None if that would no longer parse as `code`."""
    try:
        tidy = ast.unparse(_tree(text))
        return tidy if ast.dump(_tree(as_python(tidy))) == ast.dump(code) else None
    except SyntaxError:  # it has an operator that only R knows
        return None


def _read_expression(text: str) -> Variable:
    alias_of: dict[str, str] = {}  # by the name in its backticks

    def without_backticks(match: re.Match[str]) -> str:
        quoted = match[0]
        if not quoted.startswith("`"):
            return quoted
        alias = alias_of.setdefault(quoted, f"_column{len(alias_of)}_")
        return f" {alias} "

    plain = _with_powers(_respelt(_QUOTED.sub(without_backticks, text), _R_NAMES))
    code = _tree(as_python(plain))
    label = _tidied(plain, code) or _respelt(text.strip(), {r"\s+": " "})
    # The label goes back to R's names and the user's backticks.
    label = re.sub(r"\b(as|is)_(factor|numeric|na)\(", r"\1.\2(", label)
    for quoted, alias in alias_of.items():
        label = label.replace(alias, quoted)
    return Variable(label, code, {alias: quoted[1:-1] for quoted, alias in alias_of.items()})


def _read_column(name: str) -> Variable:
    return Variable(name, ast.Name(_WHOLE_COLUMN, ast.Load()), {_WHOLE_COLUMN: name})


def _with_placeholders(formula: str) -> tuple[str, dict[str, Variable]]:
    """The formula with v0, v1, ... for its variables, so that formulaic evaluates none; and those variables."""
    pieces = []
    placeholders: dict[str, str] = {}  # by label
    variables: dict[str, Variable] = {}  # by placeholder
    is_nesting = False
    for token in tokenize(formula):
        text = token.token
        kind = token.kind.value
        follows_nesting = is_nesting
        is_nesting = kind == "operator" and text == "in"  # R's a %in% b, which nests a within b
        if follows_nesting and text == "(":
            raise ValueError("write a %in% (b + c) as a:b:c")
        if kind in ("name", "python"):
            variable = _read_column(text) if kind == "name" else _read_expression(text)
            placeholder = placeholders.setdefault(variable.label, f"v{len(placeholders)}")
            _refuse_namesake(variables.setdefault(placeholder, variable), variable)
            pieces.append(placeholder)
        elif is_nesting:
            pieces.append(":")  # as in R; formulaic would add the right side as a term
        elif text == ".":
            raise DataError("A formula cannot hold '.' for all other columns. Name each column.")
        elif kind == "operator" and "|" in text:
            raise DataError("A formula cannot hold '|' between terms. For correlated rows, use the argument cluster=.")
        else:
            pieces.append(text)
    return " ".join(pieces), variables


def _refuse_namesake(first: Variable, second: Variable) -> None:
    """Two variables with one label must be the same, which a column named "log(x)" and log(x) are not."""
    both_names = isinstance(first.code, ast.Name) and isinstance(second.code, ast.Name)
    if first.whole_column != second.whole_column and not both_names:
        raise DataError(f"The formula has both a column and an expression called {first.label!r}. Rename the column.")


def _check_operators(node: ASTNode | Token | None, variables: dict[str, Variable]) -> None:
    """Refuse what looks like arithmetic but means something else between terms, such as x^2, x/5 and x*x."""
    if not isinstance(node, ASTNode):
        return
    symbol = node.operator.symbol
    operands = list(node.args)
    for operand in operands:
        _check_operators(operand, variables)
    shown = [variables[text].label if text in variables else text for text in map(str, operands)]
    numbers = [str(each) for each in operands if not isinstance(each, ASTNode) and str(each) not in variables]
    sets_the_intercept = symbol in "+-" and set(numbers) == {"1"}  # formulaic has turned + 0 into - 1
    if symbol in ("**", "^"):
        base, exponent = operands
        if len(base.to_terms()) == 1 and str(exponent) != "1":
            example = "x" if isinstance(base, ASTNode) else shown[0]
            raise DataError(f"A power of one term is that term itself. {_ARITHMETIC}, as in I({example}**{shown[1]}).")
    elif numbers and not sets_the_intercept:
        raise DataError(f"A formula cannot have {numbers[-1]} beside {symbol!r}. {_ARITHMETIC}, as in I(x / 5).")
    elif symbol in ":*" and not isinstance(operands[0], ASTNode) and shown[0] == shown[1]:
        raise DataError(f"A term crossed with itself is that term. {_ARITHMETIC}, as in I({shown[0]}**2).")


def _expanded(formula: str) -> tuple[list[list[str]], dict[str, Variable]]:
    """Each term as a list of placeholders, and the variables for which those stand."""
    if "``" in formula:
        raise ValueError("a pair of backticks holds no name")
    plain, variables = _with_placeholders(formula)
    if "~" in plain.lstrip("~"):
        raise DataError(f"Give only the right-hand side of the formula, such as 'x1 + x2', not {formula!r}.")
    _check_operators(DefaultFormulaParser().get_ast(plain), variables)
    terms = []
    for term in formulaic.Formula(plain):
        terms.append([factor.expr for factor in term.factors if factor.expr != "1"])
    return terms, variables


def _unreadable(formula: str, error: Exception) -> DataError:
    reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0].rstrip(".")
    without_placeholders = re.sub(r"`v\d+`", "a term", reason)
    return DataError(
        f"Cannot read the formula {formula!r}: {without_placeholders}. Put a name with spaces or symbols in backticks, "
        "and arithmetic or a condition inside I()."
    )


def _check_offsets(formula: str, terms: list[list[str]], variables: dict[str, Variable]) -> None:
    offsets = {placeholder for placeholder, variable in variables.items() if variable.is_offset}
    if any(len(term) > 1 and offsets.intersection(term) for term in terms):
        raise DataError(f"An offset has no coefficient, so it cannot be in an interaction, as it is in {formula!r}.")
    if any([offset] not in terms for offset in offsets):
        raise DataError(f"An offset can only be added, and in {formula!r} it is not. For a minus, write offset(-x).")


@functools.lru_cache(maxsize=_FORMULAS_REMEMBERED)
def parse(formula: str) -> Parsed:
    """The terms of a right-hand side, and the variables that are in them."""
    try:
        expanded, variables = _expanded(formula)
    except DataError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise _unreadable(formula, error) from None
    _check_offsets(formula, expanded, variables)
    terms = []
    by_label = {}
    for placeholders in expanded:
        crossed = [variables[placeholder] for placeholder in placeholders]
        terms.append(tuple(variable.label for variable in crossed))
        by_label.update({variable.label: variable for variable in crossed})
    return Parsed(tuple(terms), by_label)


def renamed(formula: str, name: str, other: str) -> str:
    """The formula with `other` wherever it reads the plain `name` as a value."""
    as_a_value = rf"(?<![\w.]){re.escape(name)}(?![\w.(])"
    replacement = other.replace("\\", r"\\")  # `re.sub` would take a backslash for an escape
    return _respelt(formula, {as_a_value: replacement})
