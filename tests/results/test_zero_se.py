"""A standard error of 0 from a few units is not taken for certainty."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js

TINY = {"one": ([30], [1]), "three censored": ([38, 39, 40], [0, 0, 0])}


def two_groups(times, events):
    """Of the many, 26 reach the time 15. So three in a row do so with the chance 0.27."""
    groups = ["many"] * 40 + ["few"] * len(times)
    return pd.DataFrame({"t": [*range(1, 41), *times], "d": [1] * 40 + events, "g": groups})


def km(df, **options):
    return js.kaplan_meier(df, time="t", event="d", **options)


@pytest.mark.parametrize("small_sample", [False, True, "leverage"])
@pytest.mark.parametrize("tiny", TINY)
def test_a_tiny_group_is_not_compared_as_if_known_exactly(tiny, small_sample):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)  # of one or two rows
        curves = km(two_groups(*TINY[tiny]), by="g", times=[15], small_sample=small_sample)
    means = curves.restricted_mean(15)
    for fit, contrast in [(means, {"many": 1, "few": -1}), (curves, {(15, "many"): 1, (15, "few"): -1})]:
        with pytest.raises(js.FitError, match="standard error of 0"):
            fit.wald_test(contrast)
    results = means.transform(lambda p: {"gap": p["many"] - p["few"], "twice": 2 * p["many"]})
    table = results.to_frame()
    assert table.loc["gap", ["pvalue", "lower", "upper"]].isna().all()
    assert table.loc["twice"].notna().all()
    assert "Limits are left out" in str(results.summary())
    assert curves.difference("many", "few").conf_int().isna().all(axis=None)
    assert means.exp().conf_int().isna().any(axis=1).to_dict() == {"few": True, "many": False}


@pytest.mark.slow
def test_the_doubt_follows_into_a_joint_fit_and_the_bootstrap():
    df = two_groups([38, 39, 40], [0, 0, 1])
    with pytest.warns(js.SmallSampleWarning, match="standard error of 0 only because .* 3 row"):
        few = km(df[df.g == "few"], times=[15])
    many = km(df[df.g == "many"], times=[15])
    assert many.difference(few).conf_int().isna().all(axis=None)
    with pytest.raises(js.FitError, match="standard error of 0"):
        js.joint({"few": few, "many": many}).wald_test([1, -1])
    assert many.difference(few).bootstrap(8).conf_int().isna().all(axis=None)


def test_a_probability_at_its_end_gets_the_binomial_limit():
    curves = km(two_groups(*TINY["three censored"]), by="g", times=[15])
    exact = stats.binomtest(3, 3).proportion_ci(0.9)
    assert_allclose(curves.conf_int(0.9).loc[15, "few"], [exact.low, 1])
    risks = js.aalen_johansen(two_groups(*TINY["three censored"]), time="t", cause="d", by="g", times=[15])
    assert_allclose(risks.conf_int(0.9).loc[15, "few: 1"], [0, 1 - exact.low])


def test_a_curve_that_its_last_subject_takes_to_zero():
    """Twenty of 40 fail, 19 are censored, and the last fails. That one stands for half, so the size is 2."""
    df = pd.DataFrame({"t": np.arange(1, 41), "d": [1] * 20 + [0] * 19 + [1]})
    upper = stats.binomtest(0, 2).proportion_ci().high
    assert_allclose(km(df).conf_int().iloc[-1], [0, upper])
    assert_allclose(km(df).steps()["all"]["upper"].iloc[-1], upper)


def test_many_subjects_without_an_event_are_compared_as_usual():
    curves = km(two_groups([50] * 30, [0] * 30), by="g", times=[15])
    se = np.sqrt(25 / 40 * 15 / 40 / 40)
    assert curves.wald_test([1, -1]).statistic == pytest.approx((15 / 40 / se) ** 2)
    assert curves.difference("few", "many").conf_int().notna().all(axis=None)


def test_the_median_of_one_subject_has_no_limits():
    median = km(two_groups([70], [1]), by="g").median()
    assert_allclose(median.loc["few"], [70, np.nan, np.nan])
    assert median.loc["many"].notna().all()


def test_an_own_equation_whose_small_group_does_not_vary():
    df = pd.DataFrame({"y": [0, 1] * 20 + [0] * 3, "few": [0] * 40 + [1] * 3})

    def means(theta, row):
        return (1 - row["few"]) * (row["y"] - theta["many"]), row["few"] * (row["y"] - theta["few"]), theta["one"] - 1

    with pytest.warns(js.FitWarning, match="standard error of 'few', 'one' is 0"):
        fit = js.m_estimate(means, df, {"many": 0.3, "few": 0.3, "one": 0.0})
    with pytest.raises(js.FitError, match="'few' rests on a standard error of 0"):
        fit.wald_test({"many": 1, "few": -1})
    assert fit.wald_test({"many": 1, "one": -0.5}).statistic == pytest.approx(0, abs=1e-12)  # a constant is known


def test_a_small_stratum_before_its_first_event():
    df = two_groups(*TINY["three censored"]).assign(x=lambda d: d.t % 3)
    fit = js.cox(df, "x", time="t", event="d", strata="g")
    curves = fit.survival({"x": 1, "g": ["many", "few"]}, [15])
    assert curves.se.iloc[1] == 0
    assert curves.difference(0, 1).conf_int().isna().all(axis=None)


def test_a_stratum_of_one_has_no_limits_at_any_profile():
    fit = js.cox(two_groups([15], [1]).assign(x=lambda d: d.t % 4), "x", time="t", event="d", strata="g")
    with pytest.warns(js.SmallSampleWarning, match="stratum of only 1 "):
        curves = fit.survival({"x": 3, "g": ["many", "few"]}, [15])
    assert curves.conf_int().isna().all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("late", [False, True], ids=["censored early", "entered late"])
def test_a_large_group_with_one_at_risk(late):
    df = two_groups([30 if late else 0.5] * 19 + [30], [0] * 20).assign(x=lambda d: d.index % 3)
    df["entry"] = 20 * late * df.index.isin(range(40, 59))
    curves = km(df, by="g", times=[15], entry="entry")
    assert_allclose(curves.conf_int().loc[15, "few"], [0.025, 1])
    assert curves.restricted_mean(15).conf_int().loc["few"].isna().all()
    survival = js.cox(df, "x", time="t", event="d", entry="entry", strata="g").survival({"x": 0, "g": "few"}, [15])
    assert_allclose(survival.conf_int(), [[0.025, 1]])


def test_a_population_of_three_in_a_mixture():
    df = two_groups(*TINY["three censored"]).assign(a=lambda d: 1.0 * (d.g == "many"), b=lambda d: 1 - d.a)
    with pytest.warns(js.SmallSampleWarning, match="standard error of 0 only because"):
        fit = js.mixture(df, time="t", event="d", q=["a", "b"], times=[15])
    assert fit.difference("a", "b").conf_int().isna().all(axis=None)
    lost = fit.years_lost("a", 0, 15, against="b")
    assert lost.params.item() == pytest.approx(np.mean(15 - np.minimum(np.arange(1, 41), 15)))
    assert lost.conf_int().isna().all(axis=None)
    with pytest.raises(js.FitError, match="standard error of 0"):
        fit.test_equal_curves("a", "b")
