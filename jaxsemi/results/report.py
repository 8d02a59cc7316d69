"""A titled table, as text and as HTML."""

import html
from collections.abc import Sequence

import pandas as pd

_MOST_ROWS = 60


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


class Report(str):
    """Text that also shows as a table in a notebook."""

    _html: str

    @classmethod
    def of(cls, title: str, lines: Sequence[str], table: pd.DataFrame) -> "Report":
        formats = {"float_format": _number, "max_rows": _MOST_ROWS}
        report = cls("\n".join([title, *lines, "", table.to_string(**formats)]))
        heading = "<br>".join([f"<strong>{html.escape(title)}</strong>", *map(html.escape, lines)])
        # The two classes stop MathJax from reading a $ in a user's label.
        body = table.to_html(escape=True, border=0, **formats)
        report._html = f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{body}</div>'
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Reported:
    """Shows as its report, in a terminal and in a notebook. By default that is its `summary()`."""

    def _report(self) -> Report:
        return self.summary()  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
