"""Kaplan-Meier and Aalen-Johansen curves by group. The recorded values are from R's survival 3.5-3."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")

# Heavy ties, entries that tie with events, and sites that span the arms.
i = np.arange(60)
DF = pd.DataFrame(
    {
        "time": 3 + i * 7 % 17 + 2 * (i % 3 == 1),
        "cause": np.array([1, 0, 2, 1, 1, 0, 2])[(i * i + i // 4) % 7],
        "arm": np.array(["a", "b", "c"])[i % 3],
        "w": 0.5 + i * 5 % 7 / 4,
        "copies": 1 + i % 4 // 2,
        "site": i // 2 % 20,
    }
).assign(entry=lambda d: i * 3 % 5 * (i % 2) * (d.time > 5), event=lambda d: 1 * (d.cause > 0))
TIMES = [6, 12]
ROBUST = {"entry": "entry", "weights": "w", "cluster": "site"}


def km(df=DF, **options):
    return js.kaplan_meier(df, **{"time": "time", "event": "event", "by": "arm", "times": TIMES} | options)


def aj(df=DF, **options):
    return js.aalen_johansen(df, **{"time": "time", "cause": "cause", "times": TIMES} | options)


def close(actual, expected):
    assert_allclose(np.ravel(actual), np.ravel(expected), rtol=1e-6, atol=1e-12)


# survfit(Surv(entry, time, event) ~ arm, weights = w, cluster = site, conf.type = "logit"): summary() and quantile()
SURVFIT = {
    "plain": (
        {},
        [0.75, 0.39375, 0.9, 0.73995536, 0.84375, 0.54],
        [0.096824584, 0.11064883, 0.067082039, 0.10060319, 0.083194872, 0.12241323],
        [16, 8, 19, 13, 16, 9],
        [10.5, 7, 17, 16, 13, np.nan, 13, 8, 17],
        [10.23125, 12.901765, 11.43125],
    ),
    "robust": (
        ROBUST,
        [0.71682143, 0.39795368, 0.88888889, 0.76075731, 0.84965034, 0.53085591],
        [0.10644692, 0.12960377, 0.078306458, 0.10239244, 0.098479832, 0.11759809],
        [19.5, 9, 23.75, 16.5, 21.25, 12.5],
        [10, 6, 17, 16, 13, np.nan, 13, 8, np.nan],
        [10.140312, 13.032224, 11.586715],
    ),
}


@pytest.mark.parametrize("name", SURVFIT)
def test_matches_survfit(name):
    options, survival, se, at_risk, median, mean = SURVFIT[name]
    fit = km(**options)
    assert (list(fit.survival.index), list(fit.survival.columns)) == (TIMES, ["a", "b", "c"])
    close(fit.survival.T, survival)
    close(fit.survival_se.T, se)
    close(fit.at_risk(TIMES, weighted=True).T, at_risk)
    close(fit.median(), median)
    close(fit.restricted_mean(15).params, mean)


def test_restricted_means_can_be_compared():
    means = km().restricted_mean(15)
    close(means.se, [1.000516, 0.75161746, 0.93969924])  # summary(rmean = 15)
    close(means.wald_test({"b": 1, "a": -1}).statistic, (12.901765 - 10.23125) ** 2 / (1.000516**2 + 0.75161746**2))


@pytest.mark.parametrize(
    ("options", "statistic"),
    [
        ({}, 4.6338583),  # survdiff
        ({"freq_weights": "copies"}, 15.260618),  # survdiff on repeated rows
        ({"entry": "entry"}, 4.5977972),  # coxph(ties = "exact")$score
        (ROBUST, 2.995468),  # coxph(ties = "breslow", weights = w, cluster = site)$rscore
    ],
)
def test_logrank_matches_r(options, statistic):
    close(km(**options).logrank_test(), [statistic, 2, np.exp(-statistic / 2)])


def test_the_correction_reaches_only_the_robust_logrank_test():
    close(km(small_sample=True).logrank_test().statistic, 4.6338583)
    close(km(small_sample=True, **ROBUST).logrank_test().statistic, 2.995468 * 19 / 20)


def test_incidence_matches_survfit():
    fit = aj()  # survfit(Surv(time, factor(cause)) ~ 1)
    assert list(fit.incidence.columns) == [1, 2]
    close(fit.incidence, [0.10159162, 0.0676168, 0.22779245, 0.21402194])
    close(fit.incidence_se, [0.039335439, 0.032658533, 0.055785586, 0.055048462])
    fit = aj(weights="w", cluster="site")
    close(fit.incidence, [0.10679393, 0.065259949, 0.2354779, 0.19422096])
    # By finite differences of survfit's estimate: with several causes its own standard error ignores the clusters.
    close(fit.incidence_se, [0.043735379, 0.031611817, 0.059368469, 0.056478767])


def test_incidence_by_group_with_late_entry():
    fit = aj(by="arm", **ROBUST)
    close(fit.incidence["a"], [0.22503904, 0.058139535, 0.35628803, 0.24575829])
    close(fit.incidence["b"], [0, 0.11111111, 0.076409534, 0.16283315])
    close(fit.incidence["c"].sum(axis=1), 1 - km(**ROBUST).survival["c"])
    close(fit.difference(("a", 1), ("b", 1)).params, fit.incidence["a", 1] - fit.incidence["b", 1])


@pytest.mark.parametrize("front", [km, aj])
@pytest.mark.slow
def test_clusters_that_span_groups_against_finite_differences(front):
    def moved(site, step):
        return front(DF.assign(w=DF.w * (1 + step * (DF.site == site))), by="arm", **ROBUST).params

    slopes = np.array([moved(site, 1e-5) - moved(site, -1e-5) for site in range(20)]) / 2e-5
    fit = front(by="arm", **ROBUST)
    close(fit.se, np.sqrt(np.sum(slopes**2, axis=0)))  # the closed form
    assert_allclose(fit.cov, slopes.T @ slopes, atol=1e-9)


def test_a_group_counts_its_own_rows():
    df = DF.assign(arm=np.where(i < 8, "few", "many"))
    with pytest.warns(js.SmallSampleWarning, match="'few'.* 8 rows") as caught:
        km(df)
    assert len(caught) == 1
    fit, alone = km(df, small_sample="leverage"), km(df[:8], by=None, small_sample="leverage")
    close(fit.wide(fit.df).iloc[0], [7, 51])
    close(fit.to_frame().xs("few", level=1), alone.to_frame())


def test_long_curves_under_leverage_interpolate_their_margins(monkeypatch):
    fit = km(small_sample="leverage")
    exact = fit.steps()["a"]
    monkeypatch.setattr("jaxsemi.models.survival.cohort_curves._MOST_LEVERAGES", 0)
    pd.testing.assert_frame_equal(fit.steps()["a"], exact)


def test_a_group_without_events_has_the_curve_one():
    fit = km(DF.assign(event=DF.event * (DF.arm != "b")))
    # At the second time only 13 are at risk, which gives the binomial limit.
    close(fit.bands().xs("b", level=1), [[1, 1, 1], [1, 0.025 ** (1 / 13), 1]])
    assert fit.median().loc["b"].isna().all()
    close(fit.restricted_mean(15).to_frame().loc["b", ["estimate", "se"]], [15, 0])
    assert fit.logrank_test().df == 2


def test_a_group_that_meets_no_event_is_left_out_of_the_test():
    early = pd.DataFrame({"time": [1, 2], "event": 0, "arm": "early"})
    close(km(pd.concat([early, DF]), times=None).logrank_test()[:2], [4.6338583, 2])


def test_groups_keep_their_order_and_serve_as_any_fit():
    df = DF.assign(arm=pd.Categorical(DF.arm, ["c", "unused", "a", "b"]), half=i % 2)
    fit = pickle.loads(pickle.dumps(km(df)))
    assert list(fit.survival.columns) == list(fit.median().index) == ["c", "a", "b"]
    assert list(km(df, by=["arm", "half"]).survival.columns[:3]) == ["c, 0", "c, 1", "a, 0"]
    assert_allclose(fit.bootstrap(200).se, fit.se, rtol=0.25)
    assert_allclose(fit.difference(fit).se, 0, atol=1e-7)


def test_only_times_that_were_asked_for_warn_of_the_end_of_follow_up():
    df = DF.assign(event=DF.event * (DF.time < 10), time=DF.time.where(DF.arm != "a", DF.time.clip(upper=10)))
    with pytest.warns(js.FitWarning, match="ends at 10 in the group 'a'"):
        km(df)
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.FitWarning)
        fit = km(df.assign(event=df.event | (df.time == 15)), times=None)
    assert fit.survival["a"][15] == fit.steps()["a"]["estimate"][10]
    with pytest.warns(js.FitWarning, match="ends at 10"):
        fit.restricted_mean(12)


def test_gaps_with_no_one_at_risk():
    df = pd.DataFrame({"entry": [0, 0, 5, 5], "time": [1, 2, 6, 7], "event": [1, 0, 1, 0]})
    with pytest.warns(js.FitWarning, match="No one is at risk between 2 and 5"):
        fit = km(df, by=None, entry="entry", times=[3, 6])
    close(fit.survival, [1 / 2, 1 / 4])
    assert list(fit.at_risk([0, 2, 3, 5, 6])) == [2, 1, 0, 0, 2]
    assert km(DF.assign(time=DF.time + 5, entry=5), by=None, entry="entry", times=[6]).at_risk([4, 5]).tolist() == [
        0,
        60,
    ]
    with pytest.warns(js.FitWarning, match="Everyone at risk fails at 2"):
        close(km(df.assign(event=1), by=None, entry="entry", times=[3, 6]).survival, [0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: km(cluster="arm"), "'a' lies within one cluster"),
        (lambda: km(by=None).logrank_test(), "Pass by"),
        (lambda: km().restricted_mean([1, 2]), "one positive time"),
        (lambda: km(pd.concat([DF] * 9).assign(arm=range(540))), "540 groups"),
        (lambda: aj(DF.assign(cause=DF.cause.where(DF.cause != 0))), "No row has the label of censored rows"),
        (lambda: aj(DF.assign(cause=np.array(["alive", "x", "y"])[DF.cause])), "not censored=0"),
        (lambda: aj(censored=[0, 1, 2]), "no events"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
