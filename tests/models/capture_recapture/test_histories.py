import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsemi as js
from jaxsemi.extend import Table
from jaxsemi.models.capture_recapture.histories import read_histories

CSV = "h\n00101\n01000\n00011\n"


def read(column, occasions=None):
    return read_histories(Table(pd.DataFrame({"h": column}), []), "h", occasions)


@pytest.mark.parametrize("dtype", [int, float, "Int64", "category"])
def test_lost_leading_zeros_are_never_guessed(dtype):
    numbers = pd.read_csv(io.StringIO(CSV)).h
    expected = [[0, 0, 1, 0, 1], [0, 1, 0, 0, 0], [0, 0, 0, 1, 1]]
    assert_array_equal(read(pd.read_csv(io.StringIO(CSV), dtype=str).h), expected)
    for column in (numbers.astype(dtype), numbers.astype(str)):
        assert_array_equal(read(column, 5), expected)
        with pytest.raises(js.DataError, match="may have lost their leading zeros"):
            read(column)


@pytest.mark.parametrize(
    ("column", "occasions", "message"),
    [
        (["101", "110"], None, "may have lost"),
        (["0101", "011"], 4, "shorter than the 4 occasions"),
        (["0101", "0110"], 3, "longer than the 3 occasions"),
        (["0102", "0110"], None, "not a history of 0s and 1s"),
        (["0000", "0110"], None, "no capture"),
        ([float("1" * 18), 101.0], 18, "lost its last digits"),
        (["0101", None], None, "is empty"),
    ],
)
def test_a_doubtful_history_is_refused(column, occasions, message):
    with pytest.raises(js.DataError, match=message):
        read(column, occasions)


@pytest.mark.slow
def test_histories_give_the_fit_of_their_captures():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1))
    caught = rng.random((300, 4)) < 1 / (1 + np.exp(0.3 - x))
    w = np.where(caught, x + rng.normal(0, 0.5, caught.shape), np.nan)[caught.any(axis=1)]
    caught = ~np.isnan(w)
    long = pd.DataFrame({"id": np.nonzero(caught)[0], "w": w[caught]})
    wide = pd.DataFrame(np.hstack([caught, w]), columns=[*"abcd", *"wxyz"])
    wide["text"] = ["".join(map(str, row)) for row in caught.astype(int)]

    expected = js.capture_recapture(long, id="id", w="w", occasions=4).to_frame()
    for history in (list("abcd"), "text"):
        assert_allclose(js.capture_recapture(wide, history=history, w=list("wxyz")).to_frame(), expected)

    wide = wide.assign(first=long.groupby("id").w.first(), count=caught.sum(axis=1))
    wide.loc[3, "first"], wide.loc[5, ["a", "count"]] = np.nan, np.nan
    options = {"w": "first", "error_sd": 0.5, "missing": "drop"}
    counted = js.capture_recapture(wide, captures="count", occasions=4, **options)
    assert_allclose(js.capture_recapture(wide, history=list("abcd"), **options).to_frame(), counted.to_frame())
    with pytest.raises(js.DataError, match="has a value where the animal was not caught"):
        js.capture_recapture(wide.fillna(0), history="text", w=list("wxyz"))
