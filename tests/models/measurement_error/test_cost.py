"""What a fit, and a run of fits over the error SD, is predicted to cost and does cost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.models.measurement_error import cost, planning, refinement
from tests.models.measurement_error.test_conditional_score import COV, ONE, THREE, cohort
from tests.models.measurement_error.test_models import assert_same

LOGISTIC = {"y": "ill", "link": "logit"}


class StoppedError(Exception):
    """In place of a solve."""


@pytest.fixture
def planned(monkeypatch):
    """A function with the arguments of `measurement_error` that gives its plan, and solves nothing."""

    def stop(problem, plan):
        raise StoppedError(plan)

    def plan_of(*arguments, **options):
        with pytest.raises(StoppedError) as stopped:
            js.measurement_error(*arguments, **options)
        return stopped.value.args[0]

    monkeypatch.setattr(refinement, "solve_resolved", stop)
    return plan_of


def test_a_fit_that_would_take_too_long_is_refused_at_once(monkeypatch):
    frame = cohort().assign(site=lambda d: d.index % 8)
    options = {"mean": "(a + b) * C(site)", "y": "visits", "link": "log", "w": [["a"], ["b"]], "error_sd": 0.2}
    assert "since semipar would take about" in str(js.measurement_error(frame, **options))
    monkeypatch.setattr(js.extend.Problem, "solve", lambda problem: pytest.fail("The solve was begun."))
    with pytest.raises(js.FitError, match=r"would take about \d+ minutes.*fewer nodes than 32.*conditional-score"):
        js.measurement_error(frame, method="semipar", **options)


def test_the_default_keeps_semipar_where_it_is_quick_or_a_grid_is_asked_for(planned):
    two = {"w": [["a"], ["b"]], **LOGISTIC}
    assert planned(cohort(), "a + b", error_sd=0.6, **two).predicted.total < 30
    assert planned(cohort(), "a + b + male", error_sd=0.2, nodes=32, **two).predicted.total > 30


def test_a_compiled_fit_has_one_grid_for_every_sd_and_a_quick_fit_its_own(planned):
    def sizes(frame):
        return {planned(frame, "a", w="a", error_sd=sd, **LOGISTIC).estimator.nodes for sd in (0.25, 0.3, 0.5, 0.8)}

    assert len(sizes(cohort(12_000))) == 1
    assert len(sizes(cohort())) > 1


@pytest.mark.slow
def test_a_shared_grid_that_is_too_coarse_gives_way_to_the_fine_one(monkeypatch):
    monkeypatch.setattr(cost, "_MOST_DIRECT", 0)  # as if this small fit were compiled
    monkeypatch.setattr(planning, "_SHARED_SIZES", (8,))
    monkeypatch.setattr(planning, "_SHARED_SPACING", 10)
    fit = js.measurement_error(cohort(), "a", w="a", error_sd=0.3, **LOGISTIC)
    assert fit.diagnostics["nodes"] >= 40
    assert fit.diagnostics["residual"] < 0.1


@pytest.mark.exhaustive
def test_a_loop_over_the_sd_compiles_once_and_agrees_with_a_fine_grid(compilations):
    frame = cohort(12_000)
    small_error = js.measurement_error(frame, "a", w="a", error_sd=0.25, **LOGISTIC)
    compiled = len(compilations)
    larger = js.measurement_error(frame, "a", w="a", error_sd=0.5, **LOGISTIC)
    assert_allclose(larger.sensitivity([0.5, 1, 1.5]).loc[0.5, "estimate"], small_error.params, rtol=1e-9)
    assert len(compilations) == compiled
    assert_same(js.measurement_error(frame, "a", w="a", error_sd=0.25, nodes=112, **LOGISTIC), small_error, 0.01)


@pytest.mark.parametrize(
    ("formula", "options", "scaled"),
    [
        ("a", {"w": "a", "error_sd": 0.4, "nodes": 40}, {"error_sd": 0.6}),
        ("a", ONE | {"error_sd": "sd"}, {"error_sd": "larger"}),
        ("a + b + c", {"w": THREE, "error_cov": COV}, {"error_cov": 2.25 * COV}),
    ],
)
def test_sensitivity_is_a_refit_at_each_factor(formula, options, scaled):
    frame = cohort().assign(larger=lambda d: 1.5 * d.sd)
    table = js.measurement_error(frame, formula, **LOGISTIC, **options).sensitivity([0, 1.5, 10], level=0.9)
    naive = js.measurement_error(frame, formula, w=options["w"], method="naive", **LOGISTIC)
    for factor, fit in {0: naive, 1.5: js.measurement_error(frame, formula, **LOGISTIC, **options | scaled)}.items():
        pd.testing.assert_frame_equal(table.loc[factor], fit.to_frame(0.9)[table.columns], check_names=False)
    assert table.loc[10].isna().all(axis=None)
    with pytest.raises(ValueError, match="no SD to vary"):
        naive.sensitivity()


def test_sensitivity_takes_an_estimated_sd_as_known_and_is_plotted():
    roles = LOGISTIC | ONE | {"w": ["a", "again"]}
    fit = js.measurement_error(cohort(), "a", **roles)
    known = js.measurement_error(cohort(), "a", error_sd=fit.nuisance["error_sd"].params, **roles)
    table = fit.sensitivity()
    assert_allclose(table.loc[1, ["estimate", "se"]], np.c_[known.params, known.se])
    drawn = js.plot.sensitivity(fit, "a").lines[0].get_ydata()
    assert_allclose(drawn, table.xs("a", level="term")["estimate"])
    with pytest.raises(ValueError, match="not negative"):
        fit.sensitivity([-1])
