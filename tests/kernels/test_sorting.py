import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)


@given(seeds)
def test_argsort_is_exact_and_stable_for_keys_that_differ_in_the_last_bit(seed):
    rng = np.random.default_rng(seed)
    keys = rng.choice([-3.5, -1e-300, -0.0, 0.0, 1.0, 1e9, np.inf], 100) * (1 + rng.integers(0, 9, 100) * 2.0**-52)
    assert_array_equal(kernels.argsort(keys), np.argsort(keys, kind="stable"))
    for labels in [7], [-2, 0, 3], [-(2**63), -1, 0, 1, 2**63 - 1], [-0.5, 0.25, 0.5]:
        groups = rng.choice(labels, 100)
        assert_array_equal(kernels.argsort(keys, groups), np.lexsort((keys, groups)))


@pytest.mark.parametrize("presorted", [False, True])
def test_long_arrays_sort_stably_whether_or_not_they_are_in_order(x64, presorted):
    keys = np.random.default_rng(0).normal(size=120_000).round(3)
    keys = np.sort(keys) if presorted else keys
    assert (np.asarray(kernels.argsort(keys)) == np.argsort(keys, kind="stable")).all()
