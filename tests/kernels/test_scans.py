import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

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
@pytest.mark.slow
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


@np.errstate(invalid="ignore")
def by_definition(a, b, reverse, combine=lambda previous, a, b: previous * a + b):
    """Along the last axis. The first entry, and any with a factor of 0, begin afresh."""
    a = np.broadcast_to(a, b.shape)
    y = b.copy()
    places = range(b.shape[-1])[:: -1 if reverse else 1]
    for before, here in itertools.pairwise(places):
        y[..., here] = np.where(a[..., here] == 0, b[..., here], combine(y[..., before], a[..., here], b[..., here]))
    return y


def as_on_a_gpu(a, b, reverse, **settings):
    return np.asarray(jax.jit(partial(kernels.scans._in_parallel, reverse=reverse, **settings))(a, b))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("length", "shared"), [(0, (1, 1)), (1, (3, 2)), (24, (3, 1)), (25, (3, 2)), (500, (1, 1)), (1300, (3, 1))]
)
def test_the_sums_of_a_gpu_equal_the_loop(length, shared, reverse):
    rng = np.random.default_rng(length)
    carries = rng.random((*shared, length)) > np.array([0.001, 0.3, 0])[: shared[0], None, None]
    counts = rng.integers(-1000, 1000, (3, 2, length), dtype=np.int32)
    sums = as_on_a_gpu(carries, counts, reverse)
    assert sums.dtype == np.int32
    assert_array_equal(sums, by_definition(carries, counts, reverse))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shared", [(1, 1), (3, 1), (3, 2)])
def test_the_recurrence_of_a_gpu_equals_the_loop(shared, reverse):
    rng = np.random.default_rng(1)
    a = rng.normal(size=(*shared, 11))
    a[..., 4] = 0
    b = rng.normal(size=(3, 2, 11))
    assert_allclose(as_on_a_gpu(a, b, reverse), by_definition(a, b, reverse))


@pytest.mark.parametrize("reverse", [False, True])
def test_the_running_maximum_of_a_gpu_equals_the_loop(reverse):
    rng = np.random.default_rng(2)
    carries = rng.random((1, 30)) > 0.2
    values = rng.normal(size=(3, 30))
    expected = by_definition(carries, values, reverse, lambda previous, _, value: np.maximum(previous, value))
    assert_array_equal(as_on_a_gpu(carries, values, reverse, step=kernels.scans._keep_greater), expected)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("factor_type", [bool, float])
def test_a_gpu_keeps_huge_values_and_nans_to_their_own_segments(factor_type, reverse):
    rng = np.random.default_rng(3)
    a = (rng.random((40, 100)) > 0.1).astype(factor_type)
    b = rng.random((40, 100))
    b[np.arange(40), rng.integers(100, size=40)] = np.resize([np.nan, np.inf, 1e300, 1], 40)
    if factor_type is float:
        a[np.arange(20), rng.integers(100, size=20)] = np.nan
    assert_allclose(as_on_a_gpu(a, b, reverse), by_definition(a, b, reverse), rtol=1e-13)
