"""Monte Carlo studies, data generation included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxsemi as js
from benchmarks import numpy_missing_cause
from benchmarks.harness import Case, Contender

LU3 = "missing-cause/lu3-pi-good"


def study(design: str, estimator: str, replicates: int) -> Callable[[], Any]:
    """Its answer is the first replicate's fit."""

    def work() -> Any:
        table = js.simulate(design, [estimator], replicates=replicates, progress=False).replicates
        return table.loc[table["replicate"] == 0, ["estimate", "se"]].to_numpy().T

    return work


def numpy_lu3(replicates: int) -> Callable[[], Any]:
    first = js.sample(LU3)
    arrays = first["time"].to_numpy(), first["cause"].to_numpy(), first[["x"]].to_numpy().T, first[["a"]].to_numpy().T

    def work() -> Any:
        rng = np.random.default_rng(0)
        for _ in range(replicates - 1):
            numpy_missing_cause.ipwdr(*numpy_missing_cause.lu3_pi_good(rng, 500))
        return numpy_missing_cause.ipwdr(*arrays)

    return work


def alone(name: str, design: str, estimator: str, replicates: int = 1000) -> Case:
    """A study that no peer can run."""
    about = f"{design}, {estimator}, {replicates:,} replicates"
    return Case(name, about, [Contender("jaxsemi", partial(study, design, estimator, replicates))])


CASES = [
    Case(
        "missing-cause-study",
        "lu3-pi-good, ipwdr, n = 500, 10,000 replicates",
        [Contender("jaxsemi", partial(study, LU3, "ipwdr", 10_000)), Contender("numpy", partial(numpy_lu3, 10_000))],
    ),
    alone("measurement-error-study", "measurement-error/m2-t5-hom", "semipar"),
    alone("capture-study", "capture-recapture/high", "semipar"),
    alone("instrument-study", "instrument/normal", "working"),
]
