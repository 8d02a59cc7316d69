"""An eager fit under a JAX transformation points to the pure level."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsemi as js

Y = np.arange(1.0, 21)
EVENTS = {"time": "t", "event": "d"}
FITS = {
    "data": (lambda s: js.m_estimate(lambda t, row: row["y"] - t, {"y": s * Y}, 0), "solve"),
    "closure": (lambda s: js.m_estimate(lambda t, row: s * row["y"] - t, {"y": Y}, 0), "solve"),
    "start": (lambda s: js.minimize(lambda t, row: (row["y"] - t) ** 2, {"y": Y}, s), "MEstimator"),
    "weights": (lambda s: js.gmm(lambda t, row: row["y"] - t, {"y": Y}, 0, weights=s * Y), "GMM"),
    "family": (lambda s: js.cox({"t": Y, "d": Y > 0, "x": s * Y}, "x", **EVENTS), "Cox"),
    "setting": (lambda s: js.kaplan_meier({"t": Y, "d": Y > 0}, **EVENTS, times=[s]), "KaplanMeier"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("transformation", [jax.grad, jax.jit, lambda f: lambda s: jax.vmap(f)(jnp.full(2, s))])
def test_the_error_names_the_pure_estimator(x64, name, transformation):
    fit, pure = FITS[name]
    with pytest.raises(TypeError, match=f"use the pure level: jaxsemi.{pure}"):
        transformation(lambda s: fit(s).params.iloc[0])(2.0)


def test_a_fit_of_plain_numbers_may_run_inside_a_derivative():
    slope = jax.grad(lambda s: s * js.m_estimate(lambda t, row: row["y"] - t, {"y": Y}, 0).params.item())(1.0)
    assert slope == pytest.approx(10.5)


@pytest.mark.parametrize("transformation", [jax.grad, jax.jit])
def test_a_transform_of_a_fit_points_to_the_pure_level(x64, transformation):
    fit = js.m_estimate(lambda t, row: row["y"] - t, {"y": Y}, 0)
    with pytest.raises(TypeError, match="use the pure level"):
        transformation(lambda s: fit.transform(lambda p: p * s).params.iloc[0])(1.0)
