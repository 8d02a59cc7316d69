"""Effects that change with time, and other causes with terms of their own, against likelihoods written out."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxsemi as js
from tests.from_definition import awkward_sampling, clustered_cov, root, slopes

ROLES = {"time": "time", "cause": "cause", "of_interest": 2}


def cohort(n=120, seed=0):
    """Ties, late entry, strata, an offset, and a covariate far from 0."""
    rng = np.random.default_rng(seed)
    time = np.ceil(20 * rng.exponential(size=n)) / 20
    frame = pd.DataFrame({"time": time, "entry": time * rng.uniform(size=n) * (rng.random(n) < 0.4)})
    frame = frame.assign(
        x=rng.normal(3, 1, n), z=rng.normal(size=n), s=rng.integers(2, size=n), o=rng.normal(0, 0.2, n)
    )
    frame["cause"] = rng.choice([0, 1, 2, np.nan], n, p=[0.15, 0.3, 0.35, 0.2])
    return frame.assign(event=frame.cause != 0, **awkward_sampling(rng, n, clusters=8))


def terms_at(frame, t):
    return np.column_stack([frame.x, frame.z, frame.x * np.log(t), frame.z * t])


def at_risk(frame, t, s):
    return ((frame.entry < t) & (frame.time >= t) & (frame.s == s)).to_numpy()


def cox_pieces(frame):
    """For each event time of each stratum: the terms, who is at risk, and who fails."""
    times = frame.loc[frame.event, ["time", "s"]].drop_duplicates().itertuples(index=False)
    failing = lambda t, s: (frame.event & (frame.time == t) & (frame.s == s)).to_numpy()  # noqa: E731
    return [(t, s, terms_at(frame, t), at_risk(frame, t, s), failing(t, s)) for t, s in times]


def cox_steps(beta, pieces, offset, weights, efron):
    """Each step of the partial likelihood: its time, stratum, weight, S0 and score."""
    for t, s, x, risk, failed in pieces:
        r, d = weights * np.exp(x @ beta + offset), failed.sum()
        for k in range(d):
            share = r * (risk - efron * k / d * failed)
            weight = weights[failed].sum() / d
            yield t, s, weight, share.sum(), weights[failed] @ x[failed] / d - weight * share @ x / share.sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsemi.SmallSampleWarning")
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_and_its_curves_are_those_of_the_partial_likelihood(ties):
    frame = cohort()
    options = {"entry": "entry", "strata": "s", "weights": "weight", "cluster": "site", "ties": ties}
    varying = {"x": "log(t)", "z": "time"}
    fit = js.cox(frame, "x + z + offset(o)", time="time", event="event", varying=varying, **options)
    pieces, profile = cox_pieces(frame), pd.DataFrame({"x": [2.5], "z": [1.0], "o": [0.1]})

    def estimate(weights):
        def steps(beta):
            return list(cox_steps(beta, pieces, frame.o.to_numpy(), weights, ties == "efron"))

        beta = root(lambda beta: sum(step[-1] for step in steps(beta)), fit.params.round(1))
        jumps = [
            weight / s0 * np.exp(terms_at(profile, t)[0] @ beta + 0.1)
            for t, s, weight, s0, _ in steps(beta)
            if s == 1 and t <= 0.7
        ]
        return np.append(beta, [np.exp(-sum(jumps)), np.exp(beta[0] + beta[2] * np.log(0.7))])

    survival, ratio = fit.survival(profile, [0.7], stratum=1), fit.hazard_ratio("x", [0.7])
    weights = frame.weight.to_numpy()
    assert list(fit.params.index) == ["x", "z", "x:log(time)", "z:time"]
    assert_allclose([*fit.params, *survival.params, *ratio.params], estimate(weights), rtol=1e-7)
    se = np.sqrt(np.diag(clustered_cov(estimate, weights, frame.site)))
    assert_allclose([*fit.se, *survival.se, *ratio.se], se, rtol=1e-5)


@pytest.mark.slow
def test_a_step_in_time_is_the_fit_to_rows_split_there_with_frequencies_and_leverage():
    frame = cohort(200, 1).assign(copies=lambda d: 1 + d.index % 3, group=lambda d: np.resize(list("abc"), len(d)))
    early = frame[frame.entry < 0.52].assign(event=lambda d: d.event & (d.time < 0.52), late=0)
    late = frame[frame.time > 0.52].assign(entry=lambda d: d.entry.clip(lower=0.52), late=1)
    split = pd.concat([early.assign(time=early.time.clip(upper=0.52)), late]).rename_axis("id").reset_index()
    split = split.assign(b=(split.group == "b") * split.late, c=(split.group == "c") * split.late)
    options = {"time": "time", "event": "event", "entry": "entry", "freq_weights": "copies", "small_sample": "leverage"}
    fit = js.cox(frame, "group + z", varying={"group": "I(t > 0.52)"}, cluster=frame.index, **options)
    expected = js.cox(split, "group + z + b + c", cluster="id", **options)
    assert_allclose(fit.params, expected.params, rtol=1e-8)
    assert_allclose(fit.diagnostics["model_se"], expected.diagnostics["model_se"], rtol=1e-6)
    assert_allclose(fit.se, expected.se, rtol=1e-6)
    assert_allclose(fit.martingale_residuals(), expected.martingale_residuals().groupby(split.id).sum(), atol=1e-8)
    assert fit.test_terms().loc["group:I(time > 0.52)", "df"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipwdr", "ipwcc", "mi", "cc"])
def test_missing_cause_solves_its_weighted_score(method):
    frame = cohort(200, 2)
    models = {"missing_model": "1", "cause_model": "1"}
    varying = {"x": "log(t)", "z": "t"}
    fit = js.missing_cause(frame, "x + z", **ROLES, entry="entry", strata="s", varying=varying, method=method, **models)
    failed, known, D = frame.event.to_numpy(), frame.cause.notna().to_numpy(), (frame.cause == 2).to_numpy()
    pi, rho = np.where(failed, known[failed].mean(), 1), D[failed & known].mean()
    e, v = {
        "ipwdr": (failed * (rho + known * (D - rho) / pi), 1),
        "ipwcc": (D / pi, known / pi),
        "mi": (D + ~known * rho, 1),
        "cc": (1.0 * D, known),
    }[method]
    pieces = cox_pieces(frame)

    def score(beta):
        total = 0
        for _, _, x, risk, now in pieces:
            r = v * risk * np.exp(x @ beta)
            total += e[now] @ (x[now] - r @ x / r.sum()) if r.any() else 0
        return total

    assert_allclose(fit.params, root(score, np.zeros(4)), rtol=1e-7)


@pytest.mark.slow
def test_with_every_cause_known_it_is_the_cox_fit_and_ipwle_stays_close_to_ipwdr():
    frame = js.sample("missing-cause/varying", 600)
    known, varying = frame.dropna(), {"x": "log(t)"}
    cox = js.cox(known, "x", time="time", event="cause", event_label=2, varying=varying)
    fit = js.missing_cause(known, "x", **ROLES, varying=varying)
    assert_allclose([fit.params, fit.se], [cox.params, cox.se], rtol=1e-8)
    robust, efficient = (js.missing_cause(frame, "x", **ROLES, varying=varying, method=m) for m in ("ipwdr", "ipwle"))
    assert list(robust.nuisance["cause_model"].params.index) == ["Intercept", "time", "x", "log(time)", "x:log(time)"]
    assert_allclose(efficient.params / robust.se, robust.params / robust.se, atol=0.3)
    assert_allclose(robust.sensitivity([0])["estimate"], robust.params)


def both_causes(frame, competing):
    """The pieces of L*, and the log relative risks of both causes at a time."""

    def log_risks(theta, t):
        x, g = frame.x.to_numpy(), np.log(t)
        interest = x * (theta[0] + theta[1] * g)
        other = frame.z.to_numpy() * theta[2] + frame.o.to_numpy() if competing else x * (theta[2] + theta[3] * g)
        return interest, other + theta[-2] + theta[-1] * g

    def log_likelihood(theta):
        total = 0
        for t, _, _, risk, now in pieces:
            interest, other = log_risks(theta, t)
            either = np.logaddexp(interest, other)
            own = np.select([cause == 2, cause == 1], [interest, other], either)
            total += np.sum(own[now] - logsumexp(either[risk]))
        return total

    pieces, cause = cox_pieces(frame), frame.cause.to_numpy()
    return log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("competing", [None, "z + offset(o)"])
def test_epl_maximises_the_likelihood_of_both_causes(competing):
    frame = cohort(150, 3)
    options = {"entry": "entry", "strata": "s", "varying": {"x": "log(t)"}, "competing": competing}
    fit = js.missing_cause(frame, "x", **ROLES, method="epl", **options)
    theta = np.concatenate([fit.params, fit.nuisance["competing"].params, fit.nuisance["baseline_ratio"].params])
    assert np.abs(slopes(both_causes(frame, competing), theta)).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["epl", "gr"])
def test_competing_with_the_same_terms_changes_nothing(method):
    frame = cohort(150, 4)
    plain, spelt = (js.missing_cause(frame, "x + z", **ROLES, method=method, competing=c) for c in (None, "z + x"))
    assert_allclose([spelt.params, spelt.se], [plain.params, plain.se], rtol=1e-7)
    assert_allclose(spelt.nuisance["competing"].params[["x", "z"]], plain.nuisance["competing"].params, rtol=1e-7)


@pytest.mark.slow
def test_incidence_joins_two_cox_fits_in_their_own_terms():
    frame = cohort(200, 5).dropna()
    fit = js.missing_cause(frame, "x", **ROLES, varying={"x": "t"}, competing="z + offset(o)")
    profile, times = {"x": 3.5, "z": -1.0, "o": 0.1}, np.unique(frame.time[frame.time <= 1])
    roles = {"time": "time", "event": "cause", "ties": "breslow"}
    own = js.cox(frame, "x", **roles, event_label=2, varying={"x": "t"})
    other = js.cox(frame, "z + offset(o)", **roles, event_label=1)
    jumps = [np.diff(-np.log(cox.survival(profile, times).params), prepend=0) for cox in (own, other)]
    before = np.append(1, np.cumprod(1 - sum(jumps))[:-1])
    assert_allclose(fit.cumulative_incidence(profile, times).params, np.cumsum(before * jumps[0]), rtol=1e-8)


@pytest.mark.exhaustive
def test_memory_grows_with_the_rows_and_too_few_event_times_is_a_failure(x64):
    def data(n):
        time = np.arange(1.0, n + 1)
        return js.SurvivalData(time, np.ones(n), np.column_stack([np.cos(time)] * 2), time_factors=time[:, None])

    fit = jax.jit(lambda data: js.Cox("breslow")(data).standard_error)
    assert fit.lower(data(40_000)).compile().memory_analysis().temp_size_in_bytes < 40_000**2 * 8 / 200
    assert js.Cox(event_times=19)(data(20)).status == js.Status.UNRESOLVED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": {"x": "log(z)"}}, "formula in the time column 'time' alone.*reads 'z'"),
        ({"varying": "x"}, "maps a term to a formula in time"),
        ({"varying": {"time": "t"}}, "'time' is part of the outcome"),
        ({"varying": {"x": "I(t > 100)"}}, r"In varying\['x'\].*is constant"),
        ({"varying": {"x": "t"}, "augment": "z"}, "augment cannot be combined with varying"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(cohort(), "x", time="time", event="event", **options)


@pytest.mark.slow
def test_a_hazard_ratio_follows_its_covariate_however_that_is_spelt():
    frame = cohort().assign(arm=lambda d: d.s, label=lambda d: d.s.map({0: "placebo", 1: "drug"}))

    def ratio(formula, key):
        fit = js.cox(frame, formula, time="time", event="event", varying={key: "log(t)"})
        return fit.hazard_ratio(fit.params.index[0], [0.1, 2]).to_frame()

    assert_allclose(ratio("relevel(label, 'placebo')", "label"), ratio("arm", "arm"), rtol=1e-7)
    assert_allclose(ratio("I(x / 10)", "x")["estimate"], ratio("x", "x")["estimate"] ** 10, rtol=1e-7)
    with pytest.raises(js.DataError, match="has no one hazard ratio"):
        ratio("exp(x)", "x")


@pytest.mark.slow
def test_other_causes_with_no_terms_have_the_nelson_aalen_hazard():
    frame = cohort(200, 5).dropna()
    fit, times = js.missing_cause(frame, "x", **ROLES, competing="1"), np.unique(frame.time[frame.time <= 1])
    own = js.cox(frame, "x", time="time", event="cause", event_label=2, ties="breslow").survival({"x": 3}, times)
    jumps = np.diff(-np.log(own.params), prepend=0)
    other = np.array([((frame.time == t) & (frame.cause == 1)).sum() / (frame.time >= t).sum() for t in times])
    before = np.append(1, np.cumprod(1 - jumps - other)[:-1])
    assert_allclose(fit.cumulative_incidence({"x": 3}, times).params, np.cumsum(before * jumps), rtol=1e-8)
    assert list(js.missing_cause(frame, "x", **ROLES, competing="1", method="epl").nuisance) == ["baseline_ratio"]
