import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsemi_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("stratified", [False, True])
@given(seeds)
@pytest.mark.slow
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
