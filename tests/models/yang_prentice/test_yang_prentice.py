import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsemi as js

ROLES = {"time": "time", "event": "event", "arm": "arm", "control": 0}


@pytest.fixture(scope="module")
def trial():
    return js.sample("yang-prentice/yp-cross-c30-r7")


def walk(frame, beta, weights=1.0):
    """U, and control survival after each event time, by the recursion on the odds."""
    e1, e2 = np.exp(-np.asarray(beta))
    time, event, arm = frame[["time", "event", "arm"]].to_numpy().T
    odds, score, survival = 0.0, np.zeros(2), {}
    for t in np.unique(time[event == 1]):
        K0, K1, d0, d1 = (
            np.sum(weights * rows * (arm == k)) for rows in (time >= t, (time == t) * event) for k in (0, 1)
        )
        if not K0 or not K1:
            break
        K, s = K0 + K1, 1 / (1 + odds)
        h = 1 / (e1 * s + e2 * (1 - s))
        score += np.array([e1 * s, e2 * (1 - s)]) * h * (K0 * d1 - K1 * d0 * h) / K
        odds = (odds + (d0 + e1 * d1) / K) / max(1 - (d0 + e2 * d1) / K, 1e-30)
        survival[t] = 1 / (1 + odds)
    return score, survival


def test_gastric(dataset):
    fit = js.yang_prentice(dataset("gastric"), time="days", event="event", arm="arm", control=0)
    assert_allclose([fit.params, fit.se], [[1.563669, -0.899725], [0.586433, 0.288789]], atol=1e-6)
    with pytest.raises(js.FitError, match=r"'log_hr_long' runs away to plus infinity.*model="):
        js.yang_prentice(dataset("gastric"), time="days", event="event", arm="arm", control=1)


def test_the_pairs_of_actg175_that_have_no_root_say_so(dataset):
    data, runaways = dataset("actg175"), []
    for pair in itertools.combinations(range(4), 2):
        roles = {"time": "days", "event": "event", "arm": "arms", "control": pair[0]}
        assert np.isfinite(js.yang_prentice(data[data.arms.isin(pair)], ridge=0.16, **roles).se).all()
        try:
            js.yang_prentice(data[data.arms.isin(pair)], **roles)
        except js.FitError as error:
            runaways.append((pair, "'log_hr_long' runs away" in str(error)))
    assert runaways == [(pair, True) for pair in [(0, 1), (0, 2), (0, 3), (1, 2)]]


@pytest.mark.slow
def test_the_root_curves_and_tests_by_hand(trial):
    fit = js.yang_prentice(trial, **ROLES)
    score, survival = walk(trial, fit.params)
    assert_allclose(score, 0, atol=1e-9)
    times, s = (np.array(list(part))[[20, 100, 200]] for part in (survival, survival.values()))
    short, long = np.exp(fit.params)
    assert_allclose(fit.survival(times).params, np.column_stack([s, (1 + short / long * (1 / s - 1)) ** -long]).ravel())
    ratio = fit.hazard_ratio([0, *times])
    assert_allclose(ratio.params, [short, *(short * long / (short + (long - short) * s))])
    assert_allclose(ratio.conf_int().iloc[0], np.exp(fit.conf_int().iloc[0]))
    assert (ratio.bands(simultaneous=True).upper > ratio.bands().upper).all()
    difference = fit.transform(lambda beta: beta[0] - beta[1])
    assert_allclose(fit.test_proportional_hazards().statistic, (difference.params / difference.se) ** 2)
    assert fit.test_no_effect().df == 2


@pytest.mark.slow
def test_the_special_cases(trial):
    time, event, arm = trial[["time", "event", "arm"]].to_numpy().T
    treated_share = ((time >= time[:, None]) @ arm) / (time >= time[:, None]).sum(axis=1)
    mantel_haenszel = (event * arm) @ (1 - treated_share) / ((event * (1 - arm)) @ treated_share)
    assert_allclose(js.yang_prentice(trial, model="equal", **ROLES).params["log_hr"], np.log(mantel_haenszel))
    odds = js.yang_prentice(trial, model="proportional-odds", **ROLES).params["log_hr_short"]
    assert abs(walk(trial, [odds, 0])[0][0]) < 1e-9


@pytest.mark.slow
def test_the_augmented_root_solves_the_shifted_equation(trial):
    small = trial[:120]
    fit = js.yang_prentice(small, augment="w + I(w**2)", allocation=0.5, **ROLES)
    plain = fit.nuisance["unadjusted"]
    jacobian = (
        np.array([walk(small, plain.params + h)[0] - walk(small, plain.params - h)[0] for h in 1e-6 * np.eye(2)]).T
        / 2e-6
    )
    terms = (small.arm.to_numpy() - 0.5)[:, None] * np.vander(small.w, 3)
    fitted = terms @ np.linalg.lstsq(terms, plain.influence)[0]
    assert_allclose(walk(small, fit.params)[0] + jacobian @ fitted.sum(axis=0), 0, atol=1e-6)
    assert_allclose(fit.diagnostics["relative_efficiency"], (plain.se / fit.se) ** 2)


def test_any_equation_can_be_augmented(trial):
    def means(theta, row):
        return jnp.array([1 - row["arm"], row["arm"]]) * (row["y"] - theta["control"] - theta["effect"] * row["arm"])

    data = trial.assign(y=trial.w + trial.arm + np.random.default_rng(0).normal(0, 0.5, len(trial)))
    fit = js.m_estimate(means, data, {"control": 0, "effect": 0}, augment="w", arm="arm")
    by_arm = [np.polyval(np.polyfit(part.w, part.y, 1), data.w.mean()) for _, part in data.groupby("arm")]
    assert abs(fit.params["effect"] - (by_arm[1] - by_arm[0])) < 0.1 * fit.se["effect"]
    assert_allclose(fit.se["effect"], 2 * 0.5 / len(data) ** 0.5, rtol=0.1)
    assert fit.diagnostics["relative_efficiency"]["effect"] > 4


def test_coarse_times_and_an_implausible_allocation_warn(trial):
    with pytest.warns(js.FitWarning, match="coarse"):
        js.yang_prentice(trial.assign(time=trial.time.round(1)), **ROLES)
    with pytest.warns(js.FitWarning, match="allocation is 0.38"):
        js.yang_prentice(trial[trial.arm + trial.index % 2 > 0][:120], augment="w + I(w**2)", allocation=0.38, **ROLES)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(arm=d.index % 3), {}, "must have two arms"),
        (lambda d: d.assign(arm=np.where(d.arm, "drug", "placebo")), {"control": "Placebo"}, "Did you mean 'placebo'"),
        (lambda d: d.assign(event=d.event * d.arm), {}, "no events in the arm 0"),
        (lambda d: d, {"augment": "w + time"}, "before randomisation"),
        (lambda d: d, {"allocation": 0.5}, "goes with augment"),
    ],
)
def test_bad_input(trial, change, options, message):
    with pytest.raises(ValueError, match=message):
        js.yang_prentice(change(trial), **ROLES | options)


def test_curves_keep_their_own_data_and_refuse_durations(trial):
    columns, times = {name: trial[name].to_numpy(copy=True) for name in trial}, np.array([0.5, 1])
    fit = js.yang_prentice(columns, **ROLES)
    before = fit.hazard_ratio(times).params
    columns["time"] *= 2
    times[:] = 3
    assert_allclose(fit.hazard_ratio(before.index).params, before)
    with pytest.raises(js.DataError, match="durations"):
        fit.survival(pd.to_timedelta([1], "D"))


def martingale_score(frame, beta, w):
    """Σ w ∫ ∂log h/∂β dM, subject by subject, from the model's hazard ratio. Complex numbers carry derivatives."""
    x, died, z = frame["time"].to_numpy(), frame["event"].to_numpy(bool), frame["arm"].to_numpy()
    short, long = np.exp(np.outer(beta, z))
    odds, score = 0.0, np.zeros(2, complex)
    for t in np.unique(x[died & (x <= min(x[z == 0].max(), x[z == 1].max()))]):
        Y, dN, S = x >= t, died & (x == t), 0 if odds is None else 1 / (1 + odds)
        h = short * long / (short + (long - short) * S)
        dM = dN - Y * h * np.sum(w * dN / h) / np.sum(w * Y)
        score += np.array([h * S / short, h * (1 - S) / long]) @ (w * z * dM)
        # The odds R solve Σ w Y dR = Σ w (1/θ1 + R/θ2) dN, until they become infinite.
        left = np.sum(w * (Y - dN / long))
        odds = None if odds is None or left.real <= 0 else (odds * np.sum(w * Y) + np.sum(w * dN / short)) / left
    return score


@pytest.mark.filterwarnings("ignore:The times are coarse")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["ordinary", "heavy row", "heavy event", "small arm"])
def test_awkward_data_against_the_definition(kind, seed):
    rng, n, step = np.random.default_rng(seed), 200, 1e-30
    arm = np.arange(n) < (20 if kind == "small arm" else 100)
    onset, seen = np.ceil(20 * rng.weibull(np.where(arm, 0.8, 1.2))), rng.integers(1, 150, n)
    frame = pd.DataFrame({"time": np.minimum(onset, seen), "event": onset <= seen, "arm": arm * 1})
    frame = frame.assign(w=rng.uniform(0.5, 2, n), site=rng.integers(0, 15, n))
    if kind == "heavy row":  # it leaves before any event, and so must change nothing
        frame.loc[n - 1, ["time", "event", "w"]] = 0.5, False, 1e18
    if kind == "heavy event":  # control survival falls to almost 0
        frame.loc[n - 1, ["time", "event", "w"]] = 20.5, True, 1e13
    shift, scale = [(0, 1), (1e9, 1), (0, 1e-12)][seed]
    moved = frame.assign(time=shift + scale * frame["time"], w=scale * frame["w"]).sample(frac=1, random_state=seed)
    fit, w = js.yang_prentice(moved, weights="w", cluster="site", **ROLES), frame["w"].to_numpy()

    beta = optimize.root(lambda beta: martingale_score(frame, beta, w).real, np.zeros(2), tol=1e-12).x
    J = np.transpose([martingale_score(frame, beta + 1j * step * each, w).imag / step for each in np.eye(2)])
    sites = [w * (1 + 1j * step * (frame["site"].to_numpy() == site)) for site in range(15)]
    influence = np.linalg.solve(J, np.transpose([martingale_score(frame, beta, each).imag / step for each in sites]))
    assert_allclose(fit.params, beta, atol=1e-6)
    assert_allclose(fit.cov, influence @ influence.T, rtol=1e-6)
