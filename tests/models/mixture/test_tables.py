"""Life tables, and strata that share families."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def twins():
    """Genotypes are known and no one is censored, so each risk is a proportion. A family has one twin of each sex."""
    rng = np.random.default_rng(0)
    carrier = np.repeat([1.0, 0.0], 60)
    age = 60 - 10 * carrier + rng.normal(0, 10, 120) + rng.normal(0, 3, (2, 120))
    frame = pd.DataFrame({"age": age.ravel(), "carrier": np.tile(carrier, 2), "sex": np.repeat(["F", "M"], 120)})
    frame = frame.assign(other=1 - frame.carrier, event=1, family=np.tile(range(120), 2))
    frame.index = frame.index % 120  # as pd.concat([women, men]) leaves it
    roles = {"time": "age", "event": "event", "q": ["carrier", "other"], "strata": "sex", "cluster": "family"}
    return age, js.mixture(frame, times=[50, 60], method="km", **roles)


def test_strata_that_share_families_are_compared_in_pairs(twins):
    age, fits = twins
    gaps = np.diff(1.0 * (age[::-1, :60] <= 50), axis=0)
    gap = fits.difference("F", "M")
    assert_allclose([gap.params[50, "carrier"], gap.se[50, "carrier"]], [gaps.mean(), gaps.std() / 60**0.5], atol=1e-9)
    with pytest.raises(ValueError, match="second must be one of 'M'"):
        fits.difference("F", "F")


def test_a_life_table_has_each_risk_with_its_limits(twins):
    age, fits = twins
    risk = np.mean(age[0, :60] <= 50)
    odds = risk / (1 - risk) * np.exp(np.array([-1, 1]) * 1.959964 / np.sqrt(60 * risk * (1 - risk)))
    lower, upper = odds / (1 + odds)
    row = fits.life_table().loc["F", 50]
    assert_allclose(row[["carrier", "carrier lower", "carrier upper"]], [risk, lower, upper], rtol=1e-6)
    printed = f"{100 * risk:.1f} ({100 * lower:.1f}–{100 * upper:.1f})"
    assert fits["F"].life_table(as_text=True).loc[50, "carrier"] == printed
    assert printed in js.export(fits.life_table(as_text=True), "markdown")
