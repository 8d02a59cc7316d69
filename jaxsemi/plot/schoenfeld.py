"""Residuals against time."""

import textwrap

from jaxsemi.plot.drawing import GUIDE, Axes, axes, band, legend, require_estimates, text
from jaxsemi.plot.protocols import ResidualsFit

_MANY_POINTS = 2_000
"""More are drawn small, so that they do not merge, and as an image, so that a PDF stays light."""
_LABEL_WIDTH = 44
"""In characters: about the height of the axes."""


def residuals(
    fit: ResidualsFit, term: str | None = None, *, points: bool = True, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A Cox fit's scaled Schoenfeld residuals against time, with a smooth and the fitted coefficient.

    Under proportional hazards the smooth is flat, at the coefficient.

    Args:
        term: a parameter's name; by default the first.
        points: say False to leave out the residuals, whose spread can hide a trend.
    """
    if not hasattr(fit, "smoothed_residuals"):
        raise TypeError(f"residuals needs the fit that cox returned, not a {type(fit).__name__}.")
    require_estimates(fit.params)
    term = fit.params.index[0] if term is None else term
    smooth = fit.smoothed_residuals(term)
    table = smooth.to_frame(level)
    values = smooth.diagnostics["residuals"]
    ax = axes(ax)
    if points:
        many = len(values) > _MANY_POINTS
        style = {"color": "0.5", "markersize": 2 if many else 6, "markeredgewidth": 0, "rasterized": many}
        ax.plot(values.index.to_numpy(), values.to_numpy(), ".", zorder=0, **style)
    on_top = GUIDE | {"color": "black", "linewidth": 1, "zorder": 2}
    handles = {
        f"Smooth, with {100 * level:g}% limits": band(ax, table, steps=False),
        "Fitted coefficient": ax.axhline(fit.params[term], **on_top),
    }
    legend(ax, handles, above=True)
    ax.set(xlabel="Time", ylabel=text(textwrap.fill(f"Log hazard ratio of {term}", _LABEL_WIDTH)))
    return ax
