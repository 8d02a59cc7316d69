import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("size", [1, 5, 30])
def test_solve_and_its_derivatives_under_vmap(size):
    rng = np.random.default_rng(size)
    matrices, rhs = rng.normal(size=(3, size, size)), rng.normal(size=(3, size, 2))
    batched = jax.jit(jax.vmap(kernels.solve))
    assert_allclose(batched(matrices, rhs), np.linalg.solve(matrices, rhs), rtol=1e-9)
    check_grads(batched, (matrices + 9 * np.eye(size), rhs), order=2)
    for jacobian in (jax.jacfwd, jax.jacrev):
        by_rhs = jax.jit(jax.vmap(jacobian(kernels.solve, 1)))(matrices, rhs[..., 0])
        assert_allclose(by_rhs, np.linalg.inv(matrices), rtol=1e-8)


@given(seeds)
def test_singularity_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, 4))
    rows, columns = 10.0 ** rng.uniform(-8, 8, size=(2, 4))
    regular = kernels.invert(rows[:, None] * (x.T @ x) * columns)
    assert not regular.singular
    assert_allclose(columns[:, None] * regular.inverse * rows, np.linalg.inv(x.T @ x), atol=1e-9)
    x[:, 3] = 0.3 * x[:, 0] - x[:, 1]
    assert kernels.invert(rows[:, None] * (x.T @ x) * columns).singular


def test_a_singular_system_spoils_only_itself():
    matrices = np.array([[[0.0, 2], [1, 0]], [[1, 1], [1, 1]]])
    solved = jax.vmap(kernels.solve)(matrices, np.ones((2, 2)))
    assert_allclose(solved[0], [1, 0.5])
    assert np.isnan(solved[1]).all()


def test_eigenvalues_under_vmap():
    matrices = np.array([[[2.0, 1], [1, 2]], [[5, 0], [0, -1]]])
    assert_allclose(jax.vmap(kernels.eigh)(matrices)[0], [[1, 3], [-1, 5]])


TWO_BATCHED_SOLVES = """
import jax, numpy as np
from jaxsemi_kernels import solve
jax.config.update("jax_enable_x64", True)
for size in (9, 40):
    a, b = np.random.default_rng(0).normal(size=(2, 500, size, size)) + size * np.eye(size)
    def both(t, a, b):
        return jax.vmap(solve)(a * t[0], b[:, 0]).sum() + jax.vmap(solve)(b * t[1], a[:, 0]).sum()
    derivative = jax.jit(jax.jacfwd(both))
    for _ in range(8):
        assert np.isfinite(derivative(np.ones(2), a, b)).all()
"""


def test_independent_batched_solves_do_not_deadlock(plain_environment):
    subprocess.run([sys.executable, "-c", TWO_BATCHED_SOLVES], check=True, timeout=180, env=plain_environment)


@given(seeds)
def test_argsort_is_exact_and_stable_for_keys_that_differ_in_the_last_bit(seed):
    rng = np.random.default_rng(seed)
    keys = rng.choice([-3.5, -1e-300, -0.0, 0.0, 1.0, 1e9, np.inf], 100) * (1 + rng.integers(0, 9, 100) * 2.0**-52)
    assert_array_equal(kernels.argsort(keys), np.argsort(keys, kind="stable"))
    for labels in [7], [-2, 0, 3], [-(2**63), -1, 0, 1, 2**63 - 1], [-0.5, 0.25, 0.5]:
        groups = rng.choice(labels, 100)
        assert_array_equal(kernels.argsort(keys, groups), np.lexsort((keys, groups)))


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


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("stratified", [False, True])
@given(seeds)
def test_risk_set_sums_equal_the_quadratic_formula(late, stratified, seed):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 8, 30).astype(float)
    entry, strata = (time - rng.integers(1, 5, 30)) * late, rng.integers(0, 3, 30) * stratified
    risk = kernels.risk_sets(time, entry=entry if late else None, strata=strata if stratified else None)
    time, entry, strata = risk.sort((time, entry, strata))
    together = strata[:, None] == strata
    at_risk = together & (time >= time[:, None]) & (entry < time[:, None])
    values = rng.normal(size=(30, 2))
    assert_allclose(risk.at_risk(values), at_risk @ values, atol=1e-12)
    assert_allclose(risk.while_at_risk(jnp.asarray(values)), at_risk.T @ values, atol=1e-12)
    assert_allclose(risk.tied(values), (together & (time == time[:, None])) @ values, atol=1e-12)


@pytest.mark.parametrize("presorted", [False, True])
def test_long_arrays_sort_stably_whether_or_not_they_are_in_order(x64, presorted):
    keys = np.random.default_rng(0).normal(size=120_000).round(3)
    keys = np.sort(keys) if presorted else keys
    assert (np.asarray(kernels.argsort(keys)) == np.argsort(keys, kind="stable")).all()
