"""Late entry and augmentation in `mixture`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.mixture.cohort import DF, GROUP, MIX, ONSETS, ROWS, TIMES, D, N, U, X, close, fit

RNG = np.random.default_rng(1)
LATE = DF.assign(entry=np.floor(X * RNG.random(N)) * (RNG.random(N) < 0.6))  # tied with events and with censorings
MARKED = DF.assign(z=(DF.time - DF.groupby("a").time.transform("mean")) + RNG.normal(size=N))


def delayed_survival(w):
    """The product-limit curve of `LATE` at `TIMES`, written row by row."""
    entry = LATE.entry.to_numpy()
    factors = np.array([1 - w[(s == X) & (D == 1)].sum() / w[(entry < s) & (s <= X)].sum() for s in ONSETS])
    return np.array([factors[t >= ONSETS].prod() for t in TIMES])


def delayed_regression(w):
    root_sizes = np.sqrt([[w @ rows] for rows in ROWS])
    H = np.array([1 - delayed_survival(w * rows) for rows in ROWS])
    return np.linalg.lstsq(root_sizes * U, root_sizes * H)[0].T


def test_late_entry_regresses_the_groups_delayed_curves():
    ours = fit(LATE, entry="entry", cluster="family")
    close(ours.cdf, delayed_regression(np.ones(N)))
    nudges = 1e-6 * (DF.family.to_numpy() == np.unique(DF.family)[:, None])
    influence = np.array([delayed_regression(1 + h) - delayed_regression(1 - h) for h in nudges]) / 2e-6
    close(ours.cdf_se, np.sqrt((influence**2).sum(axis=0)), atol=1e-7)
    close(ours.difference("a", "b").se, np.sqrt(((influence @ [1, -1]) ** 2).sum(axis=0)), atol=1e-7)


@pytest.mark.parametrize("method", ["km", "type1", "recursion"])
def test_entry_at_time_0_changes_nothing(method):
    late = fit(DF.assign(entry=0), method, entry="entry")
    close(late.to_frame(), fit(DF, method).to_frame(), atol=1e-9)


def test_with_two_groups_the_recursion_is_the_regression():
    two = LATE[GROUP.ravel() != 1]
    close(fit(two, "recursion", entry="entry").to_frame(), fit(two, "km", entry="entry").to_frame(), atol=1e-9)


def test_a_start_after_events_are_common_is_warned_of():
    with pytest.warns(js.FitWarning, match="begins only at 2"):
        fit(DF.assign(entry=2).query("time > 2"), entry="entry")


def test_an_early_event_among_few_is_warned_of():
    df = pd.concat([DF.assign(time=X + 10, entry=1), DF[:3].assign(time=0.5, event=[1, 0, 0], entry=0)])
    with pytest.warns(js.FitWarning) as caught:
        fit(df, entry="entry")
    assert any("At time 0.5 an event falls among fewer" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "entry", "method": "ipw-ols"}, "under observation from time 0"),
        ({"entry": "entry", "method": "type2"}, "chances at entry"),
        ({"entry": "entry", "method": "rblce", "cluster": "family"}, "followed from time 0"),
        ({"entry": "entry", "augment": "site"}, "who survives to enter"),
        ({"augment": "site", "method": "cox"}, "takes no augment"),
        ({"augment": "site + a"}, "independent of q, so not 'a'"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(LATE, **options)


def test_augmenting_subtracts_the_regression_of_the_influence_values():
    """With three groups, q and its square span the groups' indicators."""
    plain = fit(MARKED)
    indicators = np.transpose(ROWS[1:]) * 1.0
    terms = (indicators - indicators.mean(axis=0)) * (MARKED.z - MARKED.z.mean()).to_numpy()[:, None]
    slopes = np.linalg.lstsq(terms, plain.influence.to_numpy())[0]
    ours = fit(MARKED, augment="z")
    close(ours.params, plain.params - terms.sum(axis=0) @ slopes, atol=1e-7)
    close(ours.nuisance["unadjusted"].to_frame(), plain.to_frame())
    assert (ours.se < plain.se).all()
    total = terms.sum(axis=0)
    statistic = total @ np.linalg.solve(terms.T @ terms, total)
    assert_allclose(ours.diagnostics["independence_pvalue"], np.exp(-statistic / 2))  # χ² on 2 degrees of freedom

    close(ours.difference("a", "b").params, ours.cdf.a - ours.cdf.b)
    close(ours.expected_years(1, 2).params, 1 - ours.cdf.loc[1])  # the curves are flat between whole times


def test_strata_are_augmented_apart_and_a_constant_adds_nothing():
    by_site = fit(MARKED, augment="z + site", strata="site")
    close(by_site[1].to_frame(), fit(MARKED[MARKED.site == 1], augment="z").to_frame(), atol=1e-8)


def test_covariates_that_predict_q_are_warned_of():
    with pytest.warns(js.FitWarning, match="predict q"):
        fit(MARKED.assign(z=MARKED.z + 5 * MIX[:, 0]), augment="z")


@pytest.mark.parametrize("as_text", [False, True])
def test_the_life_table_marks_rows_past_follow_up(as_text):
    with pytest.warns(js.FitWarning, match="Follow-up of at least one group"):
        table = fit(times=[4, 9, 10]).life_table(as_text=as_text)
    assert table["past_follow_up"].tolist() == [False, False, True]
