"""The default network learns a curve without overfitting, on any scale."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxsemi.learners import Network

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 300
U, V, NOISE = np.random.default_rng(0).normal(size=(3, ROWS))
ARM = np.arange(ROWS) % 2.0
ONES = np.ones(ROWS)


@jax.jit
def _predict(network, columns, weights):
    return network(columns, weights, columns, jax.random.key(0))


def predict(y, u=U, v=V, weights=ONES, **options):
    return np.asarray(_predict(Network("y", ["u", "v"], **options), {"y": y, "u": u, "v": v, "arm": ARM}, weights))


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.slow
def test_it_learns_a_curve_and_not_the_noise():
    assert rms(predict(U**2 + V + NOISE) - U**2 - V) < 0.35  # a line misses by 1.4
    assert rms(predict(NOISE)) < 0.25


def test_scales_do_not_matter():
    y = U**2 + V + NOISE
    scaled = predict(1e9 * y + 1e10, 1e-8 * U, 1e6 * V + 1e9, 1e-6 * ONES)
    assert_allclose((scaled - 1e10) / 1e9, predict(y), atol=1e-6)


def test_constant_columns_are_harmless():
    assert_allclose(predict(0.1 * ONES), 0.1)
    assert rms(predict(U + NOISE, v=0.1 * ONES) - U) < 0.25


def test_a_binary_outcome_gives_probabilities_even_under_separation():
    chance = special.expit(U)
    assert rms(predict(1.0 * (special.ndtr(NOISE) < chance)) - chance) < 0.1
    for y in [1.0 * (U > 0), 0 * ONES]:
        predicted = predict(y)
        assert ((predicted > 0.001) & (predicted < 0.999)).all()


def test_it_follows_the_weights():
    assert_allclose(predict(10 * ARM, weights=1 + 3 * ARM).mean(), 8, atol=0.2)


def test_where_ignores_the_other_rows_even_if_they_are_empty():
    predicted = predict(np.where(ARM == 1, 5 + U + NOISE, np.nan), where={"arm": 1})
    assert rms(predicted - 5 - U) < 0.35


@pytest.mark.slow
def test_at_sets_a_feature():
    assert rms(predict(U + 3 * ARM + NOISE, v=ARM, at={"v": 1}) - U - 3) < 0.3


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (["u", "y"], {}, "'y' is among the features"),
        ([], {}, "at least one feature"),
        ("u", {"at": {"arm": 1}}, "'arm', which is not among the features"),
        ("u", {"where": "arm"}, "a number for each"),
        ("u", {"where": {"arm": "drug"}}, "a number for each"),
        ("u", {"steps": 0}, "steps must be"),
        ("u", {"penalty": -1}, "penalty must be"),
    ],
)
def test_bad_settings_are_named(features, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Network("y", features, **options)
