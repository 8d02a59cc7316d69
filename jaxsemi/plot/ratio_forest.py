"""A forest plot of ratios."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.plot.drawing import Axes, axes, by_name, require_estimates, text
from jaxsemi.plot.forest import Tables, chosen_terms, forest, forest_heights
from jaxsemi.results.curve import CurveFit, RatioCurve
from jaxsemi.results.fit import Fit, RatioFit

_FURTHEST = 100
"""A confidence limit more than this factor beyond every estimate is cut off, or it would squeeze the rest to dots."""
_AXIS_MARGIN = 0.07
"""Space at each end, as a share of the axis, so that the longest bar is not taken for one that is cut off."""
_LOG_MARGIN_OF_A_POINT = 0.5
"""Gives the axis some length when everything on it is 1."""
_MOST_TICKS = 7
"""More labels would touch."""
_NEARLY_LINEAR = 3
"""An axis whose ends differ by a smaller factor holds too few of `_TICKS_PER_DECADE`, and gets evenly spaced ticks."""
_TICKS_PER_DECADE = ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3])
"""Round numbers that are about evenly spaced on a log axis, from the finest choice to the coarsest."""
_PLAIN_RANGE = (0.1, 1e5)
"""A number outside this range gets two significant digits, since fixed decimals would give too few or too many."""
_DECIMALS_RANGE = (2, 8)
"""Ratios are usually printed with two decimals. Many more would not fit the margin."""
_STEPS_TO_LIMIT = 3
"""Decimals are added until the upper limit and the estimate differ by about this many units in the last digit."""
_LABEL_WIDTH = 36
"""In characters. A longer label is wrapped, so that it does not squeeze the axes."""

# The size of a new figure, in inches.
_AXES_WIDTH = 4.4
_CHARACTER_WIDTH = 0.08
_NUMBERS_WIDTH = 1.6
_X_AXIS_HEIGHT = 1.1
_LINE_HEIGHT = 0.17
_LINES_PER_BAR = 1.6  # a line of text, and space around it


def _as_ratios(fit: object) -> Fit:
    if not isinstance(fit, Fit) or (isinstance(fit, CurveFit) and not isinstance(fit, RatioCurve)):
        raise TypeError(
            f"ratios needs a fit of ratios or their logarithms, or a dict of them, not a {type(fit).__name__}."
        )
    require_estimates(fit.params)
    return fit if isinstance(fit, RatioFit | RatioCurve) else fit.exp()


def _without_intercept(table: pd.DataFrame) -> pd.DataFrame:
    """The table without its intercept, unless that is its only row."""
    return table.drop("Intercept", errors="ignore") if len(table) > 1 else table


def _span(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of an axis that covers 1, the estimates, and the limits that are within `_FURTHEST` of those."""
    with np.errstate(divide="ignore"):
        logs = np.log(table[["estimate", "lower", "upper"]].to_numpy(float))
    log_estimates = logs[:, 0]
    finite = log_estimates[np.isfinite(log_estimates)]
    reach = np.log(_FURTHEST)
    # Each `initial=0` includes log 1, so that the ratio 1 is always on the axis.
    within_reach = _between(logs, finite.min(initial=0) - reach, finite.max(initial=0) + reach)
    low = within_reach.min(initial=0)
    high = within_reach.max(initial=0)
    margin = _AXIS_MARGIN * (high - low) if high > low else _LOG_MARGIN_OF_A_POINT
    return np.exp(low - margin), np.exp(high + margin)


def _between(values: Float[np.ndarray, "..."], low: float, high: float) -> Float[np.ndarray, " k"]:
    return values[(values >= low) & (values <= high)]


def _ticks(low: float, high: float) -> Float[np.ndarray, " k"]:
    """A few round numbers, among them 1."""
    from matplotlib.ticker import MaxNLocator

    if high / low < _NEARLY_LINEAR:
        evenly_spaced = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
        return _between(evenly_spaced, low, high)
    exponents = np.arange(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))))
    for multiples in _TICKS_PER_DECADE:
        ticks = _between(np.outer(10.0**exponents, multiples), low, high)
        if len(ticks) <= _MOST_TICKS:
            return ticks
    inner_exponents = exponents[1:]
    stride = np.ceil(len(inner_exponents) / (_MOST_TICKS - 1))
    return 10.0 ** inner_exponents[inner_exponents % stride == 0]


def _decimals(estimate: float, upper: float) -> int:
    """The decimals for a ratio below 10: two, or as many more as tell the estimate from its upper limit."""
    relative_gap = upper / estimate - 1 if 0 < estimate < upper < np.inf else 1
    needed = np.ceil(-np.log10(relative_gap / _STEPS_TO_LIMIT))
    return int(np.clip(needed, *_DECIMALS_RANGE))


def _number(value: float, decimals: int) -> str:
    if value == 0:
        return "0"
    if value == np.inf:
        return "∞"
    smallest, largest = _PLAIN_RANGE
    if not smallest <= value < largest:
        return f"{value:.2g}"
    shown = max(0, decimals - int(np.log10(value)))  # one fewer for each further digit before the point
    return f"{value:.{shown}f}"


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    decimals = _decimals(estimate, upper)
    if np.isnan(lower + upper):
        return f"{_number(estimate, decimals)} (no interval)"
    return f"{_number(estimate, decimals)} ({_number(lower, decimals)} to {_number(upper, decimals)})"


def _write_numbers(ax: Axes, tables: Tables) -> None:
    """Write each ratio and its interval in the right margin, level with its bar."""
    rows = pd.concat(tables.values()).itertuples()
    words = [_with_interval(row.estimate, row.lower, row.upper) for row in rows]
    margin = ax.secondary_yaxis("right")
    margin.set_yticks(np.concatenate(forest_heights(tables)), words)
    margin.tick_params(length=0, pad=8, labelsize="medium" if len(tables) == 1 else "small")
    margin.spines["right"].set_visible(False)


def _figure_size(row_labels: list[str], series: int, numbers: bool) -> tuple[float, float]:
    longest_line = max(len(line) for label in row_labels for line in label.split("\n"))
    width = _AXES_WIDTH + _CHARACTER_WIDTH * longest_line + (_NUMBERS_WIDTH if numbers else 0)
    most_line_breaks = max(label.count("\n") for label in row_labels)
    lines_per_row = max(_LINES_PER_BAR * series, _LINES_PER_BAR + most_line_breaks)
    height = _X_AXIS_HEIGHT + _LINE_HEIGHT * lines_per_row * len(row_labels)
    return width, height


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

    An arrow marks an interval that runs off the axis, and a hollow point an estimate without an interval.

    Args:
        fits: results of `Fit.exp`. Any other fit is taken to hold the logarithms.
        terms: the parameters to show, in order. The default is all but an intercept.
        labels: what to call some of them.
        numbers: whether to print each ratio and its interval in the right margin.
    """
    whole_tables = {name: _as_ratios(fit).to_frame(level) for name, fit in by_name(fits).items()}
    if terms is None:
        tables: Tables = {name: _without_intercept(table) for name, table in whole_tables.items()}
    else:
        tables = chosen_terms(whole_tables, terms)
    all_rows = pd.concat(tables.values())
    span = _span(all_rows)

    own_figure = ax is None
    ax = axes(ax)
    ax.set(xscale="log", xlim=span)
    forest(ax, tables, 1, f"Ratio and {100 * level:g}% interval", span)

    renamed = labels or {}
    row_labels = [textwrap.fill(str(renamed.get(term, term)), _LABEL_WIDTH) for term in all_rows.index.unique()]
    ax.set_yticks(range(len(row_labels)), [text(label) for label in row_labels])
    ticks = _ticks(*span)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    if numbers:
        _write_numbers(ax, tables)
    if own_figure:
        ax.figure.set_size_inches(*_figure_size(row_labels, len(tables), numbers))
    return ax
