"""Standardised curves, against a plain NumPy Breslow estimator and against the mean of every row's own curve."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from jaxsemi.fitting import pieces, solving

OUTCOME = {"time": "time", "event": "event"}
CAUSES = {"time": "time", "cause": "cause", "of_interest": 1}
TIMES = [0.3, 1.0]


def cohort(rows=160, digits=1):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    treated = rng.binomial(1, expit(x))
    time = 0.1 + rng.exponential(np.exp(0.5 * treated - 0.6 * x)).round(digits)
    event = rng.random(rows) < 0.75
    cause = np.where(rng.random(rows) < 0.2, np.nan, 1 + rng.binomial(1, expit(-x)))
    return pd.DataFrame(
        {
            "x": x,
            "treated": treated,
            "time": time,
            "entry": time * rng.random(rows) * (rng.random(rows) < 0.3),
            "event": event,
            "cause": np.where(event, cause, 0),
            "site": rng.choice(["east", "west"], rows),
            "shift": rng.normal(0, 0.3, rows),
            "weight": rng.uniform(0.5, 2, rows),
            "ward": rng.integers(25, size=rows),
        }
    )


DF = cohort()


def survival_by_hand(weights):
    x, treated, time, entry, event, site, offset = (
        DF[name].to_numpy() for name in ("x", "treated", "time", "entry", "event", "site", "shift")
    )

    def terms(a):
        return np.column_stack(np.broadcast_arrays(x, a, a * x))

    z = terms(treated)
    same_site = site[:, None] == site
    at_risk = same_site & (entry < time[:, None]) & (time[:, None] <= time)
    beta = np.zeros(3)
    for _ in range(7):
        risks = at_risk * weights * np.exp(z @ beta + offset)
        jumps = weights * event / risks.sum(axis=1)
        means = risks @ z / risks.sum(axis=1, keepdims=True)
        information = (z.T * (jumps @ risks)) @ z - (means.T * weights * event) @ means
        beta = beta + np.linalg.solve(information, (weights * event) @ (z - means))
    baselines = [same_site @ (jumps * (time <= t)) for t in TIMES]
    curves = [np.exp(-baseline * np.exp(terms(a) @ beta + offset)) for baseline in baselines for a in (0, 1)]
    return np.average(curves, 1, weights)


def test_survival_and_its_covariance_follow_from_the_definition():
    options = {"entry": "entry", "strata": "site", "weights": "weight", "cluster": "ward", "ties": "breslow"}
    curves = js.cox(DF, "x * treated + offset(shift)", **OUTCOME, **options).standardise("treated", [0, 1], TIMES)
    weights = DF.weight.to_numpy()
    steps = [1e-5 * weights * (DF.ward == ward).to_numpy() for ward in DF.ward.unique()]
    influence = np.array([survival_by_hand(weights + h) - survival_by_hand(weights - h) for h in steps]) / 2e-5
    assert curves.params.index.tolist() == [(t, a) for t in TIMES for a in (0, 1)]
    assert curves.params.index.names == ["time", "treated"]
    assert_allclose(curves.params, survival_by_hand(weights), rtol=1e-9)
    assert_allclose(curves.cov, influence.T @ influence, rtol=1e-6)
    assert_allclose(curves.difference(1, 0).se, np.linalg.norm(influence[:, 1::2] - influence[:, ::2], axis=0), 1e-6)


def assert_is_the_mean(curves, of_profiles, df, column, values, weights=1.0):
    """The mean of the rows' own curves, whose influence lacks only the rows' part in that mean."""
    shares = np.broadcast_to(weights, len(df)) / np.broadcast_to(weights, len(df)).sum()
    by_row = of_profiles(pd.concat([df.assign(**{column: value}) for value in values], ignore_index=True), TIMES)
    own = by_row.params.to_numpy().reshape(len(TIMES) * len(values), len(df))
    assert_allclose(curves.params, own @ shares, rtol=1e-9)
    return by_row, shares[:, None] * (own.T - own @ shares)


@pytest.mark.parametrize(
    ("formula", "column", "values", "options"),
    [
        ("treated + I(1e8 * x) + offset(1000 + shift)", "treated", [0, 1], {}),
        ("x", "treated", [1, 0], {"strata": ["site", "treated"]}),
        ("treated + x", "treated", [0, 1], {"varying": {"treated": "log(t)"}}),
        ("site * x", "site", ["west", "east"], {"freq_weights": 1 + DF.treated}),
    ],
)
@pytest.mark.slow
def test_survival_is_the_mean_of_the_rows_curves_under_efrons_rule(formula, column, values, options):
    fit = js.cox(DF, formula, **OUTCOME, **options)
    curves = fit.standardise(column, values, TIMES)
    assert_is_the_mean(curves, fit.survival, DF, column, values, options.get("freq_weights", 1.0))


@pytest.mark.slow
def test_incidence_and_its_influence_are_those_of_the_rows_curves():
    df = DF[:80]
    options = {"strata": "site", "entry": "entry", "weights": "weight", "competing": "x + offset(shift)"}
    fit = js.missing_cause(df, "treated + x", **CAUSES, **options, missing_model="x", cause_model="x")
    curves = fit.standardise("treated", [0, 1], TIMES)
    by_row, of_rows = assert_is_the_mean(curves, fit.cumulative_incidence, df, "treated", [0, 1], df.weight)
    of_model = by_row.influence.to_numpy().reshape(len(df), -1, len(df)) @ (df.weight / df.weight.sum()).to_numpy()
    assert_allclose(curves.influence, of_model + of_rows, atol=1e-10)
    assert isinstance(curves, js.RiskCurves)


@pytest.mark.parametrize("digits", [1, 6])
@pytest.mark.slow
def test_incidence_in_blocks_is_within_a_hundredth_of_a_standard_error(digits):
    df = cohort(3000, digits).assign(x=lambda d: d.x > 0)
    fit = js.missing_cause(df, "treated + x", **CAUSES)
    times = [0.2, 0.5, 1, 2, 4, df.time.max()]
    curve = fit.standardise("treated", [1], times)
    profiles = fit.cumulative_incidence({"treated": 1, "x": [0, 1]}, times)
    shares = np.array([1 - df.x.mean(), df.x.mean()])
    own = profiles.wide(profiles.params).to_numpy()
    of_rows = (own.T[1 * df.x] - own @ shares) / len(df)
    influence = profiles.influence.to_numpy().reshape(len(df), -1, 2) @ shares + of_rows
    assert_allclose(curve.params / curve.se, own @ shares / curve.se, atol=0.01, rtol=0)
    assert_allclose(curve.se, np.linalg.norm(influence, axis=0), rtol=0.01)


@pytest.mark.slow
def test_a_long_curve_is_solved_a_few_points_at_a_time(monkeypatch):
    fit = js.cox(DF, "treated + x", **OUTCOME)
    times = np.linspace(0, 2, 14)
    whole = fit.standardise("treated", [0, 1], times)
    sizes = []

    def recording(estimator, *arguments):
        sizes.append(len(estimator.inner.times))
        return solving.run_fit(estimator, *arguments)

    expected = whole.difference(1, 0).to_frame()
    monkeypatch.setattr(pieces, "ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(pieces, "run_fit", recording)
    in_pieces = fit.standardise("treated", [0, 1], times)
    assert sizes == [8] * 4
    assert_allclose(in_pieces.to_frame(), whole.to_frame(), rtol=1e-9)
    assert_allclose(in_pieces.difference(1, 0).to_frame(), expected, rtol=1e-7)
    assert whole.to_frame().loc[0.0].to_numpy().tolist() == [[1, 0, 1, 1]] * 2


def test_rows_that_a_large_fit_has_sorted_keep_their_own_terms(monkeypatch):
    monkeypatch.setattr(solving, "MANY_ROWS", 100)
    fit = js.missing_cause(DF, "treated + x", **CAUSES, strata="site", weights=1.0 * (DF.index > 4), method="cc")
    used = fit.problem.sample.used
    assert (np.diff(used) < 0).any()
    pd.testing.assert_frame_equal(
        fit._scenarios("treated", [1]).frame,
        DF.iloc[used][["treated", "x", "site"]],
        check_dtype=False,
        check_categorical=False,
    )


@pytest.mark.slow
def test_bands_plots_the_bootstrap_and_saving(tmp_path):
    fit = js.cox(DF, "treated + x", **OUTCOME)
    curves = fit.standardise("treated", [0, 1], TIMES)
    assert (curves.bands(simultaneous=True).upper > curves.bands().upper).all()
    js.plot.curves(curves)
    assert_allclose(curves.bootstrap(800).se, curves.se, rtol=0.1)  # four Monte Carlo errors
    curves.save(tmp_path / "curves.fit")
    assert_allclose(js.load_fit(tmp_path / "curves.fit").difference(1, 0).se, curves.difference(1, 0).se)


def test_what_cannot_be_standardised_is_refused():
    with pytest.raises(js.DataError, match="effect of 'x' changes with time"):
        js.cox(DF, "treated + x", **OUTCOME, varying={"x": "t"}).standardise("treated", [0, 1], TIMES)
    halves = [DF.assign(entry=0, time=DF.time / 2, event=False), DF.assign(entry=DF.time / 2)]
    spells = pd.concat(halves).rename_axis("id").reset_index()
    with pytest.raises(js.DataError, match="subjects of column 'id' have several rows"):
        js.cox(spells, "treated + x", **OUTCOME, entry="entry", cluster="id").standardise("treated", [0, 1], TIMES)
    lopsided = DF[(DF.site == "east") | (DF.treated == 0)]
    with pytest.raises(js.DataError, match=r"moves rows to the stratum \('west', 1\)"):
        js.cox(lopsided, "x", **OUTCOME, strata=["site", "treated"]).standardise("treated", [0, 1], TIMES)
    with pytest.warns(js.FitWarning, match="Follow-up ends at"):
        js.cox(DF, "treated + x", **OUTCOME).standardise("treated", [0, 1], [1000])


def test_too_small_a_bound_on_the_strata_is_a_failure():
    problem = js.cox(DF, "treated", **OUTCOME, strata="site").standardise("treated", [1], TIMES).problem
    estimator = dataclasses.replace(problem.estimator, strata=1)
    assert dataclasses.replace(problem, estimator=estimator).solve().status == js.Status.UNRESOLVED
