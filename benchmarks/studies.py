"""Monte Carlo studies, data generation included. Each answers with its fit of the first replicate's data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxsemi as js
from benchmarks import logistic, numpy_missing_cause, numpy_mixture, numpy_yang_prentice
from benchmarks.harness import Case, Contender, Work, in_r

LU3, YP, PH20 = "missing-cause/lu3-pi-good", "yang-prentice/yp-cross-c30-r4", "mixture/ph20"


def study(design: str, estimators: str, replicates: int) -> Work:
    def work() -> Any:
        table = js.simulate(design, estimators.split(), replicates=replicates, progress=False).replicates
        return table.loc[table["replicate"] == 0, ["estimate", "se"]].to_numpy().T

    return work


def loop(design: str, generate: Callable, fit: Callable, arrays: Callable, replicates: int) -> Work:
    first = js.sample(design)
    given = arrays({name: column.to_numpy() for name, column in first.items()})

    def work() -> Any:
        rng = np.random.default_rng(0)
        for _ in range(replicates - 1):
            fit(*generate(rng, len(first)))
        return fit(*given)

    return work


def _beside_numpy(name: str, design: str, estimator: str, *numpy: Callable, others: tuple = ()) -> Case:
    ours = Contender("jaxsemi", partial(study, design, estimator, 10_000), disk_cache=True)
    baseline = Contender("NumPy loop", partial(loop, design, *numpy, 2_000), share=0.2)
    return Case(name, f"{design}, {estimator}, 10,000 replicates", [ours, baseline, *others])


def _alone(name: str, design: str, estimator: str) -> Case:
    ours = Contender("jaxsemi", partial(study, design, estimator, 1000))
    return Case(name, f"{design}, {estimator}, 1,000 replicates", [ours])


_R_LOOP = Contender(
    "R loop (ipwcc)", lambda: in_r("missing_cause.R", js.sample(LU3)), "R", 0.05, lambda: study(LU3, "ipwcc", 1)()[0]
)
CASES = [
    _beside_numpy(
        "study-missing-cause",
        LU3,
        "ipwdr",
        numpy_missing_cause.lu3_pi_good,
        numpy_missing_cause.ipwdr,
        lambda d: (d["time"], d["cause"], d["x"][None], d["a"][None]),
        others=(_R_LOOP,),
    ),
    _beside_numpy(
        "study-yang-prentice",
        YP,
        "unadjusted",
        numpy_yang_prentice.yp_cross_c30,
        numpy_yang_prentice.fit,
        lambda d: (d["time"], d["event"], d["arm"]),
    ),
    _beside_numpy(
        "study-mixture",
        PH20,
        "km",
        numpy_mixture.ph20,
        numpy_mixture.fit,
        lambda d: (d["time"], d["event"] == 1, d["group"]),
    ),
    Case(
        "study-make-run",
        f"{LU3}, three estimators, 1,000 replicates",
        [Contender("jaxsemi", partial(study, LU3, "cc ipwcc ipwdr", 1000), disk_cache=True)],
    ),
    Case(
        "study-logistic",
        "a user's logistic equation, n = 500, p = 5, 1,000 data sets",
        [
            Contender("jaxsemi", partial(logistic.with_jaxsemi, 1000, 500, 5)),
            Contender("delicatessen", partial(logistic.with_delicatessen, 1000, 500, 5), "delicatessen"),
        ],
    ),
    _alone("study-measurement-error", "measurement-error/m2-t5-hom", "semipar"),
    _alone("study-latent", "latent/logistic", "latent"),
    _alone("study-capture", "capture-recapture/high", "semipar"),
    _alone("study-instrument", "instrument/normal", "working"),
    Case(
        "scale-replicates",
        f"{LU3}, ipwdr",
        [Contender(f"{count:,} replicates", partial(study, LU3, "ipwdr", count)) for count in (5_000, 50_000)],
    ),
]
