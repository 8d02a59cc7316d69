"""Compare a study with a paper's printed figures.

The tolerance comes from the printed figures, since a broken estimator inflates the spread of our own replicates.
"""

from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import Options
from jaxsemi.study.study import Study

COMPARED = ("bias", "emp_sd", "est_se", "coverage")
FALSE_ALARM = 0.01
"""The chance that a correct implementation fails any comparison of a family."""
LEAST_REPLICATES = 100
"""With fewer replicates, a bias of half the SD would pass."""

# The values of the column `verdict`. docs/methods/reproduction.md defines them.
PASS = "pass"
KNOWN = "known difference"
EXCUSED = "excused"
MISMATCH = "MISMATCH"
INCONCLUSIVE = "INCONCLUSIVE"

_MEDIAN_NOISE = np.sqrt(np.pi / 2)
"""The standard error of a normal sample's median, over that of its mean."""
_MOST_SE_SPREAD = 0.3
"""As a share of the printed standard error, so that wild standard errors cannot widen their own tolerance."""
_COVERAGE_RANGE = (0.01, 0.99)
"""A printed coverage of 0 or 1 would otherwise allow no Monte Carlo error at all."""
_MOST_SD_RATIO = 2
"""Where a row prints no SD, ours may be this many times its neighbours'. Estimators differ, so it is generous."""

_Values = Float[np.ndarray, " r"]
_Figures = dict[str, float]
"""Figures, by their names in `COMPARED`."""


class PrintedRow(Protocol):
    """A row of a family's `printed.csv`, as `reproduction.printed_rows` completes it.

    It also has each figure of `COMPARED`, which is NaN if the paper omits it; and for some of them an allowance, such
    as `bias_allowance`, by which ours may differ beyond Monte Carlo error.
    """

    table: str
    design: str
    n: int
    estimator: str
    parameter: str
    replicates: int
    checked: str
    """The figures that are judged, with spaces between."""
    medians: str
    """The figures that the paper gives as medians."""
    from_variance: str
    """`yes` if `est_se` is the root of a mean variance."""
    expected: str
    """Independent figures that replace printed ones, as in `bias=0.01 emp_sd=0.2`."""
    trusted: str
    """`yes` unless the row is misprinted, or describes another estimator or design."""
    reason: str
    fitted: str
    """The design's constants that were fitted to the tables."""
    failed_allowance: float
    neighbours_sd: float
    """The median SD that the table prints for the same design, n and parameter."""


def _our_figures(row: PrintedRow, error: _Values, se: _Values) -> _Figures:
    """Each is summarised as the paper's is."""
    if len(error) < 2:
        return dict.fromkeys(COMPARED, np.nan)
    if row.from_variance == "yes":
        typical_se = np.sqrt(np.mean(se**2))
    elif "est_se" in row.medians:
        typical_se = np.median(se)
    else:
        typical_se = se.mean()
    return {
        "bias": np.median(error) if "bias" in row.medians else error.mean(),
        "emp_sd": error.std(ddof=1),
        "est_se": typical_se,
        "coverage": np.mean(np.abs(error) <= special.ndtri(0.975) * se),
    }


def _targets(row: PrintedRow) -> _Figures:
    """The printed figures; but a known difference is held to the independent figure that the row gives."""
    targets = {measure: getattr(row, measure) for measure in COMPARED}
    for replacement in row.expected.split():
        measure, value = replacement.split("=")
        targets[measure] = float(value)
    return targets


def _spreads(row: PrintedRow, targets: _Figures, se: _Values) -> _Figures:
    """Each figure's standard deviation for a single replicate, by normal theory."""
    sd = row.neighbours_sd if np.isnan(targets["emp_sd"]) else targets["emp_sd"]
    coverage = np.clip(targets["coverage"], *_COVERAGE_RANGE)
    # No paper prints how much its standard errors vary. Ours can only narrow the tolerance.
    our_se_spread = se.std(ddof=1) if len(se) > 1 else np.nan
    se_spread = np.fmin(_MOST_SE_SPREAD * targets["est_se"], our_se_spread)
    return {
        "bias": sd * (_MEDIAN_NOISE if "bias" in row.medians else 1),
        "emp_sd": sd / np.sqrt(2),
        "est_se": se_spread * (_MEDIAN_NOISE if "est_se" in row.medians else 1),
        "coverage": np.sqrt(coverage * (1 - coverage)),
    }


def _gap(excess: float, mcse: float) -> float:
    """How far a figure lies beyond its allowance, in Monte Carlo errors. NaN is infinitely far off."""
    if excess <= 0:
        return 0.0
    if excess > 0 and mcse > 0:
        return excess / mcse
    return np.inf


def _figure_gaps(row: PrintedRow, ours: _Figures, se: _Values) -> dict[str, float]:
    """The gap of each checked figure. The Monte Carlo error is that of our study and the paper's together."""
    targets = _targets(row)
    spreads = _spreads(row, targets, se)
    mcse_per_spread = np.sqrt(1 / max(len(se), 1) + 1 / row.replicates)
    gaps = {}
    for measure in row.checked.split():
        if np.isfinite(targets[measure]):
            excess = abs(ours[measure] - targets[measure]) - getattr(row, f"{measure}_allowance", 0)
        elif measure == "emp_sd":  # bounded even if it is not printed, since wild estimates can cancel in the bias
            excess = ours[measure] - _MOST_SD_RATIO * row.neighbours_sd
        else:
            continue
        gaps[measure] = _gap(excess, spreads[measure] * mcse_per_spread)
    return gaps


def _failure_gap(row: PrintedRow, fitted: int, replicates: int) -> float:
    count = max(replicates, 1)
    failed_share = 1 - fitted / count
    allowed = row.failed_allowance
    return _gap(failed_share - allowed, np.sqrt(allowed * (1 - allowed) / count))


def _errors_and_ses(row: PrintedRow, study: Study | None) -> tuple[_Values, _Values]:
    if study is None:
        return np.zeros(0), np.zeros(0)
    table = study.replicates
    fits = table[(table["estimator"] == row.estimator) & (table["parameter"] == row.parameter)]
    return fits["estimate"].to_numpy() - study.truth[row.parameter], fits["se"].to_numpy()


def _verdict_if_within_limit(row: PrintedRow, is_checked: bool, replicates: int) -> str:
    if not is_checked:
        return EXCUSED
    if replicates < LEAST_REPLICATES:
        return INCONCLUSIVE
    if row.trusted != "yes":
        return EXCUSED
    return KNOWN if row.expected else PASS


def compare(row: PrintedRow, study: Study | None) -> Options:
    """Our figures for one printed row, and the largest gap in any of them or in the share of failed fits.

    Its verdict is provisional: the limit on the gap depends on the family's other rows, so `judge` applies that.
    """
    error, se = _errors_and_ses(row, study)
    replicates = len(error)
    fitted = np.isfinite(error) & np.isfinite(se)
    fitted_count = int(fitted.sum())
    ours = _our_figures(row, error[fitted], se[fitted])
    gaps = _figure_gaps(row, ours, se[fitted])
    if gaps:
        gaps["failed"] = _failure_gap(row, fitted_count, replicates)

    result = {name: getattr(row, name) for name in ("table", "design", "n", "estimator", "parameter")}
    for measure in COMPARED:
        result[measure] = ours[measure]
        result[f"{measure}_printed"] = getattr(row, measure)
    return result | {
        "failed": replicates - fitted_count,
        "gap": max(gaps.values(), default=np.nan),
        "verdict": _verdict_if_within_limit(row, bool(gaps), replicates),
        "reason": row.reason,
        "replicates": replicates,
        "checked": " ".join(gaps),
        "fitted": row.fitted,
    }


def judge(rows: list[Options]) -> pd.DataFrame:
    """Settle the verdicts on one family's rows, with Bonferroni's allowance for the number of comparisons."""
    comparisons = sum(len(row["checked"].split()) for row in rows)
    limit = -special.ndtri(FALSE_ALARM / 2 / max(1, comparisons))
    table = pd.DataFrame(rows)
    mismatched = (table["gap"] > limit) & (table["verdict"] != INCONCLUSIVE)
    table.loc[mismatched, "verdict"] = MISMATCH
    table.attrs["limit"] = limit
    return table


def validated(table: pd.DataFrame) -> bool:
    """Whether some row was checked, and every checked row is within its limit on enough replicates."""
    some_checked = (table["checked"] != "").any()
    some_failed = table["verdict"].isin([MISMATCH, INCONCLUSIVE]).any()
    return bool(some_checked and not some_failed)
