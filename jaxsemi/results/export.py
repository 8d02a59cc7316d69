"""Tables for papers and spreadsheets, in which text stays text."""

import itertools
import numbers
import re
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsemi.errors import check_choice, plain_form
from jaxsemi.frames.groups import joined_labels
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.results.report import Reported

Format = Literal["text", "csv", "markdown", "latex"]

# LaTeX's other special characters need only a backslash before them.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_SMALL = 1e-3  # below this a number may be written with significant digits, in place of decimals


class Figure(str):
    """A number that is already written out, such as "-0.012 (0.003)". It is set like a number, and not like a label."""


def _for_spreadsheet(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    if isinstance(value, numbers.Number):
        return value
    text = str(value)
    is_formula = text.startswith(("\t", "\r")) or plain_form(text).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else value


def _as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_for_spreadsheet)
    for position, (_, column) in enumerate(table.items()):
        holds_numbers_or_times = column.dtype.kind in "biufcmM"
        if not holds_numbers_or_times:
            safe.isetitem(position, pd.Series(map(_for_spreadsheet, column), table.index, object))
    # The writer quotes a cell with a carriage return only if its own rows end with one. So write those, and then take
    # them out again wherever they are not within quotes, which is in every second piece.
    pieces = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def _with_plain_headers(table: pd.DataFrame) -> pd.DataFrame:
    """A header of several levels reads as "placebo, relapse"."""
    distinct = dict.fromkeys(header for header in table.columns if isinstance(header, tuple))
    if not distinct:
        return table
    parts = [[part for part in header if str(part)] for header in distinct]
    plain = dict(zip(distinct, joined_labels(parts), strict=True))
    return table.set_axis([plain.get(header, header) for header in table.columns], axis=1)


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$]", r"\\\g<0>", text)


def _for_latex(text: str) -> str:
    escaped = re.sub(r"[\\~^<>&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)
    if escaped.startswith(("[", "*")):  # LaTeX would read it as an option of the line break before it
        return "{" + escaped + "}"
    return escaped


def _number(value: float, digits: int) -> str:
    """With `digits` decimals; a small number that those would blur keeps two significant digits instead."""
    fixed = f"{value:.{digits}f}"
    blurred = float(fixed) == 0 or abs(value) < min(_SMALL, 10.0 ** (1 - digits))
    return f"{value:#.2g}" if value != 0 and blurred else fixed


def _longer_texts(labels: pd.Index, digits: int) -> dict[float, str]:
    """Text for labels that `digits` decimals would make alike, with the fewest digits that do not. Otherwise empty."""
    values = {float(label) for label in labels if isinstance(label, float | np.floating) and np.isfinite(label)}
    if len({_number(value, digits) for value in values}) == len(values):
        return {}
    places = digits
    while True:
        places += 1
        texts = {value: f"{value:.{places}f}" for value in values}
        if len(set(texts.values())) == len(values):
            return texts


def _with_distinct_labels(labels: pd.Index, digits: int) -> pd.Index:
    """Labels such as times, written out where rounding would make two of them alike."""
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    texts_by_level = [_longer_texts(level, digits) for level in levels]
    if not any(texts_by_level):
        return labels
    written = [_relabelled(level, texts) for level, texts in zip(levels, texts_by_level, strict=True)]
    return written[0] if labels.nlevels == 1 else pd.MultiIndex.from_arrays(written)


def _relabelled(labels: pd.Index, texts: dict[float, str]) -> pd.Index:
    return labels.map(lambda label: texts.get(label, label))


def _has_row_numbers(table: Any, index: pd.Index) -> bool:
    """Whether the index only counts the rows. A filtered frame keeps its numbers, so they need not run from 0."""
    if index.name is not None or index.dtype.kind != "i":
        return False
    if isinstance(table, Reported):
        return isinstance(index, pd.RangeIndex)
    return isinstance(table, pd.DataFrame) or index.equals(pd.RangeIndex(len(index)))


def export(table: Any, format: Format = "text", *, digits: int = 4) -> str:
    """A frame, a Series or a fit's table as plain text, CSV, Markdown or a LaTeX tabular. Row numbers are left out.

    A study or a grid gives its `table` for a paper.

    Numbers get `digits` decimals, and small ones two significant digits. CSV keeps all digits. A frame's unnamed index
    of whole numbers is taken for row numbers; a Series' only if it runs 0, 1, 2 and so on.
    """
    check_choice("format", format, ["text", "csv", "markdown", "latex"])
    frame = _as_frame(table, digits)
    if format != "csv":
        frame = frame.set_axis(_with_distinct_labels(frame.index, digits))
        frame = frame.set_axis(_with_distinct_labels(frame.columns, digits), axis=1)
    if format != "csv" and _holds_only_figures(frame):
        frame = frame.set_axis(_without_repeats(frame.index))
    if not _has_row_numbers(table, frame.index):
        headers = ["" if name is None else name for name in frame.index.names]
        frame = frame.reset_index(allow_duplicates=True, names=headers)
    if frame.columns.nlevels == 1 or format in ("markdown", "latex"):  # the others can give each level a row
        frame = _with_plain_headers(frame)
    match format:
        case "csv":
            return _as_csv(frame)
        case "text":
            return frame.to_string(index=False, float_format=lambda value: _number(value, digits), na_rep="") + "\n"
        case "markdown":
            return _as_markdown(frame, digits)
        case "latex":
            return _as_latex(frame, digits)


def _holds_only_figures(frame: pd.DataFrame) -> bool:
    return not frame.empty and all(isinstance(value, Figure) for value in frame.to_numpy().flat)


def _without_repeats(labels: pd.Index) -> pd.Index:
    """As journals print them: a label that heads a block of rows stands only in the first."""
    if labels.nlevels == 1:
        return labels
    rows = [labels[0]]
    for before, row in itertools.pairwise(labels):
        outer_levels = range(labels.nlevels - 1)
        repeated = next((level for level in outer_levels if before[level] != row[level]), len(outer_levels))
        rows.append(("",) * repeated + row[repeated:])
    return pd.MultiIndex.from_tuples(rows, names=labels.names)


def _as_frame(table: Any, digits: int) -> pd.DataFrame:
    own_table = table._for_export(digits) if isinstance(table, Reported) else None  # noqa: SLF001
    if own_table is not None:
        return own_table
    if isinstance(table, pd.Series | Reported) and hasattr(table, "to_frame"):
        return table.to_frame()
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, HypothesisTest):
        return pd.DataFrame([table])
    kind = type(table).__name__
    advice = "Pass one of its tables."
    if hasattr(table, "to_pandas"):
        library = type(table).__module__.partition(".")[0]
        kind = f"{library} {kind}"
        advice = "Convert it with .to_pandas()."
    raise TypeError(f"export takes a study, a pandas frame or a fit, not a {kind}. {advice}")


def _cells(
    frame: pd.DataFrame, number: Callable[[float], str], escape: Callable[[str], str], minus: str = "-"
) -> list[list[str]]:
    """The header and then each row, as text on one line."""

    def cell(value: Any) -> str:
        if pd.isna(value) is True:  # for a list it is an array
            return ""
        if isinstance(value, float | np.floating):
            return number(float(value))
        if isinstance(value, Figure):
            return value.replace("-", minus)
        return escape(" ".join(str(value).split()))

    rows = [frame.columns, *frame.itertuples(index=False, name=None)]
    return [[cell(value) for value in row] for row in rows]


def _right_aligned(frame: pd.DataFrame) -> list[bool]:
    return [column.dtype.kind in "iuf" or _holds_only_figures(column.to_frame()) for _, column in frame.items()]


def _as_markdown(frame: pd.DataFrame, digits: int) -> str:
    header, *body = _cells(frame, lambda value: _number(value, digits), _for_markdown)
    rule = ["---:" if right else "---" for right in _right_aligned(frame)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *body])


def _as_latex(frame: pd.DataFrame, digits: int) -> str:
    def number(value: float) -> str:
        return re.sub(r"(.+)e-0*(\d+)", r"$\1\\times10^{-\2}$", _number(value, digits))

    header, *body = [" & ".join(row) + r" \\" for row in _cells(frame, number, _for_latex, minus="$-$")]
    alignment = "".join("r" if right else "l" for right in _right_aligned(frame))
    begin = r"\begin{tabular}{" + alignment + "}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
