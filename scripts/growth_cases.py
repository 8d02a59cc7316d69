"""The questions that `check_growth.py` asks: each fit, and each method of its result, at a given size."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import jaxsemi as js

Questions = Iterator[tuple[str, Callable[[], Any]]]
OUTCOME = {"time": "time", "event": "event"}


class Size(NamedTuple):
    rows: int = 4000
    terms: int = 4
    groups: int = 2
    times: int = 10
    profiles: int = 2
    causes: int = 2


def frame(size: Size) -> pd.DataFrame:
    """Columns for every family. A ward of 20 rows spans the groups."""
    rng = np.random.default_rng(0)
    n = size.rows
    x = rng.normal(size=(n, size.terms))
    true = rng.normal(size=n)
    onset = rng.exponential(np.exp(-0.3 * x[:, 0]))
    end = rng.uniform(1, 4, n)
    cause = np.where(onset <= end, rng.integers(1, size.causes + 1, n), 0)
    columns = {
        "time": np.minimum(onset, end),
        "entry": np.minimum(onset, end) * rng.uniform(size=n) * (rng.uniform(size=n) < 0.3),
        "event": 1 * (onset <= end),
        "cause": cause,
        "noted": np.where((cause > 0) & (rng.uniform(size=n) < 0.2), np.nan, cause),
        "group": rng.permutation(n) % size.groups,
        "arm": rng.integers(2, size=n),
        "ward": np.arange(n) // 20,
        "w": true + 0.5 * rng.normal(size=n),
        "s": true + 0.7 * rng.normal(size=n),
        "y": true + x[:, 0] + rng.normal(size=n),
        "ill": rng.binomial(1, special.expit(0.5 * true + 0.3 * x[:, 0])),
        "captures": 1 + rng.binomial(4, special.expit(-1 + 0.3 * true)),
    }
    return pd.DataFrame(columns | {f"x{k}": x[:, k] for k in range(size.terms)})


def formula(size: Size) -> str:
    return " + ".join(f"x{k}" for k in range(size.terms))


def times(size: Size) -> np.ndarray:
    return np.linspace(0.1, 0.9, size.times)


def of_any_fit(name: str, make: Callable[[], Any]) -> Questions:
    """Make the fit, and ask what every fit answers. It returns the fit."""
    made = []
    yield name, lambda: made.append(make())
    fit = made[0]
    few = [{label: 1} for label in fit.params.index[[len(fit.params) // 2]]]
    yield f"{name}.summary", lambda: (str(fit.summary()), js.export(fit, "csv"))
    yield f"{name}.wald_test", lambda: fit.wald_test(few)
    yield f"{name}.transform", lambda: (fit.transform(jnp.tanh), fit.transform(lambda p: p[-1] - p[0]))
    yield f"{name} in joint", lambda: js.joint({"a": fit, "b": fit}).to_frame()
    return fit


def of_a_regression(name: str, make: Callable[[], Any]) -> Questions:
    fit = yield from of_any_fit(name, make)
    yield f"{name}.influence", lambda: (fit.cov, fit.influence, dict(fit.nuisance))
    yield f"{name}.test_terms", fit.test_terms
    yield f"{name}.exp", lambda: fit.exp().conf_int(simultaneous=True)
    yield f"{name}.bootstrap", lambda: fit.bootstrap(4)
    return fit


def of_curves(name: str, make: Callable[[], Any], *, bands: bool = True) -> Questions:
    """A band and the bootstrap hold all the points, so they are not asked of a curve at every event time."""
    fit = yield from of_any_fit(name, make)
    if fit.params.index.nlevels > 1 and len(curves := fit.params.index.unique(1)) > 1:
        yield f"{name}.difference", lambda: fit.difference(curves[0], curves[-1]).bands()
    if bands:
        yield f"{name}.bands", lambda: fit.bands(simultaneous=True)
        yield f"{name}.bootstrap", lambda: fit.bootstrap(4)
    return fit


def kaplan_meier(size: Size) -> Questions:
    df = frame(size)
    for name, options in {"plain": {}, "clustered": {"cluster": "ward", "entry": "entry"}}.items():
        fit = yield from of_curves(name, lambda o=options: js.kaplan_meier(df, by="group", **OUTCOME, **o), bands=False)
        yield f"{name}.median", lambda fit=fit: (fit.median(), fit.at_risk(times(size)), fit.survival)
        yield f"{name}.restricted_mean", lambda fit=fit: fit.restricted_mean(0.9).cov
        yield f"{name}.logrank_test", fit.logrank_test
    yield from of_curves("at times", lambda: js.kaplan_meier(df, by="group", times=times(size), **OUTCOME))
    leverage = {"times": times(size), "cluster": "ward", "small_sample": "leverage"}
    yield from of_curves("leverage", lambda: js.kaplan_meier(df, by="group", **OUTCOME, **leverage))


def aalen_johansen(size: Size) -> Questions:
    df = frame(size)
    roles = {"time": "time", "cause": "cause", "by": "group"}
    fit = yield from of_curves("all times", lambda: js.aalen_johansen(df, **roles, cluster="ward"), bands=False)
    yield "steps", lambda: (fit.steps(), fit.incidence)
    yield from of_curves("at times", lambda: js.aalen_johansen(df, **roles, times=times(size)))


def of_a_hazard(fit: Any, size: Size) -> Questions:
    yield "baseline_hazard", lambda: fit.baseline_hazard(times(size), stratum=0)
    yield "hazard_ratio", lambda: fit.hazard_ratio("x0", times(size))
    yield "test_proportional_hazards", fit.test_proportional_hazards
    yield "the robust test", lambda: fit.test_proportional_hazards(robust=True)


def cox(size: Size) -> Questions:
    df = frame(size)
    fit = yield from of_a_regression("cox", lambda: js.cox(df, formula(size), **OUTCOME, strata="group", entry="entry"))
    yield from of_a_hazard(fit, size)
    yield "residuals", lambda: (fit.martingale_residuals(), fit.schoenfeld_residuals(scaled=True))
    yield "smoothed_residuals", lambda: fit.smoothed_residuals("x0")
    yield from of_curves("survival", lambda: fit.survival(df[: size.profiles], times(size)), bands=False)
    yield "survival.bootstrap", lambda: fit.survival(df[: size.profiles], times(size)).bootstrap(4)
    yield "survival.bands", lambda: fit.survival(df[: 1 + size.profiles // 30], times(size)).bands(simultaneous=True)


def cox_leverage(size: Size) -> Questions:
    df = frame(size)
    options = {"cluster": "ward", "small_sample": "leverage"}
    fit = yield from of_a_regression("cox", lambda: js.cox(df, formula(size), **OUTCOME, **options))
    yield from of_curves("survival", lambda: fit.survival(df[: size.profiles], times(size)), bands=False)


def cox_varying(size: Size) -> Questions:
    df = frame(size)
    df["time"] = np.ceil(20 * df["time"]) / 20  # the work is in proportion to the distinct times
    fit = yield from of_a_regression("cox", lambda: js.cox(df, formula(size), **OUTCOME, varying={"x0": "t"}))
    yield "hazard_ratio", lambda: fit.hazard_ratio("x0", times(size))
    yield from of_curves("survival", lambda: fit.survival(df[: size.profiles], times(size)), bands=False)


def missing_cause(size: Size) -> Questions:
    df = frame(size)
    roles = {"time": "time", "cause": "noted", "of_interest": 1, "strata": "group"}
    fit = yield from of_a_regression("missing_cause", lambda: js.missing_cause(df, formula(size), **roles))
    yield from of_a_hazard(fit, size)
    yield "sensitivity", fit.sensitivity
    yield from of_curves("incidence", lambda: fit.cumulative_incidence(df[: size.profiles], times(size)), bands=False)


def mixture(size: Size) -> Questions:
    df = frame(size)
    df["carrier"] = df["group"] / (size.groups - 1)
    df["other"] = 1 - df["carrier"]
    roles = OUTCOME | {"q": ["carrier", "other"], "times": times(size)}
    for method in ("km", "recursion", "aipw-eff"):
        fit = yield from of_curves(method, lambda m=method: js.mixture(df, **roles, method=m, cluster="ward"))
        yield f"{method}.life_table", lambda fit=fit: (fit.life_table(), fit.monotone())
        yield f"{method}.test_equal_curves", lambda fit=fit: fit.test_equal_curves("carrier", "other")
        yield f"{method}.expected_years", lambda fit=fit: fit.expected_years(0, 0.9)
        yield f"{method}.conditional_survival", lambda fit=fit: fit.conditional_survival(0.05, times(size))
    yield "strata", lambda: js.mixture(df, **roles, strata="arm").difference(0, 1)
    yield "permutation_test", lambda: js.mixture(df, **roles, strata="arm").permutation_test(permutations=19)


def yang_prentice(size: Size) -> Questions:
    df = frame(size)
    roles = OUTCOME | {"arm": "arm", "control": 0, "ridge": 0.16}
    fit = yield from of_a_regression("yang_prentice", lambda: js.yang_prentice(df, **roles, augment=formula(size)))
    yield from of_curves("survival", lambda: fit.survival(times(size)))
    yield "hazard_ratio", lambda: fit.hazard_ratio(times(size))


def own_equation(size: Size) -> Questions:
    df = frame(size)

    def logistic(theta: dict, row: dict) -> jax.Array:
        return row["b"] * (row["ill"] - jax.nn.sigmoid(row["b"] @ theta["b"]))

    def moments(theta: dict, row: dict) -> jax.Array:
        return jnp.append(row["b"], row["s"] - row["w"]) * (row["y"] - row["b"] @ theta["b"])

    terms = {"b": formula(size)}
    yield from of_a_regression("m_estimate", lambda: js.m_estimate(logistic, df, {"b": 0}, terms=terms))
    yield from of_a_regression("gmm", lambda: js.gmm(moments, df, {"b": 0}, terms=terms))


def instrument(size: Size) -> Questions:
    df = frame(size)
    roles = {"y": "ill", "mismeasured": "w", "first_stage": f"s + {formula(size)}"}
    fit = yield from of_a_regression("instrumental", lambda: js.instrumental(df, f"w + {formula(size)}", **roles))
    yield "predict", lambda: fit.predict(df[: size.profiles])
    yield "sensitivity", lambda: fit.sensitivity(3)


def measurement_error(size: Size) -> Questions:
    df = frame(size)
    roles = {"y": "y", "w": "w", "error_sd": 0.5}
    fit = yield from of_a_regression("formula", lambda: js.measurement_error(df, f"w + {formula(size)}", **roles))
    yield "mean_curve", lambda: fit.mean_curve(np.linspace(-2, 2, size.profiles), df[:1]).to_frame()


def capture_recapture(size: Size) -> Questions:
    df = frame(size)
    roles = {"measurement": "w", "captures": "captures", "occasions": 5, "error_sd": 0.5, "method": "cs"}
    fit = yield from of_a_regression("capture", lambda: js.capture_recapture(df, **roles, covariates=formula(size)))
    yield "population_interval", fit.population_interval


def latent(size: Size) -> Questions:
    df = frame(size)

    def model(x: jax.Array, row: dict, beta: dict) -> dict:
        return {"w": js.laws.Normal(x, 0.5), "ill": js.laws.Bernoulli(logits=beta["x"] * x + row["b"] @ beta["b"])}

    yield from of_a_regression("latent", lambda: js.latent(model, df, {"x": 0.0, "b": 0}, terms={"b": formula(size)}))


def past_the_limits(size: Size) -> Questions:
    """Each of these must be refused at once."""
    df = frame(size._replace(rows=100_000, terms=1, groups=500))
    curve = js.kaplan_meier(df, **OUTCOME)
    fit = js.cox(df, "x0", **OUTCOME)
    yield "cov", lambda: curve.cov
    yield "influence", lambda: curve.influence
    yield "wald_test", curve.wald_test
    yield "test_terms", curve.test_terms
    yield "bands", lambda: curve.bands(simultaneous=True)
    yield "bootstrap", lambda: curve.bootstrap(9999)
    yield "transform", lambda: curve.transform(jnp.cumsum)
    yield "groups", lambda: js.kaplan_meier(df, by="group", **OUTCOME)
    yield "profiles", lambda: fit.survival(df)
    yield "leverage curve", lambda: js.kaplan_meier(df, small_sample="leverage", **OUTCOME)
    wide = Size(rows=5000, terms=100)
    yield "leverage terms", lambda: js.cox(frame(wide), formula(wide), small_sample="leverage", **OUTCOME)


# The greater size of each dimension. The lesser is a tenth of it.
ROWS = {"rows": 40_000}
REGRESSION = ROWS | {"terms": 100}
CURVES = ROWS | {"times": 500}
PROFILES = {"profiles": 3000}
GROWTH: dict[Callable[[Size], Questions], dict[str, int]] = {
    kaplan_meier: CURVES | {"groups": 100},
    aalen_johansen: CURVES | {"groups": 100, "causes": 30},
    cox: CURVES | PROFILES | {"terms": 200, "groups": 100},
    cox_leverage: CURVES | {"terms": 40, "profiles": 300},
    cox_varying: CURVES | {"terms": 40, "profiles": 300},
    missing_cause: REGRESSION | CURVES | {"profiles": 1000, "groups": 100, "causes": 20},
    mixture: CURVES | {"groups": 50},
    yang_prentice: REGRESSION | CURVES,
    own_equation: ROWS | {"terms": 200},
    instrument: REGRESSION | PROFILES,
    measurement_error: ROWS | PROFILES | {"terms": 40},
    capture_recapture: REGRESSION,
    latent: ROWS | {"terms": 20},
}
