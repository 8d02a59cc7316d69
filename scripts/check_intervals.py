"""Coverage of 95% intervals in small studies, plain and with small_sample="leverage", for every family.

Name designs to run only those. It exits 1 if a corrected coverage is over two Monte Carlo errors outside 93-97%.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import jaxsemi as js

REPLICATES = 600
SIZES = np.array([6, 9, 12, 15, 18, 22, 26, 31, 37, 44, 52, 60, 70])
Rng = np.random.Generator
Fitter = Callable[..., js.Fit]


def clustered(rng: Rng, count: int) -> pd.DataFrame:
    """Unequal clusters. `arm` is the cluster's, `x` partly so, and `noise` is standard normal with a shared part."""
    ids = np.repeat(np.arange(count), SIZES[:count])
    x, noise = 0.5 * rng.normal(size=(2, count))[:, ids] + 0.75**0.5 * rng.normal(size=(2, len(ids)))
    return pd.DataFrame({"id": ids, "arm": ids % 2, "x": x, "noise": noise})


def independent(rng: Rng, rows: int, exposed: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"arm": 1 * (np.arange(rows) < exposed), "x": rng.normal(size=rows), "noise": rng.normal(size=rows)}
    )


def followed(rng: Rng, frame: pd.DataFrame, log_hazard: np.ndarray | float) -> pd.DataFrame:
    onset, end = -special.log_ndtr(frame.noise) * np.exp(-log_hazard), rng.uniform(0.5, 4, len(frame))
    return frame.assign(t=np.minimum(onset, end), d=onset <= end)


def regression(mean: Callable, frame: pd.DataFrame, **options: object) -> Fitter:
    def psi(theta: dict, row: dict) -> jax.Array:
        return row["b"] * (row["y"] - mean(row["b"] @ theta["b"]))

    return partial(js.m_estimate, psi, frame, {"b": 0}, terms={"b": "arm + x"}, **options)


def linear(rng: Rng) -> tuple[Fitter, list]:
    frame = clustered(rng, 10).eval("y = 0.5 * arm + 0.3 * x + noise")
    return regression(lambda eta: eta, frame, cluster="id"), [0, 0.5, 0.3]


def logistic(rng: Rng) -> tuple[Fitter, list]:
    frame = clustered(rng, 13)
    frame["y"] = special.ndtr(frame.noise) < special.expit(0.5 * frame.arm + 0.3 * frame.x)
    return regression(jax.nn.sigmoid, frame, cluster="id"), [0, 0.5, 0.3]


def poisson(rng: Rng) -> tuple[Fitter, list]:
    frame = independent(rng, 140, 8)
    frame["y"] = rng.poisson(np.exp(1 + 0.5 * frame.arm + 0.3 * frame.x))
    return regression(jnp.exp, frame), [1, 0.5, 0.3]


def cox(rng: Rng, rare: bool) -> tuple[Fitter, list]:
    frame = independent(rng, 160, 10) if rare else clustered(rng, 12)
    frame = followed(rng, frame, 0.5 * frame.arm + 0.3 * frame.x)
    return partial(js.cox, frame, "arm + x", time="t", event="d", cluster=None if rare else "id"), [0.5, 0.3]


def kaplan_meier(rng: Rng, tails: bool) -> tuple[Fitter, list]:
    frame = followed(rng, independent(rng, 160, 0) if tails else clustered(rng, 11), 0)
    times = [0.05, 2.3] if tails else [0.3, 1]
    fit = partial(js.kaplan_meier, frame, time="t", event="d", times=times, cluster=None if tails else "id")
    return fit, list(np.exp(np.negative(times)))


def restricted_mean(rng: Rng) -> tuple[Fitter, list]:
    frame, hazards = clustered(rng, 13), np.exp([0, 0.5])
    curves = partial(
        js.kaplan_meier, followed(rng, frame, 0.5 * frame.arm), time="t", event="d", by="arm", cluster="id"
    )
    return lambda **options: curves(**options).restricted_mean(1), list(-np.expm1(-hazards) / hazards)


def mixture(rng: Rng) -> tuple[Fitter, list]:
    frame = clustered(rng, 13)
    carrier = rng.choice([0.02, 0.5, 1], len(frame))
    frame = followed(rng, frame, 0.7 * (rng.random(len(frame)) < carrier)).assign(yes=carrier, no=1 - carrier)
    fit = partial(js.mixture, frame, time="t", event="d", q=["yes", "no"], times=[0.5], cluster="id")
    return fit, list(1 - np.exp(-0.5 * np.exp([0.7, 0])))


def missing_cause(rng: Rng) -> tuple[Fitter, list]:
    frame = independent(rng, 170, 0).assign(x=lambda d: np.exp(0.7 * d.x))
    hazard = np.exp(0.3 * frame.x)
    frame = followed(rng, frame, np.log(hazard + 1))
    cause = np.where(rng.random(170) < hazard / (hazard + 1), 1.0, 2.0)
    frame["cause"] = np.where(frame.d, np.where(rng.random(170) < 0.75, cause, np.nan), 0)
    return partial(js.missing_cause, frame, "x", time="t", cause="cause", of_interest=1), [0.3]


def measurement_error(rng: Rng) -> tuple[Fitter, list]:
    frame = independent(rng, 170, 9).eval("y = 0.5 * arm + x + noise")
    frame["w"] = frame.x + rng.normal(0, 0.4, 170)

    def mean(x: jax.Array, z: jax.Array, beta: jax.Array) -> jax.Array:
        return beta[0] + beta[1] * z[0] + beta[2] * x

    return partial(js.measurement_error, frame, mean, [0, 0, 1], y="y", w="w", z="arm", error_sd=0.4, nodes=40), [
        0,
        0.5,
        1,
    ]


def sampled(design: str, rng: Rng, rows: int) -> pd.DataFrame:
    return js.sample(design, n=rows, seed=int(rng.integers(2**31)))


def instrument(rng: Rng) -> tuple[Fitter, list]:
    frame = sampled("instrument/normal", rng, 300)
    options = {"y": "y", "mismeasured": "w", "first_stage": "s + z", "method": "adjusted"}
    return partial(js.instrumental, frame, "w + z", **options), [0, 0.3, 0.5]


def capture(rng: Rng) -> tuple[Fitter, list]:
    frame = sampled("capture-recapture/high", rng, 140)
    return partial(js.capture_recapture, frame, id="id", w="w", occasions=5), [0.2, 1, 140]


def yang_prentice(rng: Rng) -> tuple[Fitter, list]:
    frame = sampled("yang-prentice/yp-cross-c30-r7", rng, 330)
    return partial(js.yang_prentice, frame, time="time", event="event", arm="arm", control=0), [0.5, -0.5]


def estimated_weights(rng: Rng) -> tuple[Fitter, list]:
    """The propensity model has six terms that it does not need."""
    frame = sampled("weighting/treatment", rng, 120)
    spare = {f"z{k}": rng.normal(size=len(frame)) for k in range(6)}
    frame = frame.assign(**spare)

    def fit(**options: object) -> js.Fit:
        weights = js.glm(frame, " + ".join(["x", *spare]), y="treated", family="binomial").inverse_probability()
        return js.cox(frame, "treated", time="time", event="event", weights=weights, **options)

    return fit, [-0.4]


def case_cohort(rng: Rng) -> tuple[Fitter, list]:
    frame = sampled("weighting/case-cohort", rng, 500)
    weights = js.two_phase(frame, sampled="measured", by="event")
    return partial(js.cox, frame, "x", time="time", event="event", weights=weights), [0.5]


def survey(rng: Rng) -> tuple[Fitter, list]:
    frame = sampled("weighting/survey", rng, 48)
    return partial(js.glm, frame, "1", y="y", weights="weight", cluster=js.Survey("stratum", "site")), [-0.2]


DESIGNS = {design.__name__: design for design in (linear, logistic, poisson, restricted_mean, mixture, missing_cause)}
DESIGNS |= {"cox_rare": partial(cox, rare=True), "cox_clusters": partial(cox, rare=False)}
DESIGNS |= {"km_tails": partial(kaplan_meier, tails=True), "km_clusters": partial(kaplan_meier, tails=False)}
DESIGNS |= {design.__name__: design for design in (measurement_error, instrument, capture, yang_prentice)}
DESIGNS |= {design.__name__: design for design in (estimated_weights, case_cohort, survey)}


def measure(name: str) -> bool:
    rng, covered = np.random.default_rng(0), []
    for _ in range(REPLICATES):
        fit, truth = DESIGNS[name](rng)
        try:
            both = [fit(small_sample=option).conf_int() for option in (False, "leverage")]
        except (js.FitError, js.DataError):
            continue
        covered.append(
            [np.where(ends.lower.isna(), np.nan, (ends.lower <= truth) & (ends.upper >= truth)) for ends in both]
        )
    plain, corrected = 100 * np.nanmean(covered, axis=0)
    print(
        f"{name}: plain {plain.round(1)}, leverage {corrected.round(1)}, {REPLICATES - len(covered)} failed", flush=True
    )
    return bool((np.abs(corrected - 95) <= 2 + 200 * np.sqrt(0.95 * 0.05 / len(covered))).all())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    verdicts = [measure(name) for name in sys.argv[1:] or DESIGNS]
    sys.exit(not all(verdicts))
