"""`joint`, against stacked equations and sums written out by hand."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi import extend

_rng = np.random.default_rng(0)
DF = pd.DataFrame({"x": _rng.normal(size=300), "male": np.arange(300) % 2, "family": _rng.integers(90, size=300)})
DF["y"] = DF.x + _rng.normal(size=90)[DF.family] + _rng.normal(size=300)
DF["z"] = DF.y + _rng.normal(size=300)
DF["w"], DF["copies"] = _rng.uniform(0.5, 2, 300), _rng.integers(1, 4, 300)
DF["name"] = [f"family {code}" for code in DF.family]
MEN, WOMEN = DF[DF.male == 1], DF[DF.male == 0]


class Means(js.Estimator):
    def estimate(self, data, weights):
        return js.Estimate(weights @ data / weights.sum())


class WithOutside(js.Estimator):
    """A mean plus a constant that has the standard error 0.3."""

    constant: np.ndarray
    outside_estimates = 1

    def shifted(self, shifts):
        return WithOutside(self.constant + 0.3 * shifts[0])

    def estimate(self, data, weights):
        return js.Estimate(weights @ data / weights.sum() + self.constant)


def mean(df, columns="y", estimator=None, small_sample=False, **sampling):
    """The means of the columns whose names are the letters of `columns`."""
    table = extend.Table(df, columns, **sampling)
    data = np.column_stack([table.numbers(name) for name in columns])
    problem = extend.Problem(estimator or Means(), data, table.sample, small_sample)
    return problem.fit("Mean", list(columns), problem.solve())


def share(values):
    """Each row's influence on a plain mean, and 0 for the other rows of DF."""
    return ((values - values.mean()) / values.count()).reindex(DF.index).fillna(0)


def line(theta, row):
    return jnp.array([1, row["x"]]) * (row["y"] - theta[0] - theta[1] * row["x"])


def two_lines(theta, row):
    return jnp.concatenate([row["a"] * line(theta[:2], row), row["b"] * line(theta[2:], row)])


SUBSETS = {
    "disjoint": (DF.male == 1, DF.male == 0),
    "overlapping": (DF.index < 200, DF.index >= 120),
    "nested": (DF.index >= 0, DF.w > 1.5),
}


@pytest.mark.parametrize("subsets", SUBSETS)
@pytest.mark.parametrize(
    "sampling", [{}, {"weights": "w", "freq_weights": "copies"}, {"cluster": "name", "freq_weights": "copies"}], ids=str
)
def test_it_is_the_sandwich_of_the_stacked_equations(subsets, sampling):
    a, b = SUBSETS[subsets]
    frames = {"a": DF[a], "b": DF[b].sample(frac=1, random_state=0)}
    both = js.joint({name: js.m_estimate(line, rows, np.zeros(2), **sampling) for name, rows in frames.items()})
    stacked = js.m_estimate(two_lines, DF.assign(a=1.0 * a, b=1.0 * b), np.zeros(4), **sampling)
    assert list(both.params.index) == ["a.theta[0]", "a.theta[1]", "b.theta[0]", "b.theta[1]"]
    assert_allclose([both.params, both.se], [stacked.params, stacked.se], rtol=1e-8)
    assert_allclose(both.cov, stacked.cov, atol=1e-12)
    assert_allclose(both.influence.loc[DF.index], stacked.influence, atol=1e-12)
    assert_allclose(both.wald_test({"a.theta[1]": 1, "b.theta[1]": -1}), stacked.wald_test([0, 1, 0, -1]), rtol=1e-7)


def test_paired_outcomes_with_dropped_rows_and_their_own_weights():
    gappy = DF.assign(z=DF.z.where(DF.index % 5 > 0))
    both = js.joint({"a": mean(gappy, weights="w"), "b": mean(gappy, "z", missing="drop")})
    gap = both.transform(lambda p: {"gap": p["a.y"] - p["b.z"]})
    terms = DF.w * (DF.y - np.average(DF.y, weights=DF.w)) / DF.w.sum() - share(gappy.z)
    assert_allclose(gap.se, np.sqrt(terms @ terms))
    assert_allclose(gap.conf_int()["upper"], gap.params + 1.959964 * gap.se)
    assert "In more than one fit: 240 rows" in both.summary()
    assert_allclose(pickle.loads(pickle.dumps(gap)).se, gap.se)


def test_families_split_by_sex_and_their_small_sample_corrections():
    fits = {name: mean(rows, cluster="family", small_sample=True) for name, rows in {"m": MEN, "f": WOMEN}.items()}
    both, sizes = js.joint(fits), np.array([MEN.family.nunique(), WOMEN.family.nunique()])
    sums = np.array([share(rows.y).groupby(DF.family).sum() for rows in (MEN, WOMEN)])
    sums *= np.sqrt(sizes / (sizes - 1))[:, None]
    assert_allclose(both.cov, sums @ sums.T)
    assert both.cov.iloc[0, 1] > 0
    assert both.df == sizes.min() - 1
    assert f"0 rows, {len(set(MEN.family) & set(WOMEN.family))} clusters" in both.summary()


@pytest.mark.slow
def test_the_bootstrap_refits_every_fit_on_one_resample():
    both = js.joint({"m": mean(MEN), "all": mean(DF, "z").transform(jnp.exp)})
    draws = both.transform(lambda p: {"gap": p["m.y"] - jnp.log(p["all.z"])}).bootstrap(20, seed=3)
    counts = np.random.default_rng(3).multinomial(300, np.full(300, 1 / 300), 20)
    assert_allclose(draws.estimates["gap"], counts @ (DF.male * DF.y) / (counts @ DF.male) - counts @ DF.z / 300)
    families = js.joint({"m": mean(MEN, cluster="family"), "f": mean(WOMEN, cluster="family")})
    assert_allclose(families.bootstrap(2000).estimates.cov(), families.cov, rtol=0.2)


def test_an_outside_estimate_adds_only_to_its_own_block():
    shifted = mean(DF, estimator=WithOutside(np.zeros(())))
    both, y, z = js.joint({"a": shifted, "b": mean(DF, "z")}), share(DF.y), share(DF.z)
    assert_allclose(both.cov, [[y @ y + 0.09, y @ z], [y @ z, z @ z]])
    with pytest.warns(js.FitWarning, match="outside study"):
        js.joint({"a": shifted, "b": shifted})


@pytest.mark.slow
def test_a_bootstrap_variance_is_kept_and_no_contrast_has_a_negative_one():
    resampled, plain = mean(DF, "yz", js.Bootstrapped(Means(), 30)), mean(DF, "yz")
    cov = js.joint({"a": resampled, "b": plain}).cov.to_numpy()
    assert np.array_equal(cov[:2, :2], resampled.cov)
    assert np.array_equal(cov[2:, 2:], plain.cov)
    assert np.linalg.eigvalsh(cov)[0] > -1e-12
    assert_allclose(np.diag(cov[:2, 2:]), resampled.se * plain.se, rtol=0.02)


def test_curves_on_different_times():
    df = DF.assign(time=np.exp(DF.y), event=1)
    options = {"time": "time", "event": "event", "cluster": "family"}
    men = js.kaplan_meier(df[df.male == 1], times=[1, 2], **options)
    both = js.joint({"m": men, "f": js.kaplan_meier(df[df.male == 0], times=[0.5, 1], **options)})
    sums = [share(1.0 * (rows.y > 0)).groupby(DF.family).sum() for rows in (MEN, WOMEN)]  # uncensored: proportions
    assert_allclose(both.cov.loc[(1, "m"), (1, "f")], sums[0] @ sums[1])
    assert_allclose(both.bands(simultaneous=True).xs("m", level="curve"), men.bands(simultaneous=True))
    assert both.wide(both.params).isna().to_numpy().tolist() == [[False, False], [False, True], [True, False]]
    mixed = js.joint({"km": men, "all": mean(df, cluster="family")})
    assert list(mixed.params.index) == ["km(1.0)", "km(2.0)", "all.y"]


def test_gmm_keeps_its_own_covariance():
    fit = js.gmm(lambda mu, row: jnp.array([row["y"], row["z"]]) - mu[0], DF, np.zeros(1), cluster="family")
    both = js.joint({"gmm": fit, "mean": mean(DF, cluster="family")})
    sums = np.array([each.groupby(DF.family).sum() for each in (fit.influence.iloc[:, 0], share(DF.y))])
    assert both.cov.iloc[0, 0] == fit.cov.iloc[0, 0]
    assert_allclose(both.cov, sums @ sums.T)


def test_the_strata_of_a_mixture_share_families():
    df = DF.assign(time=np.exp(DF.y), event=1, p=1.0 * (DF.x > 0), q=1.0 * (DF.x <= 0))
    both = js.joint(js.mixture(df, time="time", event="event", q=["p", "q"], times=[1], strata="male", cluster="name"))
    groups = [df[(df.male == male) & (df[column] == 1)] for male in (0, 1) for column in "pq"]
    sums = np.array([share(1.0 * (rows.y <= 0)).groupby(DF.family).sum() for rows in groups])
    assert list(both.params.index) == [(1, "0.p"), (1, "0.q"), (1, "1.p"), (1, "1.q")]
    assert_allclose(both.cov, sums @ sums.T, atol=1e-12)


@pytest.mark.slow
def test_a_missing_standard_error_spoils_only_its_own_row_and_column():
    df = DF.assign(time=np.exp(DF.y), event=1, rare=DF.index == 7)
    with pytest.warns(js.FitWarning, match="single row"):
        cox = js.cox(df, "rare + x", time="time", event="event")
    both = js.joint({"cox": cox, "mean": mean(df)})
    assert np.array_equal(both.cov.isna(), [[1, 1, 1], [1, 0, 0], [1, 0, 0]])
    assert_allclose(both.cov.loc["cox.x", "mean.y"], cox.influence["x"] @ share(DF.y))


def test_population_sizes_from_the_same_animals():
    rng = np.random.default_rng(1)
    size = rng.normal(size=200)
    animal = np.repeat(np.arange(200), rng.binomial(5, 1 / (1 + np.exp(1 - size / 2))))
    df = pd.DataFrame({"animal": animal, "y": size[animal] + 0.3 * rng.normal(size=len(animal))})
    fit = js.capture_recapture(df, id="animal", measurement="y", occasions=5, method="naive")
    twice = js.joint({"a": fit, "b": fit})
    assert_allclose(twice.cov, np.tile(fit.cov, (2, 2)))
    with pytest.raises(js.FitError, match="estimate a total"):
        twice.bootstrap(10)
    with pytest.raises(js.DataError, match="same subjects"):
        js.joint({"a": fit, "b": mean(df)})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DF, DF.assign(y=DF.z).drop(columns="z")),
        (DF[["y"]].rename_axis("row"), DF[["z"]].rename(columns={"z": "y"}).rename_axis("row")[::-1]),
        (DF.set_index(DF.index.astype(str)), DF.assign(y=DF.z).set_index(DF.index.astype(str))[::-1]),
        (DF.set_index(["male", "x"]), DF.assign(y=DF.z).set_index(["male", "x"])[::-1]),
        (pl.DataFrame(DF.to_dict("list")), {"x": DF.x.to_numpy(), "y": DF.z.to_numpy()}),
    ],
    ids=["recoded", "named", "text", "levels", "unlabelled"],
)
def test_the_same_rows_are_recognised_in_another_frame(first, second):
    assert_allclose(js.joint({"a": mean(first), "b": mean(second)}).cov.iloc[0, 1], share(DF.y) @ share(DF.z))


def afresh(df):
    return df.reset_index(drop=True).assign(id=lambda rows: rows.index)[["id", "x", "y"]]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ((afresh(MEN), {}), (afresh(WOMEN), {}), "row labels 0, 1, 2, but column 'y' differs"),
        ((afresh(MEN)[40:], {}), (afresh(WOMEN).query("x > 1"), {}), "column 'y' differs"),
        ((DF, {}), (afresh(DF.sort_values("x")), {}), "column 'y' differs"),
        ((DF[["y"]].assign(one=1), {}), (DF[["z"]].assign(one=1), {"columns": "z"}), "no column that they share"),
        ((DF, {}), (DF.rename_axis("id"), {}), "different names"),
        ((DF, {}), (DF.set_index(DF.index.astype(str)), {}), "only by case, spaces or type"),
        ((pd.concat([MEN, MEN]), {}), (WOMEN, {}), "'a' repeat the row labels 1, 3, 5"),
        ((MEN, {"cluster": "family"}), (WOMEN, {}), "'b' has none"),
        ((DF, {"cluster": "family"}), (DF, {"cluster": DF.family // 2}), "different cluster labels"),
        ((MEN, {"cluster": "family"}), (WOMEN.assign(ward=WOMEN.family), {"cluster": "ward"}), "different columns"),
        ((MEN, {"cluster": "name"}), (WOMEN.assign(name=WOMEN.name.str.upper()), {"cluster": "name"}), "only by case"),
        ((DF, {"freq_weights": "copies"}), (DF, {}), "different frequency weights"),
    ],
)
def test_an_open_matching_is_refused(first, second, message):
    fits = {name: mean(df, **options) for name, (df, options) in {"a": first, "b": second}.items()}
    with pytest.raises(js.DataError, match=message):
        js.joint(fits)


def test_what_is_not_a_dict_of_fits_is_refused():
    fit = mean(DF)
    for fits, message in [
        ([fit, fit], "by name"),
        ({}, "at least one"),
        ({"a": fit.params}, "'a' is a Series"),
        ({"a": js.joint({"b": fit})}, "in one call"),
        ({1: fit, "1": fit}, "both be named"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.joint(fits)
