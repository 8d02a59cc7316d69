"""Hold a study against a paper's printed figures."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.study.study import Study

COMPARED = ("bias", "emp_sd", "est_se", "coverage")
FALSE_ALARM = 0.01
"""The chance that a correct implementation fails any comparison of a run."""


def _centre(values: Float[np.ndarray, " r"], median: bool) -> tuple[float, float]:
    """A mean or median, and its standard deviation for a single replicate."""
    if median:
        low, middle, high = np.quantile(values, [0.4, 0.5, 0.6])
        return middle, 0.5 * (high - low) / 0.2
    return values.mean(), values.std(ddof=1)


def _root_mean_square(values: Float[np.ndarray, " r"]) -> tuple[float, float]:
    """For a paper that prints the mean of its estimated variances."""
    mean, spread = _centre(values**2, False)
    return np.sqrt(mean), spread / (2 * np.sqrt(mean))


def _measures(row: Any, error: np.ndarray, se: np.ndarray) -> dict[str, tuple[float, float]]:
    variance, variance_spread = _centre((error - error.mean()) ** 2, False)
    coverage = np.mean(np.abs(error) <= special.ndtri(0.975) * se)
    pooled = np.average([coverage, np.nan_to_num(row.coverage, nan=coverage)], weights=[len(se), row.replicates])
    return {
        "bias": _centre(error, "bias" in row.medians),
        "emp_sd": (error.std(ddof=1), variance_spread / (2 * np.sqrt(variance))),
        "est_se": _root_mean_square(se)
        if getattr(row, "from_variance", "") == "yes"
        else _centre(se, "est_se" in row.medians),
        "coverage": (coverage, np.sqrt(pooled * (1 - pooled))),
    }


def _errors(row: Any, study: Study | None) -> tuple[np.ndarray, np.ndarray]:
    if study is None:
        return np.zeros(0), np.zeros(0)
    table = study.replicates
    fits = table[(table["estimator"] == row.estimator) & (table["parameter"] == row.parameter)]
    return fits["estimate"].to_numpy() - study.truth[row.parameter], fits["se"].to_numpy()


def compare(row: Any, study: Study | None) -> dict[str, Any]:
    """Our figures for one printed row, and the largest gap in units of both Monte Carlo errors.

    The row's allowances come off each gap first. They cover rounding in print, and the few percent by which
    two valid standard-error formulas differ.
    """
    error, se = _errors(row, study)
    fitted = np.isfinite(error)
    checked = [measure for measure in row.checked.split() if np.isfinite(getattr(row, measure))]
    result = {name: getattr(row, name) for name in ("table", "design", "n", "estimator", "parameter")}
    measures = dict.fromkeys(COMPARED, (np.nan, np.nan))
    if fitted.sum() > 1:
        measures = _measures(row, error[fitted], se[fitted])
    gaps = {}
    for measure, (ours, spread) in measures.items():
        printed = getattr(row, measure)
        result |= {measure: ours, f"{measure}_printed": printed}
        excess = abs(ours - printed) - getattr(row, f"{measure}_allowance", 0)
        noise = spread * np.sqrt(1 / max(fitted.sum(), 1) + 1 / row.replicates)
        gaps[measure] = 0.0 if excess <= 0 else excess / noise if noise > 0 else np.inf
    gap = max((gaps[measure] for measure in checked), default=np.nan)
    counts = {"failed": int((~fitted).sum()), "comparisons": len(checked), "gap": gap}
    return result | counts | {"trusted": row.trusted == "yes", "reason": row.reason}


def judge(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Add a verdict to each row, with Bonferroni's allowance for the number of comparisons."""
    table = pd.DataFrame(rows)
    limit = -special.ndtri(FALSE_ALARM / 2 / max(1, table.pop("comparisons").sum()))
    verdict = np.where(table["gap"] > limit, "MISMATCH", np.where(table.pop("trusted"), "pass", "excused"))
    table.insert(len(table.columns) - 1, "verdict", verdict)
    table.attrs["limit"] = limit
    return table
