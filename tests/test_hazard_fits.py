"""Curves, residuals and the test of proportional hazards, for `cox` and `missing_cause`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")

COLUMNS = {"time": "time", "event": "event"}
CAUSES = {"time": "time", "cause": "cause", "of_interest": 1}
TIMES, PROFILES = [1, 3, 6.5], {"x": [0.5, -1], "g": ["b", "a"], "o": [0.3, 0]}
LATE = {"formula": "x + g + offset(o)", "entry": "entry", "strata": "site"}
CASES = {
    "efron": {"formula": "x + g"},
    "breslow": {"formula": "x + g", "ties": "breslow"},
    "late": LATE,
    "weighted": LATE | {"weights": "w", "cluster": "family"},
}
# R's survival 3.5-3 on `cohort()`, in site 1: survfit at the origin and at PROFILES; the first five martingale
# residuals; row1's Schoenfeld residuals, plain and scaled; and cox.zph's statistics under each transform.
R = {
    "efron": {
        "hazard": [0.13483041, 0.43128518, 0.76011763],
        "survival": [0.83406223, 0.92866947, 0.55967467, 0.78921761, 0.35954208, 0.65889265],
        "martingale": [-2.9680483, 0.32340094, 0.93841504, 0.32482027, -0.18036199],
        "schoenfeld": [0.98192589, 0.67818437, -0.30613539],
        "scaled": [4.1724755, 3.208687, 0.29434646],
        "km": [1.616862, 0.78150541, 2.3754948],
        "rank": [1.3980206, 0.66863747, 2.0515975],
        "identity": [2.1267639, 1.4392006, 3.3309316],
        "log": [1.3446239, 0.81915163, 2.1172162],
    },
    "breslow": {
        "hazard": [0.12714509, 0.40039934, 0.71376911],
        "survival": [0.84744518, 0.92829354, 0.59376212, 0.7911087, 0.39484975, 0.658554],
        "martingale": [-2.8010157, 0.32222835, 0.88849061, 0.27446334, -0.16464463],
        "schoenfeld": [0.96572042, 0.66587339, -0.30510121],
        "scaled": [3.8788337, 3.1210631, 0.24693721],
        "km": [1.4517661, 0.73474671, 2.1551543],
        "rank": [1.2654887, 0.62655914, 1.8705695],
        "identity": [1.882384, 1.4542543, 3.0842838],
        "log": [1.2293047, 0.77819175, 1.9590231],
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


def stratum(fit):
    return None if fit.strata is None else 1


@pytest.mark.parametrize("case", CASES)
def test_curves_residuals_and_tests_match_r(case):
    fit, r = js.cox(cohort(), **COLUMNS, **CASES[case]), R[case]
    survival = fit.survival(PROFILES, TIMES, stratum=stratum(fit))
    assert_allclose(survival.params, r["survival"], rtol=1e-6)
    if case in ("efron", "weighted"):
        assert_allclose(fit.baseline_hazard(TIMES, stratum=stratum(fit)).params, r["hazard"], rtol=1e-6)
    assert_allclose(fit.martingale_residuals()[:5], r["martingale"], rtol=1e-6)
    assert_allclose(fit.schoenfeld_residuals().loc["row1"], r["schoenfeld"], rtol=1e-6)
    if "scaled" in r:
        assert_allclose(fit.schoenfeld_residuals(scaled=True).loc["row1"], r["scaled"], rtol=1e-6)
        for transform in ["km", "rank", "identity", "log"]:
            table = fit.test_proportional_hazards(transform)
            assert_allclose(table.statistic, r[transform], rtol=1e-6)
        assert table.df.to_dict() == {"x": 1, "g": 2, "GLOBAL": 3}
        assert_allclose(table.pvalue["g"], np.exp(-r["log"][1] / 2))
        assert_allclose(fit.test_proportional_hazards(lambda t: 1e9 - np.log(t)), table, rtol=1e-5)


def test_frequency_weights_equal_repeated_rows():
    df = cohort()[:44]
    weighted = js.cox(df, "x + g", freq_weights="copies", **COLUMNS)
    repeated = js.cox(df.loc[df.index.repeat(df.copies)], "x + g", **COLUMNS)
    for read in [
        lambda fit: fit.survival(PROFILES, TIMES).to_frame(),
        lambda fit: fit.test_proportional_hazards(),
        lambda fit: fit.test_proportional_hazards("rank", robust=True),
        lambda fit: fit.martingale_residuals().groupby(level=0).mean(),
        lambda fit: fit.schoenfeld_residuals(scaled=True).groupby(level=0).mean(),
    ]:
        assert_allclose(read(weighted), read(repeated), rtol=1e-7)


def test_residuals_keep_the_labels_of_the_rows():
    df = cohort()[::-1].assign(x=lambda df: df.x.mask(df.index == "row2"))
    fit = pickle.loads(pickle.dumps(js.cox(df, "x + g", missing="drop", **COLUMNS)))
    assert fit.martingale_residuals().isna().equals(df.x.isna())
    assert fit.schoenfeld_residuals().index.equals(df.dropna().query("event == 1").index)


def by_family(df, estimate):
    """The infinitesimal jackknife's terms, from refits with one family's weights nudged."""
    nudged = (df.assign(w=df.w * (1 + 1e-6 * (df.family == family))) for family in df.family.unique())
    return (np.array([estimate(each) for each in nudged]) - np.asarray(estimate(df))) / 1e-6


@pytest.mark.parametrize("family", ["cox", "missing_cause"])
def test_the_difference_of_two_predicted_curves_matches_a_jackknife(family):
    def curves(df):
        profiles = [{name: values[k] for name, values in PROFILES.items()} for k in (0, 1)]
        if family == "cox":
            fit = js.cox(df, **COLUMNS, **CASES["weighted"])
            return [fit.survival(profile, TIMES, stratum=1) for profile in profiles]
        fit = js.missing_cause(df, "x", weights="w", cluster="family", **CAUSES)
        return [fit.cumulative_incidence(profile, TIMES) for profile in profiles]

    def gap(df):
        first, second = curves(df)
        return first.params - second.params

    df = with_causes(cohort())
    first, second = curves(df)
    difference = first.difference(second)
    assert_allclose(difference.params, gap(df))
    assert_allclose(difference.se, np.linalg.norm(by_family(df, gap), axis=0), rtol=1e-4)
    left_out = np.array([gap(df[df.family != family]) for family in df.family.unique()])
    assert_allclose(difference.se, np.sqrt(39 * left_out.var(axis=0)), rtol=0.25)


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
    expected = score(df) ** 2 / np.sum(by_family(df, score) ** 2)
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
    with pytest.raises(js.DataError, match="not finite at time 0"):
        js.cox(df.assign(time=df.time - 1), "x + g", **COLUMNS).test_proportional_hazards("log")
    with pytest.raises(js.DataError, match="one time"):
        js.cox(df.assign(time=1.0), "x + g", **COLUMNS).test_proportional_hazards()
    with pytest.raises(ValueError, match="transform must be one of 'km'"):
        js.cox(df, "x + g", **COLUMNS).test_proportional_hazards("sqrt")
    early = js.cox(df.assign(x=df.x.where(df.time == 1, 0)), "x + g", **COLUMNS)
    with pytest.warns(js.FitWarning, match="cannot tell a trend"):
        assert early.test_proportional_hazards().pvalue.isna().tolist() == [True, False, True]
    few = js.cox(df.assign(family=df.family % 7), **COLUMNS, **CASES["weighted"])
    with pytest.warns(js.FitWarning, match="'GLOBAL'. With 7 independent rows or clusters"):
        assert few.test_proportional_hazards().pvalue.isna().tolist() == [False, False, True]


def test_an_augmented_fit_points_to_the_plain_one():
    fit = js.cox(cohort(), "site", augment="x", **COLUMNS)
    for method in [fit.baseline_hazard, fit.survival, fit.martingale_residuals, fit.test_proportional_hazards]:
        with pytest.raises(ValueError, match='nuisance\\["unadjusted"\\]'):
            method()
    assert list(fit.nuisance["unadjusted"].test_proportional_hazards().index) == ["site", "GLOBAL"]
