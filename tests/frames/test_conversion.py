"""Other libraries' columns keep their gaps and their digits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.frames.test_bad_input import DF, cox

POLARS = pl.DataFrame({name: DF[name].tolist() for name in DF})
LONG_IDS = [None, *(2**60 + row % 20 for row in range(1, 60))]
needs_int128 = pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")


def arrow(values, *kind):
    return pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(values, *kind))


@pytest.mark.parametrize("column", ["time", "event", "age", "w", "group", "family"])
@pytest.mark.parametrize(
    "with_nan",
    [
        lambda df, name, values: df.assign(**{name: pd.arrays.FloatingArray(values, np.zeros(60, bool))}),
        lambda df, name, values: df.assign(**{name: arrow(values)}),
        lambda df, name, values: pl.DataFrame(df.to_dict("list") | {name: values}),
    ],
    ids=["nullable", "arrow", "polars"],
)
def test_nan_is_an_empty_cell_in_any_column(with_nan, column):
    df = DF.assign(group=DF.index % 2, family=DF.index // 2)
    data = with_nan(df, column, np.where(DF.index % 7 == 0, np.nan, df[column]))
    roles = {"weights": "w", "strata": "group", "cluster": "family"}
    assert_allclose(cox(data, **roles, missing="drop").to_frame(), cox(df[DF.index % 7 > 0], **roles).to_frame())
    with pytest.raises(js.DataError, match=f"'{column}' is empty in rows 0, 7"):
        cox(data, **roles)


def test_nan_in_a_nullable_argument_or_in_a_dict_of_series():
    weights = pd.Series(pd.arrays.FloatingArray(np.where(DF.index == 0, np.nan, DF.w), np.zeros(60, bool)))
    expected = cox(DF[1:], weights="w").params
    assert_allclose(cox(weights=weights[::-1], missing="drop").params, expected)
    assert_allclose(cox(dict(DF.items()) | {"w": weights}, weights="w", missing="drop").params, expected)


@pytest.mark.parametrize(
    "ids",
    [
        lambda: pl.Series(LONG_IDS),
        pytest.param(lambda: pl.Series([x and x + 2**100 for x in LONG_IDS], dtype=pl.Int128), marks=needs_int128),
        lambda: LONG_IDS,
        lambda: np.ma.masked_equal([x or 0 for x in LONG_IDS], 0),
        lambda: pd.array(LONG_IDS),
        lambda: arrow(LONG_IDS),
        lambda: pytest.importorskip("pyarrow").array(LONG_IDS),
    ],
)
def test_long_ids_with_a_gap_stay_distinct(ids):
    data, short = DF.to_dict("list") | {"id": ids()}, DF.assign(id=DF.index % 20)[1:]
    for role in ("cluster", "strata"):
        assert_allclose(cox(data, **{role: "id"}, missing="drop").to_frame(), cox(short, **{role: "id"}).to_frame())


def test_long_ids_that_are_floats_already_are_warned_of():
    with pytest.warns(js.FitWarning, match="some may have merged"):
        cox(cluster=2.0**54 + DF.index)


@needs_int128
def test_128_bit_integers_are_numbers():
    assert_allclose(cox(POLARS.cast({"time": pl.Int128, "arm": pl.Int128})).to_frame(), cox().to_frame())


@pytest.mark.parametrize("kind", ["array", "list", "arrow"])
def test_a_column_of_vectors_is_a_matrix(kind):
    rows = [None, *DF[["age", "w"]].to_numpy()[1:].tolist()]
    if kind == "arrow":
        data = DF.assign(x=arrow(rows))
    else:
        data = POLARS.with_columns(x=pl.Series(rows, dtype=pl.Array(pl.Float64, 2) if kind == "array" else None))
    fit = js.m_estimate(lambda mean, row: row["x"] - mean, data, np.zeros(2), missing="drop")
    assert_allclose(fit.params, DF[["age", "w"]][1:].mean())
    for role in ({"cluster": "x"}, {"strata": "x"}, {"formula": "x"}, {"time": "x"}, {"event": "x"}, {"entry": "x"}):
        with pytest.raises(js.DataError, match="Column 'x'"):
            cox(data, **role, missing="drop")


def test_nested_columns_matter_only_if_they_are_read():
    data = POLARS.with_columns(pl.Series("ragged", [[1] * (row % 3) for row in range(60)]), both=pl.struct("age", "w"))
    fit = js.m_estimate(
        lambda means, row: (row["age"] - means[row["arm"]]) * (row["arm"] == np.arange(2)), data, [0, 0]
    )
    assert_allclose(fit.params, DF.groupby("arm")["age"].mean())
    for name in ("ragged", "both"):
        for role in ("formula", "cluster"):
            with pytest.raises(js.DataError, match=f"Column '{name}' should hold"):
                cox(data, **{role: name})


@pytest.mark.parametrize("role", ["y", "w"])
def test_a_matrix_is_refused_where_a_family_reads_one_number(role):
    data = {"y": DF.age, "w": DF.w, "s": DF.time} | {role: np.ones((60, 2))}
    with pytest.raises(js.DataError, match=f"'{role}' has more than one value per row"):
        js.instrumental(data, "w", y="y", mismeasured="w", first_stage="s", link="identity")
    with pytest.raises(js.DataError, match=f"'{role}' has more than one value per row"):
        js.measurement_error(data, lambda x, z, beta: beta[0] * x, [1], y="y", w="w", error_sd=0.1)
