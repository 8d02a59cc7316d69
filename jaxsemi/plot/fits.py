"""Plots of fits."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import Frame, Label, Numbers
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import CurveFit, Table
from jaxsemi.frames.former_names import former_names
from jaxsemi.plot.drawing import GUIDE, Axes, axes, band, by_name, legend, require_estimates, text
from jaxsemi.plot.extent import over_follow_up
from jaxsemi.plot.forest import chosen_terms, forest
from jaxsemi.plot.protocols import MeanCurveFit
from jaxsemi.results.curve import RatioCurve
from jaxsemi.results.fit import Fit

_LABELLED_ROWS = 3
"""How many rows a plot of influence labels. More labels would overlap."""
_FEWEST_DIFFERENCES = 3
"""Any two points lie on a straight line."""
_DEFAULT_SHIFTS = np.linspace(-2, 2, 9)
"""Log odds ratios, so from about 1/7 to 7."""
_ERROR_SD_POINTS = 13
"""Each is a refit, and this many draw a smooth line."""


def coefficients(
    fits: Fit | Mapping[str, Fit],
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals, of one fit or of a dict of fits side by side."""
    for fit in by_name(fits).values():
        require_estimates(fit.params)
    tables = {name: fit.to_frame(level) for name, fit in by_name(fits).items()}
    return forest(axes(ax), chosen_terms(tables, terms), 0, f"Estimate and {100 * level:g}% interval")


def _bands_of(fit: CurveFit, level: float, simultaneous: bool, monotone: bool) -> pd.DataFrame:
    if not isinstance(fit, CurveFit) or (monotone and not hasattr(fit, "monotone")):
        raise TypeError("curves needs a fit that is indexed by time, and with monotone, one of cumulative risks.")
    options = {"monotone": True} if monotone else {}  # only some fits take it
    return fit.bands(level, simultaneous=simultaneous, **options)


def curves(
    fits: CurveFit | Mapping[Label, CurveFit],
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    monotone: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Mixture, survival, incidence, hazard or hazard-ratio curves with bands, from one fit or a dict of them.

    Each stops at the end of its own follow-up. `monotone` applies to mixture and incidence curves.
    """
    ax = axes(ax)
    handles = {}
    for name, fit in by_name(fits).items():
        table = _bands_of(fit, level, simultaneous, monotone)
        for curve, rows in over_follow_up(fit, table).items():
            label = tuple(part for part in (name, curve) if part != "")
            handles[label] = band(ax, rows, steps=fit.stepwise)
        ax.set(xlabel=text(table.index.names[0]), ylabel=fit.quantity)
    if isinstance(fit, RatioCurve):
        ax.axhline(1, **GUIDE)
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
    legend(ax, handles)
    return ax


def mean_curves(
    fits: MeanCurveFit | Mapping[Label, MeanCurveFit],
    x: Numbers,
    z: Numbers = (),
    *,
    points: tuple[Numbers, Numbers] | None = None,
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
    handles = {name: band(ax, table, steps=False) for name, table in tables.items()}
    legend(ax, handles)
    ax.set(xlabel="Covariate", ylabel="Mean response")
    return ax


@former_names(df="data")
def replicate_qq(data: Frame, first: str, second: str, *, ax: Axes | None = None) -> Axes:
    """Normal quantiles of the differences between two replicates. A straight line supports normal error."""
    table = Table(data, [first, second], missing="drop")
    differences = np.sort(table.numbers(first) - table.numbers(second))
    if len(differences) < _FEWEST_DIFFERENCES:
        raise DataError(f"Fewer than {_FEWEST_DIFFERENCES} rows have both {first!r} and {second!r}.")
    quantiles = special.ndtri((np.arange(len(differences)) + 0.5) / len(differences))
    lower_quartile, upper_quartile = np.quantile(differences, [0.25, 0.75])
    ax = axes(ax)
    ax.plot(quantiles, differences, ".")
    ax.axline((special.ndtri(0.25), lower_quartile), (special.ndtri(0.75), upper_quartile), **GUIDE)
    ax.set(xlabel="Normal quantile", ylabel=text(f"{first} − {second}"))
    return ax


class _SensitivityPath(NamedTuple):
    """A term's estimate and limits along an assumption, with the words for the plot."""

    table: pd.DataFrame
    xlabel: str
    path_label: str
    fit_label: str


def _along_shifts(fit: Any, term: str, level: float, shifts: Numbers) -> _SensitivityPath:
    every_term = fit.sensitivity(_DEFAULT_SHIFTS if shifts is None else shifts, level)
    return _SensitivityPath(
        table=every_term.xs(term, level="term"),
        xlabel="Log odds ratio of the cause, unknown against known",
        path_label="shifted estimate",
        fit_label="missing at random",
    )


def _along_factors(fit: Any, term: str, level: float) -> _SensitivityPath:
    return _SensitivityPath(
        table=fit.sensitivity(level=level).xs(term, level="term"),
        xlabel="Assumed error SD, as a multiple of the fit's",
        path_label="estimate",
        fit_label="this fit",
    )


def _along_error_sd(fit: Any, term: str, level: float) -> _SensitivityPath:
    path = fit.sensitivity(_ERROR_SD_POINTS).xs(term, level="term")
    critical_values = pd.Series(fit.critical_value(level), fit.params.index)
    margin = critical_values[term] * path["se"]
    return _SensitivityPath(
        table=path.assign(lower=path["estimate"] - margin, upper=path["estimate"] + margin),
        xlabel="Assumed error SD",
        path_label="working estimate",
        fit_label=f"this fit ({fit.diagnostics['method']})",
    )


def sensitivity(fit: Any, term: str, *, level: float = 0.95, ax: Axes | None = None, shifts: Numbers = None) -> Axes:
    """How a term depends on what the data cannot show, with the fit's own estimate as a dashed line.

    That is the error SD of an instrumental or a measurement-error fit, or the `shifts` of a missing-cause fit, by
    default −2 to 2.
    """
    check_choice("term", term, fit.params.index)
    arguments = inspect.signature(fit.sensitivity).parameters
    if "shifts" in arguments:
        path = _along_shifts(fit, term, level, shifts)
    elif "factors" in arguments:
        path = _along_factors(fit, term, level)
    else:
        path = _along_error_sd(fit, term, level)
    ax = axes(ax)
    handles = {
        path.path_label: band(ax, path.table, steps=False),
        path.fit_label: ax.axhline(fit.params[term], **GUIDE),
    }
    legend(ax, handles)
    ax.set(xlabel=path.xlabel, ylabel=text(term))
    return ax


def influence(fit: Fit, term: Label = None, *, ax: Axes | None = None) -> Axes:
    """Each row's influence on a parameter (by default the first), in standard errors. The largest are labelled."""
    require_estimates(fit.params)
    term = fit.params.index[0] if term is None else term
    check_choice("term", term, fit.params.index)
    values = pd.Series(fit.influence[term].to_numpy() / fit.se[term])  # indexed by position
    ax = axes(ax)
    ax.plot(values.to_numpy(), ".", markersize=4)
    for row in values.abs().nlargest(_LABELLED_ROWS).index:
        label = text(fit.influence.index[row])
        ax.annotate(label, xy=(row, values[row]), xytext=(4, 0), textcoords="offset points", va="center")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="Position of the row", ylabel=f"Influence on {text(term)}, in standard errors")
    return ax
