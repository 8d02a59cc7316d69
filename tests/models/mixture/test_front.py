"""From a frame to a mixture fit: the checks on the data, the choice of method, and families."""

import numpy as np
import pytest

import jaxsemi as js
from tests.models.mixture.cohort import (
    DF,
    TIMES,
    N,
    close,
    draw,
    fit,
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": DF["a"] - 0.2, "b": DF["b"] + 0.2}, "negative"),
        ({"a": DF["a"] + 0.05}, "must sum to 1"),
        ({"a": 0.3, "b": 0.7}, "rank 1"),
        ({"event": 0}, "no events"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(js.DataError, match=message):
        fit(DF.assign(**change), times=None)


def test_rounded_q_is_rescaled():
    close(fit(DF.assign(a=DF["a"] * 1.004, b=DF["b"] * 1.004)).params, fit().params)


def test_continuous_q_takes_the_recursion():
    df = draw(levels=np.linspace(0, 1, 10_000))
    assert fit(df).diagnostics["method"] == "recursion"
    with pytest.warns(js.FitWarning, match="groups of fewer than 10"), pytest.warns(js.FitWarning, match="Follow-up"):
        fit(df.assign(a=df["a"].round(2), b=1 - df["a"].round(2)), "km")


@pytest.mark.slow
def test_times_past_a_groups_follow_up():
    cut = (DF["a"] == 0.5) & (DF["time"] > 3)
    df = DF.assign(time=DF["time"].mask(cut, 3), event=DF["event"].mask(cut, 0))
    with pytest.warns(js.FitWarning, match="ends at 3.*held flat"):
        flat = fit(df)
    assert flat.past_follow_up.tolist() == [False, False, True, True]
    with pytest.warns(js.FitWarning, match="left out"):
        dropped = fit(df, past_follow_up="drop")
    close(dropped.cdf.loc[:2.5], flat.cdf.loc[:2.5])
    close(dropped.cdf.loc[4:], fit(df[df["a"] != 0.5]).cdf.loc[4:])
    with pytest.warns(js.FitWarning, match="only its events"):
        fit(df, "ipw-ols")


def test_families_sum_their_influence_and_can_count_equally():
    sums = fit().influence.groupby(DF["family"]).sum()
    close(fit(cluster="family").se, np.sqrt((sums**2).sum()))
    uneven = np.sqrt(np.arange(N)).astype(int)
    equal = fit(cluster=uneven, weights=1 / np.bincount(uneven)[uneven])
    close(fit(cluster=uneven, per_family=True).to_frame(), equal.to_frame())


def test_editing_the_input_leaves_a_fit_alone():
    columns, times, weights = {name: DF[name].to_numpy(float, copy=True) for name in DF}, TIMES.copy(), np.ones(N)
    result = fit(columns, times=times, weights=weights)
    for values in (*columns.values(), times, weights):
        values[:] = values[::-1] / 2
    close(result.cov, fit().cov)
    assert result.test_equal_curves("a", "b") == fit().test_equal_curves("a", "b")
