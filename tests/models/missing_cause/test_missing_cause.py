import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js

COLUMNS = {"time": "time", "cause": "cause", "of_interest": 2}


def trial(known_logit=lambda df: 1 + df.a / 2 - df.x / 2, n=80):
    """Tied times, three causes, and an auxiliary that predicts both the cause and whether it is known."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=n), "full": rng.choice(4, n, p=[0.15, 0.25, 0.45, 0.15])})
    df["time"] = np.ceil(8 * rng.exponential(np.exp(-0.4 * df.x))) / 8
    df["a"] = rng.normal(size=n) + (df.full == 2) / 2
    return df.assign(cause=df.full.where((df.full == 0) | (rng.random(n) < expit(known_logit(df)))))


def fit(df, **options):
    return js.missing_cause(df, "x", **(COLUMNS | {"auxiliary": "a"} | options))


def slow_logistic(z, y, w):
    gamma = np.zeros(z.shape[1])
    for _ in range(10):
        p = expit(z @ gamma)
        gamma += np.linalg.solve((z.T * w * p * (1 - p)) @ z, (w * (y - p)) @ z)
    return expit(z @ gamma)


def slow_ipwdr(df, w, certain=None):
    """The estimator straight from its definition. Rows marked `certain` have ρ = 1."""
    time, x, a, cause = (df[name].to_numpy(float) for name in ["time", "x", "a", "cause"])
    z, failed, known = np.column_stack([np.ones(len(x)), time, x, a]), cause != 0, ~np.isnan(cause)
    pi = slow_logistic(z, known, w * failed)
    if certain is None:
        rho = slow_logistic(z, cause == 2, w * failed * known)
    else:
        rho = np.where(certain, 1, slow_logistic(z[:, :3], cause == 2, w * failed * known * ~certain))
    events, at_risk, beta = w * failed * (rho + known * ((cause == 2) - rho) / pi), time >= time[:, None], 0.0
    for _ in range(10):
        s0, s1, s2 = (at_risk @ (w * x**k * np.exp(beta * x)) for k in range(3))
        beta += events @ (x - s1 / s0) / (events @ (s2 / s0 - (s1 / s0) ** 2))
    return beta


def assert_matches_nudged_refits(result, df, w, certain=None):
    nudges = 1e-5 * np.diag(w)
    influence = np.array([slow_ipwdr(df, w + h, certain) - slow_ipwdr(df, w - h, certain) for h in nudges]) / 2e-5
    assert_allclose(result.params, slow_ipwdr(df, w, certain), rtol=1e-7)
    assert_allclose(result.influence["x"], influence, atol=1e-8)
    assert_allclose(result.se, np.linalg.norm(influence), rtol=1e-6)


@pytest.mark.parametrize("cause", ["cause", "cause_masked"])
@pytest.mark.parametrize(("method", "key"), [("cc", "complete_case"), ("ipwcc", "ipw"), ("ipwdr", "aipw")])
def test_prostate_matches_peers(dataset, reference, cause, method, key):
    entry = reference[f"missing_cause_prostate_{cause}"]
    options = {"time": "months_untied", "cause": cause, "of_interest": 1, "method": method}
    df, formula = dataset("prostate"), "high_dose + hg + bm"
    result = js.missing_cause(df, formula, missing_model="months_untied + high_dose + hx", **options)
    assert result.diagnostics["unknown"] == entry["unknown"]
    assert_allclose(result.params, entry[key]["coef"], rtol=1e-6)
    if method == "cc":
        # The peer gives the inverse information, where we give the sandwich.
        complete = df.dropna(subset=cause).assign(event=lambda df: df[cause] == 1)
        cox = js.cox(complete, formula, time="months_untied", event="event", ties="breslow")
        assert_allclose(cox.diagnostics["model_se"], entry[key]["se"], rtol=1e-6)
        assert_allclose(result.se, cox.se, rtol=1e-9)
    elif method == "ipwcc":
        assert_allclose(result.se, entry[key]["se_jackknife"], rtol=1e-6)
    else:
        assert_allclose(result.nuisance["missing_model"].params, entry["pi_model"]["coef"], rtol=1e-6)
        assert_allclose(result.nuisance["cause_model"].params, entry["rho_model"]["coef"], rtol=1e-6)
        # The peer takes π and ρ as known. The same NumPy jackknife gives its errors then, and ours otherwise.
        assert_allclose(prostate_jackknife(df, cause, entry, refit=False), entry[key]["se"], rtol=1e-6)
        assert_allclose(result.se, prostate_jackknife(df, cause, entry, refit=True), rtol=1e-6)


def prostate_jackknife(df, cause, entry, refit):
    """Standard errors of ipwdr at the peer's estimate, from differences of a NumPy score."""
    df, ones, beta = df.sort_values("months_untied", ascending=False), np.ones(len(df)), np.array(entry["aipw"]["coef"])
    x, failed, known, interest = map(np.asarray, (df[entry["terms"]], df.dead, df[cause].notna(), df[cause] == 1))
    z_pi = np.column_stack([ones, df[["months_untied", "high_dose", "hx"]]])
    z_rho = np.column_stack([ones, df.months_untied, x])

    def phi(w):
        pi, rho = slow_logistic(z_pi, known, w * failed), slow_logistic(z_rho, interest, w * failed * known)
        return failed * (rho + known * (interest - rho) / pi)

    fixed = phi(ones)

    def score(beta, w):
        risk = (w * np.exp(x @ beta))[:, None]
        return (w * (phi(w) if refit else fixed)) @ (x - (risk * x).cumsum(0) / risk.cumsum(0))

    by_beta = np.array([score(beta + h, ones) - score(beta - h, ones) for h in 1e-5 * np.eye(3)])
    by_weight = np.array([score(beta, ones + h) - score(beta, ones - h) for h in 1e-5 * np.eye(len(df))])
    return np.linalg.norm(np.linalg.solve(by_beta.T, by_weight.T), axis=1)


@pytest.mark.slow
def test_ipwdr_influence_matches_nudged_refits():
    df, w = trial(), np.random.default_rng(1).uniform(0.5, 2, 80)
    assert_matches_nudged_refits(fit(df, weights=w), df, w)


def test_frequency_weights_equal_repeated_rows():
    df = trial(lambda df: 1).assign(copies=1 + (np.arange(80) % 10 == 0))
    weighted, repeated = fit(df, freq_weights="copies"), fit(df.loc[df.index.repeat(df.copies)])
    assert_allclose(weighted.to_frame(), repeated.to_frame(), rtol=1e-8)
    assert_allclose(weighted.nuisance["cause_model"].se, repeated.nuisance["cause_model"].se, rtol=1e-8)


def breslow(df):
    return js.cox(df.assign(event=df.cause == 2), "x", time="time", event="event", ties="breslow")


@pytest.mark.parametrize("method", ["cc", "ipwcc", "ipwdr"])
def test_nothing_missing_is_the_cox_fit(method):
    df = trial().assign(cause=lambda df: df.full)
    result = fit(df, method=method)
    assert_allclose(result.to_frame(), breslow(df).to_frame(), rtol=1e-9)
    assert not result.nuisance


@pytest.mark.slow
def test_nothing_missing_is_the_cox_fit_at_the_pure_level(x64):
    df = trial().assign(cause=lambda df: df.full)
    time, cause, x = df.time.to_numpy(), df.cause.to_numpy(), df[["x"]].to_numpy()
    data = js.MissingCauseData(time, cause > 0, np.ones(80), cause == 2, x, np.column_stack([np.ones(80), x]))
    solution = jax.jit(lambda data: js.MissingCause()(data))(data)
    assert_allclose([solution.params, solution.se], [breslow(df).params, breslow(df).se], rtol=1e-9)


def test_complete_cases_are_the_cox_fit_without_unknown_causes():
    df = trial()
    assert_allclose(fit(df, method="cc").to_frame(), breslow(df.dropna()).to_frame(), rtol=1e-9)


def test_a_level_with_one_cause_gives_the_limiting_fit():
    df = trial()
    df["a"] = (df.full == 2) & (df.index % 2 == 0)
    with pytest.warns(js.FitWarning, match="Separation in cause_model"):
        result = fit(df)
    assert list(result.nuisance) == ["missing_model"]
    assert_matches_nudged_refits(result, df, np.ones(80), certain=df.a.to_numpy())


def test_with_no_competing_cause_every_failure_counts():
    df = trial().replace({"cause": {1: 2, 3: 2}})
    with pytest.warns(js.FitWarning, match="Separation in cause_model"):
        result = fit(df)
    assert_allclose(result.to_frame(), breslow(df.fillna(2)).to_frame(), rtol=1e-6)


def test_a_level_whose_causes_are_all_known_is_harmless():
    df = trial()
    df["a"] = df.cause.notna() & (df.index % 3 == 0)
    with pytest.warns(js.FitWarning, match="Separation in missing_model"):
        result = fit(df)
    assert_allclose(result.params, slow_ipwdr(df, np.ones(80)), atol=1e-4)  # ten Newton steps leave about exp(-10)
    assert result.diagnostics["least_pi"] > 0.05


@pytest.mark.slow
def test_a_level_with_no_known_cause_breaks_positivity():
    df = trial()
    df["a"] = df.cause.isna() & (df.index % 2 == 0)
    with pytest.raises(js.DataError, match=r"In cause_model.*'a' is constant"):
        fit(df)
    with pytest.warns(js.FitWarning, match="Separation"), pytest.warns(js.FitWarning, match="breaks positivity"):
        fit(df, cause_model="time + x")


def test_small_probabilities_warn_and_are_not_floored():
    df = trial(lambda df: 2 * df.a)
    with pytest.warns(js.FitWarning, match="below 0.05"):
        result = fit(df)
    failed = df[df.cause != 0]
    z = np.column_stack([np.ones(len(failed)), failed[["time", "x", "a"]]])
    assert_allclose(result.diagnostics["least_pi"], slow_logistic(z, failed.cause.notna().to_numpy(), 1).min())
    assert_allclose(result.params, slow_ipwdr(df, np.ones(80)), rtol=1e-7)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("unknown", [None, " "])
def test_causes_may_be_labels(dtype, unknown):
    df = trial()
    labels = [{0: "alive", 1: "heart", 2: "cancer", 3: "other"}.get(cause, unknown) for cause in df.cause]
    labelled = fit(df.assign(cause=pd.Series(labels, dtype=dtype)), of_interest="cancer", censored="alive")
    assert_allclose(labelled.to_frame(), fit(df).to_frame(), rtol=1e-12)


def test_a_label_that_reads_as_unknown_warns():
    df = trial()
    df["cause"] = df.cause.map({0: "alive", 1: "heart", 2: "cancer", 3: "Unknown"})
    with pytest.warns(js.FitWarning, match="'Unknown'.*competing cause"):
        fit(df, of_interest="cancer", censored="alive")


def test_lists_of_labels_for_censored_and_unknown():
    df = trial()
    first = df.index % 2 == 0
    labels = df.cause.map({1: "heart", 2: "cancer", 3: "other"}).fillna(pd.Series(np.where(first, "?", "not coded")))
    labels = labels.where(df.cause != 0, np.where(first, "alive", "lost"))
    roles = {"of_interest": "cancer", "censored": ["alive", "lost", "moved"], "unknown": ["?", "not coded"]}
    assert_allclose(fit(df.assign(cause=labels), **roles).to_frame(), fit(df).to_frame(), rtol=1e-12)
    assert_allclose(fit(df.fillna(99), unknown=99).to_frame(), fit(df).to_frame(), rtol=1e-12)
    with pytest.raises(js.DataError, match=r"no label 'Lost', which censored names\. Did you mean 'lost'"):
        fit(df.assign(cause=labels), **roles | {"censored": ["alive", "Lost"]})


def test_the_summary_names_each_competing_cause():
    df = trial()
    df.loc[0, "cause"] = 99
    counts = df.cause.value_counts()
    assert f"Read as competing causes: 3 ({counts[3]}), 1 ({counts[1]}), 99 (1)" in fit(df).summary()


def test_auxiliary_may_be_empty_on_censored_rows_and_names_may_have_spaces():
    df = trial()
    spaced = df.assign(a=df.a.where(df.cause != 0)).rename(columns={"a": "lab value", "time": "follow up"})
    assert_allclose(fit(spaced, time="follow up", auxiliary="lab value").to_frame(), fit(df).to_frame(), rtol=1e-12)


def test_dropping_only_failures_warns():
    df = trial(lambda df: 1)
    df.loc[df.index[df.cause == 1][:2], "a"] = np.nan
    with pytest.raises(js.DataError, match="'a' is empty"):
        fit(df)
    with pytest.warns(js.FitWarning, match="2 failure.*dropped"):
        assert fit(df, missing="drop").n == 78


@pytest.mark.slow
def test_an_intercept_only_model_gives_the_share_of_known_causes():
    df = trial()
    with_intercept = fit(df, missing_model="1")
    assert_allclose(with_intercept.diagnostics["least_pi"], df.cause[df.cause != 0].notna().mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of_interest": 7}, "'cause' has no events of the cause 7"),
        ({"of_interest": 0}, "both 0"),
        ({"unknown": [9, 0]}, "censored and unknown are both 0"),
        ({"unknown": "3"}, "no label '3', which unknown names"),
        ({"missing_model": "x + offset(a)"}, "takes no offset"),
        ({"censored": "alive"}, "not censored='alive'"),
        ({"auxiliary": "aa"}, "Did you mean 'a'"),
        ({"missing_model": "x + I(2 * x)"}, "In missing_model.*collinear"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(js.DataError, match=message):
        fit(trial(), **options)


@pytest.mark.slow
def test_the_route_for_large_frames_gives_the_same_fit(monkeypatch):
    frame = js.sample("missing-cause/lu3-pi-good").assign(u=np.arange(500) % 7, site=np.arange(500) // 3)
    options = {"time": "time", "cause": "cause", "of_interest": 2, "auxiliary": "a", "cluster": "site"}
    usual = js.missing_cause(frame, "x + u", **options)
    monkeypatch.setattr("jaxsemi.fitting.solving.MANY_ROWS", 100)
    large = js.missing_cause(frame, "x + u", **options)
    assert_allclose([large.params, large.se], [usual.params, usual.se], rtol=1e-9)
    assert_allclose(large.influence, usual.influence, atol=1e-10)


def test_the_frame_may_be_passed_as_data_or_as_df():
    former = js.missing_cause(df=trial(), formula="x", **COLUMNS)
    assert_allclose(former.params, js.missing_cause(data=trial(), formula="x", **COLUMNS).params, rtol=0)
