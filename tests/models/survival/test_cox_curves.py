"""The closed form for a Cox model's curves, against the derivative of the estimate in the case weights."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.running.tiers import ALWAYS_COMPILE

PROFILES = pd.DataFrame({"x": [-1, 0.3, 4], "z": [0, 1, 1], "dose": [1, 2, 0.5]})
TIMES = [0.9, 0, 0.2, 0.5, 0.21, 1.6]  # out of order, at ties, and before any event


def cohort(rows=70, slope=0.7, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.integers(2, size=rows), "dose": rng.uniform(1, 3, rows)})
    df["exact"] = rng.exponential(np.exp(-slope * df["x"]))
    df["time"] = np.ceil(10 * df["exact"]) / 10
    df["entry"] = np.floor(10 * df["time"] * rng.random(rows)) / 10 * rng.integers(2, size=rows)
    df["event"] = rng.random(rows) < 0.75
    df["weight"] = 1e4 * rng.uniform(0.2, 3, rows) * (np.arange(rows) % 11 != 0)
    return df.assign(
        copies=rng.integers(1, 4, rows), family=rng.integers(25, size=rows), site=rng.integers(2, size=rows)
    )


def assert_variances_match_the_influence(curves):
    """`cov` is found later, by a reverse pass for each point."""
    assert_allclose(curves.se**2, np.diag(curves.cov), rtol=1e-8, atol=1e-300)


SAMPLING = {
    "plain": {},
    "weights": {"weights": "weight", "small_sample": True},
    "copies": {"freq_weights": "copies"},
    "clusters": {"cluster": "family", "weights": "weight", "freq_weights": "copies"},
}


@pytest.mark.filterwarnings("ignore:Follow-up ends")
@pytest.mark.parametrize(("ties", "sampling", "late"), list(itertools.product(["efron", "breslow"], SAMPLING, [0, 1])))
def test_the_closed_form_is_the_derivative(ties, sampling, late):
    options = {"entry": "entry", "strata": "site"} if late else {}
    formula = "x + z + offset(log(dose))"
    fit = js.cox(cohort(), formula, time="time", event="event", ties=ties, **SAMPLING[sampling], **options)
    stratum = 1 if late else None
    survival = fit.survival(PROFILES, TIMES, stratum=stratum)
    assert (survival.se > 0).sum() == 15
    assert_variances_match_the_influence(survival)
    if sampling == "clusters":
        assert_variances_match_the_influence(fit.baseline_hazard(TIMES, stratum=stratum))


@pytest.mark.parametrize("slope", [3, 8, 40])
@pytest.mark.parametrize("late", [False, True])
def test_risks_on_wild_scales_lose_no_digits(slope, late):
    df = cohort(300, slope)
    df["entry"] = df["exact"] * df["z"] / 1000
    fit = js.cox(df, "x", time="exact", event="event", entry="entry" if late else None)
    times = np.quantile(df["exact"], [0.05, 0.3, 0.6, 0.97])
    curves = fit.survival({"x": [1.6, 0.5, -0.3, -2]}, times)
    assert (curves.se > 0.01).sum() >= 3
    assert_variances_match_the_influence(curves)


@pytest.mark.parametrize("excess", [10, 16, 22, 28, 35, 45, 60])
@pytest.mark.parametrize(
    "options", [{"cluster": "family"}, {"entry": "entry"}, {"cluster": "family", "entry": "entry"}]
)
def test_one_subject_of_huge_risk_leaves_no_rounding_error_behind(excess, options):
    df = cohort().assign(known=0.0)
    df.loc[0, ["known", "entry", "exact", "event"]] = excess, 0.3 * ("entry" in options), 1e-9, True
    df["exit"] = df["entry"] * ("entry" in options) + df["exact"]
    fit = js.cox(df, "x + offset(known)", time="exit", event="event", **options)
    assert_variances_match_the_influence(fit.baseline_hazard([0.1, 0.5, 1, 2]))


@pytest.mark.slow
def test_rows_times_points_are_never_held(monkeypatch):
    monkeypatch.delenv(ALWAYS_COMPILE, raising=False)  # NumPy's memory can be traced
    df = cohort(5000)
    fit = js.cox(df, "x + z", time="exact", event="event")
    tracemalloc.start()
    everyone = fit.survival(df, 0.5)
    whole = fit.survival(df[:20])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(everyone.se), len(whole.se)) == (5000, 10_000)
    assert 1e6 < peak < 8 * 5000 * 5000 / 4
    assert_allclose(everyone.se[:3], np.diag(fit.survival(df[:3], 0.5).cov) ** 0.5)
