"""Fits by stratum, their differences and their permutation test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.mixture.cohort import (
    DF,
    TIMES,
    N,
    close,
    fit,
    survival,
    twins_by_sex,
)


@pytest.mark.slow
def test_strata_that_share_families_are_compared_in_pairs():
    age, fits = twins_by_sex()
    gaps = np.diff(1.0 * (age[::-1, :60] <= 50), axis=0)
    gap = fits.difference("F", "M")
    assert_allclose([gap.params[50, "carrier"], gap.se[50, "carrier"]], [gaps.mean(), gaps.std() / 60**0.5], atol=1e-9)
    with pytest.raises(ValueError, match="second must be one of 'M'"):
        fits.difference("F", "F")


@pytest.mark.filterwarnings("ignore:.*one or two clusters")  # as it must
@pytest.mark.slow
def test_permutation_test_moves_whole_families():
    """Two big families to a stratum can be dealt in only six ways, so the exact p-value is known."""
    df = DF.assign(family=np.arange(N) // 60, site=np.arange(N) // 120)

    strata = fit(df, strata="site")
    close(strata[1].to_frame(), fit(df[df["site"] == 1]).to_frame())
    by_family = fit(df.assign(a=1.0), q=["a"], strata="site", cluster="family")
    close(
        strata.permutation_test(permutations=19).statistic, np.linalg.norm(strata[0].cdf - strata[1].cdf, axis=1).max()
    )
    curves = [
        [survival(t, 1.0 * (df["family"].isin([0, other]) == side).to_numpy()) for t in TIMES]
        for other in (1, 2, 3)
        for side in (True, False)
    ]
    gaps = np.abs(np.subtract(curves[::2], curves[1::2])).max(axis=1)
    test = by_family.permutation_test()
    close(test.statistic, gaps[0])
    close(test.pvalue, np.mean(gaps >= gaps[0]), 0.06)


@pytest.mark.slow
def test_permutation_test_finds_a_difference_and_refuses_split_families():
    swapped = DF.assign(a=np.where(DF["site"], DF["a"], DF["b"]).round(1), b=lambda df: 1 - df["a"])
    assert fit(swapped, strata="site").permutation_test(permutations=199).pvalue < 0.05
    with pytest.raises(js.DataError, match="several strata"):
        fit(strata="site", cluster=np.arange(N) // 2).permutation_test()
