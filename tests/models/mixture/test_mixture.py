import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsemi as js

N, TIMES, Q = 240, np.array([1.0, 2.5, 4.0, 6.0]), ["a", "b"]
WEIGHTED = [f"{form}-{weighting}" for form in ("ipw", "aipw", "imp") for weighting in ("ols", "wls", "eff")]


def draw(seed=0, levels=(0.9, 0.5, 0.1)):
    """Whole-number times, lifetime risks of 0.8 and 0.4, and a study that ends at 9."""
    rng = np.random.default_rng(seed)
    a = rng.choice(levels, N)
    first = rng.random(N) < a
    onset = np.ceil(rng.weibull(1.5, N) * np.where(first, 3, 5))
    onset[rng.random(N) > np.where(first, 0.8, 0.4)] = np.inf
    leaves = np.minimum(rng.integers(1, 14, N), 9)
    columns = {"time": np.minimum(onset, leaves), "event": (onset <= leaves) * 1, "a": a, "b": 1 - a}
    return pd.DataFrame({**columns, "family": np.arange(N) // 3, "site": np.arange(N) // 3 % 2})


DF = draw()
X, D, MIX = DF["time"].to_numpy(), DF["event"].to_numpy(), DF[Q].to_numpy()
U, GROUP = np.unique(MIX, axis=0, return_inverse=True)
ROWS = [GROUP.ravel() == j for j in range(len(U))]
ONSETS = np.unique(X[D == 1])


def fit(df=DF, method="auto", **options):
    return js.mixture(df, **{"time": "time", "event": "event", "q": Q, "times": TIMES, "method": method, **options})


def close(actual, expected, atol=1e-10):
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=atol, equal_nan=False)


# The estimators, written row by row.


def survival(t, w):
    return np.prod([1 - w[(s == X) & (D == 1)].sum() / w[s <= X].sum() for s in ONSETS[t >= ONSETS] if w[s <= X].any()])


def censoring_hazard(s, rows):
    return np.sum(rows & (s == X) & (D == 0)) / np.sum(rows & ((s < X) | ((s == X) & (D == 0))))


def uncensored_before(t, rows):
    return np.prod([1 - censoring_hazard(s, rows) for s in np.unique(X[rows & (t > X) & (D == 0)])])


def ipw_weights(t, by_group=False):
    known = (D == 1) | (t <= X)
    peers = [ROWS[j] if by_group else np.ones(N, bool) for j in GROUP.ravel()]
    return known / np.array([uncensored_before(min(x, t), rows) for x, rows in zip(X, peers, strict=True)])


def had_event(t):
    return 1.0 * ((t >= X) & (D == 1))


def regress(y, w=1.0):
    return np.linalg.solve((MIX.T * w) @ MIX, (MIX.T * w) @ y)


def imputed(t):
    y = had_event(t)
    for i in np.flatnonzero((D == 0) & (t > X)):
        own = 1.0 * ROWS[GROUP.ravel()[i]]
        y[i] = 1 - survival(t, own) / survival(X[i], own)
    return y


def augmented(t):
    """The weighted equation plus its censoring martingale term."""
    everyone, w = np.ones(N, bool), ipw_weights(t)
    total, response = w.copy(), w * had_event(t)
    for s in np.unique(X[(D == 0) & (t > X)]):
        hazard, left = censoring_hazard(s, everyone), (s == X) & (D == 0)
        martingale = (left - hazard * (left | (s < X))) / (uncensored_before(s, everyone) * (1 - hazard))
        h = np.array([1 - survival(t, 1.0 * rows) / survival(s, 1.0 * rows) for rows in ROWS])[GROUP.ravel()]
        total, response = total + martingale, response + martingale * h
    return np.linalg.solve((MIX.T * total) @ MIX, MIX.T @ response)


def weighted(y, w=1.0):
    h = np.clip(MIX @ regress(y, w), 0.5 / np.sqrt(N), 1 - 0.5 / np.sqrt(N))
    return regress(y, w / (h * (1 - h)))


def efficient(t, ipw):
    edges = np.unique([*np.quantile(X[D == 1], [0.25, 0.5, 0.75], method="inverted_cdf"), t])
    w = ipw_weights(edges[-1]) if ipw else np.ones(N)
    below = [had_event(edge) if ipw else imputed(edge) for edge in edges]
    cells = np.diff([np.zeros(N), *below, np.ones(N)], axis=0)
    inverses, steps, early = [], [], []
    for cell, edge in zip(cells, [*edges, np.inf], strict=True):
        if w @ cell > 1e-12:
            density = MIX @ np.maximum(regress(cell, w), 0.1 * (w @ cell) / w.sum())
            inverses.append(np.linalg.inv((MIX.T * w / density) @ MIX))
            steps.append(inverses[-1] @ MIX.T @ (w * cell / density))
            early.append(edge <= t)
    inverses, steps = np.array(inverses), np.array(steps)
    return steps[early].sum(0) + inverses[early].sum(0) @ np.linalg.solve(inverses.sum(0), 1 - steps.sum(0))


def recursion(t):
    gram, S = MIX.T @ MIX, np.ones(2)
    for s in np.unique(X[t >= X]):
        left = (s == X) & (D == 0)
        if s in ONSETS:
            S = np.linalg.solve(gram, MIX[left | (s < X)].sum(axis=0))
        gram = gram - sum(np.outer(q, q) / max(q @ S, 1e-3) for q in MIX[left])
    return 1 - S


def type_one(t):
    return np.linalg.lstsq(U, [1 - survival(t, 1.0 * rows) for rows in ROWS], rcond=None)[0]


@pytest.mark.parametrize(
    ("method", "censoring", "literal"),
    [
        ("ipw-ols", "pooled", lambda t: regress(had_event(t), ipw_weights(t))),
        ("ipw-ols", "group", lambda t: regress(had_event(t), ipw_weights(t, by_group=True))),
        ("aipw-ols", "pooled", augmented),
        ("imp-ols", "pooled", lambda t: regress(imputed(t))),
        ("km", "pooled", lambda t: regress(imputed(t))),
        ("ipw-wls", "pooled", lambda t: weighted(had_event(t), ipw_weights(t))),
        ("imp-wls", "pooled", lambda t: weighted(imputed(t))),
        ("ipw-eff", "pooled", lambda t: efficient(t, ipw=True)),
        ("imp-eff", "pooled", lambda t: efficient(t, ipw=False)),
        ("recursion", "pooled", recursion),
        ("type1", "pooled", type_one),
    ],
)
@pytest.mark.slow
def test_closed_forms_match_their_row_by_row_versions(method, censoring, literal):
    result = fit(method=method, censoring=censoring)
    close(result.cdf, [literal(t) for t in TIMES])
    assert (result.se > 0).all()


def test_type_two_matches_a_plain_em():
    c, at_risk, dies = MIX, ONSETS[:, None] <= X, (ONSETS[:, None] == X) & (D == 1)
    for _ in range(3000):
        S = np.vstack([np.ones(2), np.cumprod(1 - dies @ c / (at_risk @ c), axis=0)])
        step = np.searchsorted(ONSETS, X, side="right")
        c = MIX * np.where(D[:, None] == 1, S[step - 1] - S[step], S[step])
        c /= c.sum(axis=1, keepdims=True)
    result = fit(method="type2")
    close(result.cdf, 1 - S[np.searchsorted(ONSETS, TIMES, side="right")], 1e-6)
    assert "inconsistent" in result.method


def test_cox_matches_a_plain_em():
    c, ratio, at_risk, dies = MIX, np.ones(2), ONSETS[:, None] <= X, (ONSETS[:, None] == X) & (D == 1)
    for _ in range(3000):
        jumps = dies.sum(axis=1) / (at_risk @ c @ ratio)
        ratio[1] = D @ c[:, 1] / (jumps @ at_risk @ c[:, 1])
        c = MIX * ratio ** D[:, None] * np.exp(-np.outer(jumps @ at_risk, ratio))
        c /= c.sum(axis=1, keepdims=True)
    result = fit(method="cox")
    close(result.cdf, 1 - np.exp(-np.outer((TIMES[:, None] >= ONSETS) @ jumps, ratio)), 1e-6)
    close(result.nuisance["log_hazard_ratio"].params, np.log(ratio[1:]), 1e-6)


@pytest.mark.parametrize(
    "method", ["km", "ipw-ols", "ipw-eff", "aipw-wls", "type1", "type1-weighted", "recursion", "type2"]
)
def test_one_population_is_kaplan_meier(method):
    result = fit(DF.assign(a=1.0), method, q=["a"])
    close(result.params, [1 - survival(t, np.ones(N)) for t in TIMES])
    close(result.se, js.kaplan_meier(DF, time="time", event="event", times=TIMES).survival_se, 1e-8)


# Real data.


def test_ashkenazi_agrees_with_wacholder(dataset, reference):
    peer = reference["kin_cohort_wacholder_ashkenazi"]
    df, q = dataset("ashkenazi"), ["q_carrier", "q_noncarrier"]
    result = fit(df, time="age", q=q, times=peer["times"], cluster="family")
    close(result.cdf, np.column_stack([peer["F_carrier"], peer["F_noncarrier"]]), 1e-8)
    assert result.diagnostics["method"] == "km"


@pytest.mark.parametrize("censoring", ["pooled", "group"])
@pytest.mark.slow
def test_ashkenazi_variants_stay_near_the_default(dataset, reference, x64, censoring):
    df, peer = dataset("ashkenazi"), reference["kin_cohort_wacholder_ashkenazi"]
    columns = df["age"], df["event"], df[["q_carrier", "q_noncarrier"]], df["proband_carrier"]
    data = js.MixtureData(*(column.to_numpy() for column in columns))
    estimators = [js.Mixture(np.array([70.0]), method, censoring=censoring, groups=2) for method in WEIGHTED]
    risks = jax.jit(lambda data, w: [each.estimate(data, w).params[0, 1] for each in estimators])(
        data, np.ones(len(df))
    )
    close(risks, peer["F_noncarrier"][peer["times"].index(70)], 0.02)


@pytest.mark.parametrize("method", ["auto", "ipw-ols", "aipw-ols", "imp-ols"])
def test_listeria_is_a_plain_regression(dataset, method):
    df, times = dataset("listeria"), np.array([80.0, 100, 150, 250])
    q = [name for name in df if name.startswith("q5_")]
    plain = np.linalg.lstsq(df[q], 1.0 * (df[["hours"]].to_numpy() <= times), rcond=None)[0]
    close(fit(df, method, time="hours", q=q, times=times).cdf, plain.T, 1e-8)


# Standard errors.


@pytest.mark.parametrize("kind", ["weights", "freq_weights"])
@pytest.mark.slow
def test_closed_form_variance_is_the_jackknife(kind):
    w = np.random.default_rng(1).integers(1, 5, N)
    result = fit(**{kind: w})
    close(result.se, np.sqrt(np.diag(result.cov)))
    if kind == "freq_weights":
        close(result.se, fit(DF.loc[DF.index.repeat(w)]).se)


@pytest.mark.parametrize("method", ["type2", "cox", "recursion", "ipw-eff", "imp-wls"])
@pytest.mark.slow
def test_influence_is_the_effect_of_a_nudged_weight(method):
    direction = np.random.default_rng(2).normal(size=N)
    up, down = (fit(method=method, weights=1 + step * direction).params for step in (1e-3, -1e-3))
    close(direction @ fit(method=method).influence, (up - down) / 2e-3, 2e-5)


def test_families_sum_their_influence_and_can_count_equally():
    sums = fit().influence.groupby(DF["family"]).sum()
    close(fit(cluster="family").se, np.sqrt((sums**2).sum()))
    uneven = np.sqrt(np.arange(N)).astype(int)
    equal = fit(cluster=uneven, weights=1 / np.bincount(uneven)[uneven])
    close(fit(cluster=uneven, per_family=True).to_frame(), equal.to_frame())


def test_simultaneous_intervals_of_independent_estimates_are_sidak():
    means = js.m_estimate(lambda theta, row: row - theta, np.vstack([np.eye(4), -np.eye(4)]), np.zeros(4))
    close(means.conf_int(simultaneous=True)["upper"] / means.se, stats.norm.ppf((1 + 0.95**0.25) / 2), 0.02)


def test_each_band_covers_its_own_curve():
    result = fit()
    critical = (result.bands(simultaneous=True)["upper"] - result.params) / result.se
    for name in Q:
        own = result.params.index.get_level_values(1) == name
        errors = np.random.default_rng(3).multivariate_normal(np.zeros(4), result.cov.loc[own, own], 200_000)
        close(np.mean(np.abs(errors / result.se[own].to_numpy()).max(axis=1) < critical[own].min()), 0.95, 0.004)


# What is reported.


@pytest.mark.slow
def test_derived_quantities_match_hand_sums():
    yearly = fit(times=[2, 3, 4, 5])
    S, cov, widths = 1 - yearly.cdf.to_numpy(), yearly.cov.to_numpy(), np.array([0.5, 1, 1, 0.25])

    def check(result, values, slopes):
        close(result.params, values)
        close(result.se, np.sqrt(np.diag(slopes @ cov @ slopes.T)))

    check(yearly.difference("a", "b"), S[:, 1] - S[:, 0], np.kron(np.eye(4), [1, -1]))
    check(yearly.expected_years(2.5, 5.25), widths @ S, np.kron(widths, np.eye(2)))
    close(yearly.expected_years(2.5, 5.25, given_alive=True).params, widths @ S / S[0])
    check(yearly.years_lost("a", 2.5, 5.25, against="b"), widths @ S @ [-1, 1], np.kron(widths, [[1, -1]]))
    table = pd.Series({0: 1000, 10: 500})
    lost = 2.75 * (1 - 0.05 * 3.875) - widths @ S[:, 0]
    check(yearly.years_lost("a", 2.5, 5.25, against=table), lost, np.kron(widths, [[1, 0]]))
    slopes = np.hstack([np.diag(S[3] / S[0] ** 2), np.zeros((2, 4)), np.diag(-1 / S[0])])
    check(yearly.conditional_survival(2, 3), S[3] / S[0], slopes)


def test_derived_quantities_refuse_bad_requests():
    result = fit()
    with pytest.raises(ValueError, match="no population 'c'"):
        result.difference("a", "c")
    with pytest.raises(ValueError, match="below stop"):
        result.expected_years(5, 2)
    with pytest.raises(js.DataError, match="covers the ages"):
        result.years_lost("a", 1, 6, against={0: 1, 5: 0.5})
    with pytest.raises(js.DataError, match="must not rise"):
        result.years_lost("a", 1, 6, against={0: 0.5, 9: 0.9})
    with pytest.raises(js.DataError, match="no one alive"):
        result.years_lost("a", 3, 6, against={0: 1, 2: 0, 9: 0}, given_alive=True)


def test_an_age_is_one_number_and_a_life_table_is_read_by_age():
    result, table = fit(), pd.Series([0.4, 1, 0.9], index=["10", "0", "2"])
    close(
        result.years_lost("a", 1, 6, against=table).params,
        result.years_lost("a", 1, 6, against={0: 1, 2: 0.9, 10: 0.4}).params,
    )
    with pytest.raises(js.DataError, match="age must be one number"):
        result.conditional_survival([2, 3], [1, 2])
    with pytest.raises(js.DataError, match="names of columns"):
        fit(q=DF[Q][::-1])


@pytest.mark.parametrize("span", [pd.Timedelta(days=2), np.timedelta64(2, "D")])
def test_a_duration_is_never_read_as_ticks(span):
    result, table = fit(), pd.Series([1, 0.5], index=pd.to_timedelta([0, 9], "D"))
    queries = [
        lambda: fit(times=[span]),
        lambda: result.expected_years(span, 2 * span),
        lambda: result.years_lost("a", 0, span, against="b"),
        lambda: result.years_lost("a", 0, 2, against=table),
        lambda: result.conditional_survival(span, [1]),
        lambda: result.conditional_survival(2, [span]),
    ]
    for query in queries:
        with pytest.raises(js.DataError, match="durations"):
            query()


def test_editing_the_input_leaves_a_fit_alone():
    columns, times, weights = {name: DF[name].to_numpy(float, copy=True) for name in DF}, TIMES.copy(), np.ones(N)
    result = fit(columns, times=times, weights=weights)
    for values in (*columns.values(), times, weights):
        values[:] = values[::-1] / 2
    close(result.cov, fit().cov)
    assert result.test_equal_curves("a", "b") == fit().test_equal_curves("a", "b")


def test_monotone_copy_is_the_clipped_isotonic_regression():
    result = fit(DF.assign(a=0.4 + 0.2 * DF["a"], b=0.6 - 0.2 * DF["a"]))
    raw = result.cdf.to_numpy()
    assert (np.diff(raw, axis=0) < 0).any()
    means = [[[raw[i : j + 1].mean(axis=0) for j in range(k, 4)] for i in range(k + 1)] for k in range(4)]
    close(result.monotone(), np.clip([np.min(each, axis=1).max(axis=0) for each in means], 0, 1))
    close(result.bands(monotone=True)["estimate"], result.monotone().to_numpy().ravel())


@pytest.mark.filterwarnings("ignore:.*one or two clusters")  # as it must
@pytest.mark.slow
def test_permutation_test_moves_whole_families():
    """Two big families to a stratum can be dealt in only six ways, so the exact p-value is known."""
    df = DF.assign(family=np.arange(N) // 60, site=np.arange(N) // 120)

    strata = fit(df, strata="site")
    close(strata[1].to_frame(), fit(df[df["site"] == 1]).to_frame())
    by_family = fit(df.assign(a=1.0), q=["a"], strata="site", cluster="family")
    close(
        strata.permutation_test(permutations=19).statistic, np.linalg.norm(strata[0].cdf - strata[1].cdf, axis=1).max()
    )
    curves = [
        [survival(t, 1.0 * (df["family"].isin([0, other]) == side).to_numpy()) for t in TIMES]
        for other in (1, 2, 3)
        for side in (True, False)
    ]
    gaps = np.abs(np.subtract(curves[::2], curves[1::2])).max(axis=1)
    test = by_family.permutation_test()
    close(test.statistic, gaps[0])
    close(test.pvalue, np.mean(gaps >= gaps[0]), 0.06)


def test_permutation_test_finds_a_difference_and_refuses_split_families():
    swapped = DF.assign(a=np.where(DF["site"], DF["a"], DF["b"]).round(1), b=lambda df: 1 - df["a"])
    assert fit(swapped, strata="site").permutation_test(permutations=199).pvalue < 0.05
    with pytest.raises(js.DataError, match="several strata"):
        fit(strata="site", cluster=np.arange(N) // 2).permutation_test()


# Resampling.


@pytest.mark.parametrize("method", ["rblce", "rbqif"])
@pytest.mark.slow
def test_resampling_one_member_families_is_the_default_with_a_bootstrap(method):
    result, default = fit(method=method, cluster=np.arange(N)), fit()
    close(result.params, default.params, 1e-8)
    close(result.se / default.se, 1, 0.15)  # 400 draws give an SE to about 3.5%


def test_resampling_needs_families_and_enough_bootstraps():
    with pytest.raises(ValueError, match="at least 4800, not 500"):
        fit(method="rblce", cluster="family", resamples=120, bootstraps=500)
    with pytest.raises(ValueError, match="Pass cluster"):
        fit(method="rbqif")


# Guards.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": DF["a"] - 0.2, "b": DF["b"] + 0.2}, "negative"),
        ({"a": DF["a"] + 0.05}, "must sum to 1"),
        ({"a": 0.3, "b": 0.7}, "rank 1"),
        ({"event": 0}, "no events"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(js.DataError, match=message):
        fit(DF.assign(**change), times=None)


def test_rounded_q_is_rescaled():
    close(fit(DF.assign(a=DF["a"] * 1.004, b=DF["b"] * 1.004)).params, fit().params)


def test_continuous_q_takes_the_recursion():
    df = draw(levels=np.linspace(0, 1, 10_000))
    assert fit(df).diagnostics["method"] == "recursion"
    with pytest.warns(js.FitWarning, match="groups of fewer than 10"), pytest.warns(js.FitWarning, match="Follow-up"):
        fit(df.assign(a=df["a"].round(2), b=1 - df["a"].round(2)), "km")


@pytest.mark.slow
def test_times_past_a_groups_follow_up():
    cut = (DF["a"] == 0.5) & (DF["time"] > 3)
    df = DF.assign(time=DF["time"].mask(cut, 3), event=DF["event"].mask(cut, 0))
    with pytest.warns(js.FitWarning, match="ends at 3.*held flat"):
        flat = fit(df)
    assert flat.past_follow_up.tolist() == [False, False, True, True]
    with pytest.warns(js.FitWarning, match="left out"):
        dropped = fit(df, past_follow_up="drop")
    close(dropped.cdf.loc[:2.5], flat.cdf.loc[:2.5])
    close(dropped.cdf.loc[4:], fit(df[df["a"] != 0.5]).cdf.loc[4:])
    with pytest.warns(js.FitWarning, match="only its events"):
        fit(df, "ipw-ols")
