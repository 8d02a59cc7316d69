"""`cross_fit` against a cross-fit by hand, and what it refuses."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.cross_fitting.scores import LINES, aipw, confounded, glms, least_squares, robinson

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
DF = confounded()
EXTERNAL = glms("chance", "mean_y")


def variance(theta, row):
    return (row["y"] - row["mean_y"]) ** 2 - theta


def with_learner(learner, data=DF, **options):
    return js.cross_fit(variance, data, 1.0, {"mean_y": learner}, **options)


def mean_of_train(train, test):
    return np.full(len(test), train["y"].mean())


def residuals_by_hand(column, folds, weights):
    x = sm.add_constant(DF[["u", "v"]])
    residuals = DF[column].astype(float)
    for fold in set(folds):
        rest = folds != fold
        residuals[~rest] -= sm.WLS(DF[column][rest], x[rest], weights[rest]).fit().predict(x[~rest])
    return residuals


def test_a_weighted_clustered_fit_is_the_regression_of_residuals():
    fit = js.cross_fit(robinson, DF, 0.0, LINES, weights="w", cluster="site")
    y, a = (residuals_by_hand(column, fit.folds, DF["w"]) for column in "ya")
    peer = sm.WLS(y, a, DF["w"]).fit(cov_type="cluster", cov_kwds={"groups": DF["site"], "use_correction": False})
    assert_allclose(fit.predictions["mean_y"], DF["y"] - y)
    assert_allclose([fit.params, fit.se], [peer.params, peer.bse])


def test_aipw_is_the_mean_of_its_terms():
    fit = js.cross_fit(aipw, DF, 0.0, glms("chance", "mean_0", "mean_1"), folds=np.arange(len(DF)) % 3)
    chance = sm.Logit(DF["a"][DF.index % 3 > 0], sm.add_constant(DF[["u", "v"]])[DF.index % 3 > 0]).fit(disp=0)
    assert_allclose(fit.predictions["chance"][::3], chance.predict(sm.add_constant(DF[["u", "v"]]))[::3], rtol=1e-6)
    terms = aipw(0, DF.join(fit.predictions))
    assert_allclose([fit.params.item(), fit.se.item()], [terms.mean(), terms.std(ddof=0) / len(DF) ** 0.5])


def test_no_test_row_or_member_of_its_cluster_is_trained_on():
    tested = []

    def spy(train, test, weights):
        assert set(train["site"]).isdisjoint(test["site"])
        assert len(train) + len(test) == len(DF)
        assert_allclose(weights, 2 * train["w"])
        tested.extend(test.index)
        return mean_of_train(train, test)

    with_learner(js.external(spy), cluster="site", weights="w", freq_weights=np.full(len(DF), 2))
    assert sorted(tested) == list(DF.index)


def test_a_pure_learner_that_ignores_its_weights_still_sees_no_test_cluster():
    def spy(train, weights, test, key):
        return (test["site"][:, None] == train["site"]).sum(axis=1)

    assert (with_learner(spy, cluster="site").predictions["mean_y"] == 0).all()


def test_the_seed_settles_folds_and_draws():
    noisy = js.external(lambda train, test, rng: mean_of_train(train, test) + rng.normal(0, 0.01, len(test)))
    first, again, other = (with_learner(noisy, seed=seed) for seed in (1, 1, 2))
    assert first.predictions.equals(again.predictions)
    assert not first.folds.equals(other.folds)
    assert first.folds.value_counts().tolist() == [60] * 5


def test_a_learner_reads_its_variables_afresh():
    level = 1.0

    def constant(train, weights, test, key):
        return jnp.full(len(weights), level + train["y"] @ weights / weights.sum())

    with pytest.warns(js.FitWarning, match="is sensitive"):
        before = with_learner(constant).predictions
    level = 0.0
    assert_allclose(with_learner(constant).predictions, before - 1)


def test_rows_keep_their_labels_through_gaps_joining_and_saving(tmp_path):
    labelled = DF.set_axis([f"id{k}" for k in DF.index])
    labelled.loc["id3", "u"] = np.nan
    with pytest.raises(js.DataError, match="'u' is empty"):
        js.cross_fit(robinson, labelled, 0.0, LINES)
    fit = js.cross_fit(robinson, labelled, 0.0, LINES, missing="drop")
    assert fit.predictions.index.equals(labelled.index.drop("id3"))
    assert_allclose(fit.params, js.cross_fit(robinson, labelled.dropna(), 0.0, LINES).params)

    mean = js.m_estimate(lambda theta, row: row["y"] - theta, labelled, 0.0)
    assert_allclose(js.joint({"effect": fit, "mean": mean}).cov.iloc[0, 1], (fit.influence.T @ mean.influence).iloc[0])

    assert pickle.loads(pickle.dumps(fit)).predictions.equals(fit.predictions)
    fit.save(tmp_path / "fit")
    loaded = js.load_fit(tmp_path / "fit")
    assert loaded.diagnostics["sensitivity"].equals(fit.diagnostics["sensitivity"])
    for name in ["predictions", "folds"]:
        with pytest.raises(js.FitError, match="saved fit does not hold"):
            len(getattr(loaded, name))


@pytest.mark.parametrize("convert", [pl.DataFrame, dict], ids=["polars", "dict"])
def test_an_external_learner_gets_pandas_from_any_frame(convert):
    data = convert({name: column.to_numpy() for name, column in DF.items()})
    assert_allclose(
        js.cross_fit(robinson, data, 0.0, EXTERNAL).params, js.cross_fit(robinson, DF, 0.0, EXTERNAL).params
    )


def test_a_series_of_predictions_is_paired_by_label():
    fit = with_learner(js.external(lambda train, test: (1.5 + test["u"] + test["v"]).sort_values()))
    assert_allclose(fit.predictions["mean_y"], 1.5 + DF["u"] + DF["v"])


@pytest.mark.slow
def test_networks_take_formulas_and_empty_outcomes():
    def mean(theta, row):
        return row["mean_1"] + jnp.where(row["a"] == 1, (row["y"] - row["mean_1"]) / row["chance"], 0) - theta

    data = DF.assign(y=DF["y"].where(DF["a"] == 1), side=np.where(DF["v"] > 0, "left", "right"))
    learners = {"chance": js.learners.Network("a", "x"), "mean_1": js.learners.Network("y", ["x", "a"], where={"a": 1})}
    fit = js.cross_fit(mean, data, 0.0, learners, missing="keep", terms={"x": "u + v + side"})
    assert abs(fit.params.item() - 2) < 3 * fit.se.item()
    assert np.isfinite(fit.diagnostics["sensitivity"]["sensitivity"]).all()


def test_a_learner_that_copies_the_outcome_is_noticed():
    def on_every_column(train, test):
        return sm.OLS(train["y"], train).fit().predict(test) + 0.01 * test["u"] ** 2

    with pytest.warns(js.FitWarning) as caught:
        with_learner(js.external(on_every_column))
    assert "'mean_y' copies column 'y'" in str(caught[0].message)


def test_an_outcome_inside_a_formula_is_refused():
    with pytest.raises(js.DataError, match=r"feature 'x' .* holds its outcome 'y'"):
        with_learner(js.learners.Network("y", "x"), terms={"x": "u + y"})


def test_a_nearly_perfect_learner_is_not_taken_for_one_that_copies():
    def change(theta, row):
        return (row["y"] - row["mean_y"]) ** 2 - theta + 0 * row["u"]

    js.cross_fit(change, DF.assign(y=DF["u"] + 0.01 * DF["y"]), 1.0, {"mean_y": least_squares("y")})


def test_a_table_of_counts_gets_a_warning():
    with pytest.warns(js.FitWarning, match="Repeat the rows"):
        with_learner(js.external(mean_of_train), freq_weights=np.full(len(DF), 50))


@pytest.mark.parametrize(
    ("learner", "error", "message"),
    [
        (js.external(lambda train, test: train["y"]), ValueError, r"each of the 60 rows of test, not shape \(240,\)"),
        (js.external(lambda train, test: test[["u", "v"]]), ValueError, "take one"),
        (js.external(lambda train, test: sm.OLS), TypeError, "must return numbers"),
        (js.external(lambda train, test: test["u"].where(test.index != 7)), js.FitError, "NaN .* such as 7"),
        (js.external(lambda train, test: test["z"]), KeyError, "learner 'mean_y', at fold 0"),
        (mean_of_train, TypeError, "jaxsemi.external"),
        (lambda train, weights, test, key: train["y"] @ weights, ValueError, r"not shape \(\)"),
        (js.learners.Network("y", ["u", "vv"]), js.DataError, "no column 'vv'. Did you mean 'v'"),
        (js.learners.Network("y", "u", where={"a": 2}), js.DataError, "no training rows: no row has 'a' equal to 2"),
        (js.learners.Network("y", "u", where={"u": DF["u"][0]}), js.DataError, "no row outside fold"),
        ("forest", TypeError, "The learner 'mean_y' is 'forest'"),
    ],
)
def test_a_bad_learner_is_named(learner, error, message):
    with pytest.raises(error, match=message):
        with_learner(learner)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be a whole number from 2"),
        ({"folds": "nothing"}, "no column 'nothing'"),
        ({"folds": np.zeros(len(DF))}, "no rows to train on"),
        ({"folds": DF["a"].where(DF.index > 0)}, "is empty"),
        ({"folds": "a", "cluster": "site"}, "splits a cluster"),
        ({"cluster": DF["site"] % 4}, "Too few clusters .*: 4, for 5 folds"),
        ({"seed": -1}, "seed must be"),
        ({"learners": {}}, "at least one learner"),
        ({"learners": {**EXTERNAL, "u": EXTERNAL["chance"]}}, "'u' has the name of a column"),
        ({"learners": glms("chance", "mean_y", "mean_0")}, "never reads the learner 'mean_0'"),
        ({"learners": glms("chance")}, "no column 'mean_y'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.cross_fit(robinson, DF, 0.0, **{"learners": EXTERNAL} | options)


def test_folds_keep_their_own_labels():
    halves = pd.Series(np.where(DF.index < 100, "early", "late"))
    assert with_learner(js.external(mean_of_train), folds=halves).folds.tolist() == halves.tolist()
