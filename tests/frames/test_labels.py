"""A label matches the rows that a reader would expect, or the fit says why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.frames.test_bad_input import DF, cox, kaplan_meier, missing_cause

COMPOSED, DECOMPOSED = "n\u00e9", "ne\u0301"
ACCENTED = DF.assign(site=DF.site.replace({"east": DECOMPOSED}), pair=np.where(DF.arm, DECOMPOSED, "other"))


@pytest.mark.parametrize(
    "fit",
    [
        lambda df, label: missing_cause(df, cause="site", of_interest=label, censored="west"),
        lambda df, label: missing_cause(df, cause="site", of_interest="north", censored="west", unknown=label),
        lambda df, label: missing_cause(df, cause="site", of_interest="north", censored=["west", label]),
        lambda df, label: js.aalen_johansen(df, time="time", cause="site", censored=label),
        lambda df, label: js.aalen_johansen(df, time="time", cause="site", censored=["west", label]),
        lambda df, label: js.yang_prentice(df, time="time", event="event", arm="pair", control=label),
        lambda df, label: cox(df, f"I(site %in% c('west', '{label}'))"),
        lambda df, label: cox(df, f"I(site == '{label}' | age > 60)"),
        lambda df, label: cox(df, f"relevel(site, '{label}')"),
        lambda df, label: cox(df, "site").survival({"site": label}, [5]),
        lambda df, label: cox(df, "age", strata="site").survival({"age": 60}, [5], stratum=label),
        lambda df, label: cox(df, "age", strata="site").survival({"age": 60, "site": label}, [5]),
        lambda df, label: cox(df.replace({"west": label}), "age", cluster="site"),
    ],
)
def test_another_unicode_form_is_named_as_the_cause(fit):
    with pytest.raises(ValueError, match="two Unicode forms"):
        fit(ACCENTED, COMPOSED)


def test_a_column_name_that_python_would_respell():
    df = DF.assign(**{"\u00b5g": DF.w})
    assert_allclose(cox(df, "log(\u00b5g)").params, cox(DF.assign(x=np.log(DF.w)), "x").params)


def test_groups_whose_joined_labels_coincide_stay_apart():
    df = DF.assign(a=np.where(DF.arm, "A, B", "A"), b=np.where(DF.arm, "C", "B, C"))
    df.loc[:19, ["a", "b"]] = "D", "E"
    curves = kaplan_meier(df, by=["a", "b"], times=[10]).survival
    assert list(curves) == ["'A', 'B, C'", "'A, B', 'C'", "D, E"]
    assert_allclose(curves.iloc[0], [kaplan_meier(rows, times=[10]).params.item() for _, rows in df.groupby("a")])


def test_curves_whose_group_and_cause_read_alike_stay_apart():
    df = DF.assign(group=np.where(DF.arm, "a: b", "a"), cause=np.where(DF.age > 60, "b: c", "c"))
    fit = js.aalen_johansen(df, time="time", cause="cause", censored=None, by="group", times=[10])
    shares = ((df.time <= 10) & (df.cause == "c"))[df.arm == 1], ((df.time <= 10) & (df.cause != "c"))[df.arm == 0]
    assert_allclose(fit.difference(("a: b", "c"), ("a", "b: c")).params, shares[0].mean() - shares[1].mean())


@pytest.mark.parametrize("values", [DF.w, DF.site], ids=["numbers", "labels"])
def test_a_column_named_like_an_interaction_is_refused(values):
    with pytest.raises(js.DataError, match="would share a name"):
        cox(DF.assign(**{"age:arm": values}), "`age:arm` + age:arm")


def test_generated_columns_do_not_overwrite_each_other():
    design = js.Design(lambda key, n: {"x": np.ones((n, 2)), "x1": np.zeros(n)}, {"m": 0})
    with pytest.raises(js.DataError, match="two columns the name 'x1'"):
        js.sample(design, 5)


def test_joint_fits_keep_long_cluster_labels_apart():
    ids = pd.Series(np.arange(60) // 2)
    long, short = cox(DF[:30], cluster=2**60 + ids[:30]), cox(DF[30:], cluster=1.0 * ids[30:])
    assert_allclose(np.diag(js.joint({"a": long, "b": short}).cov), np.append(long.se, short.se) ** 2)
    assert js.joint({"a": long, "b": short}).problem.sample.independent_units == 30
