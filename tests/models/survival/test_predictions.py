"""Linear predictors and concordance."""

import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.models.survival.concordance import count_pairs
from tests.models.survival.veteran import ROLES, VETERAN, close

NEW = VETERAN.iloc[[0, 19, 49]]


def cox(formula, df=VETERAN, **options):
    return js.cox(df, formula, **ROLES, **options)


def test_linear_predictors_match_r():
    fit = cox("karno + celltype", strata="trt", weights="w", cluster="site")
    table = fit.predict(NEW.drop(columns="trt"), level=0.9)  # predict(fit, new, reference = "zero", se.fit = TRUE)
    assert list(table.index) == [0, 19, 49]
    close(table["estimate"], [-2.90798202, -1.95195715, -2.41944566])
    close(table["se"], [0.534182155, 0.440243081, 0.466168828])
    close(table["upper"] - table["lower"], 2 * 1.64485363 * table["se"])
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(VETERAN))


def test_the_means_as_reference_give_the_centring_of_r():
    table = cox("karno + prior").predict(NEW, reference=VETERAN[["karno", "prior"]].mean())
    close(table["estimate"], [-0.0340927523, -0.0340927523, -0.697808642])  # predict(fit, new, se.fit = TRUE)
    close(table["se"], [0.0615080145, 0.0615080145, 0.119250558])


def test_the_predictor_multiplies_the_baseline_hazard():
    fit = cox("karno + offset(o)")
    hazard = fit.baseline_hazard([5]).params.item() * np.exp(fit.predict(NEW)["estimate"])
    close(np.exp(-hazard), fit.survival(NEW, [5]).params)


def test_empty_cells_and_repeated_labels():
    df = VETERAN.assign(karno=VETERAN.karno.where(VETERAN.age > 40)).set_index("celltype")
    fit = cox("karno + offset(o)", df, missing="drop")
    table = fit.predict(df)
    assert table.index.equals(df.index)
    assert table.isna().eq(df.karno.isna().to_numpy(), axis=0).all(axis=None)
    pd.testing.assert_frame_equal(fit.predict(), table.dropna())


def test_small_sample_limits_are_those_of_the_coefficient():
    for rule in (True, "leverage"):
        fit = cox("trt", cluster="site", small_sample=rule)
        close(fit.predict({"trt": 2}, reference={"trt": 1})[["lower", "upper"]], fit.conf_int())


def test_only_the_rows_that_use_a_lone_level_lose_their_standard_error():
    df = VETERAN.assign(lone=1 * (VETERAN.index == 19))
    with pytest.warns(js.FitWarning, match="single row"):
        fit = cox("karno + lone", df)
    assert list(fit.predict()["se"].isna()) == list(df.lone == 1)


def test_a_large_missing_cause_fit_predicts_in_the_order_of_its_frame(monkeypatch):
    monkeypatch.setattr("jaxsemi.fitting.solving.MANY_ROWS", 100)  # from which it sorts its rows
    fit = js.missing_cause(VETERAN, "karno + offset(o)", time="time", cause="status", of_interest=1)
    pd.testing.assert_frame_equal(fit.predict(), cox("karno + offset(o)", ties="breslow").predict())


# R's linear predictors differ in the last digit between some equal rows, so for "karno + celltype" without sampling
# weights or entry they were first rounded to ten decimals.
@pytest.mark.parametrize(
    ("formula", "options", "expected"),  # concordance(coxph(...))
    [
        ("karno + celltype", {}, 0.744320871),
        ("trt", {}, 0.526029342),
        ("karno", {"strata": "celltype"}, 0.704555913),
        ("karno + celltype", {"weights": "w"}, 0.751011179),
        ("karno + celltype", {"entry": "entry"}, 0.714241582),
        ("karno + offset(o)", {"entry": "entry", "weights": "w", "strata": "trt"}, 0.667386945),
        ("karno + celltype", {"freq_weights": "copies"}, 0.735043243),  # on repeated rows
        ("offset(o)", {}, 0.511535731),
        ("1", {}, 0.5),
    ],
)
def test_concordance_matches_r(formula, options, expected):
    concordance = cox(formula, **options).concordance()
    assert type(concordance) is float
    close(concordance, expected)


@pytest.mark.parametrize("scores", [1, 2, 5, 16, 17, 1000])
def test_pairs_against_their_definition(scores):
    rng = np.random.default_rng(scores)
    entry, length, event, strata, score = rng.integers([[4], [6], [2], [3], [scores]], size=(5, 200))
    time = entry + 1 + length
    weights = rng.lognormal(0, 2, 200)
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    comparable = outlives & (entry < time[:, None]) & (strata == strata[:, None])
    pair_weights = np.outer(weights * event, weights) * comparable
    expected = [pair_weights[np.sign(score[:, None] - score) == sign].sum() for sign in (1, -1, 0)]
    close(count_pairs(js.SurvivalData(time, event, entry=entry, strata=strata), weights, score), expected)


def test_without_a_pair_there_is_no_concordance():
    with pytest.raises(js.FitError, match="no pairs"):
        cox("offset(o)", VETERAN.assign(time=5, status=1), entry="entry", weights="w").concordance()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": {"arm": "log(t)"}}, "changes with time"),
        ({"augment": "karno"}, "unadjusted"),
        ({"w": "arm", "error_sd": 0.1}, "true covariate"),
    ],
)
def test_fits_without_one_predictor_for_each_row_refuse(options, message):
    fit = cox("arm", VETERAN.assign(arm=VETERAN.trt - 1), **options)
    for method in (fit.predict, fit.concordance):
        with pytest.raises(ValueError, match=message):
            method()


def test_a_noisy_fit_predicts_at_true_values():
    fit = cox("karno", w="karno", error_sd=5)
    close(fit.predict({"karno": [1, 10]})[["estimate", "se"]], np.outer([1, 10], [fit.params, fit.se]))
    with pytest.raises(js.DataError, match="one profile"):
        fit.predict(NEW, reference=NEW)
