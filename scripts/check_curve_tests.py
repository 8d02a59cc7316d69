"""Simulate the level and power of the tests of a mixture's curves, and the coverage of its bands.

Usage: python scripts/check_curve_tests.py [REPLICATES [SETTING ...]]
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxsemi as js
from jaxsemi.results import hypothesis

GRIDS = {"default": None, "5": np.linspace(40, 80, 5), "10": np.linspace(30, 80, 10)}


class Setting(NamedTuple):
    """Weibull onsets of shape 3. The scale is `scale` in population a, 70 in b, and 50 in c."""

    n: int
    family_size: int = 1
    scale: float = 70
    q: Any = ((0.1, 0.9), (0.5, 0.5), (0.9, 0.1))
    shares: Any = None
    earlier_exit: float = 0
    method: str = "auto"


SETTINGS = {
    "n=60": Setting(60),
    "n=300": Setting(300),
    "20 families": Setting(120, family_size=6),
    "75 families": Setting(300, family_size=4),
    "rare carriers": Setting(300, q=((0.02, 0.98), (0.5, 0.5), (1, 0)), shares=(0.75, 0.2, 0.05)),
    "censoring by q": Setting(300, earlier_exit=0.4),
    "continuous q": Setting(300, q=np.linspace((0, 1), (1, 0), 1000)),
    "3 populations": Setting(300, q=0.1 + 0.7 * np.eye(3)),
    "power": Setting(300, scale=58),
    "power, 75 families": Setting(300, family_size=4, scale=58),
}


def draw(setting: Setting, rng: np.random.Generator) -> pd.DataFrame:
    """Relatives share their q, and the normal scores of their onsets have a correlation of 0.5."""
    n, family = setting.n, np.arange(setting.n) // setting.family_size
    q = np.asarray(setting.q, float)[rng.choice(len(setting.q), n, p=setting.shares)[family]]
    population = (rng.random((n, 1)) > q.cumsum(axis=1)[:, :-1]).sum(axis=1)
    score = (rng.normal(size=n)[family] + rng.normal(size=n)) / np.sqrt(2)
    onset = np.array([setting.scale, 70, 50])[population] * np.cbrt(-special.log_ndtr(score))
    seen = rng.uniform(30, 110, n) * (1 - setting.earlier_exit * q[:, 0])
    columns = {"time": np.minimum(onset, seen), "event": onset <= seen, "family": family}
    return pd.DataFrame(columns | dict(zip("abc", q.T, strict=False)))


def replicate(setting: Setting, times: Any, rng: np.random.Generator) -> dict[str, float]:
    df = draw(setting, rng)
    options = {"times": times, "method": setting.method, "cluster": "family" if setting.family_size > 1 else None}
    result = dict.fromkeys(["test rejects", "band covers", "Wald rejects"], np.nan)
    try:
        fit = js.mixture(df, time="time", event="event", q=list(df.columns[3:]), **options)
        result["test rejects"] = fit.test_equal_curves("a", "b", flips=399).pvalue <= 0.05
        band = fit.bands(simultaneous=True).xs("a", level=1)[~fit.past_follow_up].dropna()
        truth = -np.expm1(-((band.index.to_numpy() / setting.scale) ** 3))
        result["band covers"] = ((band["lower"] <= truth) & (truth <= band["upper"])).all()
        result["Wald rejects"] = fit.wald_test([{(t, "a"): 1, (t, "b"): -1} for t in fit.cdf.index]).pvalue <= 0.05
    except (js.DataError, js.FitError):
        pass  # counted below
    return result


def main(replicates: str = "1000", *chosen: str) -> None:
    warnings.simplefilter("ignore", js.FitWarning)  # about the end of follow-up
    hypothesis._SUP_T_BATCHES = 1  # noqa: SLF001 - the bands' critical values would else take nearly all the time
    for name in chosen or SETTINGS:
        for grid, times in GRIDS.items():
            rng = np.random.default_rng(0)
            table = pd.DataFrame([replicate(SETTINGS[name], times, rng) for _ in range(int(replicates))], dtype=float)
            shares = "; ".join(f"{column} {each.mean():.3f} of {each.count()}" for column, each in table.items())
            print(f"{name}, {grid} times: {shares}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
