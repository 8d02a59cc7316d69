import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsemi.engine.logistic import logistic_root
from tests.models.missing_cause.test_missing_cause import trial


@pytest.mark.slow
def test_logistic_root_has_the_derivative_that_autodiff_gives(x64):
    df = trial()
    z, y = np.column_stack([np.ones(80), df.x]), df.cause.notna().to_numpy(float)

    @jax.jit
    def both(w):
        def root(w):
            return logistic_root(jnp.asarray(z), y, w, jnp.zeros(2, bool)).x

        by_gamma, by_w = jax.jacfwd(lambda g, w: (w * (y - jax.nn.sigmoid(z @ g))) @ z, (0, 1))(root(w), w)
        return jax.jacfwd(root)(w), by_gamma, by_w

    closed, by_gamma, by_w = both(jnp.linspace(0.5, 2, 80))
    assert_allclose(closed, -np.linalg.solve(by_gamma, by_w), atol=1e-12)
