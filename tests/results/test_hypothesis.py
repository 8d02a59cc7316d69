"""Which Wald tests a covariance can support, on fits of group means and of Kaplan-Meier curves."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.frames.units import Units
from jaxsemi.results.fit import Joint
from jaxsemi.results.hypothesis import HypothesisTest, effective_units, false_rejections
from tests import example_fits

NAMES = list("abcdefgh")
DF = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 8)), columns=NAMES)


def deviations(theta, row):
    return {name: row[name] - theta[name] for name in NAMES}


def means(df=DF, **options):
    return js.m_estimate(deviations, df, dict.fromkeys(NAMES, 0.0), **options)


def test_normal_units_count_in_full_and_give_hotellings_level():
    draws = np.random.default_rng(1).normal(size=(4000, 40, 8))
    centred = draws - draws.mean(axis=1, keepdims=True)
    cov = centred.mT @ centred
    statistics = np.sum(draws.sum(axis=1) * np.linalg.solve(cov, draws.sum(axis=1)[..., None])[..., 0], axis=1)
    effective = np.median([effective_units(Units(x, np.ones(40)), v) for x, v in zip(centred[:200], cov, strict=False)])
    assert 36 <= effective <= 40
    assert_allclose(false_rejections(8, effective, None), np.mean(statistics > 15.507), atol=0.03)


def test_too_many_restrictions_for_the_clusters_are_refused():
    assert means().wald_test().df == 8
    clustered = means(cluster=np.arange(80) // 8)
    assert clustered.wald_test(["a", "b"]).df == 2
    with pytest.raises(js.FitError, match="8 restrictions rests in effect on 10 independent"):
        clustered.wald_test()


def test_a_frequency_counts_as_that_many_units():
    with pytest.raises(js.FitError, match="rests in effect on"):
        means(DF[:10]).wald_test()
    assert_allclose(
        means(DF[:10], freq_weights=np.full(10, 8)).wald_test(), means(pd.concat([DF[:10]] * 8)).wald_test()
    )


def test_a_missing_standard_error_spoils_only_its_own_tests():
    fit, blank = means(), np.r_[np.nan, np.ones(7)]
    cov, influence, _ = fit._resolved()
    holed = dataclasses.replace(fit, se=fit.se * blank, _joint=Joint(cov * np.outer(blank, blank), influence * blank))
    assert holed.wald_test(["b", {"c": 1, "d": -1}]) == fit.wald_test(["b", {"c": 1, "d": -1}])
    limits = holed.conf_int(simultaneous=True)["upper"]
    assert limits.isna().tolist() == [True] + [False] * 7
    assert_allclose(((limits - fit.params) / fit.se)[1:], 2.68, atol=0.03)  # Šidák's value for seven
    with pytest.raises(js.FitError, match="no standard error for 'a'"):
        holed.wald_test({"a": 1, "b": -1})


def test_series_and_frames_are_read_by_name():
    fit = means()
    assert fit.wald_test(["a", "b"], pd.Series({"b": 1, "a": 0})) == fit.wald_test(["a", "b"], [0, 1])
    contrast = pd.Series({"c": 2, "a": -1})
    assert fit.wald_test(contrast) == fit.wald_test(contrast.to_frame().T) == fit.wald_test({"a": -1, "c": 2})
    with pytest.raises(ValueError, match="names of the parameters tested"):
        fit.wald_test(["a", "b"], pd.Series({"b": 1, "c": 0}))


def test_a_test_prints_rounded_and_keeps_a_tiny_pvalue():
    assert str(HypothesisTest(200 / 3, 2, 3.33824e-15)) == "HypothesisTest(statistic=66.6667, df=2, pvalue=3.338e-15)"


@pytest.mark.slow
def test_each_point_of_several_curves_is_a_term():
    curves = example_fits.kaplan_meier(by="arm")
    table = curves.test_terms()
    assert list(table.index) == list(curves.params.index)
    np.testing.assert_allclose(table["statistic"], (curves.params / curves.se) ** 2)
