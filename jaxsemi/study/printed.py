"""Hold a study against a paper's printed figures.

The tolerance comes from the printed figures, since a broken estimator inflates the spread of our own replicates.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import DataRow, Options
from jaxsemi.study.study import Study

COMPARED = ("bias", "emp_sd", "est_se", "coverage")
FALSE_ALARM = 0.01
"""The chance that a correct implementation fails any comparison of a family."""
LEAST_REPLICATES = 100
"""With fewer, a bias of half the SD would pass."""
PASS, KNOWN, EXCUSED, MISMATCH, INCONCLUSIVE = "pass", "known difference", "excused", "MISMATCH", "INCONCLUSIVE"
_MEDIAN_NOISE = np.sqrt(np.pi / 2)
_MOST_SE_SPREAD = 0.3  # of the printed standard error


def _figures(row: DataRow, error: Float[np.ndarray, " r"], se: Float[np.ndarray, " r"]) -> dict[str, float]:
    """Our figures, each summarised as the paper's is."""
    if len(error) < 2:
        return dict.fromkeys(COMPARED, np.nan)
    typical_se = np.median(se) if "est_se" in row.medians else se.mean()
    return {
        "bias": np.median(error) if "bias" in row.medians else error.mean(),
        "emp_sd": error.std(ddof=1),
        "est_se": np.sqrt(np.mean(se**2)) if row.from_variance == "yes" else typical_se,
        "coverage": np.mean(np.abs(error) <= special.ndtri(0.975) * se),
    }


def _targets(row: DataRow) -> dict[str, float]:
    """The printed figures; but a known difference is held to the independent figure that the row gives."""
    expected = {measure: float(value) for measure, value in (each.split("=") for each in row.expected.split())}
    return {measure: getattr(row, measure) for measure in COMPARED} | expected


def _spreads(row: DataRow, targets: dict[str, float], se: Float[np.ndarray, " r"]) -> dict[str, float]:
    """Each figure's standard deviation for a single replicate, by normal theory."""
    sd = row.neighbours_sd if np.isnan(targets["emp_sd"]) else targets["emp_sd"]
    coverage = np.clip(targets["coverage"], 0.01, 0.99)
    # No paper prints how much its standard errors vary. Ours can only narrow the tolerance.
    se_spread = np.fmin(_MOST_SE_SPREAD * targets["est_se"], se.std(ddof=1) if len(se) > 1 else np.nan)
    return {
        "bias": sd * (_MEDIAN_NOISE if "bias" in row.medians else 1),
        "emp_sd": sd / np.sqrt(2),
        "est_se": se_spread * (_MEDIAN_NOISE if "est_se" in row.medians else 1),
        "coverage": np.sqrt(coverage * (1 - coverage)),
    }


def _gap(excess: float, noise: float) -> float:
    """A figure that is not a number is infinitely far off."""
    return 0.0 if excess <= 0 else excess / noise if excess > 0 and noise > 0 else np.inf


def _gaps(row: DataRow, ours: dict[str, float], se: Float[np.ndarray, " r"], replicates: int) -> dict[str, float]:
    """The differences beyond the row's allowances, in units of both Monte Carlo errors."""
    targets, gaps = _targets(row), {}
    spreads, both = _spreads(row, targets, se), np.sqrt(1 / max(len(se), 1) + 1 / row.replicates)
    for measure in row.checked.split():
        if np.isfinite(targets[measure]):
            excess = abs(ours[measure] - targets[measure]) - getattr(row, f"{measure}_allowance", 0)
            gaps[measure] = _gap(excess, spreads[measure] * both)
        elif measure == "emp_sd":  # wild estimates can cancel in the bias
            gaps[measure] = _gap(ours[measure] - 2 * row.neighbours_sd, spreads[measure] * both)
    if gaps:
        allowed, share = row.failed_allowance, 1 - len(se) / max(replicates, 1)
        gaps["failed"] = _gap(share - allowed, np.sqrt(allowed * (1 - allowed) / max(replicates, 1)))
    return gaps


def _errors(row: DataRow, study: Study | None) -> tuple[np.ndarray, np.ndarray]:
    if study is None:
        return np.zeros(0), np.zeros(0)
    table = study.replicates
    fits = table[(table["estimator"] == row.estimator) & (table["parameter"] == row.parameter)]
    return fits["estimate"].to_numpy() - study.truth[row.parameter], fits["se"].to_numpy()


def compare(row: DataRow, study: Study | None) -> Options:
    """Our figures for one printed row, and the largest gap in any of them or in the share of failed fits."""
    error, se = _errors(row, study)
    fitted = np.isfinite(error) & np.isfinite(se)
    ours = _figures(row, error[fitted], se[fitted])
    gaps = _gaps(row, ours, se[fitted], len(error))
    result = {name: getattr(row, name) for name in ("table", "design", "n", "estimator", "parameter")}
    for measure in COMPARED:
        result |= {measure: ours[measure], f"{measure}_printed": getattr(row, measure)}
    within_limit = EXCUSED if row.trusted != "yes" or not gaps else KNOWN if row.expected else PASS
    return result | {
        "failed": int((~fitted).sum()),
        "gap": max(gaps.values(), default=np.nan),
        "verdict": INCONCLUSIVE if gaps and len(error) < LEAST_REPLICATES else within_limit,
        "reason": row.reason,
        "replicates": len(error),
        "checked": " ".join(gaps),
        "fitted": row.fitted,
    }


def judge(rows: list[Options]) -> pd.DataFrame:
    """Settle the verdicts on one family's rows, with Bonferroni's allowance for the number of comparisons."""
    table = pd.DataFrame(rows)
    limit = -special.ndtri(FALSE_ALARM / 2 / max(1, sum(len(row["checked"].split()) for row in rows)))
    table.loc[(table["gap"] > limit) & (table["verdict"] != INCONCLUSIVE), "verdict"] = MISMATCH
    table.attrs["limit"] = limit
    return table


def validated(table: pd.DataFrame) -> bool:
    """Whether some row was checked, and every checked row is within its limit on enough replicates."""
    return bool((table["checked"] != "").any() and not table["verdict"].isin([MISMATCH, INCONCLUSIVE]).any())
