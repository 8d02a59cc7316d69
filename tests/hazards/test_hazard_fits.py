"""Curves, residuals and the test of proportional hazards, for `cox` and `missing_cause`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")

COLUMNS = {"time": "time", "event": "event"}
CAUSES = {"time": "time", "cause": "cause", "of_interest": 1}
TIMES, PROFILES = [1, 3, 6.5], {"x": [0.5, -1], "g": ["b", "a"], "o": [0.3, 0]}
LATE = {"formula": "x + g + offset(o)", "entry": "entry", "strata": "site"}
# R's survival 3.5-3 on `cohort()`, in site 1: survfit at the origin and at PROFILES; the first five martingale
# residuals; row1's Schoenfeld residuals, plain and scaled; and cox.zph's statistics under each transform.
R = {
    "breslow": {
        "survival": [0.84744518, 0.92829354, 0.59376212, 0.7911087, 0.39484975, 0.658554],
        "km": [1.4517661, 0.73474671, 2.1551543],
    },
    "late": {
        "hazard": [0.23628483, 0.58724561, 0.79735874],
        "survival": [0.72176995, 0.85589754, 0.44470743, 0.67927537, 0.33278014, 0.5914974],
        "martingale": [-2.7179848, 0.22461491, 0.90604397, 0.064291118, -0.1527004],
        "schoenfeld": [1.0098884, 0.57578909, -0.31222492],
        "scaled": [3.6666368, 2.6847846, -0.5086791],
        "km": [0.81122392, 0.47666412, 1.2550475],
        "rank": [1.123116, 0.48364143, 1.5789579],
        "identity": [2.4996955, 0.69743712, 3.3938892],
        "log": [0.96997311, 0.48046946, 1.4279738],
    },
    "weighted": {
        "hazard": [0.24597078, 0.56276241, 0.79538684],
        "survival": [0.69435006, 0.84423404, 0.43405385, 0.67881686, 0.30741002, 0.57836979],
        "martingale": [-2.9634631, 0.20649065, 0.8987867, 0.065085042, -0.16644453],
        "schoenfeld": [1.0433066, 0.52866775, -0.24615205],
    },
}


def cohort(n=80):
    """Tied whole-number times, made without random draws so that R's recorded answers stay theirs."""
    i = np.arange(n)
    x, spread = np.round(np.sin(1.7 * i), 2), (37 * i % n + 0.5) / n
    time = np.ceil(-5 * np.log(spread) * np.exp(-0.6 * x))
    columns = {"time": time, "event": (i % 7 % 4 > 0) * 1, "x": x, "g": np.array(list("abc"))[i % 3], "site": i % 2}
    columns |= {"entry": np.floor(time * (i % 5) / 8), "o": i % 4 / 5, "w": 0.5 + i % 11 / 5, "copies": 1 + i % 5 % 3}
    return pd.DataFrame(columns | {"family": i // 2}, index=[f"row{k}" for k in i])


def with_causes(df):
    i = np.arange(len(df))
    return df.assign(cause=np.where(df.event == 0, 0, np.where(i % 9 < 2, np.nan, 1 + (i % 13 > 8))))


def cox(df, **options):
    """Nearly every test fits this one shape, so that they share their compiled programs."""
    return js.cox(df, **COLUMNS, **LATE, **options)


@pytest.mark.parametrize("case", ["late", "weighted"])
def test_curves_and_residuals_match_r(case):
    fit, r = cox(cohort(), weights="w" if case == "weighted" else None), R[case]
    assert_allclose(fit.survival(PROFILES, TIMES, stratum=1).params, r["survival"], rtol=1e-6)
    assert_allclose(fit.baseline_hazard(TIMES, stratum=1).params, r["hazard"], rtol=1e-6)
    assert_allclose(fit.martingale_residuals()[:5], r["martingale"], rtol=1e-6)
    assert_allclose(fit.schoenfeld_residuals().loc["row1"], r["schoenfeld"], rtol=1e-6)


def test_the_test_matches_cox_zph():
    fit, r = cox(cohort()), R["late"]
    assert_allclose(fit.schoenfeld_residuals(scaled=True).loc["row1"], r["scaled"], rtol=1e-6)
    for transform in ["km", "rank", "identity", "log"]:
        table = fit.test_proportional_hazards(transform)
        assert_allclose(table.statistic, r[transform], rtol=1e-6)
    assert table.df.to_dict() == {"x": 1, "g": 2, "GLOBAL": 3}
    assert_allclose(table.pvalue["g"], np.exp(-r["log"][1] / 2))
    assert_allclose(fit.test_proportional_hazards(lambda t: 1e9 - np.log(t)), table, rtol=1e-5)


def test_breslow_survival_matches_r():
    fit = js.cox(cohort(), "x + g", ties="breslow", **COLUMNS)
    assert_allclose(fit.survival(PROFILES, TIMES).params, R["breslow"]["survival"], rtol=1e-6)


@pytest.mark.slow
def test_frequency_weights_equal_repeated_rows():
    df = cohort()[:44]
    weighted, repeated = cox(df, freq_weights="copies"), cox(df.loc[df.index.repeat(df.copies)])
    for read in [
        lambda fit: fit.survival(PROFILES, TIMES, stratum=1).to_frame(),
        lambda fit: fit.test_proportional_hazards(),
        lambda fit: fit.test_proportional_hazards("rank", robust=True),
        lambda fit: fit.martingale_residuals().groupby(level=0).mean(),
        lambda fit: fit.schoenfeld_residuals(scaled=True).groupby(level=0).mean(),
    ]:
        assert_allclose(read(weighted), read(repeated), rtol=1e-7)


def test_residuals_keep_the_labels_of_the_rows():
    df = cohort()[::-1].assign(x=lambda df: df.x.mask(df.index == "row2"))
    fit = pickle.loads(pickle.dumps(cox(df, missing="drop")))
    assert fit.martingale_residuals().isna().equals(df.x.isna())
    assert fit.schoenfeld_residuals().index.equals(df.dropna().query("event == 1").index)


def jackknife(df, units, estimate):
    """The infinitesimal jackknife's variance, from refits with one unit's weights nudged."""
    nudged = [estimate(df.assign(w=df.w * (1 + 1e-6 * (units == unit)))) for unit in np.unique(units)]
    return np.sum((np.array(nudged) - np.asarray(estimate(df))) ** 2, axis=0) / 1e-12


@pytest.mark.parametrize("family", ["cox", "missing_cause"])
@pytest.mark.slow
def test_the_difference_of_two_predicted_curves_matches_a_jackknife(family):
    def predict(df, profiles):
        if family == "cox":
            return cox(df, weights="w").survival(profiles, TIMES, stratum=1)
        return js.missing_cause(df, "x", weights="w", cluster="family", **CAUSES).cumulative_incidence(profiles, TIMES)

    def gap(df):
        return predict(df, PROFILES).params.unstack() @ [1, -1]

    df = with_causes(cohort())
    swapped = {name: values[::-1] for name, values in PROFILES.items()}
    difference = predict(df, PROFILES).difference(predict(df, swapped)).to_frame().xs(0, level="profile")
    assert_allclose(difference.estimate, gap(df))
    first, second = (predict(df, pd.DataFrame(PROFILES).iloc[[row]]) for row in (0, 1))
    assert_allclose(first.difference(second).to_frame(), difference)
    assert_allclose(difference.se**2, jackknife(df, df.index if family == "cox" else df.family, gap), rtol=1e-4)


@pytest.mark.slow
def test_the_robust_test_follows_its_definition_and_carries_the_nuisance_fits():
    def score(df):
        fit = js.missing_cause(df, "x", weights="w", cluster="family", **CAUSES)
        time, x = df.time.to_numpy(), df.x.to_numpy()
        terms = np.column_stack([np.ones(len(df)), time, x])
        pi, rho = (1 / (1 + np.exp(-terms @ fit.nuisance[name].params)) for name in ("missing_model", "cause_model"))
        events = df.w * df.event * (rho + df.cause.notna() * ((df.cause == 1) - rho) / pi)
        risk = (time >= time[:, None]) * (df.w.to_numpy() * np.exp(x * fit.params["x"]))
        return np.sum(events * time * (x - risk @ x / risk.sum(axis=1)))

    df = with_causes(cohort())
    fit = js.missing_cause(df, "x", weights="w", cluster="family", **CAUSES)
    expected = score(df) ** 2 / jackknife(df, df.family, score)
    assert_allclose(fit.test_proportional_hazards("identity").statistic, expected, rtol=1e-4)
    with pytest.raises(ValueError, match="Leave out robust=False"):
        fit.test_proportional_hazards(robust=False)


def test_with_every_cause_known_the_test_is_that_of_cox():
    df = cohort().assign(cause=lambda df: df.event.where(df.event == 1, 2 * df.site))
    assert_allclose(
        js.missing_cause(df, "x + g", **CAUSES).test_proportional_hazards().statistic, R["breslow"]["km"], rtol=1e-6
    )


def test_tests_that_the_data_cannot_support_say_why():
    df = cohort()
    with pytest.raises(js.DataError, match="not finite at time 1"):
        cox(df).test_proportional_hazards(lambda t: np.where(t > 1, t, np.inf))
    with pytest.raises(js.DataError, match="one time"):
        cox(df.assign(time=1.0, entry=0.0)).test_proportional_hazards()
    with pytest.raises(ValueError, match="transform must be one of 'km'"):
        cox(df).test_proportional_hazards("sqrt")
    early = cox(df.assign(x=df.x.where(df.time == 1, 0)))
    with pytest.warns(js.FitWarning, match="cannot tell a trend"):
        assert early.test_proportional_hazards().pvalue.isna().tolist() == [True, False, True]
    with pytest.warns(js.FitWarning, match="one or two clusters"):
        few = js.missing_cause(with_causes(df.assign(family=df.site)), "x", cluster="family", **CAUSES)
    with pytest.warns(js.FitWarning, match="With 2 independent rows or clusters"):
        assert few.test_proportional_hazards().pvalue.isna().all()


@pytest.mark.slow
def test_an_augmented_fit_points_to_the_plain_one():
    fit = js.cox(cohort(), "site", augment="x", **COLUMNS)
    for method in [fit.baseline_hazard, fit.survival, fit.martingale_residuals, fit.test_proportional_hazards]:
        with pytest.raises(ValueError, match='nuisance\\["unadjusted"\\]'):
            method()
    assert fit.nuisance["unadjusted"].terms == {"site": ["site"]}


def test_the_residual_plot_shows_a_least_squares_spline_and_the_coefficient():
    df = cohort()
    fit, events = cox(df, weights="w"), df[df.event == 1]
    ax = js.plot.residuals(fit, "g[T.b]", ax=Figure().subplots())
    (points, smooth, coefficient), scaled = ax.lines, fit.schoenfeld_residuals(scaled=True)["g[T.b]"]
    assert_allclose(points.get_xydata(), np.column_stack([events.time, scaled]))
    assert_allclose(coefficient.get_ydata(), fit.params["g[T.b]"])

    def basis(t):  # truncated powers, made linear beyond the last knot
        knots = smooth.get_xdata()[::21]
        cubes = np.maximum(t[:, None] - knots[:3], 0) ** 3 / (knots[3] - knots[:3])
        return np.column_stack([t**0, t, cubes[:, :2] - cubes[:, 2:]])

    root = np.sqrt(events.w.to_numpy())
    slopes = np.linalg.lstsq(root[:, None] * basis(events.time.to_numpy()), root * scaled)[0]
    assert_allclose(smooth.get_ydata(), basis(smooth.get_xdata()) @ slopes, atol=1e-8)
    with pytest.raises(TypeError, match="the fit that cox returned"):
        js.plot.residuals(fit.exp())


def test_the_forest_plot_shows_the_limits_of_the_ratios():
    fit = cox(cohort())
    ax = js.plot.ratios({"logs": fit, "ratios": fit.exp()}, labels={"x": r"$\oops$"}, level=0.9, ax=Figure().subplots())
    for bars in ax.collections:
        assert_allclose(np.array(bars.get_segments())[:, :, 0], np.exp(fit.conf_int(0.9)))
    assert (ax.get_xscale(), ax.get_yticklabels()[0].get_text()) == ("log", r"\$\oops\$")
    assert "1" in [label.get_text() for label in ax.get_xticklabels()]
    ratios = fit.exp()
    ratios.log.se[:2] = np.nan, np.inf
    ax = js.plot.ratios(ratios, ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert_allclose(ax.collections[0].get_segments()[1][:, 0], ax.get_xlim())
    printed = [label.get_text().partition(" ")[2] for label in ax.child_axes[0].get_yticklabels()]
    assert printed[:2] == ["(no interval)", "(0 to ∞)"]
