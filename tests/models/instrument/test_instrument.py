import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsemi as js
from jaxsemi.models.instrument.working import discretised_equation
from tests.from_definition import awkward_sampling, clustered_cov, root

SAMPLING = {"weights": "weight", "cluster": "site"}
T, WEIGHTS = special.roots_hermitenorm(20)  # the documented rule
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def strong(name="normal", beta=1.0, n=1000):
    design = js.get_design(f"instrument/{name}")
    return js.sample(dataclasses.replace(design, parameters={**design.parameters, "beta": beta}), n)


@pytest.fixture(scope="module")
def frame():
    return strong()


def fit(frame, formula="w + z", **options):
    return js.instrumental(frame, formula, y="y", w="w", **{"first_stage": "s", **options})


def pieces(frame):
    m = np.polyval(np.polyfit(frame.s, frame.w, 1), frame.s)
    return np.column_stack([1 + 0 * m, m, frame.z]), frame.w.to_numpy() - m, frame.y.to_numpy()


def working_likelihood(frame, v, cdf=special.expit):
    x, _, y = pieces(frame)

    def loss(theta):
        p = cdf((x @ theta)[:, None] + theta[1] * np.sqrt(v)[:, None] * T) @ WEIGHTS
        return -np.log(np.where(y == 1, p, 1 - p)).sum()

    return optimize.minimize(loss, [0, 1, 0], jac="3-point", tol=1e-9).x


def test_the_adjusted_score_is_zero_at_the_default_logit_fit(frame):
    (x, r, y), theta = pieces(frame), fit(frame).params.to_numpy()
    p_w, p_s = special.expit(x @ theta + theta[1] * r), special.expit(x @ theta)
    assert_allclose((y - p_w) * np.sqrt(p_s * (1 - p_s) / (p_w * (1 - p_w))) @ x, 0, atol=1e-8)


@pytest.mark.parametrize(("link", "cdf"), [("logit", special.expit), ("probit", special.ndtr)])
@pytest.mark.slow
def test_a_supplied_variance_gives_the_working_maximum_likelihood(frame, link, cdf):
    v = np.minimum(frame.s**2 / 2, 1).to_numpy()
    result = fit(frame.assign(v=v), link=link, method="working", working_variance="v")
    assert_allclose(result.params, working_likelihood(frame, v, cdf), atol=1e-5)


@pytest.mark.slow
def test_the_estimated_error_variance_solves_its_equation_and_the_path_warns(frame):
    with pytest.warns(js.FitWarning, match="rests on the working variance"):
        result = fit(frame, method="working")
    (x, r, y), theta = pieces(frame), result.params.to_numpy()
    v = np.maximum(np.polyval(np.polyfit(x[:, 1], r**2, 2), x[:, 1]) - result.diagnostics["error_sd"] ** 2, 0)
    h = special.expit((x @ theta)[:, None] + theta[1] * np.sqrt(v)[:, None] * T)
    assert_allclose(np.mean((y - h @ WEIGHTS) * r - theta[1] * v * (h * (1 - h) @ WEIGHTS)), 0, atol=1e-6)
    path = result.sensitivity().xs("w", level="term")
    assert path.estimate.is_monotonic_increasing
    assert_allclose(path.estimate.iloc[0], working_likelihood(frame, 0 * v)[1], atol=1e-5)
    difference = (result.influence - result.nuisance["adjusted"].influence)["w"]
    gap = result.params["w"] - result.nuisance["adjusted"].params["w"]
    assert_allclose(result.diagnostics["against_adjusted"].statistic, gap**2 / (difference @ difference))


@pytest.mark.slow
def test_replicates_give_the_error_sd(frame):
    noise = np.random.default_rng(0).normal(0, 0.9, len(frame))
    data = frame.assign(again=frame.w + noise, low=frame.w - noise)
    assert_allclose(fit(data, link="probit", replicates="again").diagnostics["error_sd"] ** 2, np.mean(noise**2) / 2)
    assert_allclose(
        fit(data, link="probit", replicates=["low", "again"]).diagnostics["error_sd"] ** 2, np.mean(noise**2)
    )


@pytest.mark.slow
def test_the_papers_score_vanishes_without_a_ridge_and_a_large_ridge_gives_the_working_score(frame, x64):
    A, C, score, posterior = map(np.asarray, discretised_equation("logit", 0.4, 1.0, 0.7))
    assert np.abs(score).min() > 0.01
    assert_allclose(score - posterior @ np.linalg.lstsq(A, C, rcond=1e-12)[0], 0, atol=1e-10)
    plain, ridged = (fit(frame, link="probit", error_sd=0.6**0.5, ridge=ridge) for ridge in (None, 1e4))
    assert_allclose(ridged.params, plain.params, atol=1e-3)


def test_the_identity_link_is_two_stage_least_squares(frame):
    result = fit(frame, link="identity", first_stage="s + z")
    x, z = (np.column_stack([1 + 0 * frame.z, frame[name], frame.z]) for name in "ws")
    beta = np.linalg.solve(z.T @ x, z.T @ frame.y)
    assert_allclose(result.params, beta)
    assert_allclose(result.influence, (z.T * (frame.y.to_numpy() - x @ beta)).T @ np.linalg.inv(x.T @ z), atol=1e-12)


@pytest.mark.slow
def test_the_log_link_recovers_the_slopes():
    rng = np.random.default_rng(0)
    s, z, e, u = rng.normal(size=(4, 20_000))
    x = 1 + s + e * np.abs(s) / 2**0.5
    result = fit({"y": rng.poisson(np.exp(0.5 * x + 0.3 * z)), "w": x + 0.7 * u, "s": s, "z": z}, link="log")
    assert (np.abs(result.params - [0.5**2 * 0.7**2 / 2, 0.5, 0.3]) < 4 * result.se).all()


@pytest.mark.slow
def test_interactions_with_the_mismeasured_covariate():
    result = fit(
        js.sample("instrument/arms", 20_000), "w * C(arm)", first_stage="s + I(s**3)", first_stage_method="wls"
    )
    truth = {"Intercept": -0.5, "w": 0.3, "C(arm)[T.2]": -1, "w:C(arm)[T.1]": -0.5, "w:C(arm)[T.2]": 0.6}
    assert all(abs(result.params[name] - value) < 4 * result.se[name] < 0.3 for name, value in truth.items())


def test_framingham_is_near_the_two_stage_plug_in(dataset, reference):
    data = dataset("framingham")
    exams = {f"w{exam}": np.log((data[f"sbp{exam}1"] + data[f"sbp{exam}2"]) / 2 - 50) for exam in (2, 3)}
    result = js.instrumental(data.assign(**exams, a=data.age / 10), "w3 + a", y="chd", w="w3", first_stage="w2 + a")
    peer = reference["stacked_two_stage_instrument"]
    assert_allclose(result.nuisance["first_stage"].se, peer["se"][:3], rtol=1e-6)
    assert (np.abs(result.params - peer["theta"][3:]) < 0.5 * result.se).all()


def test_a_weak_instrument_warns(frame):
    noise = np.random.default_rng(0).normal(size=len(frame))
    with pytest.warns(js.FitWarning, match="Weak instrument"):
        fit(frame.assign(s=noise), link="identity", first_stage="s + z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": "z"}, "no instrument"),
        ({"formula": "w + I(w**2)"}, "linear in 'w'"),
        ({"formula": "z"}, "must be in the formula"),
        ({"link": "probit", "method": "adjusted"}, "probit link has no method"),
        ({"error_sd": 1}, 'only to method="working"'),
        ({"method": "working", "ridge": 0}, "ridge must be positive"),
        ({"first_stage_coefficients": {"s": 1}}, "for each of 'Intercept', 's'"),
    ],
)
def test_bad_requests(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit(frame, **options)


def awkward_study(seed, link, n):
    """m is curved, and steeper where Z is 1, which is rare. The readings are coarse, and half the rows have one."""
    rng = np.random.default_rng(seed)
    s, z = rng.normal(size=n).round(1), 1.0 * (np.arange(n) % 8 == 0)
    x = s * (1 + z / 2) + s**2 / 10 + rng.normal(0, 0.4, n)
    readings = (x[:, None] + rng.normal(0, 0.5, (n, 3))).round(1)
    readings[::2, 1:], index = np.nan, 0.3 + 0.6 * x + 0.4 * z - 0.3 * x * z
    noisy = {"identity": index + rng.normal(size=n), "log": rng.poisson(np.exp(index))}
    y = noisy.get(link, 1 * (index > rng.logistic(size=n)))
    data = {"y": y, "w": np.nanmean(readings, axis=1), "s": s, "z": z, **awkward_sampling(rng, n)}
    return pd.DataFrame(readings).add_prefix("r").assign(**data)


def regression(terms, y, weights):
    return terms @ np.linalg.lstsq(terms * weights[:, None] ** 0.5, y * weights**0.5)[0]


def by_definition(data, link, weights):
    """The coefficients of `w * z`, with a weighted first stage in s and z."""
    y, w, s, z = data[["y", "w", "s", "z"]].to_numpy().T
    linear = np.column_stack([1 + 0 * s, s, z])
    m = regression(linear, w, weights)
    V = regression(np.vander(m, 3), (w - m) ** 2, weights)
    m = regression(linear, w, weights / np.maximum(V, 0.1 * np.average(V, weights=weights)))
    at_w, at_m, instruments = (np.column_stack([1 + 0 * x, x, z, x * z]) for x in (w, m, s))
    if link == "identity":
        fitted = np.column_stack([regression(instruments, term, weights) for term in at_w.T])
        return np.linalg.lstsq(fitted * weights[:, None] ** 0.5, y * weights**0.5)[0]

    def logit(theta):
        p_w, p_m = special.expit(at_w @ theta), special.expit(at_m @ theta)
        return weights * (y - p_w) * np.sqrt(p_m * (1 - p_m) / (p_w * (1 - p_w))) @ at_m

    def log(both):
        """W + iU is free of error in the mean, so Y/exp(η) and its product with W are averaged over it."""
        b, unmoved = both[1] + both[3] * z, y * np.exp(-at_w @ both[:4])
        iu = 1j * np.sqrt(both[4] + 0j) * T
        ratio = unmoved[:, None] * np.exp(-b[:, None] * iu)
        times_r = (ratio * ((w - m)[:, None] + iu)).real @ WEIGHTS
        return np.append(steady * (ratio.real @ WEIGHTS - 1) @ instruments, steady @ (b * (times_r - w + m)))

    if link == "logit":
        return root(logit, np.zeros(4))
    rough = root(lambda theta: weights * (y * np.exp(-at_w @ theta) - 1) @ instruments, np.zeros(4))
    steady = weights * np.exp(at_m @ rough / 2)
    return root(log, [*rough, 0.2])[:4]


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_exact_methods_against_their_definitions(link, seed):
    data = awkward_study(seed, link, 340)
    moved = data.assign(w=200 + 20 * data.w, s=1000 - data.s / 3).sample(frac=1, random_state=seed)
    result = fit(moved, "w * z", link=link, first_stage="s + z", first_stage_method="wls", **SAMPLING)
    back, weights = np.kron(np.eye(2), [[1, 200], [0, 20]]), data.weight.to_numpy()
    assert_allclose(back @ result.params, by_definition(data, link, weights), rtol=1e-6)
    expected = clustered_cov(lambda weights: by_definition(data, link, weights), weights, data.site)
    assert_allclose(np.diag(back @ result.cov.to_numpy() @ back.T), np.diag(expected), rtol=1e-4)


@pytest.mark.slow
def test_the_log_link_with_an_interaction_is_not_shifted_by_the_error():
    """Uncorrected, the intercept would be too large by 0.12 and z too small by as much."""
    rng, n, estimates = np.random.default_rng(0), 340, []
    for _ in range(60):
        s, z = rng.normal(size=n), np.arange(n) % 2
        x = s + rng.normal(0, 0.4, n)
        data = {"y": np.exp(0.7 * x * (1 - z)) * rng.gamma(9, 1 / 9, n), "w": x + rng.normal(0, 0.7, n), "s": s, "z": z}
        options = {"first_stage": "s + z", "first_stage_method": "wls", "cluster": np.arange(n)}
        estimates.append(fit(data, "w * z", link="log", **options).params)
    assert_allclose(np.mean(estimates, axis=0), [0, 0.7, 0, -0.7], atol=0.025)


def unequal_replicates(n=5000):
    rng = np.random.default_rng(0)
    s = rng.normal(size=n)
    x = s + rng.normal(0, 0.9, n)
    readings = x[:, None] + rng.normal(0, 1.5, (n, 4))
    readings[::2, 1:] = np.nan
    data = {"y": 1 * (x > rng.normal(size=n)), "w": np.nanmean(readings, axis=1), "s": s, "z": np.arange(n) % 3}
    return pd.DataFrame(readings).add_prefix("r").assign(**data)


@pytest.mark.filterwarnings("ignore:The unexplained part")
@pytest.mark.slow
def test_the_mean_of_unequal_numbers_of_replicates():
    data, options = unequal_replicates(), {"link": "probit", "replicates": ["r0", "r1", "r2", "r3"]}
    result, (x, r, _), readings = fit(data, **options), pieces(data), data[options["replicates"]]
    of_x = r**2 - readings.var(axis=1).mean() / readings.count(axis=1)  # each has the mean v
    v = np.maximum(np.polyval(np.polyfit(x[:, 1], of_x, 2), x[:, 1]), 0)
    assert_allclose(result.params, working_likelihood(data, v, special.ndtr), atol=1e-5)
    assert abs(result.params["w"] - working_likelihood(data, 0.81 + 0 * v, special.ndtr)[1]) < result.se["w"]  # true v
    rounded = data.assign(w=data.w.round(1), r0=data.r0.where(data.r1.notna()))  # and a lone reading is only in w
    assert_allclose(fit(rounded, **options).params, result.params, atol=0.005)
    with pytest.raises(js.DataError, match="neither one of"):
        fit(data.assign(w=(data.w + data.r0) / 2), **options)


@pytest.mark.slow
def test_the_sensitivity_path_spans_the_possible_error_sds(frame):
    path = fit(frame, link="probit", error_sd=0.7).sensitivity(4).xs("w", level="term")
    assert_allclose(path.index[[0, -1]], [pieces(frame)[1].std(), 0], rtol=1e-6)
    for sd in path.index[:2]:
        assert_allclose(fit(frame, link="probit", error_sd=sd).params["w"], path.estimate[sd])


@pytest.mark.slow
def test_the_working_method_warns_when_the_first_stage_contradicts_it(frame):
    with pytest.warns(js.FitWarning, match="more than the first stage's residual variance"):
        fit(frame, link="probit", error_sd=2)
    with pytest.warns(js.FitWarning, match="first stage is incomplete.* 'z'"):
        fit(frame.assign(z=frame.z + pieces(frame)[1]), link="probit", error_sd=0.77)


def test_a_fit_keeps_its_own_first_stage_coefficients(frame):
    known = np.ones(2)
    result = fit(frame, link="identity", first_stage_coefficients=known)
    assert not np.shares_memory(result.problem.estimator.first_stage_coefficients, known)


@pytest.mark.slow
def test_predictions_are_at_the_true_covariate():
    """Without error, and with a copy of W as the instrument, they are those of the ordinary model."""
    frame = js.sample("instrument/normal", 300).assign(s=lambda d: d.w, group=lambda d: np.where(d.z > 0, "b", "a"))
    new = pd.DataFrame({"w": [-1.0, 2.0], "group": ["b", "a"]}, index=["low", "high"])
    roles = {"y": "y", "w": "w", "first_stage": "s + group"}
    for link, family in [("logit", sm.families.Binomial()), ("identity", sm.families.Gaussian())]:
        peer = sm.GLM.from_formula("y ~ w + group", frame, family=family).fit(cov_type="HC0")
        ours = js.instrumental(frame, "w + group", link=link, **roles).predict(new, 0.9)
        assert_allclose(ours, peer.get_prediction(new).summary_frame(0.1), rtol=1e-5)
        assert list(ours.index) == ["low", "high"]
    with pytest.raises(js.FitError, match="shifts this model's intercept"):
        js.instrumental(frame, "w + group", link="log", **roles).predict(new)


def test_the_former_keywords_still_work(frame):
    former = js.instrumental(df=frame, formula="w + z", y="y", mismeasured="w", first_stage="s")
    assert_allclose(former.params, fit(frame).params, rtol=0)
