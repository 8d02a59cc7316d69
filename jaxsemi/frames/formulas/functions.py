"""The functions that a formula may call: formulaic's, and R's usual ones.

A pickled fit refers to these by name. A `stateful_transform` keeps in `_state` what it learnt from the fitted rows.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsemi.aliases import Label
from jaxsemi.errors import listing, unicode_note
from jaxsemi.frames.formulas import vectors
from jaxsemi.frames.formulas.r_operators import SEQUENCE


class Labels(NamedTuple):
    """Values that are to be coded as a factor, with the arguments of formulaic's `C`."""

    values: Any
    contrasts: Any = None
    levels: list[Label] | None = None
    spans_intercept: bool = True


def as_labels(
    values: Any, contrasts: Any = None, *, levels: Iterable[Label] | None = None, spans_intercept: bool = True
) -> Labels:
    """What `C` means in a formula. Around another factor, it keeps that one's levels unless it lists its own."""
    inner = values if isinstance(values, Labels) else Labels(values)
    listed = inner.levels if levels is None else list(levels)
    return Labels(inner.values, contrasts, listed, spans_intercept)


def _named(label: Label, values: Any) -> Label:
    """The level that `label` names. R names a numeric level by its text, so "2" stands for 2.0."""
    levels = pd.unique(pd.Series(values.values if isinstance(values, Labels) else values))
    refuse_other_form(label, levels)
    by_short_text = {f"{x:g}": x for x in levels if isinstance(x, float) and float(f"{x:g}") == x}
    by_text = {_as_r_prints(level): level for level in levels}
    return (by_short_text | by_text).get(label, label)


def _as_r_prints(level: Label) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def refuse_other_form(label: Label, levels: Iterable[Label]) -> None:
    """A label in another Unicode form than the column's would match no row."""
    if not isinstance(label, str) or label in list(levels):
        return
    note = unicode_note(label, levels)
    if note:
        raise ValueError(f"no row has the label {label!r}.{note}")


def factor(values: Any, levels: Iterable[Label] | None = None, labels: object = None) -> Labels:
    if labels is not None:
        raise ValueError("labels is not offered, so rename the column's values first")
    return as_labels(values, levels=None if levels is None else [_named(level, values) for level in levels])


def relevel(values: Any, ref: Label) -> Labels:
    if not isinstance(ref, str):
        raise ValueError(f'a number could be a label or a position, so put the label in quotes, as in ref="{ref}"')
    return as_labels(values, TRANSFORMS["contr"].treatment(_named(ref, values)))


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: ArrayLike | pd.IntervalIndex,
    labels: Sequence[Label] | bool | None = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> pd.Series | pd.Categorical:
    """R's `cut`, in which `include_lowest` closes whichever outer end is open."""
    values = np.asarray(x, float)
    if not _state:
        _state["breaks"] = _breaks(values, breaks, right)
    edges = _state["breaks"]
    bands = pd.cut(values, edges, right=right, labels=labels, include_lowest=include_lowest)
    if not isinstance(edges, pd.IntervalIndex):
        open_end = edges[0] if right else edges[-1]
        left_out = pd.isna(bands) & (values == open_end)
        if left_out.any() and not include_lowest:
            raise ValueError(f"the value {open_end:g} has no level. Pass include.lowest=TRUE to give it the outer one")
        if left_out.any():  # pandas can close only the lowest end
            bands[left_out] = len(edges) - 2 if labels is False else bands.categories[-1]
        highest_is_closed = _state.setdefault("closed", left_out.any())
        if highest_is_closed and labels is None:
            *others, highest = map(str, bands.categories)
            bands = bands.rename_categories([*others, highest.replace(")", "]")])
    if labels is False:
        bands = bands + 1  # R numbers them from 1
    return pd.Series(bands, x.index) if isinstance(x, pd.Series) else bands


def _breaks(values: Float[np.ndarray, " n"], breaks: Any, right: bool) -> np.ndarray | pd.IntervalIndex:
    """The edges of the bands, in rising order. If `breaks` is one number, it is how many equal bands to make."""
    if isinstance(breaks, pd.IntervalIndex):
        return breaks
    if np.size(breaks) == 1:
        _, edges = pd.cut(values, np.ravel(breaks)[0], right=right, retbins=True)
        return edges
    rising = np.sort(breaks)
    if len(np.unique(rising)) < len(rising):
        raise ValueError(f"the breaks {listing(rising)} are not all different; try fewer")
    return rising


@stateful_transform
def bs(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *more: Any,
    boundary_knots: ArrayLike | None = None,
    _state: Any = None,
    **options: Any,
) -> dict[int, np.ndarray]:
    """formulaic's B-splines, with R's `Boundary.knots`."""
    if boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = np.sort(boundary_knots)
        options.setdefault("extrapolation", "extend")
    inner = None if knots is None else np.sort(np.ravel(knots)).tolist()
    basis = TRANSFORMS["bs"](x, df, inner, *more, _state=_state, **options)
    lower = _state["lower_bound"]
    upper = _state["upper_bound"]
    if inner and not lower <= inner[0] <= inner[-1] <= upper:
        ends = listing([lower, upper])
        raise ValueError(f"the knots {listing(inner)} must lie between {ends}; or pass Boundary.knots")
    return basis


def log(x: ArrayLike, base: float | None = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def as_numeric(values: object) -> np.ndarray:
    if isinstance(values, Labels) or isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        raise ValueError("it could mean the labels or their ranks, so convert the column first")
    return np.asarray(values, float)


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    boundary_knots: ArrayLike | None = None,
    _state: Any = None,
) -> pd.DataFrame:
    """A natural cubic spline without its constant, in the basis that R's `ns` uses."""
    from scipy.interpolate import BSpline  # slow to import

    values = np.asarray(x, float)
    if not _state:
        _state["ends"], _state["inner"] = _natural_knots(values, df, knots, boundary_knots)
    ends = _state["ends"]
    inner = _state["inner"]
    all_knots = np.r_[[ends[0]] * 4, inner, [ends[1]] * 4]
    all_but_the_first = np.eye(len(inner) + 4)[:, 1:]
    cubics = BSpline(all_knots, all_but_the_first, k=3)
    # Beyond the ends, each cubic goes on along its tangent.
    nearest = np.clip(values, *ends)
    basis = cubics(nearest) + (values - nearest)[:, None] * cubics(nearest, nu=1)
    # Of their combinations, keep those with no second derivative at either end.
    rotation, _ = np.linalg.qr(cubics(ends, nu=2).T, mode="complete")
    return pd.DataFrame(basis @ rotation[:, 2:], columns=range(1, len(inner) + 2))


def _natural_knots(
    x: Float[np.ndarray, " n"], df: int | None, knots: ArrayLike | None, boundary_knots: ArrayLike | None
) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, " k"]]:
    """The two ends, by default those of `x`; and the inner knots, by default at `df` − 1 of its quantiles."""
    ends = np.array([x.min(), x.max()]) if boundary_knots is None else np.sort(np.array(boundary_knots, float))
    if knots is None:
        if df is not None and (df < 1 or df % 1):
            raise ValueError(f"df must be a whole number of at least 1, not {df!r}")
        pieces = df or 1
        within = x[(ends[0] <= x) & (x <= ends[1])]
        knots = np.quantile(within, np.arange(1, pieces) / pieces)
    inner = np.sort(np.array(knots, float).ravel())
    above_lower = (inner[:1] > ends[0]).all()
    below_upper = inner.max(initial=ends[0]) < ends[1]
    if not (above_lower and below_upper):
        raise ValueError(f"the knots {listing(inner)} must lie between {listing(ends)}; try a lower df, or knots")
    return ends, inner


FUNCTIONS: dict[str, Any] = TRANSFORMS | {
    "C": as_labels,
    "factor": factor,
    "as_factor": factor,
    "relevel": relevel,
    "cut": cut,
    "as_numeric": as_numeric,
    "ns": ns,
    "bs": bs,
    "is_na": pd.isna,
    "var": lambda x: np.var(x, ddof=1),
    "IQR": lambda x: np.subtract(*np.quantile(x, [0.75, 0.25])),
    "offset": lambda x: x,
    "log": log,
    "exp10": lambda x: 10.0**x,
    "ifelse": np.where,
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "sd": lambda x: np.std(x, ddof=1),
    "ceiling": np.ceil,
    "c": vectors.combine,
    "seq": vectors.seq,
    SEQUENCE: vectors.seq,
    "quantile": vectors.quantile,
    **{name: getattr(np, name) for name in ["sqrt", "log1p", "expm1", "floor", "sin", "cos", "tan", "sign"]},
    **{name: getattr(np, name) for name in ["mean", "median"]},
}
CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": np.inf, "pi": np.pi}
FACTORS = ("C", "factor", "as_factor", "relevel")
"""The functions that declare their first argument a factor."""
