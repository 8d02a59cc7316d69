"""Curves in a study: the parameters `F(0.5)`, `F(1)` and so on are points of the curve `F`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

_POINT = re.compile(r"(.+)\(([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\)")


def curve_points(parameters: Iterable[str]) -> pd.DataFrame:
    """The curve and time of each parameter that is a point of one. A curve needs two times or more."""
    matches = filter(None, map(_POINT.fullmatch, dict.fromkeys(parameters)))
    rows = [(match[0], match[1], float(match[2])) for match in matches]
    points = pd.DataFrame(rows, columns=["parameter", "curve", "time"])
    return points[points["curve"].duplicated(keep=False)]


def by_curve(summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary that lie on curves, indexed by estimator, curve and time, with times in order."""
    rows = summary.reset_index()
    rows = rows.merge(curve_points(rows["parameter"]), on="parameter")
    if rows.empty:
        raise ValueError('This study has no curves. Name the points of one like "F(0.5)" and "F(1)" in the truth.')
    order = np.lexsort([rows["time"], pd.factorize(rows["curve"])[0], pd.factorize(rows["estimator"])[0]])
    return rows.iloc[order].set_index(["estimator", "curve", "time"])


def integrate(points: pd.DataFrame, estimates: Float[np.ndarray, "r t"], stop: float) -> dict[str, float]:
    """Sum one curve's rows of `by_curve` up to `stop`. Each time stands for the step that ends at it."""
    times = points.index.get_level_values("time").to_numpy()
    steps = np.diff(times)
    widths = np.append(steps[0] if len(steps) else np.nan, steps)  # the first step is taken to equal the second
    kept = times <= stop
    points, estimates, widths = points[kept], estimates[:, kept], widths[kept]
    bias, fitted = points["bias"].to_numpy(), np.isfinite(estimates)

    # Errors along a curve are correlated, so the delta method sums them within each replicate first.
    deviations = np.where(fitted, estimates - points["truth"].to_numpy() - bias, 0) / np.maximum(fitted.sum(axis=0), 1)
    terms = deviations @ (np.sign(bias) * widths)
    return {
        "abs_bias": np.abs(bias) @ widths,
        "abs_bias_mcse": np.sqrt(len(terms)) * terms.std(ddof=1) if len(terms) > 1 else np.nan,
        "noise_floor": np.sqrt(2 / np.pi) * points["bias_mcse"].to_numpy() @ widths,
        "variance": points["emp_sd"].to_numpy() ** 2 @ widths,
        "coverage": points["coverage"].to_numpy() @ widths / widths.sum(),
        "failed": int((~fitted).any(axis=1).sum()),
    }
