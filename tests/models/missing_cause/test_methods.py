"""Imputation, the two likelihood methods, local efficiency, and the curves."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsemi as js

ROLES = {"time": "time", "cause": "cause", "of_interest": 2}


@pytest.fixture(scope="module")
def frame():
    return js.sample("missing-cause/lu3-pi-good", 300).assign(time=lambda d: d.time.round(2))


def columns(frame):
    time, cause, x = frame[["time", "cause", "x"]].to_numpy().T
    return time, x, time >= time[:, None], cause == 2, cause == 1, np.isnan(cause)


def logits(fit, frame, name):
    return np.column_stack([1 + 0 * frame.x, frame.time, frame.x]) @ fit.nuisance[name].params.to_numpy()


def gradient(function, theta):
    return np.array([function(theta + h) - function(theta - h) for h in 1e-6 * np.eye(len(theta))]) / 2e-6


@pytest.mark.parametrize("column", ["cause", "cause_masked"])
def test_the_limit_of_imputation_agrees_with_r(dataset, reference, column):
    model = "high_dose + hg + bm"
    fit = js.missing_cause(dataset("prostate"), model, time="months_untied", cause=column, of_interest=1, method="mi")
    assert_allclose(
        fit.params, reference[f"missing_cause_prostate_{column}"]["fractional_imputation"]["coef"], rtol=1e-6
    )


@pytest.mark.slow
def test_many_imputations_approach_the_limit_in_any_row_order(frame):
    limit, many = (js.missing_cause(frame, "x", method="mi", imputations=m, **ROLES) for m in (np.inf, 400))
    assert_allclose([many.params, many.se], [limit.params, limit.se], atol=0.02 * limit.se["x"] + 0.01)
    assert_allclose(many.se, limit.se, rtol=0.02)
    shuffled = js.missing_cause(frame.sample(frac=1, random_state=0), "x", method="mi", imputations=400, **ROLES)
    assert_allclose([shuffled.params, shuffled.se], [many.params, many.se])
    assert js.missing_cause(frame, "x", method="mi", imputations=400, seed=1, **ROLES).params["x"] != many.params["x"]


@pytest.mark.parametrize(("method", "ratio"), [("epl", "time"), ("gr", None)])
@pytest.mark.slow
def test_the_likelihood_methods_solve_their_equations(frame, method, ratio):
    time, x, at_risk, *kinds = columns(frame)
    fit = js.missing_cause(frame, "x", method=method, baseline_ratio=ratio, **ROLES)
    theta = np.concatenate([fit.params, fit.nuisance["competing"].params, fit.nuisance["baseline_ratio"].params])

    def log_likelihood(theta, pooled):
        r2 = np.exp(theta[0] * x) + 0 * time[:, None]
        r1 = np.exp(np.polyval(theta[:1:-1], time)[:, None] + theta[1] * x)
        terms = (np.diag(r) / (at_risk * (r1 + r2 if pooled else r)).sum(axis=1) for r in (r2, r1, r1 + r2))
        return sum(np.log(term[kind]).sum() for term, kind in zip(terms, kinds, strict=True))

    pooled, own = (gradient(lambda theta, flag=flag: log_likelihood(theta, flag), theta) for flag in (True, False))
    assert_allclose(pooled if method == "epl" else [*own[:2], pooled[2]], 0, atol=1e-5)


@pytest.mark.slow
def test_ipwle_equals_the_quadratic_form_with_h_at_the_risk_set_time(frame):
    time, x, at_risk, interest, other, unknown = columns(frame)
    fit, failed = js.missing_cause(frame, "x", method="ipwle", **ROLES), interest | other | unknown
    pi, rho = (special.expit(logits(fit, frame, name)) for name in ("missing_model", "cause_model"))
    responses = np.column_stack([special.logit(rho), np.log(rho * (1 - rho) * (1 - pi) / pi)])
    slopes = np.linalg.lstsq(np.column_stack([1 + 0 * x, time, x])[failed], responses[failed])[0]
    logit_f, log_g = (a + b * time[:, None] + c * x for a, b, c in slopes.T)
    h = special.expit(logit_f) / (special.expit(logit_f) + np.exp(log_g))
    phi = failed * (rho + ~unknown * (interest - rho) / pi)

    def score(beta):
        risk = at_risk * h * np.exp(beta * x)
        return (phi * np.diag(h)) @ (x - risk @ x / risk.sum(axis=1))

    assert_allclose(fit.params["x"], optimize.brentq(score, -2, 2, xtol=1e-13), rtol=1e-8)


def test_the_baseline_hazard_agrees_with_r(dataset, reference):
    data, peer = dataset("prostate").dropna(subset=["cause", "age"]), reference["cox_prostate_cause1"]["breslow"]
    fit = js.missing_cause(data, "high_dose + age + hg + bm", time="months", cause="cause", of_interest=1)
    assert_allclose(
        fit.baseline_hazard(peer["baseline_times"]).params, peer["baseline_cumhaz_at_zero_covariates"], rtol=1e-6
    )


@pytest.mark.slow
def test_incidence_in_a_stratum_by_hand_and_its_influence_by_refitting(frame):
    frame = frame.assign(site=np.array(["north", "south", "west"])[frame.index % 3], w=1.0)

    def incidence(data):
        fit = js.missing_cause(data, "x", strata="site", weights="w", **ROLES)
        return fit, fit.cumulative_incidence({"x": [0, 1]}, [0.3, 1], stratum="south")

    (fit, curves), (time, x, at_risk, interest, other, unknown) = incidence(frame), columns(frame)
    at_risk, site = (
        at_risk & (frame.site.to_numpy() == frame.site.to_numpy()[:, None]),
        (frame.site == "south").to_numpy(),
    )
    pi, rho = (special.expit(logits(fit, frame, name)) for name in ("missing_model", "cause_model"))
    failed = interest | other | unknown
    phi = failed * (rho + ~unknown * (interest - rho) / pi)
    gamma = optimize.brentq(
        lambda g: (failed - phi) @ (x - at_risk @ (x * np.exp(g * x)) / (at_risk @ np.exp(g * x))), -3, 3
    )
    own, competing = (
        site * e * np.exp(b) / (at_risk @ np.exp(b * x)) for e, b in [(phi, fit.params["x"]), (failed - phi, gamma)]
    )
    left = [np.prod([1 - (own + competing) @ (time == u) for u in np.unique(time[time < t])]) for t in time]
    by_hand = (time <= 1) @ (own * left)
    assert_allclose(curves.params[1, 1], by_hand)
    row = np.flatnonzero(site & interest)[0]
    up, down = (incidence(frame.assign(w=1 + h * (frame.index == row)))[1].params for h in (1e-4, -1e-4))
    assert_allclose(curves.influence.iloc[row], (up - down) / 2e-4, rtol=1e-5)
    assert (curves.monotone().diff().dropna() >= 0).all(axis=None)
    with pytest.raises(ValueError, match="Pass stratum as one of 'north'"):
        fit.baseline_hazard()


def test_incidence_without_covariate_effects_is_aalen_johansen():
    """Each year 30% of those left fail from cause 1 and 10% from cause 2."""
    counts = {(1, 1): 75, (1, 2): 25, (2, 1): 45, (2, 2): 15, (3, 1): 27, (3, 2): 9, (3, 0): 54}
    rows = [(time, cause, x, count) for (time, cause), count in counts.items() for x in (0, 1)]
    df = pd.DataFrame(rows, columns=["time", "cause", "x", "count"])
    fit = js.missing_cause(df, "x", time="time", cause="cause", of_interest=1, freq_weights="count")
    curve = fit.cumulative_incidence({"x": 0}, [1, 2, 3])
    assert_allclose(curve.params, [0.3, 0.3 + 0.6 * 0.3, 0.3 + 0.6 * 0.3 + 0.36 * 0.3], atol=1e-9)


@pytest.mark.parametrize("causes", [2, 3])
@pytest.mark.slow
def test_incidences_of_all_causes_sum_to_at_most_one(causes):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        df = pd.DataFrame(
            {"time": rng.integers(1, 9, 40), "cause": np.arange(40) % causes + 1, "x": rng.normal(size=40)}
        )
        df["x"] += df.cause
        fits = [js.missing_cause(df, "x", **ROLES | {"of_interest": cause}) for cause in range(1, causes + 1)]
        curves = [fit.cumulative_incidence({"x": [-50, 0, 2, 5]}, [2, 5, df.time.max()]).params for fit in fits]
        assert 0.99 < sum(curves).max() <= 1 + 1e-9
        assert all((curve.unstack().diff().dropna() >= 0).all(axis=None) for curve in curves)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mi", "imputations": 10**6}, "from 1 to 1,000"),
        ({"imputations": 5}, "must be one of 'mi'"),
        ({"method": "epl", "baseline_ratio": "x"}, "in 'time' alone"),
    ],
)
def test_bad_requests(frame, options, message):
    with pytest.raises(ValueError, match=message):
        js.missing_cause(frame, "x", **ROLES, **options)


def test_incidence_where_a_level_has_no_competing_failure():
    """The other causes' hazard is 0 at x = 1, and is their Nelson-Aalen estimate at x = 0."""
    df = pd.DataFrame({"time": np.tile([1, 2, 3], 20), "x": np.repeat([0, 1], 30), "cause": np.tile([2, 2, 0], 20)})
    df = pd.concat([df, pd.DataFrame({"time": 1, "x": [0] * 6 + [1] * 6, "cause": [1] * 6 + [0] * 6})])
    with pytest.warns(js.FitWarning, match="no finite coefficient for 'x'"):
        curves = js.missing_cause(df, "x", **ROLES).cumulative_incidence({"x": [0, 1]}, [2])
    assert_allclose(curves.params, [10 / 36 + 20 / 36 / 2, 10 / 36 + 26 / 36 / 2], rtol=1e-7)
    assert (curves.se < 0.2).all()


@pytest.mark.slow
def test_a_shift_runs_from_the_fit_itself_to_recoding_the_unknown_causes():
    frame, roles = js.sample("missing-cause/lu3-pi-good", 300), {"time": "time", "cause": "cause", "of_interest": 2}
    fit = js.missing_cause(frame, "x", **roles, method="mi", auxiliary="a")
    path = fit.sensitivity([-20, 0, 20]).xs("x", level="term")
    assert_allclose(path.loc[0], fit.to_frame().loc["x", ["estimate", "se", "lower", "upper"]])
    for shift, cause in [(-20, 1), (20, 2)]:
        recoded = frame.assign(event=frame.cause.fillna(cause) == 2)
        cox = js.cox(recoded, "x", time="time", event="event", ties="breslow")
        assert_allclose(path.loc[shift, ["estimate", "se"]], [cox.params["x"], cox.se["x"]], rtol=1e-5)

    robust = js.missing_cause(frame, "x", **roles, auxiliary="a")
    line = js.plot.sensitivity(robust, "x", shifts=[0, 1], ax=Figure().subplots()).lines[0].get_ydata()
    assert_allclose(line[0], robust.params["x"])
    assert abs(line[1] - line[0]) > 0.01
    with pytest.raises(ValueError, match="'cc' has none"):
        js.missing_cause(frame, "x", **roles, method="cc").sensitivity([1])


@pytest.mark.slow
def test_the_true_shift_removes_the_bias_of_causes_missing_not_at_random():
    summary = js.simulate("missing-cause/not-at-random", n=4000, replicates=40).summary()
    biased, shifted = summary["bias"].abs() / summary["bias_mcse"]
    assert shifted < 3 < 10 < biased
