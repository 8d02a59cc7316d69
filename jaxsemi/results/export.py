"""Tables for papers and spreadsheets, in which text stays text."""

import itertools
import numbers
import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsemi.errors import check_choice, plain_form
from jaxsemi.frames.groups import joined_labels
from jaxsemi.results.report import Reported

Format = Literal["text", "csv", "markdown", "latex"]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


def _for_spreadsheet(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    if isinstance(value, numbers.Number):
        return value
    text = str(value)
    runs = text.startswith(("\t", "\r")) or plain_form(text).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if runs else value


def _as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_for_spreadsheet)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind not in "biufcmM":
            safe.isetitem(position, pd.Series(map(_for_spreadsheet, column), table.index, object))
    # The writer quotes a carriage return only if its rows end with one. Every second piece is outside quotes.
    pieces = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def _with_plain_headers(table: pd.DataFrame) -> pd.DataFrame:
    """A header of several levels reads as "placebo, relapse"."""
    distinct = dict.fromkeys(header for header in table.columns if isinstance(header, tuple))
    joined = joined_labels([[part for part in header if str(part)] for header in distinct])
    plain = dict(zip(distinct, joined, strict=True))
    return table.set_axis([plain.get(header, header) for header in table.columns], axis=1) if plain else table


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$]", r"\\\g<0>", text)


def _for_latex(text: str) -> str:
    escaped = re.sub(r"[\\~^<>&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)
    return f"{{{escaped}}}" if escaped.startswith(("[", "*")) else escaped  # else it would extend the \\ before it


def _number(value: float, digits: int) -> str:
    """With `digits` decimals; a small number that those would blur keeps two significant digits instead."""
    fixed = f"{value:.{digits}f}"
    blurred = float(fixed) == 0 or abs(value) < min(1e-3, 10.0 ** (1 - digits))
    return f"{value:#.2g}" if value != 0 and blurred else fixed


def _distinct(labels: pd.Index, digits: int) -> dict[float, str]:
    """Text for labels that `digits` decimals would make alike, with the fewest digits that do not. Otherwise empty."""
    values = {float(label) for label in labels if isinstance(label, float | np.floating) and np.isfinite(label)}
    if len({_number(value, digits) for value in values}) == len(values):
        return {}
    for places in itertools.count(digits + 1):
        if len(set((texts := {value: f"{value:.{places}f}" for value in values}).values())) == len(values):
            break
    return texts


def _with_distinct_labels(labels: pd.Index, digits: int) -> pd.Index:
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    texts = [_distinct(level, digits) for level in levels]
    if not any(texts):
        return labels
    levels = [
        level.map(lambda label, text=text: text.get(label, label)) for level, text in zip(levels, texts, strict=True)
    ]
    return levels[0] if labels.nlevels == 1 else pd.MultiIndex.from_arrays(levels)


def _has_row_numbers(table: Any, index: pd.Index) -> bool:
    """A filtered frame keeps the numbers of its rows, so there they need not run from 0."""
    if index.name is not None or index.dtype.kind != "i":
        return False
    if isinstance(table, Reported):
        return isinstance(index, pd.RangeIndex)
    return isinstance(table, pd.DataFrame) or index.equals(pd.RangeIndex(len(index)))


def export(table: Any, format: Format = "text", *, digits: int = 4) -> str:
    """A frame, a Series or a fit's table as plain text, CSV, Markdown or a LaTeX tabular. Row numbers are left out.

    Numbers get `digits` decimals, and small ones two significant digits. CSV keeps all digits. A frame's unnamed index
    of whole numbers is taken for row numbers; a Series' only if it runs 0, 1, 2 and so on.
    """
    check_choice("format", format, ["text", "csv", "markdown", "latex"])
    given = table
    if isinstance(table, pd.Series | Reported) and hasattr(table, "to_frame"):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        kind = type(table).__name__
        advice = "Pass one of its tables."
        if hasattr(table, "to_pandas"):
            kind = f"{type(table).__module__.partition('.')[0]} {kind}"
            advice = "Convert it with .to_pandas()."
        raise TypeError(f"export takes a pandas frame or a fit, not a {kind}. {advice}")
    if format != "csv":
        table = table.set_axis(_with_distinct_labels(table.index, digits))
        table = table.set_axis(_with_distinct_labels(table.columns, digits), axis=1)
    if not _has_row_numbers(given, table.index):
        table = table.reset_index(allow_duplicates=True)
    if table.columns.nlevels == 1 or format in ("markdown", "latex"):  # the others can give each level a row
        table = _with_plain_headers(table)
    if format == "csv":
        return _as_csv(table)
    if format == "text":
        return table.to_string(index=False, float_format=lambda value: _number(value, digits), na_rep="") + "\n"

    def cell(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, float | np.floating):
            text = _number(float(value), digits)
            return text if format == "markdown" else re.sub(r"(.+)e-0*(\d+)", r"$\1\\times10^{-\2}$", text)
        text = " ".join(str(value).split())
        return _for_markdown(text) if format == "markdown" else _for_latex(text)

    head, *body = ([cell(value) for value in row] for row in [table.columns, *table.itertuples(index=False, name=None)])
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    if format == "markdown":
        rule = ["---:" if right else "---" for right in numeric]
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])
    top, *lines = (" & ".join(row) + r" \\" for row in [head, *body])
    begin = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
    return "\n".join([begin, r"\hline", top, r"\hline", *lines, r"\hline", r"\end{tabular}", ""])
