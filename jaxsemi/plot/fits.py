"""Plots of fits."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import Frame, Label, Numbers
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import CurveFit, Table
from jaxsemi.frames.arguments import as_names
from jaxsemi.plot.drawing import GUIDE, Axes, axes, band, forest, legend, text
from jaxsemi.results.curve import RatioCurve
from jaxsemi.results.fit import Fit

_LABELLED_ROWS = 3


def by_name(fits: Any) -> Mapping[Label, Any]:
    return fits if isinstance(fits, Mapping) else {"": fits}


def chosen_terms(tables: dict[Label, pd.DataFrame], terms: str | Sequence[str] | None) -> dict[Label, pd.DataFrame]:
    """Those rows of each table, in that order."""
    for term in as_names(terms):
        check_choice("Each term", term, dict.fromkeys(name for table in tables.values() for name in table.index))
    if terms is None:
        return tables
    return {name: table.reindex(as_names(terms)).dropna(subset="estimate") for name, table in tables.items()}


def coefficients(
    fits: Fit | Mapping[str, Fit],
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals, of one fit or of a dict of fits side by side."""
    tables = {name: fit.to_frame(level) for name, fit in by_name(fits).items()}
    return forest(axes(ax), chosen_terms(tables, terms), 0, f"Estimate and {100 * level:g}% interval")


def _over_span(survival: pd.DataFrame, start: float, end: float) -> pd.DataFrame:
    """A survival curve that is known at each of its steps, carried back to 1 and on to the end of follow-up."""
    first, last = survival.iloc[:1] * 0 + 1, survival.iloc[-1:]
    return pd.concat([first.set_axis([start]), survival, last.set_axis([end])]).rename_axis(survival.index.name)


def curves(
    fits: CurveFit | Mapping[Label, CurveFit],
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    monotone: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Mixture, survival, incidence, hazard or hazard-ratio curves with bands, from one fit or a dict of them.

    `monotone` applies to mixture and incidence curves.
    """
    ax, handles = axes(ax), {}
    for name, fit in by_name(fits).items():
        if not isinstance(fit, CurveFit) or (monotone and not hasattr(fit, "monotone")):
            raise TypeError("curves needs a fit that is indexed by time, and with monotone, one of cumulative risks.")
        table = fit.bands(level, simultaneous=simultaneous, **({"monotone": True} if monotone else {}))
        if fit.span is not None:
            table = _over_span(table, *fit.span)
        parts = {"": table} if table.index.nlevels == 1 else {k: table.xs(k, level=1) for k in table.index.unique(1)}
        for curve, part in parts.items():
            handles[tuple(label for label in (name, curve) if label != "")] = band(ax, part, steps=fit.stepwise)
        ax.set(xlabel=text(table.index.names[0]), ylabel=fit.quantity)
    if isinstance(fit, RatioCurve):
        ax.axhline(1, **GUIDE)
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
    legend(ax, handles)
    return ax


def mean_curves(
    fits: Any,
    x: Any,
    z: Any = (),
    *,
    points: tuple[Any, Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The mean curves of measurement-error fits, such as `{"corrected": fit, "naive": naive}`, along `x`.

    `points` is the observed (w, y), to draw behind them.
    """
    ax = axes(ax)
    if points is not None:
        ax.plot(*map(np.asarray, points), ".", color="0.7", markersize=3, zorder=0)
    tables = {name: fit.mean_curve(x, z).to_frame(level) for name, fit in by_name(fits).items()}
    legend(ax, {name: band(ax, table, steps=False) for name, table in tables.items()})
    ax.set(xlabel="Covariate", ylabel="Mean response")
    return ax


def replicate_qq(df: Frame, first: str, second: str, *, ax: Axes | None = None) -> Axes:
    """Normal quantiles of the differences between two replicates. A straight line supports normal error."""
    table = Table(df, [first, second], missing="drop")
    differences = np.sort(table.numbers(first) - table.numbers(second))
    if len(differences) < 3:
        raise DataError(f"Fewer than 3 rows have both {first!r} and {second!r}.")
    quantiles = special.ndtri((np.arange(len(differences)) + 0.5) / len(differences))
    ax, (low, high) = axes(ax), np.quantile(differences, [0.25, 0.75])
    ax.plot(quantiles, differences, ".")
    ax.axline((special.ndtri(0.25), low), (special.ndtri(0.75), high), **GUIDE)
    ax.set(xlabel="Normal quantile", ylabel=text(f"{first} − {second}"))
    return ax


def sensitivity(fit: Any, term: str, *, level: float = 0.95, ax: Axes | None = None, shifts: Numbers = None) -> Axes:
    """How a term depends on what the data cannot show, with the fit's own estimate as a dashed line.

    That is the error SD of an instrumental fit, or the `shifts` of a missing-cause fit, by default −2 to 2.
    """
    check_choice("term", term, fit.params.index)
    if "shifts" in inspect.signature(fit.sensitivity).parameters:
        path = fit.sensitivity(np.linspace(-2, 2, 9) if shifts is None else shifts, level).xs(term, level="term")
        labels, xlabel = ("shifted estimate", "missing at random"), "Log odds ratio of the cause, unknown against known"
    else:
        path = fit.sensitivity(13).xs(term, level="term")
        margin = pd.Series(fit.critical_value(level), fit.params.index)[term] * path["se"]
        path = path.assign(lower=path["estimate"] - margin, upper=path["estimate"] + margin)
        labels, xlabel = ("working estimate", f"this fit ({fit.diagnostics['method']})"), "Assumed error SD"
    ax = axes(ax)
    legend(ax, dict(zip(labels, (band(ax, path, steps=False), ax.axhline(fit.params[term], **GUIDE)), strict=True)))
    ax.set(xlabel=xlabel, ylabel=text(term))
    return ax


def influence(fit: Fit, term: Label = None, *, ax: Axes | None = None) -> Axes:
    """Each row's influence on a parameter (by default the first), in standard errors. The largest are labelled."""
    term = fit.params.index[0] if term is None else term
    check_choice("term", term, fit.params.index)
    values, ax = pd.Series(fit.influence[term].to_numpy() / fit.se[term]), axes(ax)
    ax.plot(values.to_numpy(), ".", markersize=4)
    for row in values.abs().nlargest(_LABELLED_ROWS).index:
        ax.annotate(text(fit.influence.index[row]), (row, values[row]), (4, 0), textcoords="offset points", va="center")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="Position of the row", ylabel=f"Influence on {text(term)}, in standard errors")
    return ax
