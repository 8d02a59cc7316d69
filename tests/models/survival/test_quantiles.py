"""Quantiles of Kaplan-Meier curves, against R's quantile(survfit(..., conf.type = "logit"), probabilities)."""

import numpy as np
import pytest
from numpy import nan

import jaxsemi as js
from tests.models.survival.veteran import ROBUST, ROLES, VETERAN, close

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")

PROBABILITIES = [0, 0.1, 0.25, 0.5, 0.75, 0.95, 1]


def test_matches_r():
    fit = js.kaplan_meier(VETERAN, by="trt", times=[5], **ROLES)
    table = fit.quantile(PROBABILITIES)
    assert (list(table.index), list(table.columns)) == ([1, 2], PROBABILITIES)
    close(table, [[0, 1, 3, 11, 17, 40, 56], [0, 1, 3, 6, 17, 59, 100]])
    with_limits = fit.quantile(PROBABILITIES, level=0.95)
    close(with_limits["estimate"], table)
    close(with_limits["lower"], [[0, 1, 2, 6, 14, 28, nan], [0, 1, 2, 5, 10, 38, nan]])
    close(with_limits["upper"], [[0, 2, 6, 13, 26, nan, nan], [0, 2, 4, 10, 34, nan, nan]])
    close(fit.median(), with_limits.xs(0.5, axis=1, level=1))


def test_matches_r_with_weights_clusters_and_late_entry():
    table = js.kaplan_meier(VETERAN, by="trt", **ROLES, **ROBUST).quantile([0.1, 0.25, 0.5, 0.75], level=0.9)
    close(table["estimate"], [[1, 2, 6, 16], [1, 2, 4, 12]])
    close(table["lower"], [[1, 1, 3, 12], [1, 1, 3, 8]])
    close(table["upper"], [[2, 2, 10, 23], [1, 2, 6, 25]])


def test_flat_stretches_and_quantiles_that_are_never_reached():
    # The curve is 0.8 from 1, 0.6 from 2, and 0.4 from 4 until follow-up ends at 10.
    fit = js.kaplan_meier({"time": [1, 2, 4, 7, 10], "status": [1, 1, 1, 0, 0]}, **ROLES)
    close(fit.quantile([0.2, 0.3, 0.4, 0.6, 0.7]), [1.5, 2, 3, 7, nan])
    assert list(fit.quantile().columns) == [0.25, 0.5, 0.75]


@pytest.mark.parametrize("probabilities", [25, [-0.1], [], np.nan, "half"])
def test_refusals(probabilities):
    with pytest.raises(js.DataError, match="probabilities must be"):
        js.kaplan_meier(VETERAN, **ROLES).quantile(probabilities)
