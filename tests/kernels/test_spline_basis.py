import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxsemi_kernels import natural_spline_basis


@pytest.mark.parametrize("knots", [[1.0, 4.0], [-3.0, -2.9, 0.0, 1.0, 7.0]])
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_it_matches_scipy_and_is_a_line_outside_the_knots(x64, knots, unit):
    x = np.append(np.linspace(-5, 9, 29), 1e6)
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    expected = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    assert_allclose(jax.jit(natural_spline_basis)(unit * x, unit * np.array(knots)), expected, rtol=1e-9, atol=1e-10)
