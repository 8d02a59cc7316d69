"""How often the 5% test of proportional hazards rejects, on data where they are proportional, and where they are not.

python scripts/check_proportional_hazards.py [--replicates 1000] [--rows 300] [design ...]
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsemi as js


def cohort(seed: int, rows: int, clusters: int, drift: float) -> pd.DataFrame:
    """A cluster shares its arm, and its times are correlated. Each row's own hazard follows the model."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(rows) % clusters
    arm, x = cluster % 2, rng.normal(size=rows)
    shared = np.where(rng.random(rows) < 0.7, rng.exponential(size=clusters)[cluster], rng.exponential(size=rows))
    time, end = (shared * np.exp(-0.5 * arm - 0.5 * x)) ** (1 + drift * arm), rng.uniform(0, 3, rows)
    columns = {"time": np.minimum(time, end), "event": time < end, "arm": arm, "x": x, "cluster": cluster}
    return pd.DataFrame(columns | {"w": np.exp(0.7 * rng.normal(size=rows))})


def cox(seed: int, rows: int, clusters: int | None = None, drift: float = 0.0, **options: Any) -> Any:
    return js.cox(cohort(seed, rows, clusters or rows, drift), "arm + x", time="time", event="event", **options)


def missing_cause(seed: int, rows: int, method: str) -> Any:
    """Both causes have proportional hazards, and a cause is known less often as time goes on."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(rows) % 2, rng.normal(size=rows)
    times = rng.exponential(size=(3, rows)) / [np.full(rows, 0.4), np.exp(0.5 * arm + 0.5 * x), np.exp(-0.5 * arm)]
    cause, time = times.argmin(axis=0), times.min(axis=0)
    known = (cause == 0) | (rng.logistic(size=rows) < 1.5 - time - (method != "gr") * arm)  # as gr assumes
    df = pd.DataFrame({"time": time, "cause": np.where(known, cause, np.nan), "arm": arm, "x": x})
    return js.missing_cause(df, "arm + x", time="time", cause="cause", of_interest=1, method=method)


DESIGNS: dict[str, Callable[[int, int], Any]] = {
    "plain": cox,
    "sampling weights": partial(cox, weights="w"),
    "60 clusters": partial(cox, clusters=60, cluster="cluster"),
    "12 clusters": partial(cox, clusters=12, cluster="cluster"),
    "12 clusters, leverage": partial(cox, clusters=12, cluster="cluster", small_sample="leverage"),
    "60 clusters, ignored": partial(cox, clusters=60),
    "plain, with a drift": partial(cox, drift=0.4),
    "rows as clusters, with a drift": partial(cox, drift=0.4, cluster="cluster"),
    **{name: partial(missing_cause, method=name) for name in ["ipwdr", "ipwle", "ipwcc", "mi", "epl", "gr", "cc"]},
}


def pvalues(design: Callable[[int, int], Any], rows: int, replicates: int) -> Iterator[pd.Series]:
    for seed in range(replicates):
        with contextlib.suppress(js.FitError):
            yield design(seed, rows).test_proportional_hazards()["pvalue"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.designs:
        table = pd.DataFrame(pvalues(DESIGNS[name], options.rows, options.replicates)).dropna()
        rates = ", ".join(f"{term} {rate:.3f}" for term, rate in (table < 0.05).mean().items())
        print(f"{name}: {rates} ({len(table)} fits)", flush=True)
