"""A profile takes the baseline hazard of its own stratum."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

TIMES = [0.1, 0.3]
PROFILES = pd.DataFrame({"x": [1, 1, -1], "site": ["b", "a", "b"]}, ["p", "q", "r"])


def two_sites():
    """Site "b" has four times the hazard of site "a", and x acts in opposite directions in the two."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"site": ["a", "b"] * 60, "x": rng.normal(size=120), "d": 1, "cause": rng.integers(1, 3, 120)})
    rate = np.where(df.site == "a", np.exp(0.8 * df.x), 4 * np.exp(-0.4 * df.x))
    return df.assign(t=rng.exponential(1 / rate), old=np.arange(120) % 4 // 2)


def cox(df, formula="x", **options):
    return js.cox(df, formula, time="t", event="d", **options).survival


def missing_cause(df, formula="x", **options):
    return js.missing_cause(df, formula, time="t", cause="cause", of_interest=1, **options).cumulative_incidence


@pytest.mark.parametrize("model", [cox, missing_cause])
def test_a_slope_for_each_stratum_is_a_fit_to_each(model):
    df = two_sites()
    curves = model(df, "x:site", strata="site")(PROFILES, TIMES).to_frame()
    for label, (x, site) in PROFILES.iterrows():
        apart = model(df[df.site == site])({"x": x}, TIMES).to_frame()
        assert_allclose(curves.xs(label, level="profile"), apart, rtol=1e-7)


def test_the_argument_supplies_the_column_that_a_term_needs():
    survival = cox(two_sites(), "x:site", strata="site")
    assert_allclose(survival({"x": 1}, TIMES, stratum="b").params, survival({"x": 1, "site": "b"}, TIMES).params)


def test_several_columns_in_any_kind_of_frame():
    survival = cox(two_sites(), strata=["site", "old"])
    together = survival(pl.DataFrame({"x": [1, 1], "site": ["b", "a"], "old": [0, 1]}), TIMES)
    apart = [survival({"x": 1}, TIMES, stratum=stratum).params for stratum in [("b", 0), ("a", 1)]]
    assert_allclose(together.wide(together.params), np.column_stack(apart))


@pytest.mark.parametrize("model", [cox, missing_cause])
def test_a_profile_is_never_given_another_stratum(model):
    curves = model(two_sites(), strata="site")
    with pytest.raises(js.DataError, match="'site' is not 'a', the stratum asked for"):
        curves(PROFILES, TIMES, stratum="a")
    with pytest.raises(js.DataError, match="no stratum 'c'"):
        curves({"x": 1, "site": "c"}, TIMES)
    with pytest.raises(ValueError, match="Pass stratum as one of 'a', 'b'"):
        curves({"x": 1}, TIMES)
