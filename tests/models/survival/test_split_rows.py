"""Splitting a subject's follow-up into several rows changes nothing."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

OUTCOME = {"time": "time", "event": "event"}
TIMES = [0.25, 0.7]


def cohort(n=40):
    rng = np.random.default_rng(0)
    onset = rng.exponential(1, n)
    end = rng.exponential(2.5, n)
    df = pd.DataFrame({"id": np.arange(n), "time": np.minimum(onset, end), "event": 1 * (onset <= end)})
    df = df.assign(x=rng.normal(size=n), arm=df["id"] % 2, ward=df["id"] ** 2 % 37 % 17, w=rng.uniform(0.5, 2, n))
    cause = df["event"] * rng.integers(1, 3, n)
    return df.assign(
        entry=df["time"] * (df["id"] % 5 == 0) / 3, cause=cause, noted=cause.mask(cause * df["id"] % 9 == 4)
    )


def split(df, cuts):
    pieces = []
    for row in df.to_dict("records"):
        edges = [row["entry"], *cuts[(cuts > row["entry"]) & (cuts < row["time"])], row["time"]]
        censored = {"event": 0, "cause": 0, "noted": 0}
        pieces += [row | censored | {"entry": a, "time": b} for a, b in itertools.pairwise(edges[:-1])]
        pieces.append(row | {"entry": edges[-2]})
    return pd.DataFrame(pieces).sample(frac=1, random_state=0)


def of_kaplan_meier(df, **options):
    km = js.kaplan_meier(df, by="arm", times=TIMES, **OUTCOME, **options)
    tables = [km.to_frame(), km.difference(1, 0).to_frame(), km.restricted_mean(1).to_frame(), km.median()]
    return [*tables, list(km.logrank_test())]


def of_aalen_johansen(df, **options):
    return [js.aalen_johansen(df, time="time", cause="cause", times=TIMES, **options).to_frame()]


def of_cox(df, **options):
    fit = js.cox(df, "x + arm", **OUTCOME, **options)
    tests = [fit.test_proportional_hazards(transform) for transform in ("km", "rank")]
    return [fit.to_frame(), fit.survival({"x": 0, "arm": 1}, TIMES).to_frame(), *tests]


def of_missing_cause(df, **options):
    models = {"missing_model": "1", "cause_model": "1"}
    fit = js.missing_cause(df, "x", time="time", cause="noted", of_interest=1, **models, **options)
    return [fit.to_frame(), fit.cumulative_incidence({"x": 0}, TIMES).to_frame()]


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "id", "small_sample": "leverage"},
        {"cluster": "ward", "weights": "w", "small_sample": "leverage"},
        {"cluster": "ward", "small_sample": True},
        {"cluster": "id"},
    ],
    ids=["subjects", "wards", "factor", "plain"],
)
@pytest.mark.parametrize("tables", [of_kaplan_meier, of_aalen_johansen, of_cox, of_missing_cause])
def test_tables_and_warnings_stay(tables, options):
    def results(df):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return tables(df, entry="entry", **options), [str(warning.message) for warning in caught]

    whole, its_warnings = results(cohort())
    pieces, their_warnings = results(split(cohort(), np.append(0.1, np.arange(1, 10, 0.2))))
    assert their_warnings == its_warnings
    for got, expected in zip(pieces, whole, strict=True):
        assert_allclose(got, expected, rtol=1e-6)


def test_forty_subjects_have_39_degrees_of_freedom_at_either_level(x64):
    df = split(cohort().assign(entry=0.0), np.arange(1, 10, 0.2))
    km = js.kaplan_meier(df, entry="entry", cluster="id", times=[0.25], small_sample="leverage", **OUTCOME)
    data = js.SurvivalData(*df[["time", "event"]].to_numpy().T, entry=df["entry"].to_numpy())
    pure = jax.jit(lambda: js.KaplanMeier(0.25)(data, cluster=df["id"].to_numpy(), small_sample="leverage"))()
    assert_allclose([km.df.item(), pure.df.item()], 39)


def test_a_split_is_not_marked_as_a_censoring():
    df = cohort()
    steps = js.kaplan_meier(split(df, np.array([0.3, 0.6])), entry="entry", cluster="id", **OUTCOME).steps()["all"]
    assert_allclose(steps.index[steps["censored"]], np.sort(df["time"][df["event"] == 0]))


def test_a_group_of_one_subject_may_have_several_rows():
    df = cohort().assign(entry=0.0)
    df["alone"] = df["time"] == df["time"][df["event"] == 1].max()
    pieces = js.kaplan_meier(split(df, np.array([0.3])), entry="entry", cluster="id", by="alone", **OUTCOME)
    assert_allclose(pieces.median(), js.kaplan_meier(df, by="alone", **OUTCOME).median())


def illness_and_death(delay=0):
    ill = pd.DataFrame({"id": range(20), "entry": 0, "time": np.arange(1, 21), "cause": 1})
    later = ill.assign(entry=ill["time"] + delay, time=ill["time"] + 5, cause=2)
    rest = pd.DataFrame({"id": range(20, 40), "entry": 0, "time": 30, "cause": 0})
    return pd.concat([ill, later, rest], ignore_index=True)


def test_subjects_who_go_on_after_a_failure():
    roles = {"time": "time", "entry": "entry", "cluster": "id", "times": [25]}
    with pytest.raises(js.DataError, match="go on after a failure, in the rows 20, 21"):
        js.aalen_johansen(illness_and_death(), cause="cause", censored=0, **roles)
    with pytest.warns(js.FitWarning, match="go on after a failure"):
        js.aalen_johansen(illness_and_death(delay=1), cause="cause", **roles)
    with pytest.warns(js.FitWarning, match="not that of a first failure"):
        js.kaplan_meier(illness_and_death(), event="cause", event_label=[1, 2], **roles)
    first = js.aalen_johansen(illness_and_death().query("cause < 2"), cause="cause", **roles)
    assert first.incidence[1].item() == pytest.approx(0.5)


def test_members_of_a_clinic_may_enter_as_others_fail():
    df = illness_and_death().assign(clinic=lambda d: d["id"] % 20)
    roles = {"time": "time", "entry": "entry", "cause": "cause", "times": [25]}
    assert_allclose(js.aalen_johansen(df, cluster="clinic", **roles).params, js.aalen_johansen(df, **roles).params)
