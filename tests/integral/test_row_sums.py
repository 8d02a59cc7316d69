import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsemi.integral import row_sums


def test_blocked_row_sums_and_their_gradient_equal_the_plain_ones(x64):
    rows, weights = np.random.default_rng(0).uniform(size=(2, 101))
    total = jax.value_and_grad(lambda w: row_sums.sum_rows(jnp.sin, jnp.asarray(rows), w, 2**16))(weights)
    assert_allclose(total[0], weights @ np.sin(rows))
    assert_allclose(total[1], np.sin(rows))
