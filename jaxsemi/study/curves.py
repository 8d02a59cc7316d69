"""Curves in a study: the parameters `F(0.5)`, `F(1)` and so on are points of the curve `F`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POINT = re.compile(rf"(?P<curve>.+)\((?P<time>{_NUMBER})\)")
_MEAN_ABSOLUTE_NORMAL = np.sqrt(2 / np.pi)
"""E|Z| for a standard normal Z."""


def curve_points(parameters: Iterable[str]) -> pd.DataFrame:
    """The curve and time of each parameter that is a point of one. A curve needs two times or more."""
    rows = []
    for parameter in dict.fromkeys(parameters):
        match = _POINT.fullmatch(parameter)
        if match is not None:
            rows.append((parameter, match["curve"], float(match["time"])))
    points = pd.DataFrame(rows, columns=["parameter", "curve", "time"])
    return points[points["curve"].duplicated(keep=False)]


def by_curve(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary that lie on curves, indexed by estimator, curve and time, with times in order."""
    table = summary.reset_index()
    rows = table.merge(curve_points(table["parameter"]), on="parameter")
    if rows.empty:
        raise ValueError('This study has no curves. Name the points of one like "F(0.5)" and "F(1)" in the truth.')
    # Estimators and curves stay in the order of their first appearance.
    estimator_order, _ = pd.factorize(rows["estimator"])
    curve_order, _ = pd.factorize(rows["curve"])
    order = np.lexsort([rows["time"], curve_order, estimator_order])
    return rows.iloc[order].set_index(["estimator", "curve", "time"])


def _step_widths(times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
    """The width of the step that ends at each time. The first is taken to equal the second."""
    steps = np.diff(times)
    first = steps[0] if len(steps) else np.nan
    return np.append(first, steps)


def _abs_bias_mcse(points: pd.DataFrame, estimates: Float[np.ndarray, "r t"], widths: Float[np.ndarray, " t"]) -> float:
    """The Monte Carlo error of the integrated absolute bias, by the delta method.

    Errors along a curve are correlated, so they are summed within each replicate first.
    """
    if len(estimates) < 2:
        return np.nan
    bias = points["bias"].to_numpy()
    fitted = np.isfinite(estimates)
    deviations = np.where(fitted, estimates - points["truth"].to_numpy() - bias, 0)
    influence_on_bias = deviations / np.maximum(fitted.sum(axis=0), 1)
    influence = influence_on_bias @ (np.sign(bias) * widths)
    return np.sqrt(len(influence)) * influence.std(ddof=1)


def integrate(curve: pd.DataFrame, estimates: Float[np.ndarray, "r t"], stop: float) -> dict[str, float]:
    """Sum one curve's rows of `by_curve` up to `stop`. Each time stands for the step that ends at it."""
    times = curve.index.get_level_values("time").to_numpy()
    kept = times <= stop
    points = curve[kept]
    kept_estimates = estimates[:, kept]
    widths = _step_widths(times)[kept]
    lacks_a_point = ~np.isfinite(kept_estimates).all(axis=1)
    return {
        "abs_bias": np.abs(points["bias"].to_numpy()) @ widths,
        "abs_bias_mcse": _abs_bias_mcse(points, kept_estimates, widths),
        "noise_floor": _MEAN_ABSOLUTE_NORMAL * points["bias_mcse"].to_numpy() @ widths,
        "variance": points["emp_sd"].to_numpy() ** 2 @ widths,
        "coverage": points["coverage"].to_numpy() @ widths / widths.sum(),
        "failed": int(lacks_a_point.sum()),
    }
