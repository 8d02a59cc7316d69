import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import risk_sets

SIX = pd.DataFrame({"time": [1.0, 1, 6, 6, 8, 9], "event": [1.0, 0, 1, 1, 0, 1], "x": [1.0, 1, 1, 0, 0, 0]})
COLUMNS = {"time": "time", "event": "event"}
AGE_SCALE = {"time": "exit", "entry": "entry"}
PROSTATE_OPTIONS = {
    "cause1": {},
    "cause2": {"event": "other"},
    "cause1_untied": {"time": "months_untied"},
    "weights": {"weights": "weight"},
    "strata": {"strata": "stage"},
    "cluster": {"cluster": "group"},
    "left_truncation": AGE_SCALE | {"cluster": "id"},
    "all_options": AGE_SCALE | {"strata": "stage", "weights": "weight", "cluster": "group"},
}
both_rules = pytest.mark.parametrize("ties", ["breslow", "efron"])


def tied_sample(n=30):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    time = np.ceil(3 * rng.exponential(np.exp(-x / 2)))
    return pd.DataFrame({"time": time, "event": rng.random(n) < 0.7, "x": x, "copies": rng.integers(0, 4, n)})


def assert_matches_peer(fit, entry, ties):
    peer = entry.get(ties, entry["breslow"])  # without ties, the two rules are one
    assert (fit.n, fit.diagnostics["events"], list(fit.params.index)) == (entry["n"], entry["events"], entry["terms"])
    assert_allclose(fit.params, peer["coef"], rtol=1e-6)
    assert_allclose(fit.se, peer["se_robust"], rtol=1e-6)
    assert_allclose(fit.diagnostics["model_se"], peer["se_model"], rtol=1e-6)
    assert_allclose(fit.diagnostics["log_likelihood"], peer["loglik"], rtol=1e-8)


@both_rules
@pytest.mark.parametrize("case", PROSTATE_OPTIONS)
@pytest.mark.slow
def test_prostate_matches_coxph(dataset, reference, case, ties):
    df, entry = dataset("prostate").dropna(subset="cause"), reference[f"cox_prostate_{case}"]
    df = df.assign(event=df.cause == 1, other=df.cause == 2, weight=0.5 + df.id % 4 / 2, group=df.id // 10)
    df = df.assign(entry=12 * df.age, exit=12 * df.age + df.months + 1)
    options = {"time": "months", "event": "event"} | PROSTATE_OPTIONS[case]
    assert_matches_peer(js.cox(df, " + ".join(entry["terms"]), ties=ties, missing="drop", **options), entry, ties)


@both_rules
def test_families_match_coxph(dataset, reference, ties):
    fit = js.cox(dataset("ashkenazi"), "proband_carrier", time="age", event="event", cluster="family", ties=ties)
    assert_matches_peer(fit, reference["cox_ashkenazi_cluster"], ties)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [4, 2, 5, 1, 3, 0]])
def test_six_subjects_have_the_root_found_by_algebra(order):
    fit = js.cox(SIX.iloc[order], "x", ties="breslow", **COLUMNS)
    assert_allclose(fit.params, np.log((3 + np.sqrt(33)) / 2), rtol=1e-10)


def test_six_subjects_have_the_score_residuals_found_by_algebra(x64):
    data = js.SurvivalData(*(jnp.asarray(SIX[name].to_numpy()) for name in ["time", "event", ["x"]]))
    residuals = jax.jit(jax.grad(lambda w: js.Cox("breslow").likelihood(data, w).score(jnp.zeros(1))[0]))
    assert_allclose(residuals(jnp.ones(6)), np.array([10, -2, 7, -1, 5, 5]) / 24, atol=1e-12)


@pytest.mark.parametrize("kind", ["efron", "signed"])
def test_closed_form_jacobian_matches_autodiff(x64, kind):
    rng, df = np.random.default_rng(1), tied_sample()
    x, weights, signed = rng.normal(size=(30, 2)), rng.uniform(0.5, 2, 30), rng.normal(size=30)
    time, event = df.time.to_numpy(), df.event.to_numpy(float)
    data = js.SurvivalData(time, event, x, np.floor(time * rng.random(30)), rng.integers(0, 2, 30))

    @jax.jit
    def both(beta, data):
        if kind == "efron":
            likelihood = js.Cox("efron").likelihood(data, jnp.asarray(weights))
        else:
            risk = risk_sets(data.time)
            likelihood = PartialLikelihood(risk, *risk.sort((data.x, signed * data.event, jnp.asarray(weights))))
        automatic = jax.jacfwd(likelihood.log_likelihood)(beta), jax.jacfwd(likelihood.score)(beta)
        return likelihood.linearise(beta)[:2], automatic

    for closed, automatic in zip(*both(jnp.array([0.7, -0.4]), data), strict=True):
        assert_allclose(closed, automatic, rtol=1e-10)


@both_rules
@pytest.mark.slow
def test_frequency_weights_equal_repeated_rows(ties):
    df = tied_sample()
    weighted = js.cox(df, "x", ties=ties, freq_weights="copies", **COLUMNS)
    repeated = js.cox(df.loc[df.index.repeat(df.copies)], "x", ties=ties, **COLUMNS)
    assert_allclose(weighted.to_frame(), repeated.to_frame(), rtol=1e-8)
    assert_allclose(weighted.diagnostics["model_se"], repeated.diagnostics["model_se"], rtol=1e-8)
    assert weighted.diagnostics["events"] == repeated.diagnostics["events"]


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_units_do_not_matter(scale, shift):
    df = tied_sample()
    plain = js.cox(df, "x", **COLUMNS)
    moved = js.cox(df.assign(x=df.x * scale + shift), "x", weights=np.full(30, scale), **COLUMNS)
    assert_allclose([moved.params * scale, moved.se * scale], [plain.params, plain.se], rtol=1e-7)


def test_monotone_likelihood_is_an_error_that_names_the_term():
    df = tied_sample().assign(spared=lambda df: ~df.event)
    with pytest.raises(js.FitError, match="'spared' runs away"):
        js.cox(df, "spared", **COLUMNS)


@pytest.mark.parametrize("level", [0.1, 0.3, 0.7, 1, 3, 7])
def test_a_term_that_varies_only_before_the_first_event_is_an_error(level):
    df = tied_sample().assign(x=0.0)
    df.loc[:3, ["time", "event", "x"]] = [0.5, False, level]
    with pytest.raises(js.FitError, match="does not vary within the risk sets"):
        js.cox(df, "x", **COLUMNS)


def test_augmented_cox_removes_the_randomisation_term(dataset, reference):
    data, peer = dataset("actg175").query("arms < 2"), reference["lu_tsiatis_actg175"]["all_centred"]
    baseline = ["cd40", "cd80", "age", "wtkg", "karnof"]
    fit = js.cox(data, "arms", time="days", event="event", augment=baseline)
    assert_allclose(fit.nuisance["unadjusted"].params, peer["beta_cox"], rtol=1e-6)
    plain = fit.nuisance["unadjusted"]
    terms = (data.arms - data.arms.mean()).to_numpy()[:, None] * data.assign(one=1)[["one", *baseline]].to_numpy()
    one_step = plain.params - (terms @ np.linalg.lstsq(terms, plain.influence)[0]).sum()
    assert_allclose(fit.params, one_step, atol=1e-4)  # they differ by the square of a shift of 0.01
    with pytest.raises(js.DataError, match="the arm alone"):
        js.cox(data, "arms + age", time="days", event="event", augment="cd40")
