import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")


def test_scans_restart_and_keep_a_nan_to_its_own_replicate():
    values = jnp.array([[1.0, jnp.nan, 3, 4], [1, 2, 3, 4]])
    assert_allclose(jax.vmap(kernels.cumulative_sum)(values)[1], [1, 3, 6, 10])
    restart = jnp.array([False, False, True, False])
    assert_allclose(kernels.cumulative_sum(values[0], restart=restart)[2:], [3, 7])
    assert_allclose(kernels.cumulative_sum(values[1], restart=restart, reverse=True), [6, 5, 3, 4])
    assert_allclose(kernels.cumulative_product(values[1], restart=restart), [1, 2, 3, 12])


@pytest.mark.parametrize("reverse", [False, True])
def test_recurrence_derivatives_hold_at_a_zero_factor(reverse):
    a, b = np.random.default_rng(0).normal(size=(2, 6, 2))
    a[3, 0] = 0
    check_grads(jax.jit(lambda a, b: kernels.recurrence(a, b, reverse=reverse)), (a, b), order=2)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_a_recurrence_shares_its_factors_across_columns_and_batches(axes):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 5)), rng.normal(size=(3, 5, 2, 4))
    given = [values if axis == 0 else values[0] for values, axis in zip((a, b), axes, strict=True)]
    a, expected = np.broadcast_to(given[0], a.shape), np.array(np.broadcast_to(given[1], b.shape))
    for i in range(1, 5):
        expected[:, i] += a[:, i, None, None] * expected[:, i - 1]
    assert_allclose(jax.vmap(kernels.recurrence, axes)(*given), expected)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_parallel_scan_of_other_devices_equals_the_loop(reverse):
    a, b = np.random.default_rng(1).normal(size=(2, 3, 11))
    a[:, 4] = 0
    parallel = jax.jit(lambda a, b: kernels.scans._in_parallel(a, b, reverse=reverse))(a, b)
    assert_allclose(parallel, kernels.recurrence(a.T, b.T, reverse=reverse).T)
