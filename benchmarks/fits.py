"""Single fits from a data frame, standard errors included."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsemi as js
from benchmarks import logistic, numpy_missing_cause
from benchmarks.harness import Case, Contender, Work, in_r


def _bump(x: Any, z: Any, beta: Any) -> Any:
    return beta[1] * jnp.exp(-beta[0] * x**2)


def _missing_cause(df: pd.DataFrame, formula: str = "x", **options: Any) -> js.Fit:
    return js.missing_cause(df, formula, time="time", cause="cause", of_interest=2, auxiliary="a", **options)


def _yang_prentice(df: pd.DataFrame, **options: Any) -> js.Fit:
    return js.yang_prentice(df, time="time", event="event", arm="arm", control=0, **options)


LU3, TRIAL = "missing-cause/lu3-pi-good", "yang-prentice/yp-cross-c30-r7"
FAMILIES: dict[str, tuple[str, Callable[[pd.DataFrame], js.Fit]]] = {
    "missing-cause": (LU3, _missing_cause),
    "measurement-error": (
        "measurement-error/m2-t5-hom",
        lambda df: js.measurement_error(df, _bump, [1, 1], y="y", w="w", error_sd=0.1**0.5),
    ),
    "mixture": (
        "mixture/cohort",
        lambda df: js.mixture(df, time="time", event="event", q=["q1", "q2"], times=np.linspace(20, 80, 50)),
    ),
    "capture": ("capture-recapture/high", lambda df: js.capture_recapture(df, id="id", measurement="w", occasions=5)),
    "instrument": (
        "instrument/normal",
        lambda df: js.instrumental(df, "w + z", y="y", mismeasured="w", first_stage="s"),
    ),
    "yang-prentice": (TRIAL, _yang_prentice),
}
METHODS = {
    **{method: (LU3, partial(_missing_cause, method=method)) for method in ("cc", "ipwcc", "ipwle", "mi", "epl", "gr")},
    "mi-10": (LU3, partial(_missing_cause, method="mi", imputations=10)),
    "augmented": (TRIAL, partial(_yang_prentice, augment="w + I(w**2)")),
}


def family_fit(name: str, n: int, shrinking: bool = False) -> Work:
    """With `shrinking`, each call has three rows fewer than the last."""
    warnings.simplefilter("ignore", js.FitWarning)
    design, fit = (FAMILIES | METHODS)[name]
    df, dropped = js.sample(design, n), itertools.count(0, 3 * shrinking)
    return lambda: fit(df[next(dropped) :]).se


def cox_frame() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(100_000, 10)), columns=[f"x{k}" for k in range(10)])
    time, censoring = rng.exponential(np.exp(-x @ np.linspace(-0.5, 0.5, 10))), rng.exponential(2, len(x))
    return x.assign(time=np.minimum(time, censoring), event=1 * (time <= censoring))


def cox() -> Work:
    """Its time includes robust errors; it answers with the model-based ones, which are what the peers give."""
    df = cox_frame()

    def work() -> Any:
        fit = js.cox(df, " + ".join(df.columns[:10]), time="time", event="event")
        return fit.params, fit.diagnostics["model_se"]

    return work


def lifelines_cox() -> Work:
    from lifelines import CoxPHFitter

    df = cox_frame()

    def work() -> Any:
        fit = CoxPHFitter().fit(df, "time", "event")
        return fit.params_, fit.standard_errors_

    return work


def million_failures(by_hand: bool) -> Work:
    rng = np.random.default_rng(0)
    time, cause, x, a = numpy_missing_cause.lu3_pi_good(rng, 10**6)
    x = np.vstack([x, rng.normal(size=(3, len(time)))])
    if by_hand:
        return lambda: numpy_missing_cause.ipwdr(time, cause, x, a)
    df = pd.DataFrame({"time": time, "cause": cause, "a": a[0]} | {f"x{k}": column for k, column in enumerate(x)})
    return lambda: _missing_cause(df, "x0 + x1 + x2 + x3").to_frame().T[:2]


def latent(n: int, covariates: int) -> Work:
    rng = np.random.default_rng(0)
    x, z = (rng.gamma(2, size=n) - 2) / 2**0.5, rng.normal(size=(covariates, n))
    df = pd.DataFrame({f"z{k}": column for k, column in enumerate(z)} | {"w": x + rng.normal(0, 0.5, n)})
    df["y"] = rng.binomial(1, 1 / (1 + np.exp(0.5 - x - 0.5 * z.sum(axis=0))))

    def model(x: Any, row: Any, beta: Any) -> dict[str, js.laws.Law]:
        terms = jnp.array([1, x, *(row[f"z{k}"] for k in range(covariates))])
        return {"w": js.laws.Normal(x, 0.5), "y": js.laws.Bernoulli(logits=terms @ beta)}

    return lambda: js.latent(model, df, np.zeros(2 + covariates)).se


def _first_fit(name: str) -> Case:
    prepare = partial(family_fit, name, 500, shrinking=True)
    contenders = [Contender("jaxsemi", prepare, disk_cache=True, processes=3)]
    return Case(f"first-fit-{name}", "n = 500; each warm fit has a few rows fewer", contenders)


def _tenfold(name: str) -> Case:
    sizes = (100_000, 1_000_000) if name == "mixture" else (10_000, 100_000)
    return Case(
        f"scale-{name}",
        "ten times the rows",
        [Contender(f"n = {n:,}", partial(family_fit, name, n)) for n in sizes],
        None,
    )


CASES = [
    Case(
        "fit-logistic",
        "a user's logistic equation, n = 100,000, p = 20",
        [
            Contender("jaxsemi", partial(logistic.with_jaxsemi, 1, 100_000, 20), disk_cache=True),
            Contender("delicatessen", partial(logistic.with_delicatessen, 1, 100_000, 20), "delicatessen"),
        ],
    ),
    Case(
        "fit-cox",
        "n = 100,000, p = 10; only jaxsemi's time includes robust errors",
        [
            Contender("jaxsemi", cox, disk_cache=True),
            Contender("R coxph", lambda: in_r("cox.R", cox_frame()), "R"),
            Contender("lifelines", lifelines_cox, "lifelines"),
        ],
        1e-5,  # the peers' own default stopping rules
    ),
    Case(
        "fit-missing-cause",
        "ipwdr, n = 1,000,000, p = 4",
        [Contender("jaxsemi", partial(million_failures, False)), Contender("NumPy", partial(million_failures, True))],
    ),
    Case(
        "fit-latent",
        "logistic regression on a noisy covariate",
        [Contender(f"n = {n:,}, {k} covariates", partial(latent, n, k)) for n, k in [(1000, 0), (1000, 1), (5000, 6)]],
        None,
    ),
    *map(_first_fit, FAMILIES),
    *map(_tenfold, FAMILIES | METHODS),
]
