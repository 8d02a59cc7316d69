import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("size", [1, 5, 30])
@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_independent_batched_solves_do_not_deadlock(plain_environment):
    subprocess.run([sys.executable, "-c", TWO_BATCHED_SOLVES], check=True, timeout=180, env=plain_environment)
