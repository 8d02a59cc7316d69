"""Every front end with an event column reads labels in the same way."""

import numpy as np
import pandas as pd
import pytest

import jaxsemi as js

FRONTS = {
    "cox": lambda df, **event: js.cox(df, "arm", time="time", **event),
    "kaplan_meier": lambda df, **event: js.kaplan_meier(df, time="time", times=[0.5], **event),
    "mixture": lambda df, **event: js.mixture(df, time="time", q=["arm", "other"], times=[0.5], **event),
    "yang_prentice": lambda df, **event: js.yang_prentice(
        df, time="time", arm="arm", control=0, model="equal", **event
    ),
}


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    state, arm = rng.choice(["Dead", "Alive", "Lost"], 160, p=[0.6, 0.2, 0.2]), np.arange(160) % 2
    dead = (state == "Dead").astype(int)
    columns = {"state": state, "dead": dead, "status": dead + 1, "arm": arm, "other": 1 - arm}
    return pd.DataFrame({"time": rng.exponential(size=160), **columns})


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
@pytest.mark.slow
def test_a_label_is_the_same_as_a_one(df, front):
    pd.testing.assert_frame_equal(
        front(df, event="state", event_label="Dead").to_frame(), front(df, event="dead").to_frame()
    )
    with pytest.raises(js.DataError, match=r"'state' has text .*'Dead'.*event_label"):
        front(df, event="state")


def test_numbers_lists_and_categories_serve_as_labels(df):
    fit = FRONTS["kaplan_meier"]
    expected = fit(df, event="dead").params
    assert fit(df, event="status", event_label=2).params.equals(expected)
    assert fit(df.astype({"state": "category"}), event="state", event_label=["Dead"]).params.equals(expected)
    assert fit(df, event="state", event_label=["Dead", "Lost"]).diagnostics["events"] == (df["state"] != "Alive").sum()


def test_a_wrong_label_is_named(df):
    fit = FRONTS["kaplan_meier"]
    with pytest.raises(js.DataError, match=r"no event_label 'dead'.*'Dead'"):
        fit(df, event="state", event_label="dead")
    with pytest.raises(js.DataError, match="event_label=2"):
        fit(df, event="status")
    with pytest.raises(js.DataError, match="no events"):
        fit(df, event="state", event_label="Dead", weights=1 - df["dead"])


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
@pytest.mark.parametrize("twin", ["De\u0301ce\u0300s", "\uff24\u00e9c\u00e8s", "D\u00e9c\u00e8s\u200b"], ids=ascii)
def test_a_label_in_another_unicode_form_is_not_censored(df, front, twin):
    label = "D\u00e9c\u00e8s"
    mixed = df.assign(state=df["state"].replace({"Dead": label, "Lost": twin}))
    with pytest.raises(js.DataError, match="differ only by Unicode form"):
        front(mixed, event="state", event_label=label)
    with pytest.raises(js.DataError, match="two Unicode forms"):
        front(df.replace({"Dead": twin}), event="state", event_label=label)
