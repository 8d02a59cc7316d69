"""Fits with no error, or little, against Huggins' conditional likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from tests.from_definition import root

OCCASIONS = 5


@pytest.fixture(scope="module")
def animals():
    """A row for each animal that was caught, with its true weight in grams."""
    rng = np.random.default_rng(0)
    grams = rng.normal(1400, 300, 130)
    male = rng.integers(2, size=130)
    captures = rng.binomial(OCCASIONS, expit(-1 + (grams - 1400) / 600 + 0.4 * male))
    return pd.DataFrame({"grams": grams, "male": male, "captures": captures}).query("captures > 0")


def huggins(captures, covariates):
    """The coefficients of a zero-truncated binomial regression, and then the Horvitz-Thompson estimate of N."""
    x = np.column_stack([np.ones(len(captures)), covariates])

    def chance_seen(beta):
        return 1 - (1 - expit(x @ beta)) ** OCCASIONS

    beta = root(lambda beta: (captures - OCCASIONS * expit(x @ beta) / chance_seen(beta)) @ x, np.zeros(x.shape[1]))
    return np.append(beta, np.sum(1 / chance_seen(beta)))


def one_row_per_capture(animals):
    """Each capture is weighed with an error of 60 g, but for two recaptures."""
    rows = animals.loc[animals.index.repeat(animals.captures)].reset_index(names="id")
    rows["weighed"] = rows.grams + np.random.default_rng(1).normal(0, 60, len(rows))
    rows.loc[rows.index[rows.id.duplicated()][:2], "weighed"] = np.nan
    return rows


def test_an_error_sd_of_0_gives_huggins_estimate(animals):
    roles = {"captures": "captures", "w": "grams", "covariates": "male", "occasions": OCCASIONS}
    fit = js.capture_recapture(animals, error_sd=0, **roles)
    assert_allclose(fit.params, huggins(animals.captures.to_numpy(), animals[["grams", "male"]]), rtol=1e-6)


def test_with_gaps_the_default_pools_the_recaptures_and_stays_near_huggins(animals):
    rows = one_row_per_capture(animals)
    fit = js.capture_recapture(rows, id="id", w="weighed", occasions=OCCASIONS)
    assert (fit.diagnostics["seen"], fit.diagnostics["method"]) == (len(animals), "cs-averaged")
    by_animal = rows.groupby("id").weighed
    pooled = np.average(by_animal.var().fillna(0), weights=by_animal.count() - 1)
    assert_allclose(fit.nuisance["error_sd"].params ** 2, pooled)
    # The error is 4% of the variance, so the fit at the true weights is well within a standard error.
    at_true_weights = huggins(animals.captures.to_numpy(), animals.grams)
    assert (np.abs(fit.params - at_true_weights) < 0.5 * fit.se).all()


def test_animals_that_were_never_measured_are_named(animals):
    rows = one_row_per_capture(animals)
    unmeasured = animals.captures.idxmax()
    rows.loc[rows.id == unmeasured, "weighed"] = np.nan
    with pytest.raises(js.DataError, match=rf"'weighed' is empty at every capture of the animals {unmeasured}\."):
        js.capture_recapture(rows, id="id", w="weighed", occasions=OCCASIONS)
