"""Tables for papers and spreadsheets, in which text stays text."""

import re
from typing import Any, Literal

import pandas as pd

from jaxsemi.errors import check_choice

Format = Literal["text", "csv", "markdown", "latex"]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


def _for_spreadsheet(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$]", r"\\\g<0>", text)


def _for_latex(text: str) -> str:
    escaped = re.sub(r"[\\~^<>&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)
    return f"{{{escaped}}}" if escaped.startswith(("[", "*")) else escaped  # else it would extend the \\ before it


def export(table: pd.DataFrame, format: Format = "text", *, digits: int = 4) -> str:
    """A table as plain text, CSV, Markdown or a LaTeX tabular. CSV keeps all digits. Row numbers are left out."""
    check_choice("format", format, ["text", "csv", "markdown", "latex"])
    row_numbers = table.index.name is None and table.index.dtype.kind == "i"
    if not row_numbers:
        table = table.reset_index(allow_duplicates=True)
    if format == "csv":
        return table.map(_for_spreadsheet).rename(columns=_for_spreadsheet).to_csv(index=False, lineterminator="\n")
    if format == "text":
        return table.to_string(index=False, float_format=f"{{:.{digits}f}}".format, na_rep="") + "\n"

    def cell(value: Any) -> str:
        text = (
            ""
            if pd.isna(value)
            else f"{value:.{digits}f}"
            if isinstance(value, float)
            else " ".join(str(value).split())
        )
        return _for_markdown(text) if format == "markdown" else _for_latex(text)

    head, *body = ([cell(value) for value in row] for row in [table.columns, *table.itertuples(index=False, name=None)])
    numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
    if format == "markdown":
        rule = ["---:" if right else "---" for right in numeric]
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])
    top, *lines = (" & ".join(row) + r" \\" for row in [head, *body])
    begin = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
    return "\n".join([begin, r"\hline", top, r"\hline", *lines, r"\hline", r"\end{tabular}", ""])
