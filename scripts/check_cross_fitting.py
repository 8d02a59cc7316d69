"""Coverage of cross-fitted estimators, and how often each score gets the warning. It exits 1 if either is off."""

import sys
import warnings

from jaxtyping import Array

import jaxsemi as js
from jaxsemi.aliases import DataRow, Function

DESIGN = "cross-fitting/confounded"
REPLICATES = 2000
SAMPLES_BY_SIZE = {200: 200, 2000: 50, 100_000: 5}
COVARIATES = ["u", "v"]
LEARNERS = {
    "chance": js.learners.Network("treated", COVARIATES),
    "mean_y": js.learners.Network("y", COVARIATES),
    "mean_0": js.learners.Network("y", COVARIATES, where={"treated": 0}),
    "mean_1": js.learners.Network("y", COVARIATES, where={"treated": 1}),
}


def aipw(effect: Array, row: DataRow) -> Array:
    if_treated = row["mean_1"] + row["treated"] * (row["y"] - row["mean_1"]) / row["chance"]
    if_not = row["mean_0"] + (1 - row["treated"]) * (row["y"] - row["mean_0"]) / (1 - row["chance"])
    return if_treated - if_not - effect


def robinson(effect: Array, row: DataRow) -> Array:
    residual = row["treated"] - row["chance"]
    return residual * (row["y"] - row["mean_y"] - effect * residual)


def ipw(effect: Array, row: DataRow) -> Array:
    return row["y"] * (row["treated"] / row["chance"] - (1 - row["treated"]) / (1 - row["chance"])) - effect


def g_formula(effect: Array, row: DataRow) -> Array:
    return row["mean_1"] - row["mean_0"] - effect


def naive_partially_linear(effect: Array, row: DataRow) -> Array:
    return row["treated"] * (row["y"] - row["mean_0"] - effect * row["treated"])


ORTHOGONAL = {aipw: ["chance", "mean_0", "mean_1"], robinson: ["chance", "mean_y"]}
NOT_ORTHOGONAL = {ipw: ["chance"], g_formula: ["mean_0", "mean_1"], naive_partially_linear: ["mean_0"]}


def coverage() -> bool:
    summary = js.simulate(DESIGN, ["aipw", "partially-linear"], replicates=REPLICATES).summary()
    print(summary[["bias", "emp_sd", "est_se", "coverage", "coverage_mcse", "failed"]].to_string(), flush=True)
    return bool(summary["coverage"].between(0.93, 0.97).all())


def share_warned(score: Function, names: list[str], n: int) -> float:
    samples = SAMPLES_BY_SIZE[n]
    warned = 0
    for replicate in range(samples):
        frame = js.sample(DESIGN, n, replicate=replicate)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            js.cross_fit(score, frame, 0.0, {name: LEARNERS[name] for name in names}, seed=replicate)
        warned += any("is sensitive to" in str(each.message) for each in caught)
    print(f"{score.__name__}, n = {n:,}: warned in {warned} of {samples}", flush=True)
    return warned / samples


def warning_rates() -> bool:
    false_alarms = [share_warned(*each, n) for each in ORTHOGONAL.items() for n in SAMPLES_BY_SIZE]
    true_alarms = [share_warned(*each, n) for each in NOT_ORTHOGONAL.items() for n in SAMPLES_BY_SIZE]
    return max(false_alarms) <= 0.01 and min(true_alarms) >= 0.9


if __name__ == "__main__":
    checks = {"coverage": coverage, "warnings": warning_rates}
    passed = [checks[name]() for name in sys.argv[1:] or checks]
    sys.exit(0 if all(passed) else 1)
