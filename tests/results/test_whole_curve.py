"""Tests and bands of whole curves keep their level. scripts/check_curve_tests.py measures it in more settings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.FitWarning")  # of the end of follow-up
TIMES = np.linspace(10, 90, 30)


def draw(seed, scale=70, n=300):
    rng = np.random.default_rng(seed)
    a, seen = rng.choice([0.1, 0.5, 0.9], n), rng.uniform(30, 110, n)
    onset = rng.weibull(3, n) * np.where(rng.random(n) < a, scale, 70)
    return pd.DataFrame({"time": np.minimum(onset, seen), "event": onset <= seen, "a": a, "b": 1 - a})


def fit(df, times=TIMES, **options):
    return js.mixture(df, time="time", event="event", q=["a", "b"], times=times, **options)


@pytest.mark.exhaustive
def test_equal_curves_give_uniform_pvalues_and_unequal_ones_small_pvalues():
    def pvalues(scale, count):
        return np.array([fit(draw(seed, scale)).test_equal_curves("a", "b", flips=199).pvalue for seed in range(count)])

    null = pvalues(70, 200)
    assert np.sum(null <= 0.05) <= stats.binom.ppf(0.995, 200, 0.05)
    assert stats.kstest(null, "uniform").pvalue > 0.005
    assert np.mean(pvalues(50, 30) <= 0.05) > 0.8


@pytest.mark.slow
def test_a_band_covers_the_whole_curve_though_its_ends_rest_on_few_events():
    def covers(seed):
        result = fit(draw(seed))
        band = result.bands(simultaneous=True).xs("a", level=1)[~result.past_follow_up]
        truth = -np.expm1(-((band.index / 70) ** 3))
        return ((band["lower"] <= truth) & (truth <= band["upper"])).all()

    assert sum(map(covers, range(40))) >= stats.binom.ppf(0.005, 40, 0.95)


def test_the_wald_test_of_many_times_is_refused_for_the_whole_curve_test():
    for times in (TIMES, np.linspace(35, 80, 20)):
        with pytest.raises(js.FitError, match=r"test_equal_curves\('a', 'b'\)"):
            fit(draw(0), times).difference("a", "b").wald_test()
    result = fit(draw(0))
    assert result.wald_test([{(t, "a"): 1, (t, "b"): -1} for t in TIMES[10:26:5]]).df == 4


@pytest.mark.slow
def test_copies_count_once_in_a_family_and_in_full_as_frequencies():
    df = draw(1, scale=60, n=100)
    once, thrice = fit(df).test_equal_curves("a", "b"), pd.concat([df] * 3)
    assert_allclose(fit(df[::-1], TIMES[::-1]).test_equal_curves("b", "a"), once)
    assert_allclose(fit(thrice, cluster=thrice.index.to_numpy()).test_equal_curves("a", "b"), once)
    counted = fit(df, freq_weights=np.full(100, 3)).test_equal_curves("a", "b")
    assert_allclose(counted, fit(thrice).test_equal_curves("a", "b"), rtol=1e-9, atol=0.02)
    assert counted.statistic > 2.5 * once.statistic


def test_times_without_information_are_explained():
    with pytest.raises(js.FitError, match="no sampling variance"):
        fit(draw(0), TIMES / 1000).test_equal_curves("a", "b")
    with pytest.raises(js.FitError, match="every group of q is followed"):
        fit(draw(0), TIMES + 200).test_equal_curves("a", "b")
