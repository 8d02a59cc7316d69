"""A forest plot of ratios."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import DataRow
from jaxsemi.plot.drawing import Axes, axes, forest, forest_heights, text
from jaxsemi.plot.fits import by_name, chosen_terms
from jaxsemi.results.curve import CurveFit, RatioCurve
from jaxsemi.results.fit import Fit
from jaxsemi.results.ratios import RatioFit

_FURTHEST = 100  # a limit this many times beyond every estimate would squeeze the other intervals to dots
_MOST_TICKS = 7
_LABEL_WIDTH = 36  # characters


def _as_ratios(fit: Any) -> Fit:
    if not isinstance(fit, Fit) or (isinstance(fit, CurveFit) and not isinstance(fit, RatioCurve)):
        raise TypeError(
            f"ratios needs a fit of ratios or their logarithms, or a dict of them, not a {type(fit).__name__}."
        )
    return fit if isinstance(fit, RatioFit | RatioCurve) else fit.exp()


def _span(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of the axis, around 1, the estimates, and the limits that are within reach."""
    with np.errstate(divide="ignore"):
        logs = np.log(table[["estimate", "lower", "upper"]].to_numpy(float))
    centres = np.append(logs[np.isfinite(logs[:, 0]), 0], 0)
    near = logs[(logs >= centres.min() - np.log(_FURTHEST)) & (logs <= centres.max() + np.log(_FURTHEST))]
    low, high = near.min(initial=0), near.max(initial=0)
    margin = 0.07 * (high - low) or 0.5
    return np.exp(low - margin), np.exp(high + margin)


def _ticks(low: float, high: float) -> np.ndarray:
    """A few round numbers, among them 1."""
    from matplotlib.ticker import MaxNLocator

    first, last = int(np.floor(np.log10(low))), int(np.ceil(np.log10(high)))
    if high / low < 3:  # the axis is nearly linear
        ticks = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
        return ticks[(ticks >= low) & (ticks <= high)]
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]):
        ticks = np.outer(10.0 ** np.arange(first, last), steps).ravel()
        if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= _MOST_TICKS:
            return ticks
    powers = np.arange(first + 1, last)
    return 10.0 ** powers[powers % np.ceil(len(powers) / (_MOST_TICKS - 1)) == 0]


def _in_words(row: DataRow) -> str:
    """Three figures, or as many more as tell the limits apart."""
    gap = row.upper / row.estimate - 1 if 0 < row.estimate < row.upper < np.inf else 1
    decimals = int(np.clip(np.ceil(-np.log10(gap / 3)), 2, 8))

    def number(value: float) -> str:
        if value in (0, np.inf):
            return "∞" if value else "0"
        return f"{value:.2g}" if not 0.1 <= value < 1e5 else f"{value:.{max(0, decimals - int(np.log10(value)))}f}"

    limits = "no interval" if np.isnan(row.lower + row.upper) else f"{number(row.lower)} to {number(row.upper)}"
    return f"{number(row.estimate)} ({limits})"


def ratios(
    fits: Fit | Mapping[str, Fit],
    terms: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    numbers: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of hazard, odds or rate ratios on a log axis, of one fit or of a dict of fits side by side.

    An arrow marks an interval that runs off the axis, and a hollow point an estimate that has none.

    Args:
        fits: results of `Fit.exp`. Any other fit is taken to hold the logarithms.
        terms: the parameters to show, in order. The default is all but an intercept.
        labels: what to call some of them.
        numbers: whether to print each ratio and its interval in the right margin.
    """
    tables = {name: _as_ratios(fit).to_frame(level) for name, fit in by_name(fits).items()}
    if terms is None:
        tables = {name: t.drop("Intercept", errors="ignore") if len(t) > 1 else t for name, t in tables.items()}
    tables = chosen_terms(tables, terms)
    together, own_figure, ax = pd.concat(tables.values()), ax is None, axes(ax)
    span, rows = _span(together), together.index.unique()
    ax.set(xscale="log", xlim=span)
    forest(ax, tables, 1, f"Ratio and {100 * level:g}% interval", span)
    names = [textwrap.fill(str((labels or {}).get(row, row)), _LABEL_WIDTH) for row in rows]
    ax.set_yticks(range(len(rows)), [text(name) for name in names])
    ticks = _ticks(*span)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    if numbers:
        margin = ax.secondary_yaxis("right")
        margin.set_yticks(np.concatenate(forest_heights(tables)), [_in_words(row) for row in together.itertuples()])
        margin.tick_params(length=0, pad=8, labelsize="medium" if len(tables) == 1 else "small")
        margin.spines["right"].set_visible(False)
    if own_figure:
        lines = max(1.6 * len(tables), *(name.count("\n") + 1.6 for name in names))
        longest = max(len(line) for name in names for line in name.split("\n"))
        ax.figure.set_size_inches(4.4 + 0.08 * longest + 1.6 * numbers, 1.1 + 0.17 * lines * len(rows))
    return ax
