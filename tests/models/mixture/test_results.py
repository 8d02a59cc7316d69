"""What is reported from a mixture fit: bands, tables and derived quantities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js
from tests.models.mixture.cohort import (
    DF,
    Q,
    close,
    fit,
    twins_by_sex,
)


def test_simultaneous_intervals_of_independent_estimates_are_sidak():
    means = js.m_estimate(lambda theta, row: row - theta, np.vstack([np.eye(4), -np.eye(4)]), np.zeros(4))
    close(means.conf_int(simultaneous=True)["upper"] / means.se, stats.norm.ppf((1 + 0.95**0.25) / 2), 0.02)


def test_each_band_covers_its_own_curve():
    result = fit()
    critical = (result.bands(simultaneous=True)["upper"] - result.params) / result.se
    for name in Q:
        own = result.params.index.get_level_values(1) == name
        errors = np.random.default_rng(3).multivariate_normal(np.zeros(4), result.cov.loc[own, own], 200_000)
        close(np.mean(np.abs(errors / result.se[own].to_numpy()).max(axis=1) < critical[own].min()), 0.95, 0.004)


def test_monotone_copy_is_the_clipped_isotonic_regression():
    result = fit(DF.assign(a=0.4 + 0.2 * DF["a"], b=0.6 - 0.2 * DF["a"]))
    raw = result.cdf.to_numpy()
    assert (np.diff(raw, axis=0) < 0).any()
    means = [[[raw[i : j + 1].mean(axis=0) for j in range(k, 4)] for i in range(k + 1)] for k in range(4)]
    close(result.monotone(), np.clip([np.min(each, axis=1).max(axis=0) for each in means], 0, 1))
    close(result.bands(monotone=True)["estimate"], result.monotone().to_numpy().ravel())


@pytest.mark.slow
def test_a_life_table_has_each_risk_with_its_limits():
    age, fits = twins_by_sex()
    risk = np.mean(age[0, :60] <= 50)
    odds = risk / (1 - risk) * np.exp(np.array([-1, 1]) * 1.959964 / np.sqrt(60 * risk * (1 - risk)))
    lower, upper = odds / (1 + odds)
    row = fits.life_table().loc["F", 50]
    assert_allclose(row[["carrier", "carrier lower", "carrier upper"]], [risk, lower, upper], rtol=1e-6)
    printed = f"{100 * risk:.1f} ({100 * lower:.1f}–{100 * upper:.1f})"
    assert fits["F"].life_table(as_text=True).loc[50, "carrier"] == printed
    assert printed in js.export(fits.life_table(as_text=True), "markdown")


@pytest.mark.slow
def test_derived_quantities_match_hand_sums():
    yearly = fit(times=[2, 3, 4, 5])
    S, cov, widths = 1 - yearly.cdf.to_numpy(), yearly.cov.to_numpy(), np.array([0.5, 1, 1, 0.25])

    def check(result, values, slopes):
        close(result.params, values)
        close(result.se, np.sqrt(np.diag(slopes @ cov @ slopes.T)))

    check(yearly.difference("a", "b"), S[:, 1] - S[:, 0], np.kron(np.eye(4), [1, -1]))
    check(yearly.expected_years(2.5, 5.25), widths @ S, np.kron(widths, np.eye(2)))
    close(yearly.expected_years(2.5, 5.25, given_alive=True).params, widths @ S / S[0])
    check(yearly.years_lost("a", 2.5, 5.25, against="b"), widths @ S @ [-1, 1], np.kron(widths, [[1, -1]]))
    table = pd.Series({0: 1000, 10: 500})
    lost = 2.75 * (1 - 0.05 * 3.875) - widths @ S[:, 0]
    check(yearly.years_lost("a", 2.5, 5.25, against=table), lost, np.kron(widths, [[1, 0]]))
    slopes = np.hstack([np.diag(S[3] / S[0] ** 2), np.zeros((2, 4)), np.diag(-1 / S[0])])
    check(yearly.conditional_survival(2, 3), S[3] / S[0], slopes)


def test_derived_quantities_refuse_bad_requests():
    result = fit()
    with pytest.raises(ValueError, match="no population 'c'"):
        result.difference("a", "c")
    with pytest.raises(ValueError, match="below stop"):
        result.expected_years(5, 2)
    with pytest.raises(js.DataError, match="covers the ages"):
        result.years_lost("a", 1, 6, against={0: 1, 5: 0.5})
    with pytest.raises(js.DataError, match="must not rise"):
        result.years_lost("a", 1, 6, against={0: 0.5, 9: 0.9})
    with pytest.raises(js.DataError, match="no one alive"):
        result.years_lost("a", 3, 6, against={0: 1, 2: 0, 9: 0}, given_alive=True)


def test_an_age_is_one_number_and_a_life_table_is_read_by_age():
    result, table = fit(), pd.Series([0.4, 1, 0.9], index=["10", "0", "2"])
    close(
        result.years_lost("a", 1, 6, against=table).params,
        result.years_lost("a", 1, 6, against={0: 1, 2: 0.9, 10: 0.4}).params,
    )
    with pytest.raises(js.DataError, match="age must be one number"):
        result.conditional_survival([2, 3], [1, 2])
    with pytest.raises(js.DataError, match="names of columns"):
        fit(q=DF[Q][::-1])


@pytest.mark.parametrize("span", [pd.Timedelta(days=2), np.timedelta64(2, "D")])
def test_a_duration_is_never_read_as_ticks(span):
    result, table = fit(), pd.Series([1, 0.5], index=pd.to_timedelta([0, 9], "D"))
    queries = [
        lambda: fit(times=[span]),
        lambda: result.expected_years(span, 2 * span),
        lambda: result.years_lost("a", 0, span, against="b"),
        lambda: result.years_lost("a", 0, 2, against=table),
        lambda: result.conditional_survival(span, [1]),
        lambda: result.conditional_survival(2, [span]),
    ]
    for query in queries:
        with pytest.raises(js.DataError, match="durations"):
            query()


def test_an_estimate_that_nears_1_by_chance_keeps_useful_limits():
    rng = np.random.default_rng(1)
    q = rng.choice([0.02, 0.5, 1], 1000)
    carrier = rng.random(1000) < q
    exposed = rng.integers(0, 2, 1000)
    onset = np.where(carrier, 60, 100) * (rng.exponential(size=1000) / np.exp(0.5 * exposed * carrier)) ** 0.25
    seen_until = rng.uniform(30, 100, 1000)
    columns = {"c": q, "o": 1 - q, "age": np.ceil(np.minimum(onset, seen_until)), "ill": onset <= seen_until}
    risk = js.mixture(columns, time="age", event="ill", q=["c", "o"], times=[85]).to_frame().loc[85, "c"]
    assert 1 - risk["se"] / 5 < risk["estimate"] < 1
    assert_allclose(risk[["lower", "upper"]], [risk["estimate"] - 1.959964 * risk["se"], 1])
