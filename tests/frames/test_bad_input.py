import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.fitting.problem import Problem

_rng = np.random.default_rng(0)
DF = pd.DataFrame(
    {
        "time": _rng.integers(1, 30, 60),
        "event": _rng.binomial(1, 0.7, 60),
        "age": _rng.uniform(40, 80, 60),
        "arm": _rng.binomial(1, 0.5, 60),
        "site": _rng.choice(["east", "north", "west"], 60),
        "w": _rng.uniform(1, 2, 60),
    }
)


def cox(df=DF, formula="age + arm", **options):
    return js.cox(df, formula, **({"time": "time", "event": "event"} | options))


def kaplan_meier(df, **options):
    return js.kaplan_meier(df, **({"time": "time", "event": "event"} | options))


def missing_cause(df, formula="age + arm", **options):
    return js.missing_cause(df, formula, **({"time": "time", "cause": "event", "of_interest": 1} | options))


def spoil(name, value):
    return DF.assign(**{name: [value if row == 3 else cell for row, cell in enumerate(DF[name])]})


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(Problem, "solve", lambda *_, **__: pytest.fail("bad data reached the solver"))


@pytest.mark.parametrize("model", [cox, kaplan_meier, missing_cause])
@pytest.mark.parametrize(
    ("df", "options", "message"),
    [
        (DF, {"time": "tme"}, "no column 'tme'. Did you mean 'time'"),
        (DF, {"weights": "sampling"}, "no column 'sampling'"),
        (spoil("time", np.nan), {}, "'time' is empty in row 3"),
        (spoil("time", pd.NA).astype({"time": "Int64"}), {}, "'time' is empty in row 3"),
        (spoil("time", np.inf), {}, "'time' is infinite in row 3"),
        (spoil("time", -1), {}, "'time' has a negative time in row 3"),
        (spoil("time", "12+"), {}, r"'time'.*text \('12\+'\) in row 3"),
        (DF.astype({"time": str}), {}, "'time' holds numbers stored as text"),
        (DF.astype({"event": str}), {}, "'event' holds numbers stored as text"),
        (DF.assign(time=pd.to_timedelta(DF.time, "D")), {}, "'time' holds dates or durations"),
        (spoil("w", -1), {"weights": "w"}, "'w' has a negative weight in row 3"),
        (spoil("w", np.nan), {"weights": "w"}, "'w' is empty in row 3"),
        (DF, {"weights": [1, 2]}, "weights needs one value for each of 60 rows"),
        (DF, {"freq_weights": "w"}, "'w'.*not a whole number"),
        (DF.assign(event=0), {}, "'event' has no events"),
        (DF.assign(one=1), {"cluster": "one"}, "Too few clusters in column 'one'"),
        (spoil("site", None), {"cluster": "site"}, "'site' is empty in row 3"),
        (DF[:0], {}, "no rows"),
        (DF.to_numpy(), {}, "must be a pandas or polars"),
        (pl.DataFrame(spoil("w", np.nan).to_dict("list")).fill_nan(None), {"weights": "w"}, "'w' is empty in row 3"),
    ],
)
def test_bad_columns(no_fitting, model, df, options, message):
    with pytest.raises(js.DataError, match=message):
        model(df, **options)


@pytest.mark.parametrize("model", [cox, kaplan_meier])
@pytest.mark.parametrize(
    ("df", "message"),
    [(DF.assign(event=DF.event + 1), "'event' is coded 1/2"), (spoil("event", 2), "'event' is neither 0 nor 1")],
)
def test_bad_events(no_fitting, model, df, message):
    with pytest.raises(js.DataError, match=message):
        model(df)


@pytest.mark.parametrize("model", [cox, missing_cause])
@pytest.mark.parametrize(
    ("df", "formula", "options", "message"),
    [
        (DF, "Age + arm", {}, "Did you mean 'age'"),
        (DF, "log(agee)", {}, "Did you mean 'age'"),
        (spoil("age", np.nan), "age", {}, "'age' is empty in row 3"),
        (spoil("age", -np.inf), "age", {}, "'age' is infinite in row 3"),
        (spoil("age", "n/a"), "age", {}, "'age'.*'n/a'"),
        (DF.astype({"age": str}), "age", {}, "'age' holds numbers stored as text"),
        (spoil("site", "East "), "site", {}, "'site'.*differ only by case"),
        (DF, "log(arm)", {}, r"'log\(arm\)'.*not finite"),
        (DF.assign(total=DF.age + DF.arm), "age + w + arm + total", {}, "'total' is collinear with 'age', 'arm'"),
        (DF.assign(one=0.1), "age + one", {}, "'one' is constant"),
        (DF, "age + arm", {"strata": "arm"}, "'arm' is constant within every stratum"),
        (DF[:2].assign(event=1), "age + w + time", {}, "Too few rows"),
        (DF[:2].assign(event=1), "age + w", {}, "Too few rows"),
        (DF, "age + w", {"cluster": "arm"}, "Too few clusters in column 'arm'"),
        (DF, "age", {"entry": "time"}, "not before the exit time"),
        (DF, "time ~ age", {}, "right-hand side"),
        (DF, "lab value", {}, "backticks"),
        (DF, "age + strata(site)", {}, "argument strata="),
        (DF.assign(**{"ph.ecog": DF.arm}), "C(ph.ecog)", {}, "`ph.ecog` in backticks"),
        (DF, "logg(age)", {}, "Cannot evaluate.*logg"),
    ],
)
def test_bad_terms(no_fitting, model, df, formula, options, message):
    with pytest.raises(js.DataError, match=message):
        model(df, formula, **options)


@pytest.mark.parametrize(
    "df",
    [
        DF.astype({"event": bool, "arm": bool}),
        DF.astype({"event": "boolean", "arm": "Int8", "age": "Float64", "time": "UInt16"}),
        DF.astype({"event": "category", "arm": "category", "time": "category"}),
        DF.astype(object),
        DF.assign(arm=pd.Categorical(DF.arm, categories=[5, 0, 1]), unused=np.nan),
        DF.set_axis([7] * 60),
        DF.to_dict("list"),
        pl.DataFrame(DF.to_dict("list")).cast({"event": pl.Boolean}),
        pl.DataFrame(DF.assign(arm=np.where(DF.arm, "a", "b")).to_dict("list")).cast({"arm": pl.Enum(["b", "a"])}),
    ],
)
def test_other_containers_and_dtypes_simply_work(df):
    assert_allclose(cox(df).to_frame(), cox().to_frame(), rtol=1e-12)


def test_a_shuffled_index_keeps_rows_and_weights_together():
    shuffled = DF.sample(frac=1, random_state=0)
    fit = cox(shuffled, weights=DF.w)
    assert fit.influence.index.equals(shuffled.index)
    assert_allclose(fit.influence.sort_index(), cox(weights="w").influence, atol=1e-12)


def test_dropped_rows_have_no_influence():
    fit = cox(spoil("age", np.nan), missing="drop")
    assert_allclose(fit.to_frame(), cox(DF.drop(3)).to_frame(), rtol=1e-12)
    assert not fit.influence.loc[3].any()


def test_integer_starting_values_simply_work():
    fit = js.m_estimate(lambda theta, row: row["age"] - theta, DF, jnp.array([1]))
    assert_allclose(fit.params, DF.age.mean(), rtol=1e-12)
