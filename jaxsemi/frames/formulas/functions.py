"""The functions that a formula may call: formulaic's, R's usual ones, and the caller's own."""

import builtins
import functools
import itertools
import sysconfig
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsemi.aliases import Label
from jaxsemi.errors import listing, unicode_note, users_frames
from jaxsemi.frames.formulas import vectors
from jaxsemi.frames.formulas.r_operators import SEQUENCE


class Labels(NamedTuple):
    """Values that are to be coded as a factor, with the arguments of formulaic's `C`."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def as_labels(values: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Labels:
    if isinstance(values, Labels):
        values, levels = values.values, values.levels if levels is None else levels
    return Labels(values, contrasts, None if levels is None else list(levels), spans_intercept)


def _named(label: Label, values: Any) -> Any:
    """R names a numeric level by its text."""
    levels = pd.unique(pd.Series(values.values if isinstance(values, Labels) else values))
    refuse_other_form(label, levels)
    short = {f"{x:g}": x for x in levels if isinstance(x, float) and float(f"{x:g}") == x}
    return (short | {f"{x:.15g}" if isinstance(x, float) else str(x): x for x in levels}).get(label, label)


def refuse_other_form(label: Label, levels: Any) -> None:
    """A label in another Unicode form than the column's would match no row."""
    if isinstance(label, str) and label not in list(levels) and (note := unicode_note(label, levels)):
        raise ValueError(f"no row has the label {label!r}.{note}")


def factor(values: Any, levels: Any = None, labels: Any = None) -> Labels:
    if labels is not None:
        raise ValueError("labels is not offered, so rename the column's values first")
    return as_labels(values, levels=None if levels is None else [_named(level, values) for level in levels])


def relevel(values: Any, ref: Any) -> Labels:
    if not isinstance(ref, str):
        raise ValueError(f'a number could be a label or a position, so put the label in quotes, as in ref="{ref}"')
    return as_labels(values, TRANSFORMS["contr"].treatment(_named(ref, values)))


@stateful_transform
def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True, _state: Any = None
) -> Any:
    """R's `cut`, in which `include_lowest` closes whichever outer end is open."""
    values = np.asarray(x, float)
    if not _state:
        _state["breaks"] = _breaks(values, breaks, right)
    breaks = _state["breaks"]
    bands = pd.cut(values, breaks, right=right, labels=labels, include_lowest=include_lowest)
    if not isinstance(breaks, pd.IntervalIndex):
        open_end = breaks[0] if right else breaks[-1]
        left_out = pd.isna(bands) & (values == open_end)
        if left_out.any() and not include_lowest:
            raise ValueError(f"the value {open_end:g} has no level. Pass include.lowest=TRUE to give it the outer one")
        if left_out.any():  # pandas can close only the lowest end
            bands[left_out] = len(breaks) - 2 if labels is False else bands.categories[-1]
        if _state.setdefault("closed", left_out.any()) and labels is None:
            *others, highest = map(str, bands.categories)
            bands = bands.rename_categories([*others, highest.replace(")", "]")])
    bands = bands + 1 if labels is False else bands
    return pd.Series(bands, x.index) if isinstance(x, pd.Series) else bands


def _breaks(values: np.ndarray, breaks: Any, right: bool) -> Any:
    """In rising order. One number is a count of equal bands."""
    if isinstance(breaks, pd.IntervalIndex):
        return breaks
    if np.size(breaks) == 1:
        return pd.cut(values, np.ravel(breaks)[0], right=right, retbins=True)[1]
    rising = np.sort(breaks)
    if len(np.unique(rising)) < len(rising):
        raise ValueError(f"the breaks {listing(rising)} are not all different; try fewer")
    return rising


@stateful_transform
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    *more: Any,
    boundary_knots: Any = None,
    _state: Any = None,
    **options: Any,
) -> Any:
    if boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = np.sort(boundary_knots)
        options.setdefault("extrapolation", "extend")
    knots = None if knots is None else np.sort(np.ravel(knots)).tolist()
    basis = TRANSFORMS["bs"](x, df, knots, *more, _state=_state, **options)
    ends = _state["lower_bound"], _state["upper_bound"]
    if knots and not ends[0] <= knots[0] <= knots[-1] <= ends[1]:
        raise ValueError(f"the knots {listing(knots)} must lie between {listing(ends)}; or pass Boundary.knots")
    return basis


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def as_numeric(values: Any) -> Any:
    if isinstance(values, Labels) or isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        raise ValueError("it could mean the labels or their ranks, so convert the column first")
    return np.asarray(values, float)


@stateful_transform
def ns(x: Any, df: int | None = None, knots: Any = None, boundary_knots: Any = None, _state: Any = None) -> Any:
    """A natural cubic spline without its constant, in the basis that R's `ns` uses."""
    from scipy.interpolate import BSpline  # slow to import

    x = np.asarray(x, float)
    if not _state:
        ends = np.array([x.min(), x.max()]) if boundary_knots is None else np.sort(np.array(boundary_knots, float))
        if knots is None:
            if df is not None and (df < 1 or df % 1):
                raise ValueError(f"df must be a whole number of at least 1, not {df!r}")
            knots = np.quantile(x[(ends[0] <= x) & (x <= ends[1])], np.arange(1, df or 1) / (df or 1))
        inner = np.sort(np.array(knots, float).ravel())
        if not (np.diff([ends[0], *inner[:1]]) > 0).all() or not ends[1] > inner.max(initial=ends[0]):
            raise ValueError(f"the knots {listing(inner)} must lie between {listing(ends)}; try a lower df, or knots")
        _state.update(ends=ends, inner=inner)
    ends, inner = _state["ends"], _state["inner"]
    cubics = BSpline(np.r_[[ends[0]] * 4, inner, [ends[1]] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
    nearest = np.clip(x, *ends)
    basis = cubics(nearest) + (x - nearest)[:, None] * cubics(nearest, 1)
    straight_at_the_ends = np.linalg.qr(cubics(ends, 2).T, mode="complete")[0][:, 2:]
    return pd.DataFrame(basis @ straight_at_the_ends, columns=range(1, len(inner) + 2))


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


def callers_names() -> Mapping[str, Any]:
    """What a name means where the user called from, or in the calls that led there. Other libraries do not count."""
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    nearest, *further = users_frames()
    frames = [
        nearest,
        *(frame for frame in further if not frame.f_code.co_filename.startswith((*libraries, "<frozen"))),
    ]
    scopes: list[dict[str, Any]] = []
    for _, in_one_file in itertools.groupby(frames, lambda frame: id(frame.f_globals)):
        calls = list(in_one_file)
        scopes += [*(frame.f_locals for frame in calls), calls[0].f_globals]
    return ChainMap(*scopes, vars(builtins))
