"""Every formula either uses its offset or refuses it.

An offset of c times a term must take c off that term's coefficient, and change nothing else.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsemi.FitWarning")

OFFSET = "offset(1 + 0.3 * z)"


def assert_shifted(fit, plain, tolerance=1e-6):
    shift = plain.params.index.map(lambda name: 0.3 * (name == "z") + name.startswith("Intercept"))
    assert_allclose(fit.params + shift, plain.params, rtol=tolerance)
    assert_allclose(fit.se, plain.se, rtol=tolerance)


def instrumental(formula, **options):
    df = js.sample("instrument/normal", 300)
    return js.instrumental(df, formula, **{"y": "y", "w": "w", "first_stage": "s + z"} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"link": "logit"},
        {"link": "identity"},
        {"link": "log"},
        {"link": "probit", "error_sd": 0.77},
        pytest.param({"link": "probit", "error_sd": 0.77, "ridge": 0.01}, marks=pytest.mark.slow),
    ],
)
def test_instrumental(options):
    formula = "w * z" if options["link"] == "log" else "w + z"
    fit = instrumental(f"{formula} + {OFFSET}", **options)
    plain = instrumental(formula, **options)
    assert_shifted(fit, plain)
    profiles = {"w": 1, "z": [0, 2]}
    assert_allclose(fit.predict(profiles), plain.predict(profiles), rtol=1e-6)


def capture_recapture(covariates, method):
    df = js.sample("capture-recapture/high").assign(z=lambda d: (d.id % 5 / 4).where(d.id % 40 > 0))
    return js.capture_recapture(df, id="id", w="w", occasions=5, covariates=covariates, method=method, missing="drop")


@pytest.mark.parametrize(
    "method", ["cs", pytest.param("semipar", marks=pytest.mark.slow), pytest.param("gmm2", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_capture_recapture(method):
    assert_shifted(capture_recapture(f"z + {OFFSET}", method), capture_recapture("z", method), 1e-5)


def test_capture_recapture_with_an_offset_alone():
    """Fixing a coefficient at its estimate leaves the other estimates where they were."""
    free = capture_recapture("z", "cs").params
    assert_allclose(capture_recapture(f"offset({free['z']:.12f} * z)", "cs").params, free.drop("z"), rtol=1e-6)


def missing_cause(formula, **options):
    df = js.sample("missing-cause/lu3-pi-good", 300).rename(columns={"a": "z"})
    return js.missing_cause(df, formula, time="time", cause="cause", of_interest=2, **options)


@pytest.mark.parametrize("method", ["ipwdr", pytest.param("epl", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_missing_cause(method):
    fit = missing_cause(f"x + z + {OFFSET}", method=method)
    plain = missing_cause("x + z", method=method)
    assert_shifted(fit, plain)
    curves = [each.cumulative_incidence({"x": 1, "z": 0.5}, [0.5]).to_frame() for each in (fit, plain)]
    assert_allclose(*curves, rtol=1e-6)


def trial():
    return js.sample("yang-prentice/yp-cross-c30-r7").assign(z=lambda d: np.cos(d.index))


def own_equation(terms):
    return js.m_estimate(lambda t, row: row["x"] * (row["time"] - row["x"] @ t), trial(), np.zeros(2), terms=terms)


OUTCOME = {"time": "time", "event": "event"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: missing_cause("x", auxiliary="offset(z)"), "auxiliary takes no offset"),
        (lambda: missing_cause("x", cause_model="x + offset(z)"), "cause_model takes no offset"),
        (lambda: missing_cause("x + offset(z)", missing_model="time + x + offset(z) + 1"), "missing_model takes no"),
        (lambda: missing_cause("x", method="epl", baseline_ratio="offset(time)"), "takes no offset"),
        (lambda: instrumental("w", first_stage="s + offset(z)"), "first_stage takes no offset"),
        (lambda: instrumental("w + offset(w * z)"), "offset of a mismeasured covariate"),
        (lambda: js.cox(trial(), "arm", varying={"arm": "t + offset(log(t))"}, **OUTCOME), "takes no offset"),
        (lambda: js.cox(trial(), "arm", varying={"offset(z)": "t"}, **OUTCOME), "takes no offset"),
        (lambda: js.cox(trial(), "arm", augment="offset(z)", **OUTCOME), "takes no offset"),
        (lambda: js.yang_prentice(trial(), arm="arm", control=0, augment="offset(z)", **OUTCOME), "takes no offset"),
        (lambda: own_equation({"x": "arm + offset(z)"}), "Read that column in your function"),
    ],
)
def test_where_there_is_no_place_for_one_it_is_refused(call, message):
    with pytest.raises(js.DataError, match=message):
        call()
