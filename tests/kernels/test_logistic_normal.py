import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxsemi_kernels.logistic_normal import logistic_means

pytestmark = pytest.mark.usefixtures("x64")
ETA, S = np.array([-30.0, -2, 0, 0.7, 30]), np.array([0.5, 0.8, 0, -0.6, 0.3])


def by_trapezoid(eta, s):
    t = np.linspace(-12, 12, 2401)[:, None]
    one, zero = special.expit(eta + s * t), special.expit(-eta - s * t)
    integrands = one, zero, one * zero, t * one * zero
    return np.array([np.trapezoid(each * stats.norm.pdf(t), t, axis=0) for each in integrands])


def test_the_means_are_the_integrals_even_in_the_tails():
    assert_allclose(logistic_means(ETA, S), by_trapezoid(ETA, S), rtol=1e-7, atol=1e-16)


@pytest.mark.parametrize(("d_eta", "d_s"), [(1.0, 0.0), (0.0, 1.0)])
def test_the_derivative_rule_is_the_slope_of_the_integrals(d_eta, d_s):
    h = 1e-5
    slope = (by_trapezoid(ETA + h * d_eta, S + h * d_s) - by_trapezoid(ETA - h * d_eta, S - h * d_s)) / (2 * h)
    tangents = jnp.full(len(ETA), d_eta), jnp.full(len(S), d_s)
    assert_allclose(jax.jvp(logistic_means, (ETA, S), tangents)[1], slope, atol=1e-8)
