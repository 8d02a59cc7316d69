"""Labels that are numbers are read as labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

rng = np.random.default_rng(0)
DF = pd.DataFrame({"t": rng.exponential(3, 150), "d": 1, "arm": np.arange(150) % 3 + 1})


def means(labels):
    arms = pd.Categorical.from_codes(DF["arm"] % len(labels), labels)
    return js.kaplan_meier(DF.assign(arm=arms), time="t", event="d", by="arm").restricted_mean(2)


@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 1, 0], [1, 2], [10, 2, 1], [2, "other", 1]])
def test_transform_reads_whole_numbers_as_group_labels(labels):
    fit = means(labels)
    first, second = labels.index(1), labels.index(2)
    gap = fit.transform(lambda p: {"gap": p[2] - p[1]})
    assert gap.params["gap"] == pytest.approx(fit.params.iloc[second] - fit.params.iloc[first])
    assert gap.se["gap"] == pytest.approx(np.hypot(fit.se.iloc[second], fit.se.iloc[first]))


def test_transform_reads_times_and_truth_values_as_labels():
    curve = js.kaplan_meier(DF, time="t", event="d", times=[1, 2, 3])
    assert curve.transform(lambda S: S[3] / S[1]).params.item() == pytest.approx((DF.t > 3).sum() / (DF.t > 1).sum())
    fit = means([True, False])
    assert fit.transform(lambda p: p[True]).params.item() == fit.params.iloc[0]


def test_positions_and_vectors_still_serve():
    fit = means([1, 2, 3])
    a, b, c = fit.params
    for function, expected in [
        (lambda p: p[1] - p[0], b - a),  # 0 is no label
        (lambda p: p[-1] - p[1], c - a),
        (jnp.median, np.median([a, b, c])),
        (lambda p: jnp.sum(p) - p[-1], a + b),
        (lambda p: p.iloc[2] / p.iloc.sum(), c / (a + b + c)),
        (lambda p: p[[3, 1]], [c, a]),
        (lambda p: jnp.diff(p), [b - a, c - b]),
        (lambda p: p[1:2], [b]),
        (lambda p: [each * 2 for each in p], [2 * a, 2 * b, 2 * c]),
        (lambda p: p, [a, b, c]),
    ]:
        assert_allclose(fit.transform(function).params, expected)


def test_positions_serve_beside_any_labels():
    fit = means(["a", "b"])
    assert fit.transform(lambda p: p["b"] / p.iloc.sum()).params.item() == pytest.approx(
        fit.params["b"] / fit.params.sum()
    )
    assert fit.transform(lambda p: p.iloc[1]).params.item() == fit.params["b"]


def test_a_point_that_is_not_finite_is_named_by_its_time():
    with pytest.raises(js.FitError, match=r"not finite at the estimate, for 99\.0\."):
        js.kaplan_meier(DF, time="t", event="d", times=[1, 99]).transform(jnp.log)


def test_a_number_that_could_be_either_is_refused():
    fit = means([1, 2, 3])
    for function in (lambda p: p[2] / jnp.sum(p), lambda p: jnp.log(p)[2], lambda p: (1 - p)[2]):
        with pytest.raises(ValueError, match="could be the label 2 or that position"):
            fit.transform(function)
    with pytest.raises(ValueError, match="no parameter 4"):
        fit.transform(lambda p: p[4] - p[1])


def test_a_wald_test_pairs_a_series_by_label():
    fit = means([2, 1, 0])
    assert fit.wald_test(value=fit.params.sort_index().reset_index(drop=True)).statistic == 0
    assert fit.wald_test(pd.Series([1, -1, 0])) == fit.wald_test({0: 1, 1: -1})
    assert fit.wald_test([1, 0, 0]) == fit.wald_test(2)


@pytest.mark.parametrize("name", ["cov", "influence"])
def test_a_variance_cannot_be_set_to_no_effect(name):
    fit = means([1, 2])
    before = getattr(fit, name).copy()
    table = getattr(fit, name)
    table *= 4
    with pytest.raises(AttributeError, match="cannot be set"):
        setattr(fit, name, table)
    assert getattr(fit, name).equals(before)
