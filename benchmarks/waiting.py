"""The waits that `make compare` times. They use only public names, so that they run in a release too."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsemi as js
from benchmarks import fits, studies
from benchmarks.harness import Work

ROWS = 400
ACTG175 = Path(__file__).parents[2] / "shared" / "data" / "actg175.csv"


def _logistic(theta: Any, row: Any) -> Any:
    x = jnp.array([1, row["w"], row["z"]])
    return (row["y"] - jax.nn.sigmoid(x @ theta)) * x


def _moments(theta: Any, row: Any) -> Any:
    residual = row["y"] - theta[0] - theta[1] * row["w"]
    return residual * jnp.array([1, row["s"], row["z"]])


def _noisy_logistic(x: Any, row: Any, beta: Any) -> dict[str, js.laws.Law]:
    return {"w": js.laws.Normal(x, 0.5), "y": js.laws.Bernoulli(logits=beta[0] + beta[1] * x)}


SMALL_FITS: dict[str, tuple[str, Callable[[pd.DataFrame], js.Fit]]] = {
    "own equation": ("instrument/normal", lambda df: js.m_estimate(_logistic, df, np.zeros(3))),
    "gmm": ("instrument/normal", lambda df: js.gmm(_moments, df, np.zeros(2))),
    "cox": (fits.TRIAL, lambda df: js.cox(df, "arm + w", time="time", event="event")),
    "kaplan-meier": (fits.TRIAL, lambda df: js.kaplan_meier(df, time="time", event="event")),
    **fits.FAMILIES,
    "latent": ("latent/logistic", lambda df: js.latent(_noisy_logistic, df, np.zeros(2))),
}


def small_frames() -> dict[str, pd.DataFrame]:
    """They are drawn in another process, since `js.sample` would start JAX's compiler before the clock."""
    return {name: js.sample(design, ROWS) for name, (design, _) in SMALL_FITS.items()}


def small_fit(name: str, df: pd.DataFrame) -> Work:
    warnings.simplefilter("ignore", js.FitWarning)
    fit = SMALL_FITS[name][1]
    return lambda: fit(df).to_frame()[["estimate", "se"]]


def trial_frame() -> pd.DataFrame:
    """ACTG 175; or where that file is absent, a simulated trial with its columns, size and ties."""
    if ACTG175.exists():
        return pd.read_csv(ACTG175)
    rng = np.random.default_rng(0)
    rows = 2139
    df = pd.DataFrame({"arms": rng.integers(4, size=rows), "strat": rng.integers(3, size=rows)})
    df["age"] = rng.normal(35, 9, rows).round()
    df["wtkg"] = rng.normal(75, 13, rows)
    df["cd40"] = rng.normal(350, 120, rows).round()
    df["karnof"] = rng.choice([80, 90, 100], rows)
    df["symptom"] = rng.binomial(1, 0.17, rows)
    df["gender"] = rng.binomial(1, 0.83, rows)
    failure = rng.exponential(3300 * np.exp(0.003 * (df["cd40"] - 350)))
    censoring = rng.uniform(600, 1230, rows)
    return df.assign(days=np.ceil(np.minimum(failure, censoring)), event=1 * (failure <= censoring))


def analysis(df: pd.DataFrame) -> Work:
    """Seventeen calls, as one makes them on first meeting a trial."""
    df = df.assign(arm=pd.Categorical(df["arms"]))
    follow_up = {"time": "days", "event": "event"}
    adjusted = "arm + age + symptom + cd40"

    def work() -> Any:
        curves = js.kaplan_meier(df, by="arm", **follow_up)
        curves.logrank_test()
        curves.median()
        restricted = curves.restricted_mean(900)

        crude = js.cox(df, "arm", **follow_up)
        js.cox(df, "arm + age", **follow_up)
        main = js.cox(df, adjusted, **follow_up)
        wide = js.cox(df, f"{adjusted} + wtkg + karnof + gender", **follow_up)
        js.cox(df, "arm * symptom + cd40", **follow_up)

        main.test_proportional_hazards()
        wide.test_proportional_hazards()
        main.martingale_residuals()
        survival = main.survival({"arm": [0, 1, 2, 3], "age": 35, "symptom": 0, "cd40": 350})
        main.test_terms()

        stratified = js.cox(df, adjusted, strata="strat", **follow_up)
        women = js.cox(df[df["gender"] == 0], adjusted, **follow_up)
        older = js.cox(df[df["age"] > 35], adjusted, **follow_up)
        return np.concatenate([each.se for each in (restricted, crude, wide, survival, stratified, women, older)])

    return work


def _own_grid() -> Work:
    """A user's logistic regression on 30 rows, at eight slopes. At the steepest, a few replicates have no root."""

    def generate(key: Any, n: int, slope: Any) -> dict[str, Any]:
        first, second = jax.random.split(key)
        x = jax.random.normal(first, (n,))
        return {"x": x, "y": jax.random.bernoulli(second, jax.nn.sigmoid(slope * x)).astype(float)}

    def score(theta: Any, row: Any) -> Any:
        x = jnp.array([1, row["x"]])
        return (row["y"] - jax.nn.sigmoid(x @ theta)) * x

    design = js.Design(generate, lambda slope: np.array([0, slope]), n=30, parameters={"slope": 0})
    estimators = {"logistic": lambda data: js.solve(score, data, jnp.zeros(2))}
    slopes = {"slope": np.linspace(0, 1.75, 8).tolist()}

    def work() -> Any:
        grid = js.simulate_grid(design, estimators, parameters=slopes, replicates=2000, progress=False)
        return grid.summary()[["emp_sd", "est_se", "failed"]]

    return work


OWN_GRID = "own logistic, 8 × 2,000 replicates"
LARGE: dict[str, Callable[[], Work]] = {
    OWN_GRID: _own_grid,
    "10,000 ipwdr replicates": partial(studies.study, studies.LU3, "ipwdr", 10_000),
    "the study of make run": partial(studies.study, studies.LU3, "cc ipwcc ipwdr", 1_000),
    "10,000 Yang-Prentice replicates": partial(studies.study, studies.YP, "unadjusted", 10_000),
    "10,000 mixture replicates": partial(studies.study, studies.PH20, "km", 10_000),
    "missing_cause, a million rows": partial(fits.million_failures, by_hand=False),
    "cox, 100,000 rows": fits.cox,
}
