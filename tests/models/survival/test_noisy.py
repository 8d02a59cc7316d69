"""Cox regression with a noisy covariate, against the conditional score written out one risk set at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsemi as js

ROLES = {"time": "time", "event": "event"}
ERROR_COV = np.array([[0.16, 0.06], [0.06, 0.09]])


def cohort(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.exponential(size=n), rng.normal(size=n)])
    z = rng.integers(2, size=n)
    failure = rng.exponential(np.exp(-x @ [0.6, -0.4] - 0.3 * z))
    censoring = rng.exponential(2, n)
    time = np.ceil(40 * np.minimum(failure, censoring)) / 40
    a, b = (x + rng.multivariate_normal([0, 0], ERROR_COV, n)).T
    return pd.DataFrame(
        {
            "time": time,
            "event": (failure < censoring) * 1,
            "entry": time * rng.random(n) * (rng.random(n) < 0.3),
            "a": a,
            "again": np.where(rng.random(n) < 0.6, x[:, 0] + rng.normal(0, 0.4, n), np.nan),
            "b": b,
            "z": z,
            "site": rng.choice(["north", "south"], n),
            "shift": rng.normal(0, 0.2, n),
            "sd": rng.uniform(0, 0.6, n),
            "weight": rng.uniform(0.5, 2, n),
            "copies": rng.integers(1, 3, n),
        }
    )


DF = cohort()


def from_definition(df, terms, w, covariances, weights, efron=False):
    """The root, and each stratum's hazard jumps. `terms(w)` is the design, and `covariances` has one for each row."""
    time, event, entry, site, shift = (df[name].to_numpy() for name in ("time", "event", "entry", "site", "shift"))

    def score_and_jumps(beta):
        slope = np.column_stack([(terms(w + unit) - terms(w)) @ beta for unit in np.eye(w.shape[1])])
        move = np.einsum("nab,nb->na", covariances, slope)
        log_factor = shift - np.sum(slope * move, axis=1) / 2
        score = np.zeros(len(beta))
        jumps = {}
        for stratum, t in set(zip(site[event == 1], time[event == 1], strict=True)):
            at_risk = (site == stratum) & (entry < t) & (t <= time)
            failed = at_risk & (time == t) & (event == 1)
            still, moved = terms(w), terms(w + move)
            risk, moved_risk = (weights * np.exp(each @ beta + log_factor) for each in (still, moved))
            score += (weights * failed) @ moved
            d = failed.sum()
            jumps[stratum, t] = 0
            for k in range(d):
                # Under Efron's rule, k of the d have gone and one is failing, each by equal chances.
                failing, waiting = (1 / d, 1 - (k + 1) / d) if efron else (1, 0)
                of_still = risk * (at_risk & ~failed) + waiting * risk * failed
                of_moved = failing * moved_risk * failed
                jump = weights @ failed / d / (of_still + of_moved).sum()
                score -= jump * (of_still @ still + of_moved @ moved)
                jumps[stratum, t] += jump
        return score, pd.Series(jumps).sort_index()

    beta = optimize.root(lambda beta: score_and_jumps(beta)[0], np.zeros(terms(w).shape[1]), tol=1e-13).x
    return beta, score_and_jumps(beta)[1]


def awkward(df, formula, **options):
    return js.cox(df, f"{formula} + offset(shift)", **ROLES, entry="entry", strata="site", weights="weight", **options)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.slow
def test_two_correlated_errors_and_an_interaction(ties):
    def terms(w):
        return np.column_stack([w[:, 0], DF.z, (w[:, 1] - 1) / 10, w[:, 0] * DF.z])

    covariances = np.tile(ERROR_COV, (len(DF), 1, 1))
    beta, jumps = from_definition(
        DF, terms, DF[["a", "b"]].to_numpy(), covariances, DF.weight.to_numpy(), ties == "efron"
    )
    fit = awkward(DF, "a * z + I((b - 1) / 10)", w=[["a"], ["b"]], error_cov=ERROR_COV, ties=ties)
    assert_allclose(fit.params[["a", "z", "I((b - 1) / 10)", "a:z"]], beta, rtol=1e-8)
    hazard = jumps["south"].loc[:0.5].sum() * np.exp(beta @ [2, 1, 0, 2] + 0.3)
    curve = fit.survival({"a": 2, "z": 1, "b": 1, "shift": 0.3}, [0.5], stratum="south")
    assert_allclose(curve.params, np.exp(-hazard), rtol=1e-8)


@pytest.mark.slow
def test_replicates_carry_their_uncertainty_into_coefficients_and_curves():
    counts = DF[["a", "again"]].count(axis=1).to_numpy()
    means = DF[["a", "again"]].mean(axis=1).to_numpy()[:, None]

    def numbers(weights):
        paired = counts == 2
        variance = np.average((DF.a - DF.again)[paired] ** 2 / 2, weights=weights[paired])
        covariances = (variance / counts)[:, None, None]
        beta, jumps = from_definition(DF, lambda w: np.column_stack([w, DF.z]), means, covariances, weights, True)
        return np.array([*beta, np.sqrt(variance), jumps["north"].loc[:0.5].sum()])

    fit = awkward(DF, "a + z", w=["a", "again"])
    parts = js.joint(
        {"beta": fit, "sd": fit.nuisance["error_sd"], "hazard": fit.baseline_hazard([0.5], stratum="north")}
    )
    weights = DF.weight.to_numpy()
    assert_allclose(parts.params, numbers(weights), rtol=1e-8)
    nudge = np.random.default_rng(1).normal(size=len(DF))
    slope = (numbers(weights * (1 + 1e-5 * nudge)) - numbers(weights * (1 - 1e-5 * nudge))) / 2e-5
    assert_allclose(nudge @ parts.influence, slope, rtol=1e-6)
    assert "(from replicates)" in str(fit.summary())


def test_an_sd_for_each_row():
    covariances = DF.sd.to_numpy()[:, None, None] ** 2
    beta, _ = from_definition(DF, lambda w: w, DF[["a"]].to_numpy(), covariances, DF.weight.to_numpy(), True)
    assert_allclose(awkward(DF, "a", w="a", error_sd="sd").params, beta, rtol=1e-8)


@pytest.mark.slow
def test_without_error_it_is_the_plain_fit():
    plain = js.cox(DF, "a + z", **ROLES)
    fit = js.cox(DF, "a + z", **ROLES, w="a", error_sd=0)
    assert_allclose(fit.to_frame(), plain.to_frame(), rtol=1e-8)
    profile = {"a": [0, 1], "z": 1}
    assert_allclose(fit.survival(profile, [0.2, 1]).to_frame(), plain.survival(profile, [0.2, 1]).to_frame(), rtol=1e-7)


def test_an_outside_sd_adds_its_variance():
    def fit(sd, **options):
        return js.cox(DF, "a + z", **ROLES, w="a", error_sd=sd, **options)

    slope = (fit(0.4001).params - fit(0.3999).params) / 2e-4
    assert_allclose(fit(0.4, error_sd_se=0.1).se ** 2, fit(0.4).se ** 2 + (0.1 * slope) ** 2, rtol=1e-6)


def test_frequencies_scales_and_origins():
    def fit(df, sd=0.4, **options):
        return js.cox(df, "a + z", **ROLES, w="a", error_sd=sd, **options).to_frame()[["estimate", "se"]]

    assert_allclose(fit(DF, freq_weights="copies"), fit(DF.loc[DF.index.repeat(DF.copies)]), rtol=1e-8)
    assert_allclose(fit(DF.assign(a=1e-7 * (DF.a + 1e5)), 0.4e-7).mul([1e-7, 1], axis=0), fit(DF), rtol=1e-6)


@pytest.mark.slow
def test_it_removes_the_bias_of_a_large_sample():
    df = js.sample("survival/noisy", n=10_000)
    fit = js.cox(df, "w + z", **ROLES, w=["w", "again"])
    assert_allclose((fit.params - [0.7, -0.5]) / fit.se, 0, atol=3)
    assert js.cox(df, "w + z", **ROLES).params["w"] < 0.7 - 6 * fit.se["w"]
    curve = fit.survival({"w": 1, "z": 0}, [0.5])
    assert abs(curve.params.item() - np.exp(-0.5 * np.exp(0.7))) < 3 * curve.se.item()


def test_what_would_be_wrong_refuses_and_the_rest_is_stored(tmp_path):
    fit = js.cox(DF, "a + z", **ROLES, w="a", error_sd=0.4)
    for method in ("martingale_residuals", "schoenfeld_residuals", "test_proportional_hazards", "standardise"):
        with pytest.raises(ValueError, match="true covariate"):
            getattr(fit, method)()
    fit.save(tmp_path / "noisy.fit")
    assert str(js.load_fit(tmp_path / "noisy.fit").summary()) == str(fit.summary())
    assert_allclose(pickle.loads(pickle.dumps(fit)).hazard_ratio("a", [1]).params, np.exp(fit.params["a"]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a + I(a**2)", {}, r"I\(a \*\* 2\) is no straight line"),
        ("bs(a, df=4)", {}, "no straight line"),
        ("I(a > 1)", {}, "no straight line|categories"),
        ("z + offset(a)", {}, "an offset of a mismeasured covariate"),
        ("a * b", {"w": [["a"], ["b"]]}, "a:b is no straight line"),
        ("z", {}, "must use 'a'"),
        ("a", {"error_sd": 3}, "at or above its observed variance"),
        ("a", {"error_sd": None}, "No row has two measurements"),
        ("a", {"w": None}, "Name that in w"),
        ("again", {"w": "again"}, "'again' is empty"),
        ("a", {"varying": {"z": "t"}}, "varying cannot be combined"),
        ("a", {"strata": "a"}, "only a term of the formula"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(DF, formula, **ROLES, **{"w": "a", "error_sd": 0.4} | options)


def test_more_error_than_the_other_terms_leave_room_for_is_no_answer():
    with pytest.raises(js.FitError, match="error is too large"):
        js.cox(DF.assign(a=DF.a + 5 * DF.z), "a + z", **ROLES, w="a", error_sd=1.5 * DF.a.std())
