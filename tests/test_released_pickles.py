"""Fits that a release pickled open whole. `scripts/write_fit_fixture.py` made the fixtures, with Python 3.11."""

import functools
import json
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests import example_fits
from tests.example_fits import EXAMPLES, IN_EVERY_RELEASE, answers

FIXTURES = Path(__file__).parent / "fixtures"
FIRST, SECOND = "42fabc6", "117b0a7"
SLOW_TO_REFIT = {"latent", "measurement_error", "quantile"}
CANNOT = "pickled by an earlier release"


@functools.cache
def stored(release, name):
    with zipfile.ZipFile(FIXTURES / f"pickles-{release}.zip") as fixture:
        return fixture.read(name)


def opened(release, kind):
    content = stored(release, kind)
    if release == SECOND and b"_make_function" in content and sys.version_info[:2] != (3, 11):
        pytest.skip("this pickle holds the bytecode of Python 3.11")
    return pickle.loads(content)


def assert_has_answers(fit, release, kind):
    expected = json.loads(stored(release, "answers.json"))[kind]
    got = answers(fit)
    assert got.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(got[name], values, rtol=1e-6, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("release", "kind"), [(FIRST, kind) for kind in IN_EVERY_RELEASE] + [(SECOND, kind) for kind in EXAMPLES]
)
def test_a_pickle_has_its_numbers_and_can_be_pickled_or_saved_again(release, kind, tmp_path):
    pickled_again = pickle.loads(pickle.dumps(opened(release, kind)))
    opened(release, kind).save(tmp_path / "a.fit")
    for fit in (opened(release, kind), pickled_again, js.load_fit(tmp_path / "a.fit")):
        assert "Rows used" in fit.summary()
        assert_has_answers(fit, release, kind)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW_TO_REFIT)) for kind in EXAMPLES]
)
def test_a_fit_of_the_second_release_refits(kind):
    fit = opened(SECOND, kind)
    if kind == "stratified mixture":
        assert 0 < fit.permutation_test(permutations=19).pvalue <= 1
    elif kind == "joint" or fit.problem.transforms:
        at_full_weight = fit.problem.refit(np.ones((1, fit.n)), np.random.default_rng(0))
        assert_allclose(at_full_weight[0], fit.params, rtol=1e-6)
    else:
        solution = fit.problem.solve()
        assert_allclose(solution.estimate, fit.params, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_methods_of_the_second_release_that_read_the_formula_work():
    profile = {"x": [0, 1]}
    expected = json.loads(stored(SECOND, "answers.json"))["incidence"]
    incidence = opened(SECOND, "missing_cause").cumulative_incidence(profile, example_fits.TIMES)
    assert_allclose([incidence.params, incidence.se], [expected["params"], expected["se"]], rtol=1e-6)
    for kind, column in [("cox", "w"), ("missing_cause", "x")]:
        old, new = (fit.standardise(column, [0, 1], [0.3]) for fit in (opened(SECOND, kind), EXAMPLES[kind]()))
        assert_allclose(old.to_frame(), new.to_frame(), rtol=1e-6)
    profile = {"w": [0.5], "z": [1.0]}
    assert_allclose(opened(SECOND, "instrumental").predict(profile), example_fits.instrumental().predict(profile))


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("cox", lambda fit: fit.bootstrap(2)),
        ("kaplan_meier", lambda fit: fit.median()),
        ("missing_cause", lambda fit: fit.cumulative_incidence({"x": [0]})),
        ("missing_cause", lambda fit: fit.baseline_hazard()),
        ("missing_cause", lambda fit: fit.standardise("x", [0, 1])),
        ("mixture", lambda fit: fit.expected_years(3, 4)),
        ("stratified mixture", lambda fit: fit.permutation_test()),
        ("yang_prentice", lambda fit: fit.survival()),
        ("instrumental", lambda fit: fit.sensitivity()),
        ("measurement_error", lambda fit: fit.mean_curve([0.5])),
        ("m_estimate", lambda fit: js.joint({"a": fit, "b": opened(FIRST, "clustered curve")})),
    ],
)
def test_a_refit_of_the_first_release_says_that_it_cannot(kind, call):
    with pytest.raises(js.FitError, match=CANNOT):
        call(opened(FIRST, kind))


def test_the_first_releases_own_tables_are_todays():
    with warnings.catch_warnings(action="ignore"):
        capture = example_fits.capture()
    assert_allclose(opened(FIRST, "capture").population_interval(), capture.population_interval(), rtol=1e-6)
    assert_allclose(opened(FIRST, "kaplan_meier").survival, example_fits.kaplan_meier().survival)
    ratio = example_fits.EXAMPLES["hazard ratio"]()
    assert_allclose(opened(FIRST, "hazard ratio").bands(0.9999), ratio.bands(0.9999), rtol=1e-6)
    assert ratio.bands(0.9999)["upper"].min() > 1
    assert opened(FIRST, "baseline hazard").bounds == (0, np.inf)
    assert "Events: " in opened(FIRST, "cox").summary()
    gap = opened(FIRST, "mixture").difference("q1", "q2")
    assert_allclose(gap.se, opened(FIRST, "mixture difference").se, rtol=1e-6)


@pytest.mark.parametrize("column", ["params", "se"])
def test_a_covariance_that_would_not_be_the_stored_fits_is_refused(column):
    content = stored(FIRST, "kaplan_meier")
    values = getattr(pickle.loads(content), column).to_numpy()
    changed = pickle.loads(content.replace(values.tobytes(), (1.01 * values).tobytes()))
    assert_allclose(getattr(changed, column), 1.01 * values)
    with pytest.raises(js.FitError, match=CANNOT):
        changed.wald_test()


@pytest.mark.parametrize("kind", ["m_estimate", "measurement_error", "joint", "transformed", "latent", "own estimator"])
def test_a_fit_whose_estimator_cannot_be_read_keeps_its_numbers(kind):
    content = stored(SECOND, kind).replace(b"_make_function", b"_gone_function").replace(b"\x03Cox", b"\x03Xxx")
    fit = pickle.loads(content)
    assert fit.problem.outside_estimates == (kind == "measurement_error")
    assert "Rows used" in fit.summary()
    if kind != "joint":  # whose curve's covariance was left to be found on demand
        assert_has_answers(fit, SECOND, kind)
    with pytest.raises(js.FitError, match=CANNOT):
        fit.bootstrap(2)


def test_the_labels_of_a_fit_that_cannot_refit_are_read_whole():
    days = pd.date_range("2020-01-01", periods=150, tz="Europe/Paris")
    problem = js.cox(example_fits.trial().set_axis(days), "w", **example_fits.OUTCOME).problem
    _, [content] = problem.__reduce__()
    unpickle = sys.modules["jaxsemi.eager.problem"]._unpickle
    unread = unpickle(content.replace(b"\x03Cox", b"\x03Xxx"))
    assert not unread.can_refit
    pd.testing.assert_index_equal(unread.sample.index, days)


def test_a_study_that_was_pickled_without_its_origin_can_be_saved(tmp_path):
    study = js.load_study(FIXTURES / "study-v1")
    del vars(study)["_origin"]
    pickle.loads(pickle.dumps(study)).save(tmp_path / "again")
    pd.testing.assert_frame_equal(js.load_study(tmp_path / "again").summary(), study.summary())


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).method)"
    content = pickle.dumps(None)[:2] + b"cjaxsemi.eager.gmm\nGMMFit\n0" + stored(SECOND, "cox")[2:]
    run = subprocess.run([sys.executable, "-c", script], input=content, capture_output=True, check=True)
    assert b"Cox" in run.stdout


@pytest.mark.parametrize("name", [f"pickles-{FIRST}.zip", f"pickles-{SECOND}.zip"])
def test_no_fixture_names_a_folder_of_the_machine_that_made_it(name):
    with zipfile.ZipFile(FIXTURES / name) as fixture:
        content = b"".join(fixture.read(member) for member in fixture.namelist())
    assert not re.findall(rb"/(?:home|opt|root|tmp|usr|work|Users)/|site-packages", content)
