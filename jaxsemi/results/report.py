"""A titled table, as text and as HTML."""

import html
from collections.abc import Sequence

import pandas as pd

_MOST_ROWS = 60  # as pandas shows; the middle of a longer table is left out
# Between these sizes four decimals show at least two digits, and keep a column narrow.
_SMALLEST_IN_DECIMALS = 1e-3
_LARGEST_IN_DECIMALS = 1e6


def _number(value: float) -> str:
    if value == 0 or _SMALLEST_IN_DECIMALS <= abs(value) < _LARGEST_IN_DECIMALS:
        return f"{value:.4f}"
    return f"{value:.3e}"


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
    """Shows as its report, in a terminal and in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _for_export(self, digits: int) -> pd.DataFrame | None:
        """The table that `export` writes, if it is not that of `to_frame`."""
        return None

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


class Summarised(Reported):
    """Shows as its `summary()`."""

    def summary(self) -> Report:
        raise NotImplementedError

    def _report(self) -> Report:
        return self.summary()
