"""How often the 5% test of proportional hazards rejects, on data where they are proportional, and where they are not.

python scripts/check_proportional_hazards.py [replicates]
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsemi as js

ROWS = 300


def cohort(seed: int, clusters: int = ROWS, drift: float = 0.0) -> pd.DataFrame:
    """A cluster shares its arm, and its times are correlated. Each row's own hazard follows the model."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(ROWS) % clusters
    arm, x = cluster % 2, rng.normal(size=ROWS)
    shared = np.where(rng.random(ROWS) < 0.7, rng.exponential(size=clusters)[cluster], rng.exponential(size=ROWS))
    time, end = (shared * np.exp(-0.5 * arm - 0.5 * x)) ** (1 + drift * arm), rng.uniform(0, 3, ROWS)
    columns = {"time": np.minimum(time, end), "event": time < end, "arm": arm, "x": x, "cluster": cluster}
    return pd.DataFrame(columns | {"w": np.exp(0.7 * rng.normal(size=ROWS))})


def cox(seed: int, clusters: int = ROWS, drift: float = 0.0, **options: Any) -> Any:
    return js.cox(cohort(seed, clusters, drift), "arm + x", time="time", event="event", **options)


def missing_cause(seed: int, method: str) -> Any:
    """Both causes have proportional hazards, and a cause is known less often as time goes on."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(ROWS) % 2, rng.normal(size=ROWS)
    times = rng.exponential(size=(3, ROWS)) / [np.full(ROWS, 0.4), np.exp(0.5 * arm + 0.5 * x), np.exp(-0.5 * arm)]
    cause, time = times.argmin(axis=0), times.min(axis=0)
    known = (cause == 0) | (rng.logistic(size=ROWS) < 1.5 - time - (method != "gr") * arm)  # as gr assumes
    df = pd.DataFrame({"time": time, "cause": np.where(known, cause, np.nan), "arm": arm, "x": x})
    return js.missing_cause(df, "arm + x", time="time", cause="cause", of_interest=1, method=method)


DESIGNS: dict[str, Callable[[int], Any]] = {
    "plain": cox,
    "sampling weights": partial(cox, weights="w"),
    "60 clusters": partial(cox, clusters=60, cluster="cluster"),
    "12 clusters": partial(cox, clusters=12, cluster="cluster"),
    "60 clusters, ignored": partial(cox, clusters=60),
    "plain, with a drift": partial(cox, drift=0.4),
    "rows as clusters, with a drift": partial(cox, drift=0.4, cluster="cluster"),
    **{name: partial(missing_cause, method=name) for name in ["ipwdr", "ipwle", "ipwcc", "mi", "epl", "gr", "cc"]},
}


def pvalues(design: Callable[[int], Any], replicates: int) -> Iterator[pd.Series]:
    for seed in range(replicates):
        with contextlib.suppress(js.FitError):
            yield design(seed).test_proportional_hazards()["pvalue"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, design in DESIGNS.items():
        table = pd.DataFrame(pvalues(design, int(sys.argv[1]) if sys.argv[1:] else 1000)).dropna()
        rates = ", ".join(f"{term} {rate:.3f}" for term, rate in (table < 0.05).mean().items())
        print(f"{name}: {rates} ({len(table)} fits)", flush=True)
