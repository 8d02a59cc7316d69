"""Survey designs, against R's survey 4.5 and the textbook variance."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.fitting.surveys import schools

DESIGNS = {
    "clustered": js.Survey(strata="region", psu="school"),
    "finite": js.Survey(strata="region", psu="school", population="schools"),
    "rows": js.Survey(strata="region", population="pupils"),
    "unstratified": js.Survey(psu="site"),
}
# From s <- svydesign(~school, strata=~region, weights=~weight, fpc=~schools, nest=TRUE) and its like: degf(s), and
# SE() of svyglm(y ~ x + treated, s), of the same on subset(s, x > 1.2), and of svycoxph with those terms.
FROM_R = {
    "clustered": (
        26,
        [0.12597582193, 0.0911962604761, 0.211057942542],
        [0.249198995624, 0.131929959982, 0.321042749253],
        [0.0517267193545, 0.134606340427],
    ),
    "finite": (
        26,
        [0.121212558255, 0.0885998002162, 0.205684967466],
        [0.241121419659, 0.128547589415, 0.31263246175],
        [0.050057007716, 0.130732617576],
    ),
    "rows": (
        341,
        [0.115425539842, 0.0661211717537, 0.163579126374],
        [0.267754394886, 0.11943243362, 0.232704063047],
        [0.0722054596491, 0.166455767106],
    ),
    "unstratified": (
        29,
        [0.12533238599, 0.0891486639657, 0.206386410405],
        [0.242866543003, 0.129025023607, 0.313498871018],
        [0.0511167064345, 0.131483418906],
    ),
}
FOLLOW_UP = {"time": "time", "event": "event"}


@pytest.fixture(scope="module")
def frame():
    return schools()


def mean_of_y(theta, row):
    return row["y"] - theta


def textbook_covariance(influence, frame):
    """Cochran's sum over the strata, for the design "finite"."""
    total = 0
    for _, stratum in frame.groupby("region"):
        z = influence.loc[stratum.index].groupby(stratum.school).sum().to_numpy()
        total += (1 - len(z) / stratum.schools.iloc[0]) * len(z) * np.atleast_2d(np.cov(z.T))
    return total


@pytest.mark.parametrize("name", DESIGNS)
def test_standard_errors_are_those_of_r(frame, name):
    df, linear, subgroup, cox = FROM_R[name]
    design = {"cluster": DESIGNS[name], "weights": "weight"}
    assert_allclose(js.glm(frame, "x + treated", y="y", **design).se, linear, rtol=1e-9)
    assert_allclose(js.cox(frame, "x + treated", **FOLLOW_UP, **design).se, cox, rtol=1e-7)
    small = js.glm(frame, "x + treated", y="y", small_sample=True, **design)
    assert small.df == df
    assert_allclose(small.se, linear, rtol=1e-9)

    left_out = frame.assign(weight=frame.weight * (frame.x > 1.2))
    empty = frame.assign(y=frame.y.where(frame.x > 1.2))
    for part in (left_out, empty):
        assert_allclose(js.glm(part, "x + treated", y="y", missing="drop", **design).se, subgroup, rtol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_the_pure_level_agrees_with_r(frame, name, x64):
    _, linear, subgroup, _ = FROM_R[name]
    codes = frame.assign(region=pd.factorize(frame.region)[0], site=pd.factorize(frame.site)[0])
    survey = jax.tree.map(lambda column: codes[column].to_numpy(), DESIGNS[name])
    data = js.GLMData(frame.y.to_numpy(), np.column_stack([np.ones(len(frame)), frame.x, frame.treated]))
    weights = np.array([frame.weight, frame.weight * (frame.x > 1.2)])
    fits = jax.jit(jax.vmap(lambda w, survey: js.GLM()(data, weights=w, cluster=survey), (0, None)))(weights, survey)
    assert_allclose(fits.standard_error, [linear, subgroup], rtol=1e-9)


@pytest.mark.slow
def test_the_pure_level_fails_on_a_stratum_of_one_unit(x64):
    y = jnp.array([1.0, 2, 4, 8, 16])
    mean = js.MEstimator(lambda theta, y: y - theta, [0.0])
    strata = jnp.array([0, 0, 0, 0, 1])
    lone = mean(y, cluster=js.Survey(strata))
    assert lone.status == js.Status.SINGULAR
    assert np.isnan(lone.estimate).all()
    certain = mean(y, cluster=js.Survey(strata, population=jnp.array([8, 8, 8, 8, 1])))
    assert_allclose(certain.standard_error, np.sqrt(0.5 * 4 * np.var([1, 2, 4, 8], ddof=1)) / 5)
    with pytest.raises(TypeError, match="takes arrays"):
        mean(y, cluster=js.Survey("region"))


@pytest.mark.parametrize("times", [None, [0.1, 0.5, 1.0]])
@pytest.mark.slow
def test_curves_and_their_differences_have_the_textbook_variance(frame, times):
    design = {"cluster": DESIGNS["finite"], "weights": "weight"}
    km = js.kaplan_meier(frame, **FOLLOW_UP, by="treated", times=times, **design)
    cox = js.cox(frame, "x + treated", **FOLLOW_UP, **design).survival({"x": 0, "treated": [0, 1]}, times)
    for curves in (km, km.difference(1, 0), cox):
        se = curves.se.copy()
        expected = textbook_covariance(curves.influence, frame)
        assert_allclose(se, np.sqrt(np.diag(expected)), rtol=1e-6, atol=1e-9)
        assert_allclose(curves.cov, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_long_curves_in_many_strata(frame):
    design = {"cluster": js.Survey(frame.index // 3), "weights": "weight"}
    km = js.kaplan_meier(frame, **FOLLOW_UP, **design)
    cox = js.cox(frame, "x", **FOLLOW_UP, **design).survival({"x": [0, 1]})
    for curves in (km, cox):
        se = curves.se.copy()
        assert_allclose(se**2, 3 * curves.influence.groupby(frame.index // 3).var().sum(), rtol=1e-6, atol=1e-15)


def test_joint_fits_keep_the_design(frame):
    design = {"cluster": DESIGNS["finite"], "weights": "weight"}
    fits = {"y": js.glm(frame, "x", y="y", **design), "cox": js.cox(frame, "x", **FOLLOW_UP, **design)}
    both = js.joint(fits)
    assert_allclose(both.cov, textbook_covariance(both.influence, frame), rtol=1e-9)
    with pytest.raises(js.DataError, match="'other' has none"):
        js.joint({**fits, "other": js.glm(frame, "x", y="y", cluster="site")})
    halves = js.glm(frame.assign(half=frame.school % 2), "x", y="y", cluster=js.Survey("half"))
    with pytest.raises(js.DataError, match="in different strata"):
        js.joint({"a": halves, "b": js.glm(frame, "x", y="y", cluster=js.Survey("region"))})


def test_frequencies_are_repeated_rows(frame):
    copies = 1 + np.arange(len(frame)) % 3
    repeated = frame.loc[frame.index.repeat(copies)]
    for survey in DESIGNS.values():
        design = {"cluster": survey, "weights": "weight"}
        expected = js.m_estimate(mean_of_y, repeated, [0], **design).se
        assert_allclose(js.m_estimate(mean_of_y, frame, [0], freq_weights=copies, **design).se, expected)


@pytest.mark.slow
def test_the_bootstrap_draws_within_strata(frame):
    fit = js.m_estimate(mean_of_y, frame, [0], weights="weight", cluster=DESIGNS["finite"])
    ignoring_strata = js.m_estimate(mean_of_y, frame, [0], cluster="site")
    unweighted = js.m_estimate(mean_of_y, frame, [0], cluster=DESIGNS["finite"])
    assert unweighted.se.iloc[0] < 0.8 * ignoring_strata.se.iloc[0]
    for each in (fit, unweighted):
        assert_allclose(each.bootstrap(2000).se, each.se, rtol=0.06)  # four Monte Carlo errors


@pytest.mark.slow
def test_the_leverage_rule_counts_a_degree_of_freedom_for_each_stratum(x64):
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame({"y": rng.normal(size=40), "pair": np.arange(40) // 2})
    fit = js.m_estimate(mean_of_y, pairs, [0], cluster=js.Survey("pair"), small_sample="leverage")
    assert_allclose(fit.df, 20)
    assert_allclose(fit.transform(lambda p: 2 * p).df, 20)
    differences = pairs.y[::2].to_numpy() - pairs.y[1::2].to_numpy()
    assert_allclose(fit.se, np.linalg.norm(differences) / 40, rtol=1e-3)
    estimator = js.MEstimator(mean_of_y, [0.0])
    pure = estimator({"y": pairs.y.to_numpy()}, cluster=js.Survey(pairs.pair.to_numpy()), small_sample="leverage")
    assert_allclose([pure.standard_error, pure.df], [fit.se, fit.df])


def test_strata_make_score_tests_robust(frame):
    plain = js.kaplan_meier(frame, **FOLLOW_UP, by="treated", cluster=np.arange(len(frame))).logrank_test()
    one_stratum = js.kaplan_meier(frame, **FOLLOW_UP, by="treated", cluster=js.Survey()).logrank_test()
    n = len(frame)
    # The score's variance is now about its mean, and has n − 1 in place of n.
    assert_allclose(one_stratum.statistic, plain.statistic / (1 - plain.statistic / n) * (n - 1) / n)


def test_it_is_described_saved_and_read_from_polars(frame, tmp_path):
    fit = js.glm(frame, "x", y="y", weights="weight", cluster=DESIGNS["finite"])
    assert "30 clusters by school, 4 strata by region, finite population" in str(fit.summary())
    fit.save(tmp_path / "survey.fit")
    for stored in (js.load_fit(tmp_path / "survey.fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(js.joint({"a": stored, "b": fit}).cov, np.tile(fit.cov, (2, 2)))
    in_polars = pl.DataFrame(frame.to_dict("list"))
    assert_allclose(js.glm(in_polars, "x", y="y", weights="weight", cluster=DESIGNS["finite"]).se, fit.se)


def test_a_stratum_that_is_its_own_population_adds_nothing(frame):
    lone = frame[frame.site != "north1"]
    certain = lone.assign(schools=lone.schools.mask(lone.region == "north", 1))
    fit = js.m_estimate(mean_of_y, certain, [0], cluster=DESIGNS["finite"])
    assert_allclose(fit.cov, textbook_covariance(fit.influence, certain[certain.region != "north"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[d.site != "north1"], "only one sampled unit in the stratum 'north' of column 'region'"),
        (lambda d: d.assign(schools=0.1), "not a sampling fraction"),
        (lambda d: d.assign(schools=d.schools + (d.index == 0)), "varies within the stratum 'north'"),
        (lambda d: d.assign(region=d.region.mask(d.index == 3)), "'region' is empty in row 3"),
        (lambda d: d.assign(schools="many"), "should hold numbers"),
        (lambda d: d.drop(columns="school"), "no column 'school'"),
    ],
)
def test_a_bad_design_is_named(frame, change, message):
    with pytest.raises(js.DataError, match=message):
        js.glm(change(frame), "x", y="y", cluster=DESIGNS["finite"])


def test_a_survey_is_no_weight(frame):
    with pytest.raises(js.DataError, match="goes in cluster"):
        js.glm(frame, "x", y="y", weights=DESIGNS["finite"])
