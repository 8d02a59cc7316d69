"""A loaded fit answers as the fit did, or says that it needs the data."""

import inspect
import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests import example_fits
from tests.example_fits import EXAMPLES, TIMES, WITHOUT_A_FIXTURE, answers

FIXTURES = Path(__file__).parents[2] / "fixtures"
KINDS = EXAMPLES | WITHOUT_A_FIXTURE
SLOW = {"mixture_regression", "latent", "measurement_error", "quantile"}
PROFILE = {"w": [0.0], "x": [0.0], "z": [1.0]}

# What to call each method with, if it needs anything.
ARGUMENTS = {
    "at_risk": [TIMES],
    "bootstrap": [2],
    "conditional_survival": [3, [1]],
    "cumulative_incidence": [PROFILE],
    "expected_years": [3, 4],
    "mean_curve": [[0.5]],
    "predict": [PROFILE],
    "restricted_mean": [0.5],
    "risk": [PROFILE, [3]],
    "smoothed_residuals": ["w"],
    "standardise": ["w", [0, 1], TIMES],
    "test_equal_curves": ["q1", "q2"],
    "transform": [lambda p: 2 * p.iloc[0]],
}
NEEDS_NO_DATA = {
    *("bands", "cdf", "cdf_se", "conf_int", "cov", "critical_value", "difference", "exp", "incidence", "incidence_se"),
    *("influence", "life_table", "monotone", "n", "past_follow_up", "population_interval", "summary", "survival_se"),
    *("test_no_effect", "test_terms", "to_frame", "transform", "wald_test", "with_covariance"),
}


def arguments(fit, name):
    if name == "difference":
        if isinstance(fit, js.StratifiedMixture):
            return list(fit)
        return list(fit.params.index.unique(1)[:2]) if fit.params.index.nlevels > 1 else [fit]
    if name == "with_covariance":
        return [2 * fit.cov]
    if name == "years_lost":
        return ["q1", 3, 4]
    if isinstance(fit, js.HazardFit):
        return {"survival": [PROFILE], "hazard_ratio": [fit.params.index[0]], **ARGUMENTS}.get(name, [])
    return ARGUMENTS.get(name, [])


def ask(fit, name):
    member = getattr(fit, name)
    if not inspect.ismethod(member):
        return member
    return member(*arguments(fit, name), **({"against": "q2"} if name == "years_lost" else {}))


def questions(fit):
    names = [name for name in dir(type(fit)) if not name.startswith("_")]
    skipped = {"save", "wide", "get", "items", "keys", "values", "outcome_terms", "formula"}
    return [name for name in names if name not in skipped]


def assert_same(got, expected, name):
    if isinstance(expected, js.Fit):
        got, expected = got.to_frame(), expected.to_frame()
    if isinstance(expected, pd.Series):
        got, expected = got.to_frame(), expected.to_frame()
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(got, expected, rtol=1e-7, atol=1e-12, obj=name)
    else:
        np.testing.assert_equal(got, expected, name)


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in KINDS])
@pytest.mark.slow
def test_every_method_gives_the_same_answer_or_says_why_not(kind, tmp_path):
    warnings.simplefilter("ignore")
    fit = KINDS[kind]()
    fit.save(tmp_path / "first.fit")
    js.load_fit(tmp_path / "first.fit").save(tmp_path / "second.fit")
    loaded = pickle.loads(pickle.dumps(js.load_fit(tmp_path / "second.fit")))
    assert type(loaded) is type(fit)
    assert loaded._repr_html_() == fit._repr_html_()
    np.testing.assert_equal(answers(loaded), answers(fit))
    for name in questions(fit):
        try:
            got = ask(loaded, name)
        except (js.FitError, js.DataError, ValueError) as error:
            refusal = error
        else:
            assert_same(got, ask(fit, name), name)
            continue
        if "a saved fit does not hold" in str(refusal):
            assert name not in NEEDS_NO_DATA or (kind, name) == ("resampled mixture", "difference")
        else:
            with pytest.raises(type(refusal)):
                ask(fit, name)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_format_1_opens(kind, tmp_path):
    with zipfile.ZipFile(FIXTURES / "saved-fits-v1.zip") as fixture:
        fit = js.load_fit(fixture.extract(kind, tmp_path))
        expected = json.loads(fixture.read("answers.json"))[kind]
    got = answers(fit)
    assert got.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(got[name], values, rtol=1e-9, atol=1e-14, err_msg=name)


def test_loaded_fits_join_as_the_fits_do(tmp_path):
    fits = {"cox": example_fits.cox(**example_fits.LEVERAGE), "km": example_fits.kaplan_meier(**example_fits.LEVERAGE)}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    expected = js.joint(fits)
    for members in ({name: js.load_fit(tmp_path / name) for name in fits}, fits | {"km": js.load_fit(tmp_path / "km")}):
        together = js.joint(members)
        assert_allclose(together.cov, expected.cov, rtol=1e-12)
        assert together.wald_test() == pytest.approx(expected.wald_test())
    with pytest.raises(js.FitError, match="a saved fit does not hold"):
        js.joint({name: js.load_fit(tmp_path / name) for name in fits}).bootstrap(2)


def test_a_loaded_fit_still_refuses_rows_that_are_not_the_same(tmp_path):
    df = example_fits.trial()
    js.cox(df[:100], "w", **example_fits.OUTCOME).save(tmp_path / "early")
    late = js.cox(df[50:].reset_index(drop=True), "w", **example_fits.OUTCOME)
    with pytest.raises(js.DataError, match="differs on those rows"):
        js.joint({"early": js.load_fit(tmp_path / "early"), "late": late})


@pytest.mark.parametrize("kind", ["cox", "kaplan_meier", "missing_cause", "stratified mixture", "instrumental"])
def test_the_file_holds_no_column_of_the_data(kind, tmp_path):
    fit = EXAMPLES[kind]()
    fit.save(tmp_path / "a.fit")
    data = (fit if isinstance(fit, js.Fit) else fit[0]).problem.data
    with zipfile.ZipFile(tmp_path / "a.fit") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
    values = np.ravel(data.w if kind == "instrumental" else data.time)
    assert sum(value.tobytes() in content or repr(float(value)).encode() in content for value in values) <= 2
