"""A fit owns its data, and a Series carries its labels."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.frames.test_bad_input import DF, cox, kaplan_meier, missing_cause

CAUSES = DF.assign(event=DF.event * (1 + DF.index % 2))


def shuffled(series):
    return series.sample(frac=1, random_state=0)


@pytest.mark.parametrize("container", ["frame", "arrays"])
@pytest.mark.slow
def test_editing_the_data_changes_no_later_result(container):
    def results(edit):
        frame = CAUSES.astype({"time": float}).assign(died=1.0 * DF.event).drop(columns="site").copy()
        data = frame if container == "frame" else {name: frame[name].to_numpy(copy=True) for name in frame}
        regression, causes = cox(data, event="died", weights=data["w"]), missing_cause(data)
        curve = kaplan_meier(data, event="died", times=[5, 10])
        for name in ("time", "age", "w", "died") if edit else ():
            column = np.asarray(data[name])
            column.flags.writeable = True
            column[:] = column[::-1].copy()
        incidence = causes.cumulative_incidence({"age": 60, "arm": 1}, [9])
        return [*regression.bootstrap(8).se, *np.ravel(curve.cov), *incidence.params]

    assert results(edit=True) == results(edit=False)


@pytest.mark.slow
def test_a_dict_of_series_is_paired_by_index():
    labelled = DF.set_axis([f"id{row}" for row in DF.index])
    fit = cox({name: shuffled(column) if name == "age" else column for name, column in labelled.items()})
    assert_allclose(fit.to_frame(), cox().to_frame(), rtol=1e-12)
    assert fit.influence.index.equals(labelled.index)


def test_series_in_a_pytree_are_paired_by_index():
    fit = js.m_estimate(lambda theta, row: row[0] * row[1] - theta, (DF.age, shuffled(DF.w)), np.zeros(1))
    assert_allclose(fit.params, (DF.age * DF.w).mean())


@pytest.mark.parametrize("argument", ["weights", "cluster"])
@pytest.mark.parametrize("data", [DF, dict(DF.items()), DF[DF.age > 45]], ids=["frame", "dict", "some rows"])
def test_a_series_argument_is_paired_by_index(argument, data):
    values = pd.Series(1 + DF.index // 3)
    expected = cox(data, **{argument: values[data["age"].index].to_numpy()})
    assert_allclose(cox(data, **{argument: shuffled(values)}).to_frame(), expected.to_frame(), rtol=1e-12)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (dict(DF.items()) | {"age": DF.age.set_axis(DF.index + 1)}, {}, "'age' is a Series whose index differs"),
        (dict(DF.items()) | {"age": shuffled(DF.age), "arm": DF.arm.to_numpy()}, {}, "leave their pairing open"),
        (DF.to_dict("list"), {"weights": shuffled(DF.w)}, "row numbers in another order"),
        (DF[DF.age > 45].reset_index(), {"weights": DF.w}, "weights needs one value for each"),
    ],
)
def test_rows_that_could_pair_two_ways_are_refused(data, options, message):
    with pytest.raises(js.DataError, match=message):
        cox(data, **options)


@pytest.mark.slow
def test_a_profile_is_read_by_name():
    fit = missing_cause(CAUSES)

    def incidence(profile):
        return fit.cumulative_incidence(profile, [9]).params

    expected = incidence(pd.DataFrame({"age": [50, 70], "arm": [0, 1]}, index=["a", "b"]))
    by_label = {"age": pd.Series({"a": 50, "b": 70}), "arm": pd.Series({"b": 1, "a": 0})}
    pd.testing.assert_series_equal(incidence(by_label), expected)
    assert_allclose(incidence(pd.Series({"site": "east", "arm": 1, "age": 70})), expected[9, "b"])
    with pytest.raises(js.DataError, match="no column 'age'"):
        incidence(pd.Series([70, 1]))


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([3, 6], unit="D"),
        pd.Timedelta(days=3),
        [np.timedelta64(3, "ns"), 5],
        [datetime.timedelta(3)],
        np.array(["2020-01-01"], "datetime64[D]"),
    ],
)
def test_durations_are_refused_in_a_query_as_in_the_fit(times):
    with pytest.raises(js.DataError, match="dates or durations"):
        kaplan_meier(DF, times=times)
