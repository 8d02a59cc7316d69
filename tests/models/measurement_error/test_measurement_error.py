import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxsemi as js
from jaxsemi.models.measurement_error.error_law import ErrorLaw
from tests.from_definition import awkward_sampling, clustered_cov, root


def bump(x, z, beta):
    return beta["height"] * jnp.exp(-beta["rate"] * x**2)


def quadratic(x, z, beta):
    return beta[0] + beta[1] * x + beta[2] * x**2


START = {"rate": 1, "height": 1}
SD = 0.1**0.5


@pytest.fixture(scope="module")
def frame():
    return js.sample("measurement-error/m2-mix-hom")


def fit_bump(frame, **options):
    return js.measurement_error(frame, bump, START, y="y", w="w", **{"error_sd": SD, **options})


def the_recipe(w, y, sd, size, weights=None):
    """The recommended estimator for `bump`, written out step by step in NumPy."""
    x = np.linspace(w.min() - sd, w.max() + sd, size)
    grid = np.linspace(x[0] - 6 * sd, x[-1] + 6 * sd, 400)
    share = np.full(len(w), 1 / len(w)) if weights is None else weights / weights.sum()
    mean, variance = share @ w, share @ (w - share @ w) ** 2
    tau2 = max(variance - sd**2, 0.1 * variance)
    centres = mean + np.sqrt(0.75 * tau2 / variance) * (w - mean)
    p = np.exp(-0.5 * (x[:, None] - centres) ** 2 / (tau2 / 4)) @ share
    p = 0.98 * p / p.sum() + 0.02 / size

    def pieces(beta, at, s2):
        kernel = np.exp(-0.5 * ((at[:, None] - x) / sd) ** 2)
        P = kernel * p / (kernel @ p)[:, None]
        m = beta[1] * np.exp(-beta[0] * x**2)
        C = P * (m - (P @ m)[:, None])
        return kernel, P, P @ m, C, s2 + C @ m, P @ np.column_stack([-(x**2) * m, m / beta[1]])

    def least_squares(beta):
        _, _, mu, _, _, G = pieces(beta, w, 0)
        return share * (y - mu) @ G

    start = optimize.root(least_squares, [1, 1], tol=1e-13).x
    _, _, mu, _, from_x, _ = pieces(start, w, 0)
    s2 = max(share @ ((y - mu) ** 2 - from_x), 0.1 * share @ (y - mu) ** 2)

    def equation(beta):
        kernel, P, _, C, v, G = pieces(beta, grid, s2)
        pi = kernel / kernel.sum(axis=0) @ p
        lam = np.linalg.solve(P.T * pi @ P + C.T * (pi / v) @ C + np.diag(p) / 1e6, -C.T * (pi / v) @ G)
        _, P, mu, C, v, G = pieces(beta, w, s2)
        return share * (y - mu) / v @ (G + C @ lam) + share @ P @ lam

    return optimize.root(equation, start, tol=1e-12).x


@pytest.mark.slow
def test_the_estimate_equals_the_recipe_in_numpy(frame):
    fit = fit_bump(frame)
    assert list(fit.params.index) == ["rate", "height"]
    assert_allclose(
        fit.params, the_recipe(frame.w.to_numpy(), frame.y.to_numpy(), SD, fit.diagnostics["nodes"]), rtol=1e-6
    )
    assert fit.diagnostics["residual"] < 0.01


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:.*one or two clusters")  # one site has most rows
@pytest.mark.slow
def test_the_corrected_fit_follows_the_recipe_on_awkward_data(frame, seed):
    rng, units = np.random.default_rng(seed), 10.0 ** (4 * seed - 2)
    data = frame.assign(w=frame.w.round(1), **awkward_sampling(rng, len(frame)))
    data["site"] = np.minimum(data.site, 5)
    moved = data.assign(w=units * data.w).sample(frac=1, random_state=seed)
    options = {"y": "y", "w": "w", "error_sd": units * SD, "weights": "weight", "cluster": "site"}
    fit, back = js.measurement_error(moved, bump, {"rate": units**-2, "height": 1}, **options), [units**2, 1]

    def recipe(weights):
        return the_recipe(data.w.to_numpy(), data.y.to_numpy(), SD, fit.diagnostics["nodes"], weights)

    weights = data.weight.to_numpy()
    assert_allclose(fit.params * back, recipe(weights), rtol=1e-6)
    assert_allclose(fit.se * back, np.sqrt(np.diag(clustered_cov(recipe, weights, data.site))), rtol=1e-4)


def test_a_poor_start_and_other_units_give_the_same_answer(frame):
    fit, units = fit_bump(frame), np.array([1e-6, 1e-4])
    scaled = frame.assign(w=1e3 * frame.w, y=1e-4 * frame.y)
    other = js.measurement_error(scaled, bump, {"rate": 3e-6, "height": 2e-5}, y="y", w="w", error_sd=1e3 * SD)
    assert_allclose(other.params / units, fit.params, rtol=1e-7)
    assert_allclose(other.se / units, fit.se, rtol=1e-7)


@pytest.mark.slow
def test_an_outside_standard_error_adds_the_delta_method_term(frame):
    slope = (fit_bump(frame, error_sd=SD + 1e-4).params - fit_bump(frame, error_sd=SD - 1e-4).params) / 2e-4
    assert_allclose(
        fit_bump(frame, error_sd_se=0.03).cov, fit_bump(frame).cov + np.outer(slope, slope) * 0.03**2, rtol=1e-5
    )


def test_no_error_is_least_squares(frame):
    peer = optimize.curve_fit(lambda x, a, b: b * np.exp(-a * x**2), frame.w, frame.y, xtol=1e-14, ftol=1e-14)[0]
    assert_allclose(fit_bump(frame, error_sd=0).params, peer, rtol=1e-6)
    assert_allclose(fit_bump(frame, method="naive").params, peer, rtol=1e-6)


def large_sample(mean, beta, errors, n=5000):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.3, 3, n)
    y = np.asarray(mean(x, None, beta)) + rng.normal(0, 0.3, n)
    return pd.DataFrame({"y": y} | {f"w{k}": x + u for k, u in enumerate(errors(rng, n))})


def assert_consistent(fit, truth):
    assert (np.abs(fit.params - truth) < 4 * fit.se).all()
    assert (fit.se < 0.1).all()


@pytest.mark.parametrize("method", ["basis", "tm-hom", "tm-het"])
@pytest.mark.exhaustive
def test_comparison_methods_remove_the_naive_bias(method):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 2, 20_000)
    noise = rng.normal(0, 0.4, 20_000) * (x / 1.25 if method == "tm-het" else 1)  # the paper's noise level
    data = {"y": 0.7 * np.exp(-0.5 * x**2) + noise, "w": x + rng.normal(0, SD, 20_000)}
    assert_consistent(fit_bump(data, method=method, bounds=(0.2, None)), [0.5, 0.7])
    naive = fit_bump(data, method="naive")
    assert abs(naive.params["rate"] - 0.5) > 8 * naive.se["rate"]


@pytest.mark.slow
def test_laplace_error_with_unequal_replicates():
    def errors(rng, n):
        return np.where(np.arange(3)[:, None] <= np.arange(n) % 3, rng.laplace(0, 0.5 / 2**0.5, (3, n)), np.nan)

    data = large_sample(quadratic, [1, -1, 0.5], errors)
    fit = js.measurement_error(data, quadratic, [0, 0, 0], y="y", w=["w0", "w1", "w2"], error="laplace")
    assert_consistent(fit, [1, -1, 0.5])
    replicates = data[["w0", "w1", "w2"]]
    pooled = np.average(replicates.var(axis=1).fillna(0), weights=replicates.count(axis=1) - 1)
    assert_allclose(fit.nuisance["error_sd"].params, pooled**0.5)


def test_the_density_of_a_mean_of_laplace_errors_is_the_convolution(x64):
    u = np.linspace(-20, 20, 40_001)
    one = np.exp(-(2**0.5) * np.abs(u))
    three = signal.fftconvolve(signal.fftconvolve(one, one, "same"), one, "same")
    ours = np.exp(ErrorLaw("laplace", 4).log_density(u[:, None] / 3, np.ones(1), np.array([3.0])))
    assert_allclose(ours / ours.max(), three / three.max(), atol=1e-6)


@pytest.mark.slow
def test_a_mean_outside_its_domain_needs_bounds_and_takes_working_models():
    def logarithm(x, z, beta):
        return beta[0] + beta[1] * jnp.log(x)

    data = large_sample(logarithm, [1, 2], lambda rng, n: [rng.normal(0, 0.3, n)], n=4000)
    roles = {"y": "y", "w": "w0", "error_sd": 0.3}
    with pytest.raises(js.DataError, match=r"not finite on the grid .* bounds"):
        js.measurement_error(data, logarithm, [0, 1], **roles)
    wrong = {"density": lambda x, z: jnp.exp(-x), "variance": lambda x, z: x}
    assert_consistent(js.measurement_error(data, logarithm, [0, 1], bounds=(0.25, None), **wrong, **roles), [1, 2])


@pytest.mark.exhaustive
def test_two_mismeasured_covariates():
    def product(x, z, beta):
        return beta[0] * x[0] + beta[1] * x[0] * x[1]

    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, (2, 4000))
    w = x + rng.normal(size=x.shape) * [[0.5], [0.6]]
    data = {"y": product(x, None, [1, 2]) + rng.normal(0, 0.3, 4000), "a": w[0], "b": w[1]}
    assert_consistent(js.measurement_error(data, product, [0, 0], y="y", w=[["a"], ["b"]], error_sd=[0.5, 0.6]), [1, 2])


@pytest.mark.slow
def test_the_error_sd_can_be_estimated_jointly_with_a_warning_when_weak():
    def wave(x, z, beta):  # its height is known, so the damping of the wave reveals the error
        return beta[0] + jnp.sin(beta[1] * x)

    data = large_sample(wave, [1, 2], lambda rng, n: [rng.normal(0, 0.4, n)], n=2000)
    fit = js.measurement_error(data, wave, [0, 1.5], y="y", w="w0", estimate_error_sd=True)
    assert_consistent(fit, [1, 2])
    assert_consistent(fit.nuisance["error_sd"], 0.4)
    diluted = data.assign(y=data.y + np.random.default_rng(1).normal(0, 2, len(data)))
    with pytest.warns(js.FitWarning, match="weakly identified"):
        js.measurement_error(diluted, wave, [0, 1.5], y="y", w="w0", estimate_error_sd=True)


@pytest.mark.slow
def test_a_coarse_grid_and_a_sharp_mean_warn(frame):
    with pytest.warns(js.FitWarning, match="solved only roughly"):
        fit_bump(frame, nodes=8, error_sd=0.1)

    def step(x, z, beta):
        return beta[0] + beta[1] * (x > 1.5)

    data = large_sample(step, [0, 1], lambda rng, n: [rng.normal(0, 0.4, n)], n=500)
    with pytest.warns(js.FitWarning) as caught:
        js.measurement_error(data, step, [0, 0], y="y", w="w0", error_sd=0.4)
    assert any("regularisation" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_interpolation_in_z_equals_a_solve_per_row(x64):
    design = js.get_design("measurement-error/with-z")
    data = js.MeasurementErrorData(*js.sample(design, n=200)[["y", "w", "z"]].to_numpy().T)
    mean = design.estimators["semipar"].estimator.mean

    def estimate(**options):
        estimator = js.MeasurementError(mean, [1.0, 1, 0, 0], error_sd=SD, nodes=28, **options)
        return jax.jit(lambda: estimator.estimate(data, jnp.ones(200)).params)()

    assert_allclose(estimate(interpolate=0), estimate(), rtol=1e-6)


@pytest.mark.slow
def test_framingham_agrees_with_the_classical_corrections(dataset, reference):
    data = dataset("framingham")
    exams = {f"w{exam}": np.log((data[f"sbp{exam}1"] + data[f"sbp{exam}2"]) / 2 - 50) for exam in (2, 3)}
    data = data.assign(**exams, a=data.age / 10, log_chol=np.log(data.chol3))

    def linear(x, z, beta):
        return beta[0] + beta[1] * x + z @ beta[2:]

    def logistic(x, z, beta):
        return jax.nn.sigmoid(linear(x, z, beta))

    for mean, y, z, name, within in [
        (linear, "log_chol", ["a"], "corrected_least_squares", 0.5),
        (logistic, "chd", ["a", "smoke"], "conditional_score", 1),
    ]:
        fit, peer = (
            js.measurement_error(data, mean, [0] * (2 + len(z)), y=y, w=list(exams), z=z),
            reference[f"stacked_{name}"],
        )
        assert (np.abs(fit.params - peer["theta"][1:]) < within * np.array(peer["se"][1:])).all()
        assert_allclose(fit.nuisance["error_sd"].params ** 2 / 2, peer["theta"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_sd": 0.7}, "error variance of 'w' .* at or above"),
        ({"error_sd": None}, "Give error_sd"),
        ({"error_sd": -1}, "not negative"),
        ({"z": "zz"}, "no column 'zz'"),
        ({"bounds": (5, 9)}, "leave no room"),
        ({"nodes": 10**6}, "nodes must lie between"),
        ({"method": "tm-het"}, "X must stay clear of 0"),
        ({"method": "simex"}, "method must be one of"),
    ],
)
def test_bad_requests_are_explained(frame, options, message):
    with pytest.raises(ValueError, match=message):
        fit_bump(frame, **options)


@pytest.mark.parametrize("column", ["w", "mismeasured", "measurement"])
@pytest.mark.parametrize("name", ["data", "df"])
def test_the_frame_and_the_noisy_column_answer_to_each_of_their_names(frame, name, column):
    fit = js.measurement_error(mean="w", y="y", method="naive", **{name: frame, column: "w"})
    assert_allclose(fit.params, np.polyfit(frame.w, frame.y, 1)[::-1])


def test_too_few_starting_values_are_not_clamped(frame):
    with pytest.raises(js.DataError, match="2 starting value"):
        js.measurement_error(frame, quadratic, [0, 0], y="y", w="w", error_sd=SD)


def chance(x, z, beta):
    """A logistic curve or a straight line, as z[1] is 1 or 0."""
    index = beta[0] + beta[1] * x + beta[2] * z[0]
    return jnp.where(z[1] == 1, jax.nn.sigmoid(index), index)


def binary_study(seed, n=160):
    rng = np.random.default_rng(seed)
    w, rare = rng.normal(0, 1.5, n).round(1), 1.0 * (np.arange(n) % 12 == 0)
    y = rng.binomial(1, special.expit(-1 + 1.5 * w + rare))
    return pd.DataFrame({"y": y, "w": w, "rare": rare, "curved": 1, **awkward_sampling(rng, n)})


def fit_chance(data, init=(0, 0, 0), **options):
    roles = {"y": "y", "w": "w", "z": ["rare", "curved"], "weights": "weight", "cluster": "site"}
    return js.measurement_error(data, chance, list(init), **roles, **options or {"method": "naive"})


def logistic_regression(data, weights):
    terms = np.column_stack([np.ones(len(data)), data.w, data.rare])
    return root(lambda beta: weights * (data.y.to_numpy() - special.expit(terms @ beta)) @ terms, np.zeros(3))


@pytest.mark.parametrize("options", [{"method": "naive"}, {"error_sd": 0}, {"error_sd": 1e-6, "method": "tm-hom"}])
@pytest.mark.parametrize("seed", range(3))
def test_a_binary_outcome_without_correction_is_logistic_regression(seed, options):
    data = binary_study(seed)
    fit = fit_chance(data.assign(w=300 + 40 * data.w).sample(frac=1, random_state=seed), **options)
    back, weights = np.array([[1, 300, 0], [0, 40, 0], [0, 0, 1]]), data.weight.to_numpy()
    assert "Bernoulli likelihood" in fit.method
    assert_allclose(back @ fit.params, logistic_regression(data, weights), rtol=1e-7)
    expected = clustered_cov(lambda weights: logistic_regression(data, weights), weights, data.site)
    assert_allclose(back @ fit.cov.to_numpy() @ back.T, expected, rtol=1e-5)


@pytest.mark.parametrize("outlier", [(20, 0), (999, 0), (99, 1)])
@pytest.mark.filterwarnings("ignore:.*one or two clusters")  # the outlier may decide the slope
def test_logistic_regression_with_a_far_outlier(outlier):
    data = binary_study(0)
    data.loc[0, ["w", "y"]] = outlier
    assert_allclose(fit_chance(data, (0, 1, 0)).params, logistic_regression(data, data.weight.to_numpy()), rtol=1e-7)


def test_an_outlier_whose_chance_rounds_to_zero_is_not_ignored():
    """At the maximum its index is 63, where no function that returns a probability can tell it from 1."""
    data = binary_study(0)
    data.loc[0, ["w", "y"]] = 99, 0
    with pytest.raises(js.FitError, match="may round to 0"):
        fit_chance(data, (0, 1, 0))


def test_a_straight_line_has_a_likelihood_only_while_it_stays_a_probability():
    data = binary_study(0).assign(curved=0, weight=1)
    terms = np.column_stack([np.ones(len(data)), data.w, data.rare])
    steep = fit_chance(data)
    assert "no Bernoulli likelihood" in steep.summary()
    assert_allclose(steep.params, np.linalg.lstsq(terms, data.y)[0])
    y = np.random.default_rng(0).binomial(1, 0.5 + data.w / 20)
    best = optimize.minimize(lambda b: -stats.bernoulli.logpmf(y, terms @ b).sum(), [0.5, 0, 0], method="Nelder-Mead")
    assert_allclose(fit_chance(data.assign(y=y)).params, best.x, atol=2e-4)


def test_no_error_keeps_the_variance_function(frame):
    sd = 1 + frame.w**2
    peer = optimize.curve_fit(lambda x, a, b: b * np.exp(-a * x**2), frame.w, frame.y, sigma=sd, xtol=1e-14, ftol=1e-14)
    assert_allclose(fit_bump(frame, error_sd=0, variance=lambda x, z: (1 + x**2) ** 2).params, peer[0], rtol=1e-6)


def test_mean_curve_reads_labels():
    fit = fit_chance(binary_study(0))
    expected, profile = special.expit(fit.params @ [1, 2, 0]), {"curved": 1, "unused": 5, "rare": 0}
    for z in ([0, 1], pd.Series([0, 1]), profile, pd.Series(profile), pd.DataFrame([profile], index=[7])):
        assert_allclose(fit.mean_curve(pd.DataFrame({"y": [0], "w": [2]}), z).params, expected)
    with pytest.raises(js.DataError, match="one entry labelled 'rare'"):
        fit.mean_curve([2], pd.Series({"curved": 1, "age": 0}))
    with pytest.raises(js.DataError, match="one curve at a time"):
        fit.mean_curve([2], pd.DataFrame([profile, profile]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_sd": pd.Series({"b2": 9, "a": 0.3})}, "error variance of 'b1', 'b2'"),
        ({"error_sd": pd.Series({"a": 0.3, "c": 0.3})}, "one entry labelled 'b1' or 'b2'"),
        ({"bounds": pd.Series({"b1": (50, 60), "a": (None, 9)})}, r"\(50, 60\) leave no room .* 'b1'"),
        ({"bounds": pd.DataFrame({"upper": [60, 9], "lower": [50, -9]}, ["b1", "a"])}, r"\(50, 60\) .* 'b1'"),
        ({"bounds": pd.Series({"upper": 60, "lower": 50})}, r"\(50, 60\) .* 'a'"),
    ],
)
def test_settings_for_two_covariates_pair_by_label(frame, options, message):
    data, roles = frame.assign(a=frame.w, b1=frame.w, b2=frame.w), {"y": "y", "w": [["a"], ["b1", "b2"]]}
    with pytest.raises(js.DataError, match=message):
        js.measurement_error(data, lambda x, z, b: x @ b, [0, 0], **roles, **{"error_sd": 0.3} | options)
