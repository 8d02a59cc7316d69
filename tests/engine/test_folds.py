"""Folds are even, keep clusters whole, and do not depend on rows of weight 0."""

import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxsemi.engine.folds import deal
from jaxsemi.engine.sampling import Sampling


def test_without_a_key_units_are_dealt_in_turn():
    assert_array_equal(deal(Sampling(np.ones(5)), 2), [0, 1, 0, 1, 0])
    assert_array_equal(deal(Sampling(np.ones(5), clusters=np.array([2, 2, 0, 1, 0])), 2), [0, 0, 0, 1, 0])


def test_random_folds_are_even_and_ignore_rows_of_weight_0():
    weights = np.tile([1.0, 0, 2], 20)
    random = jax.jit(lambda weights: deal(Sampling(weights), 4, jax.random.key(1)))
    folds = random(weights)[weights > 0]
    assert_array_equal(np.bincount(folds), [10] * 4)
    assert_array_equal(folds, random(np.ones(40)))
    assert (folds != np.arange(40) % 4).any()
