"""Coverage of smoothed quantile fits, and the memory of many distinct equations. It exits 1 if either is off."""

import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import stats

import jaxsemi as js

ROWS, REPLICATES, COMPARED, EQUATIONS = 500, 1000, 50, 2000
LAWS = {"normal": stats.norm(), "t3": stats.t(3), "exponential": stats.expon()}


def quantile_regression(law: str, level: float, covariates: int) -> bool:
    rng, truth = np.random.default_rng(0), np.append(LAWS[law].ppf(level), np.ones(covariates))
    covered, ratios = [], []
    for _ in range(REPLICATES):
        x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, covariates))])
        y = x[:, 1:].sum(axis=1) + LAWS[law].rvs(ROWS, random_state=rng)
        fit = js.m_estimate(lambda b, row: row["x"] * (level - (row["y"] <= row["x"] @ b)), {"x": x, "y": y}, 0 * truth)
        covered.append(np.abs(fit.params - truth) < 1.96 * fit.se)
        if len(ratios) < COMPARED:
            ratios.append(fit.se / sm.QuantReg(y, x).fit(level, max_iter=10_000).bse)
    coverage, ratio = np.mean(covered, axis=0), np.median(ratios, axis=0)
    within = np.mean(np.abs(np.subtract(ratios, 1)) < 0.25)
    print(
        f"{law} {level}: coverage {coverage}, SE over statsmodels' {ratio.round(2)}, {within:.0%} within 25%",
        flush=True,
    )
    return bool(((coverage >= 0.92) & (coverage <= 0.97) & (np.abs(ratio - 1) < 0.25)).all())


def footprint() -> tuple[int, int]:
    """Memory maps, and resident megabytes. Linux only."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return len(Path("/proc/self/maps").read_text().splitlines()), pages * 4096 // 2**20


def many_equations() -> bool:
    data, sizes = {"y": np.linspace(0.999, 1, 80)}, []
    for power in range(EQUATIONS):
        js.m_estimate(lambda theta, row: jnp.cos(row["y"] ** (power + 1)) - theta, data, 0)  # noqa: B023
        if (power + 1) % (EQUATIONS // 4) == 0:
            sizes.append(footprint())
            print(f"{power + 1} equations: {sizes[-1][0]} maps, {sizes[-1][1]} MB", flush=True)
    began = time.perf_counter()
    for _ in range(100):
        js.m_estimate(lambda theta, row: jnp.cos(row["y"] ** EQUATIONS) - theta, data, 0)
    print(f"A repeated fit: {10 * (time.perf_counter() - began):.1f} ms")
    return bool((np.divide(sizes[-1], sizes[0]) < 1.25).all())


if __name__ == "__main__":
    parts, passed = sys.argv[1:] or ["quantiles", "memory"], []
    if "quantiles" in parts:
        passed += [quantile_regression(law, q, k) for law in LAWS for q, k in [(0.5, 0), (0.9, 0), (0.5, 2), (0.25, 2)]]
    if "memory" in parts:
        passed.append(many_equations())
    sys.exit(not all(passed))
