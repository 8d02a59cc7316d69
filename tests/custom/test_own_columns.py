"""What a user's function gets from a frame: types, indices, empty cells, formulas and names."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxsemi as js


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    columns = {"age": rng.integers(20, 80, 85), "site": rng.choice(list("abc"), 85), "code": np.arange(85) % 3}
    columns |= {"ill": rng.random(85) < 0.4, "old": rng.random(85) < 0.6, "pay": rng.integers(50_000, 150_000, 85)}
    return pd.DataFrame(columns).assign(
        y=lambda d: d.age / 10 + rng.normal(size=85), unused=np.nan, ward=rng.integers(0, 30, 85)
    )


def mean_of(value, frame, **options):
    return js.m_estimate(lambda theta, row: value(row) - theta, frame, 0, **options)


@pytest.mark.parametrize("fit", [js.m_estimate, js.gmm])
@pytest.mark.parametrize("index", [2, -3])
def test_a_written_index_past_the_end_is_refused(frame, fit, index):
    with pytest.raises(IndexError, match=f"index {index} of an array of length 2"):
        fit(lambda t, row: (row["y"] - t[0] - t[index] * row["age"]) * jnp.array([1, row["age"]]), frame, np.zeros(2))


def test_other_indices_past_the_end_are_refused(frame, x64):
    with pytest.raises(js.DataError, match=r"index past the end.*rows 2, 5"):
        js.m_estimate(lambda t, row: (row["y"] - t[row["code"] + 1]) * jnp.ones(3), frame, np.zeros(3))
    with pytest.raises(IndexError, match="index 1"):
        js.solve(lambda t, y: y - t[1], frame.y.to_numpy(), np.zeros(1))
    with pytest.raises(IndexError, match="index 1"):
        mean_of(lambda row: row["y"], frame).transform(lambda p: p[1])


@pytest.mark.parametrize(
    "value",
    [
        lambda row: row["pay"] ** 4,
        lambda row: jnp.asarray([1.0, 2.0, 3.0])[row["code"]] * (row["code"] * 10**5) ** 4,
        lambda row: jnp.full_like(row["pay"], 0.5) * jnp.asarray([1.0, 2.0, 3.0])[row["code"]],
        lambda row: ~row["ill"],
        lambda row: row["ill"] + row["old"],
        lambda row: row["ill"] + row["old"] - (row["ill"] & ~row["old"]),
        lambda row: jax.lax.cond(row["y"] > 5, lambda: ~row["ill"], lambda: row["old"] | row["ill"]),
    ],
    ids=["power", "index and power", "fraction", "not", "sum", "sum and not", "not in a branch"],
)
def test_whole_numbers_and_booleans_act_as_in_mathematics(frame, value, request):
    code, ill, old = frame.code * 1.0, frame.ill * 1.0, frame.old * 1.0
    expected = {
        "power": (frame.pay * 1.0) ** 4,
        "index and power": (code + 1) * code**4 * 1e20,
        "fraction": (code + 1) / 2,
        "not": 1 - ill,
        "sum": ill + old,
        "sum and not": old + ill * old,
        "not in a branch": np.where(frame.y > 5, 1 - ill, np.maximum(ill, old)),
    }
    assert mean_of(value, frame).params.item() == pytest.approx(expected[request.node.callspec.id].mean())


@pytest.mark.parametrize(
    ("equation", "advice"),
    [
        (lambda t, row: (1 if row["y"] > 5 else 0) - t, r"jnp\.where"),
        (lambda t, row: row["y"] - np.exp(t), r"jnp\.exp"),
        (js.coupled(lambda t, data, w: data["y"][data["ill"]].sum() - t), "cannot select rows"),
        (lambda t, row: (row["y"] ^ 2) - t, r"write \*\*"),
        (lambda t, row: (row["y"] > 5) - (row["y"] > 6) - t, r"1 \* a - b"),
        (lambda t, row: None, "`return`"),
    ],
)
def test_untraceable_code_gets_advice(frame, equation, advice):
    with pytest.raises(TypeError, match=advice) as raised:
        js.m_estimate(equation, frame, 0)
    assert type(raised.value) is TypeError


@pytest.mark.parametrize(
    ("value", "message"),
    [(lambda row: row["age"] ^ 2, "For a power"), (lambda row: (row["age"] > 50) + (row["y"] > 5), "adds two")],
)
def test_operators_that_r_reads_otherwise_are_warned_of(frame, value, message):
    with pytest.warns(js.FitWarning, match=message):
        mean_of(value, frame)

    def generate(key, n):
        age = jax.random.randint(key, (n,), 20, 80)
        return {"x": value({"age": age, "y": age / 10})}

    rival = js.external(lambda df: pd.DataFrame({"estimate": df.x.mean(), "se": 1}, ["mean"]))
    with pytest.warns(js.FitWarning, match=message):
        js.simulate(js.Design(generate, {"mean": 0}), {"mean": rival}, n=9, replicates=2)


def test_exclusive_or_and_or_as_meant_are_quiet(frame):
    fit = mean_of(lambda row: ((row["code"] % 2) ^ 1) * ((row["y"] > 6) | ((row["y"] > 3) ^ (row["y"] > 4))), frame)
    expected = (frame.code != 1) & ((frame.y > 6) | frame.y.between(3, 4))
    assert fit.params.item() == pytest.approx(expected.mean())


def test_a_column_read_as_an_attribute_gets_advice(frame):
    with pytest.raises(AttributeError, match=r"write \['y'\]"):
        mean_of(lambda row: row.y, frame)


def test_an_equation_may_mask_its_own_empty_cells(frame):
    gappy = frame.assign(y=frame.y.where(frame.old))
    terms = gappy.y.fillna(0) / 0.6
    fit = mean_of(lambda row: jnp.where(row["old"], row["y"], 0) / 0.6, gappy, missing="keep")
    assert (fit.params.item(), fit.se.item()) == pytest.approx((terms.mean(), stats.sem(terms, ddof=0)))
    loss = js.minimize(lambda t, row: jnp.where(row["old"], (row["y"] - t) ** 2, 0), gappy, 0, missing="keep")
    assert loss.params.item() == pytest.approx(gappy.y.mean())
    with pytest.raises(js.FitError, match="0 times NaN"):
        mean_of(lambda row: row["old"] * row["y"], gappy, missing="keep")


@pytest.mark.slow
def test_terms_give_rows_starts_and_names(frame):
    gappy = frame.assign(y=frame.y.where(frame.site != "c"))  # the dropped rows take a level with them
    peer = smf.ols("y ~ age + site", gappy.dropna(subset="y")).fit(cov_type="HC0")
    options = {"terms": {"x": "age + site"}, "missing": "drop"}
    normal = jax.jit(lambda theta, row: row["x"] * (row["y"] - row["x"] @ theta["x"]))
    squares = jax.checkpoint(lambda theta, row: (row["y"] - row["x"] @ theta["x"]) ** 2)
    for fit, function in [(js.m_estimate, normal), (js.gmm, normal), (js.minimize, squares)]:
        fitted = fit(function, gappy, {"x": 0}, **options)
        assert fitted.params.to_dict() == pytest.approx(peer.params.rename("x[{}]".format).to_dict())
        assert fitted.se.to_dict() == pytest.approx(peer.bse.rename("x[{}]".format).to_dict())
    assert fitted.transform(lambda p: p["x"].sum()).params.item() == pytest.approx(peer.params.sum())


def test_names_label_every_parameter(frame):
    def moments(theta, row):
        return row["y"] - theta["mean"], (row["y"] - theta["mean"]) ** 2 - theta["variance"]

    fit = js.m_estimate(moments, frame, {"mean": 0, "variance": 1}, names=["m", "v"], nuisance="mean")
    assert fit.params.to_dict() == pytest.approx({"v": frame.y.var(ddof=0)})
    assert fit.nuisance["mean"].params.to_dict() == pytest.approx({"m": frame.y.mean()})
    for wrong in (["m"], ["m", "m"]):
        with pytest.raises(ValueError, match="names needs 2 different"):
            js.m_estimate(moments, frame, {"mean": 0, "variance": 1}, names=wrong)


def test_minimize_finds_only_a_minimum(frame):
    def deviance(theta, row):
        return theta["log_sd"] + ((row["y"] - theta["centre"]) / jnp.exp(theta["log_sd"])) ** 2 / 2

    fit, sd = js.minimize(deviance, frame, {"log_sd": 0, "centre": 0}), frame.y.std(ddof=0)
    assert fit.params.to_dict() == pytest.approx({"log_sd": np.log(sd), "centre": frame.y.mean()})
    assert fit.diagnostics["loss"] == pytest.approx(85 * (np.log(sd) + 0.5))
    with pytest.raises(js.FitError, match="No minimum"):
        js.minimize(lambda theta, row: -((row["y"] - theta) ** 2), frame, 0)


def test_any_estimator_fits_a_frame(frame):
    class Ratio(js.Estimator):
        def estimate(self, data, weights):
            bottom = weights @ data["age"]
            return js.Estimate({"ratio": weights @ data["y"] / bottom}, nuisance={"age": bottom / weights.sum()})

    fit = js.fit(Ratio(), frame, weights="pay", cluster="ward")
    ratio = frame.pay @ frame.y / (frame.pay @ frame.age)
    terms = (frame.pay * (frame.y - ratio * frame.age)).groupby(frame.ward).sum() / (frame.pay @ frame.age)
    assert (fit.params["ratio"], fit.se["ratio"]) == pytest.approx((ratio, np.linalg.norm(terms)))
    assert fit.nuisance["age"].params["age"] == pytest.approx(np.average(frame.age, weights=frame.pay))
    assert fit.bootstrap(320).se.item() == pytest.approx(fit.se.item(), rel=0.2)


def test_long_ids_keep_every_digit():
    ids = {"a": 10**17 + np.arange(80), "b": 10**17 + np.arange(80) // 2 * 2}
    assert mean_of(lambda row: row["a"] == row["b"], ids).params.item() == pytest.approx(0.5)


def test_a_code_that_writes_past_the_end_is_refused(frame):
    class Summed(js.Estimator):
        shift: int

        def estimate(self, data, weights):
            return js.Estimate(
                jax.ops.segment_sum(weights * data["y"], data["code"] + self.shift, 3).sum() / weights.sum()
            )

    assert js.fit(Summed(0), frame).params.item() == pytest.approx(frame.y.mean())
    with pytest.raises(js.DataError, match="past the end"):
        js.fit(Summed(1), frame)
    with pytest.raises(js.DataError, match="past the end"):
        mean_of(lambda row: jnp.zeros(3).at[row["code"] + 1].add(row["y"]).sum(), frame)


def test_floats_that_are_whole_can_index_and_be_negated():
    data = pd.DataFrame({"k": [0, 1, 2, None, 0.5] * 8, "x": [0.5, 1.5, 2.5, 3.5, None] * 8})

    def value(row):
        return jnp.array([10.0, 20, 60])[row["k"]] + 3 * ~row["k"] + row["x"]

    assert mean_of(value, data, missing="drop").params.item() == pytest.approx(30 + 1 + 1.5)
    with pytest.raises(js.DataError, match=r"'k' is used as an index or a condition, but is not a whole number"):
        mean_of(value, data.fillna(1))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(w.fillna(0))", [1, 0, 3, 0]),
        ("np.nan_to_num(w)", [1, 0, 3, 0]),
        ("I(1 * w.isna())", [0, 1, 0, 1]),
        ("I(1 * np.isnan(w))", [0, 1, 0, 1]),
        ("I(w.fillna(v))", [1, 2, 3, -9]),
        ("I(w.fillna(0) + v)", [3, 2, -9, -9]),
        ("I(w.fillna(5) * (v > 0))", [1, 5, -9, -9]),
        ("I(w - np.nanmean(w))", [-1, -9, 1, -9]),
    ],
)
def test_a_term_may_see_to_its_own_gaps(term, expected):
    data = pd.DataFrame({"w": [1, None, 3, None] * 10, "v": [2, 2, None, None] * 10})

    def value(row):
        return jnp.where(jnp.isnan(row["X"][-1]), -9, row["X"][-1])

    fit = mean_of(value, data, terms={"X": term}, missing="keep")
    assert [fit.params.item(), fit.se.item()] == pytest.approx([np.mean(expected), np.std(expected) / 40**0.5])


@pytest.mark.parametrize("fit", [js.m_estimate, js.gmm, js.minimize])
@pytest.mark.slow
def test_a_square_of_the_calendar_year_is_told_to_centre(fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": rng.integers(2010, 2021, 500), "y": rng.normal(size=500)})

    def function(theta, row):
        residual = row["y"] - row["X"] @ theta["X"]
        return residual**2 if fit is js.minimize else residual * row["X"]

    with pytest.raises((js.FitError, js.DataError), match=r"as here: .*year.*Centre the column"):
        fit(function, data, {"X": 0}, terms={"X": "year + I(year^2)"})
    centred = fit(function, data, {"X": 0}, terms={"X": "I(year - 2015) + I((year - 2015)^2)"})
    assert centred.params.to_numpy() == pytest.approx(np.polyfit(data.year - 2015, data.y, 2)[::-1])


@pytest.mark.slow
def test_a_bootstrap_of_cluster_effects_says_why_it_fails(frame):
    def psi(theta, row):
        residual = row["y"] - row["age"] * theta["slope"] - row["X"] @ theta["X"]
        return {"slope": residual * row["age"], "X": residual * row["X"]}

    data = frame.assign(ward=np.arange(85) // 5)
    fit = js.m_estimate(psi, data, {"slope": 0, "X": 0}, terms={"X": "C(ward)"}, cluster="ward", nuisance=["X"])
    with pytest.raises(js.FitError, match=r"20 of 20 .* leaves some clusters out"):
        fit.bootstrap(20)
