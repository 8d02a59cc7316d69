import csv
import io

import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.results.hypothesis import HypothesisTest
from tests.frames.test_bad_input import DF, cox


@pytest.mark.parametrize("format", ["text", "csv", "markdown", "latex"])
def test_a_fit_is_exported_as_its_table(format):
    fit = cox()
    assert js.export(fit, format) == js.export(fit.to_frame(), format)
    assert "age" in js.export(fit, format)


@pytest.mark.parametrize(
    ("value", "digits", "plain", "latex"),
    [
        (2.04e-5, 4, "2.0e-05", r"$2.0\times10^{-5}$"),
        (-1.4e-4, 4, "-0.00014", "-0.00014"),
        (0.004, 2, "0.0040", "0.0040"),
        (0.013, 2, "0.01", "0.01"),
        (0.0, 4, "0.0000", "0.0000"),
    ],
)
def test_a_small_number_stays_legible(value, digits, plain, latex):
    table = pd.DataFrame({"estimate": [value]})
    assert js.export(table, digits=digits).split() == ["estimate", plain]
    assert f"| {plain} |" in js.export(table, "markdown", digits=digits)
    assert f"\n{latex} " in js.export(table, "latex", digits=digits)


def test_other_things_are_refused_by_name():
    with pytest.raises(TypeError, match="a pandas frame or a fit, not a list"):
        js.export([1, 2])


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        ("x\r=1+1", "x\r=1+1"),
        ('a "b"\r\n=1', 'a "b"\r\n=1'),
        *((label, f"'{label}") for label in ["\r=1+1", "\tx", " @x", "\uff1d1+1"]),
    ],
    ids=ascii,
)
def test_a_label_stays_one_cell_of_text(label, cell):
    def read(table):
        return list(csv.reader(io.StringIO(js.export(table, "csv"), newline="")))

    index = pd.MultiIndex.from_tuples([(label, -1)], names=[label, "k"])
    table = pd.DataFrame({label: pd.Categorical([label])}, index)
    assert read(table) == [[cell, "k", cell], [cell, "-1", cell]]
    two_levels = pd.DataFrame([[1]], columns=pd.MultiIndex.from_tuples([(label, label)]))
    assert read(two_levels) == [[cell], [cell], ["1"]]


def test_csv_keeps_the_digits_of_a_nullable_integer():
    assert js.export(pd.DataFrame({"id": pd.array([2**60 + 1, None]), "k": 1}), "csv") == f"id,k\n{2**60 + 1},1\n,1\n"


@pytest.mark.parametrize("format", ["text", "csv", "markdown", "latex"])
def test_headers_of_several_levels_are_plain(format):
    df = DF.assign(cause=DF.event * (1 + DF.index % 2))
    table = js.aalen_johansen(df, time="time", cause="cause", by="site", times=[5]).incidence
    assert "(" not in js.export(table, format)
    flat = js.export(table.set_axis(table.columns.to_flat_index(), axis=1), format)
    assert "east, 1" in flat
    assert "(" not in flat


def test_whole_labels_are_kept_and_row_numbers_are_not():
    assert js.export(pd.Series([1.0, 2], [2019, 2020], name="y"), "csv") == ",y\n2019,1.0\n2020,2.0\n"
    assert js.export(pd.Series([1.0, 2], name="y"), "csv") == "y\n1.0\n2.0\n"
    assert js.export(pd.DataFrame({"y": [1, 2, 3]}).query("y > 1"), "csv") == "y\n2\n3\n"
    fit = js.m_estimate(lambda theta, row: row["age"] - theta, DF, 0, names=[2019])
    assert js.export(fit, "csv").splitlines()[1].startswith("2019,")


@pytest.mark.parametrize("format", ["text", "markdown", "latex"])
def test_close_labels_stay_distinct(format):
    labels = [0.000101, 0.000102]
    column = pd.Series([1.0, 2], labels)
    for table in (column, column.to_frame().T, pd.concat({"a": column})):
        text = js.export(table, format)
        assert "0.000101" in text
        assert "0.000102" in text


def test_another_librarys_frame_is_told_to_convert():
    with pytest.raises(TypeError, match=r"not a polars DataFrame\. Convert it with \.to_pandas"):
        js.export(pytest.importorskip("polars").DataFrame({"y": [1]}))


def test_exported_text_stays_text():
    table = pd.DataFrame({"name": ["=SUM(A1)", "a_b|<i>&"], "bias": [-0.5, np.nan]})
    assert js.export(table.iloc[[1, 0, 1]], "csv").startswith("name,bias\n")
    assert js.export(table, "csv") == "name,bias\n'=SUM(A1),-0.5\na_b|<i>&,\n"
    assert js.export(table, "markdown").splitlines()[3] == r"| a\_b\|\<i\>\& |  |"
    assert r"a\_b|$<$i$>$\& &  \\" in js.export(table, "latex").splitlines()


@pytest.mark.slow
def test_a_population_size_has_no_test_and_the_terms_no_header():
    fit = js.capture_recapture(js.sample("capture-recapture/high", 200), id="id", w="w", occasions=5, method="naive")
    table = fit.to_frame()
    assert table["pvalue"].isna().tolist() == table["z"].isna().tolist() == (table.index == "N").tolist()
    assert "NaN" not in fit.summary()
    assert js.export(fit, "markdown").startswith("|  | estimate |")


def test_a_test_is_one_row():
    assert js.export(HypothesisTest(4.0, 1, 0.05), "csv") == "statistic,df,pvalue\n4.0,1,0.05\n"
