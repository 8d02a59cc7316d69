"""Kernels that change their method with the width of a batch give the same bits at every width."""

import jax
import numpy as np
import pytest

import jaxsemi_kernels as kernels
from jaxsemi_kernels.scans import cumulative_max
from jaxsemi_kernels.sorting_network import sort_whole_numbers

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("width", [16, 48])
def test_a_recurrence_in_lanes_is_the_recurrence_of_each_replicate(width, shared, reverse):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(width, 7)), rng.normal(size=(width, 7, 2)) * 10.0 ** rng.integers(-9, 9, (width, 7, 2))
    a[:, 3], b[5, 1, 0] = 0, np.nan
    if shared:
        a[:] = a[0]
    expected, step = b.copy(), 1 if reverse else -1
    for i in range(5, -1, -1) if reverse else range(1, 7):
        if i != 3:
            expected[:, i] += a[:, i, None] * expected[:, i + step]

    def scan(a, b):
        return kernels.recurrence(a, b, reverse=reverse)

    wide = jax.vmap(scan, (None, 0))(a[0], b) if shared else jax.vmap(scan)(a, b)
    np.testing.assert_allclose(wide, expected, rtol=1e-12)
    np.testing.assert_array_equal(wide[:7], jax.vmap(scan)(a[:7], b[:7]))


def test_a_running_maximum_in_lanes():
    values = np.random.default_rng(0).normal(size=(32, 9))
    np.testing.assert_array_equal(jax.vmap(cumulative_max)(values), np.maximum.accumulate(values, axis=1))


@pytest.mark.parametrize("shape", [(3, 20), (16, 1), (16, 2), (16, 5), (17, 64), (32, 65), (4, 5, 500)])
def test_the_sorting_network_sorts_every_replicate(shape):
    rng = np.random.default_rng(0)
    keys = rng.choice(np.append(rng.integers(2**64, size=300, dtype=np.uint64), np.uint64([0, 2**64 - 1] * 9)), shape)
    sort = sort_whole_numbers
    for _ in shape[1:]:
        sort = jax.vmap(sort)
    np.testing.assert_array_equal(sort(keys), np.sort(keys))
