"""The log-rank test within strata, and with weights in time."""

import pickle

import numpy as np
import polars as pl
import pytest

import jaxsemi as js
from tests.models.survival.veteran import ROBUST, ROLES, VETERAN, close

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")

STRATIFIED = 22.2091909


def km(df=VETERAN, **options):
    return js.kaplan_meier(df, by="celltype", times=[5], **ROLES, **options)


@pytest.mark.parametrize(
    ("rho", "pooled", "stratified"),
    [
        (0, 25.1343374, STRATIFIED),
        (1, 20.1277895, 18.954016),
        (0.5, 22.8677544, 20.9568733),
        (-1, 23.2539554, 17.5155385),
    ],
)
def test_matches_survdiff(rho, pooled, stratified):
    fit = km()  # survdiff(Surv(time, status) ~ celltype + strata(trt), rho = rho)
    close(fit.logrank_test(rho=rho)[:2], [pooled, 3])
    close(fit.logrank_test("trt", rho)[:2], [stratified, 3])


# For rho = 1 the robust tests are of the dummies times S(t−), on rows that are split at every time.
@pytest.mark.parametrize(
    ("options", "strata", "rho", "statistic"),
    [
        ({}, ["trt", "prior"], 1, 19.9569567),  # survdiff
        ({"freq_weights": "copies"}, "trt", 1, 30.065606),  # survdiff on repeated rows
        ({"entry": "entry"}, "trt", 0, 19.1135039),  # coxph(ties = "exact")$score
        (ROBUST, "trt", 0, 18.1798384),  # coxph(ties = "breslow", weights = w, cluster = site)$rscore
        (ROBUST, "trt", 1, 16.7792289),
        # svytotal of coxph's score residuals at 0, in svydesign(~site, strata = ~region, weights = ~w)
        (ROBUST | {"cluster": js.Survey("region", "site")}, "trt", 1, 25.6457802),
    ],
)
def test_every_kind_of_sample_matches_r(options, strata, rho, statistic):
    close(km(**options).logrank_test(strata, rho).statistic, statistic)


def test_estimated_weights_against_finite_differences():
    df = VETERAN[:60].assign(treated=lambda d: 1 * (d.karno + 10 * (d.site % 4) > 70), half=lambda d: d.site % 2)
    propensity = js.glm(df, "karno", y="treated", family="binomial")
    weights = propensity.inverse_probability()
    time, event, treated, half = (df[name].to_numpy() for name in ("time", "status", "treated", "half"))

    def score(w, for_curve):
        total = 0
        for rows in (half == 0, half == 1):
            S = 1
            for t in np.unique(time[rows]):
                at_risk = rows & (time >= t)
                dying = at_risk & (time == t) & (event == 1)
                total += S * (w * dying) @ (treated - np.average(treated, weights=w * at_risk))
                S *= 1 - for_curve @ dying / (for_curve @ at_risk)
        return total

    w = np.asarray(weights.values)
    by_log_weight = np.array([score(w * (1 + step), w) - score(w * (1 - step), w) for step in 1e-5 * np.eye(60)]) / 2e-5
    residual = treated - propensity.predict()["estimate"].to_numpy()
    by_alpha = by_log_weight @ (-residual[:, None] * np.column_stack([np.ones(60), df.karno]))
    influence = by_log_weight + propensity.influence.to_numpy() @ by_alpha
    fit = js.kaplan_meier(df, by="treated", weights=weights, **ROLES)
    close(fit.logrank_test("half", rho=1).statistic, score(w, w) ** 2 / (influence @ influence))


def test_strata_may_be_values_and_survive_changes_to_the_frame():
    df = VETERAN.copy()
    fit = km(df)
    by_label = df.pop("trt").iloc[::-1]
    for strata in ("trt", by_label, VETERAN.trt.to_numpy(), list(VETERAN.trt.astype(str) + "th")):
        close(fit.logrank_test(strata).statistic, STRATIFIED)
    columns = {name: VETERAN[name].tolist() for name in ("time", "status", "celltype", "trt")}
    close([km(data).logrank_test("trt").statistic for data in (columns, pl.DataFrame(columns))], [STRATIFIED] * 2)


def test_a_pickle_holds_no_column_that_the_fit_did_not_read():
    pickled = pickle.dumps(km(VETERAN.assign(name="a private name")))
    assert b"a private name" not in pickled
    close(pickle.loads(pickled).logrank_test(VETERAN.trt).statistic, STRATIFIED)
    with pytest.raises(js.DataError, match="Give strata as values"):
        pickle.loads(pickled).logrank_test("trt")


def test_an_empty_stratum_follows_missing():
    df = VETERAN.assign(trt=VETERAN.trt.where(VETERAN.age > 40), time=VETERAN.time.where(VETERAN.age < 70))
    close(km(df, missing="drop").logrank_test("trt", 1), km(df.dropna()).logrank_test("trt", 1))
    with pytest.raises(js.DataError, match="'trt' is empty"):
        km(df.dropna(subset="time")).logrank_test("trt")


def test_groups_that_share_no_stratum_are_not_compared():
    pairs = VETERAN.celltype.isin(["adeno", "large"])
    apart = [km(VETERAN[rows]).logrank_test().statistic for rows in (pairs, ~pairs)]
    close(km().logrank_test(pairs)[:2], [sum(apart), 2])
    with pytest.raises(js.FitError, match="at risk in one stratum"):
        km().logrank_test("celltype")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": np.nan}, "one finite"),
        ({"rho": [0, 1]}, "one finite"),
        ({"strata": "tr"}, "no column 'tr'"),
        ({"strata": 1}, "each of 137 rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(js.DataError, match=message):
        km().logrank_test(**options)
