import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsemi as js
from jaxsemi.models.instrument.working import discretised_equation

T, WEIGHTS = special.roots_hermitenorm(20)  # the documented rule
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def strong(name="normal", beta=1.0, n=1000):
    design = js.get_design(f"instrument/{name}")
    return js.sample(dataclasses.replace(design, parameters={**design.parameters, "beta": beta}), n)


@pytest.fixture(scope="module")
def frame():
    return strong()


def fit(frame, formula="w + z", **options):
    return js.instrumental(frame, formula, y="y", mismeasured="w", **{"first_stage": "s", **options})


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
def test_a_supplied_variance_gives_the_working_maximum_likelihood(frame, link, cdf):
    v = np.minimum(frame.s**2 / 2, 1).to_numpy()
    result = fit(frame.assign(v=v), link=link, method="working", working_variance="v")
    assert_allclose(result.params, working_likelihood(frame, v, cdf), atol=1e-5)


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


def test_replicates_give_the_error_sd(frame):
    noise = np.random.default_rng(0).normal(0, 0.9, len(frame))
    data = frame.assign(again=frame.w + noise, low=frame.w - noise)
    assert_allclose(fit(data, link="probit", replicates="again").diagnostics["error_sd"] ** 2, np.mean(noise**2) / 2)
    assert_allclose(
        fit(data, link="probit", replicates=["low", "again"]).diagnostics["error_sd"] ** 2, np.mean(noise**2)
    )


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


def test_the_log_link_recovers_the_slopes():
    rng = np.random.default_rng(0)
    s, z, e, u = rng.normal(size=(4, 20_000))
    x = 1 + s + e * np.abs(s) / 2**0.5
    result = fit({"y": rng.poisson(np.exp(0.5 * x + 0.3 * z)), "w": x + 0.7 * u, "s": s, "z": z}, link="log")
    assert (np.abs(result.params - [0.5**2 * 0.7**2 / 2, 0.5, 0.3]) < 4 * result.se).all()


def test_interactions_with_the_mismeasured_covariate():
    result = fit(
        js.sample("instrument/arms", 20_000), "w * C(arm)", first_stage="s + I(s**3)", first_stage_method="wls"
    )
    truth = {"Intercept": -0.5, "w": 0.3, "C(arm)[T.2]": -1, "w:C(arm)[T.1]": -0.5, "w:C(arm)[T.2]": 0.6}
    assert all(abs(result.params[name] - value) < 4 * result.se[name] < 0.3 for name, value in truth.items())


def test_framingham_is_near_the_two_stage_plug_in(dataset, reference):
    data = dataset("framingham")
    exams = {f"w{exam}": np.log((data[f"sbp{exam}1"] + data[f"sbp{exam}2"]) / 2 - 50) for exam in (2, 3)}
    result = js.instrumental(
        data.assign(**exams, a=data.age / 10), "w3 + a", y="chd", mismeasured="w3", first_stage="w2 + a"
    )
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
