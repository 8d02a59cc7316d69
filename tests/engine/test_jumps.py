"""Equations that jump in their parameters get a right slope, and kinks are left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxsemi as js
from jaxsemi.tracing import Traced

Y = np.random.default_rng(0).normal(size=1000)


def smoothed(fit):
    return "induced smoothing" in fit.summary()


@pytest.mark.slow
def test_a_share_above_the_estimated_mean():
    fit = js.m_estimate(lambda t, row: (row["y"] - t[0], (row["y"] > t[0]) - t[1]), {"y": Y}, [0, 0.5])
    assert smoothed(fit)
    assert fit.params.iloc[0] == pytest.approx(Y.mean(), abs=1e-9)
    assert fit.se.to_numpy() == pytest.approx([stats.sem(Y, ddof=0), np.sqrt((1 / 4 - 0.5 / np.pi) / 1000)], rel=0.1)


@pytest.mark.slow
def test_a_skipped_mean():
    fit = js.m_estimate(lambda t, row: (row["y"] - t) * (abs(row["y"] - t) < 1.5), {"y": Y}, 0)
    information = stats.norm.expect(np.square, lb=-1.5, ub=1.5)
    assert fit.se.item() == pytest.approx((1000 * information) ** -0.5, rel=0.25)


@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (3e6, 1e4), (-1e-5, 1e-7)])
def test_a_quartile_on_any_scale_from_zero(centre, scale):
    y, se = centre + scale * Y, scale * np.sqrt(3 / 16 / 1000) / stats.norm.pdf(stats.norm.ppf(0.75))
    fit = js.m_estimate(lambda t, row: 0.75 - (row["y"] <= t), {"y": y}, 0)
    assert fit.params.item() == pytest.approx(np.quantile(y, 0.75), abs=se / 2)
    assert fit.se.item() == pytest.approx(se, rel=0.25)


@pytest.mark.slow
def test_copies_in_a_cluster_do_not_sharpen_a_median():
    once, twice = (
        js.m_estimate(lambda t, row: 0.5 - (row["y"] <= t), {"y": np.repeat(Y[:300], k)}, 0, cluster=ids)
        for k, ids in [(1, np.arange(300)), (2, np.arange(600) // 2)]
    )
    assert twice.se.item() == pytest.approx(once.se.item(), rel=0.02)


@pytest.mark.parametrize("as_loss", [False, True])
@pytest.mark.slow
def test_median_regression_agrees_with_statsmodels(as_loss):
    x = sm.add_constant(np.random.default_rng(1).normal(50, 10, 1000))
    data = {"x": x, "y": x @ [1, 2] + Y}
    if as_loss:
        fit = js.minimize(lambda beta, row: abs(row["y"] - row["x"] @ beta), data, np.zeros(2))
    else:
        fit = js.m_estimate(lambda beta, row: row["x"] * (0.5 - (row["y"] <= row["x"] @ beta)), data, np.zeros(2))
    peer = sm.QuantReg(data["y"], x).fit(0.5)
    assert (abs(fit.params - peer.params) < peer.bse / 2).all()
    assert fit.se.to_numpy() == pytest.approx(peer.bse, rel=0.25)


@pytest.mark.slow
def test_gmm_with_a_moment_that_jumps():
    fit = js.gmm(lambda t, row: (row["y"] - t, 0.5 - (row["y"] <= t)), {"y": Y}, 0)
    assert smoothed(fit)
    assert fit.se.item() == pytest.approx(stats.sem(Y), rel=0.05)  # for normal data the median adds nothing


@pytest.mark.slow
def test_the_pure_level_smooths_when_asked(x64):
    samples = np.random.default_rng(2).normal(size=(100, 200))
    fits = jax.jit(jax.vmap(lambda y: js.solve(lambda t, y: 0.5 - (y <= t), y, 0.0, smooth=True)))(samples)
    assert fits.converged.all()
    assert fits.se.mean() == pytest.approx(np.sqrt(np.pi / 400), rel=0.08)
    assert np.abs(fits.params - np.median(samples, axis=1)).max() < 0.05


@pytest.mark.parametrize("rows", [40, 1000])
def test_kinks_and_indicators_of_the_data_are_no_jumps(rows):
    def psi(theta, row):
        r = row["y"] - theta[0]
        return jnp.where(abs(r) < 1.345, r, 1.345 * jnp.sign(r)), (row["y"] > 0) - theta[1]

    y = Y[:rows]
    fit = js.m_estimate(psi, {"y": y}, [0, 0])
    r = y - fit.params.iloc[0]
    assert not smoothed(fit)
    assert fit.se.iloc[0] == pytest.approx(np.linalg.norm(r.clip(-1.345, 1.345)) / np.sum(abs(r) < 1.345))


def test_a_redescending_fit_to_one_outlier_is_not_quiet():
    def biweight(theta, row):
        u = (row["y"] - theta) / 4.685
        return u * jnp.maximum(1 - u**2, 0) ** 2

    with pytest.warns(js.FitWarning, match="standard error of 'theta' is 0"):
        js.m_estimate(biweight, {"y": np.append(Y + 10, 0.5)}, 0)


@pytest.mark.parametrize("y", [120 + 15 * Y, np.exp(10 + Y)], ids=["normal", "skewed"])
@pytest.mark.parametrize("level", [0.01, 0.99])
def test_a_tail_quantile_from_zero(y, level):
    fit = js.m_estimate(lambda t, row: level - (row["y"] <= t), {"y": y}, 0)
    assert np.mean(y <= fit.params.item()) == pytest.approx(level, abs=0.0021)


@pytest.mark.slow
def test_a_quantile_among_many_ties_is_not_quiet():
    def median(y):
        return js.m_estimate(lambda t, row: 0.5 - (row["y"] <= t), {"y": y}, 0)

    with pytest.warns(js.FitWarning, match="many rows are tied"):
        median(np.round(4 * Y + 0.4))
    with pytest.raises(js.FitError, match="many distinct values"):
        median(1.0 * (Y > -0.5))


SIGNS = {
    "copysign": lambda r: jnp.copysign(1.0, r),
    "signbit": lambda r: 1.0 - 2 * jnp.signbit(r),
    "searchsorted": lambda r: 2.0 * jnp.searchsorted(jnp.zeros(1), r) - 1,
    "digitize": lambda r: 2.0 * jnp.digitize(r, jnp.zeros(1)) - 1,
    "arctan2": lambda r: jnp.arctan2(r, -1e6) / jnp.pi,
}


@pytest.mark.parametrize("spelling", SIGNS)
@pytest.mark.slow
def test_a_jump_is_noticed_however_it_is_written(spelling):
    fit = js.m_estimate(lambda t, row: (row["y"] - t[0], SIGNS[spelling](row["y"] - t[0]) - t[1]), {"y": Y}, [0, 0])
    assert smoothed(fit)
    assert fit.se.iloc[1] == pytest.approx(np.sqrt((1 - 2 / np.pi) / 1000), rel=0.1)


def test_ordinary_equations_are_not_even_suspected(x64):
    def loss(theta, x):
        eta = jnp.concatenate([x @ theta.reshape(2, 2), jnp.zeros(1)])
        links = jax.nn.log_softmax(eta)[0] + jax.nn.sigmoid(eta[1]) + jnp.logaddexp(0, eta[0]) + jnp.tanh(eta).sum()
        return links + jax.scipy.special.gammaln(jnp.exp(eta[0])) + jnp.sqrt(1 + eta @ eta) * (x[0] > 0)

    assert not Traced.of(loss, np.zeros(4), np.zeros(2), data_from=1).may_jump


def median(theta, y):
    return 0.5 - (y <= theta)


MEDIANS = {
    "comparison": median,
    "where": lambda t, y: jnp.where((y > t) & ~(y > t + 100), 0.5, -0.5),
    "sign": lambda t, y: jnp.sign(y - t),
    "copysign": lambda t, y: jnp.copysign(1.0, y - t),
    "loss": jax.grad(lambda t, y: jnp.maximum(y - t, t - y)),
    "digitize": lambda t, y: jnp.digitize(y - t, jnp.zeros(1)) - 0.5,
    "floor": lambda t, y: jnp.floor((y - t) / 100) + 0.5,
}


@pytest.mark.parametrize("spelling", MEDIANS)
@pytest.mark.slow
def test_a_smoothed_median_moves_with_its_data(x64, spelling):
    def estimate(shift, stretch):
        y = (1 + stretch) * (Y[:200] + 3) + shift
        return js.MEstimator(MEDIANS[spelling], 2.0, smooth=True).estimate(y, jnp.ones(200)).params

    by_shift, by_stretch = jax.jit(jax.grad(estimate, (0, 1)))(0.0, 0.0)
    assert by_shift == pytest.approx(1, rel=1e-6)
    assert by_stretch == pytest.approx(np.median(Y[:200] + 3), rel=0.03)


@pytest.mark.slow
def test_a_jump_that_cannot_be_followed_gives_no_derivative_rather_than_zero(x64):
    def estimate(shift):
        return js.solve(lambda t, y: SIGNS["arctan2"](y - t), Y[:200] + shift, 0.0, smooth=True).params

    value, slope = jax.jit(jax.value_and_grad(estimate))(0.0)
    assert value == pytest.approx(np.median(Y[:200]), abs=0.05)
    assert np.isnan(slope)


@pytest.mark.slow
def test_smoothed_gmm_moves_with_what_its_moments_close_over(x64):
    def estimate(shift):
        def quartiles(theta, y):
            return jnp.array([0.25, 0.75]) - (y + shift <= theta + stats.norm.ppf([0.25, 0.75]))

        return js.GMM(quartiles, 0.0, smooth=True)(Y).params

    assert jax.jit(jax.jacfwd(estimate))(0.0) == pytest.approx(1, rel=1e-6)


class AfterASlope(js.Estimator):
    """The median of y − bx, and the share of it above 0, where b is fitted first."""

    def estimate(self, data, weights):
        centred = data["x"] - weights @ data["x"] / weights.sum()
        slope = weights @ (centred * data["y"]) / (weights @ centred**2)
        step = js.MEstimator(lambda t, r: (median(t[0], r), (r > 0) - t[1]), jnp.zeros(2), smooth=True)
        return step.estimate(data["y"] - slope * data["x"], weights)


@pytest.mark.slow
def test_a_smoothed_second_step_keeps_the_first_steps_variance(x64):
    x = np.random.default_rng(5).normal(3, 1, 1000)
    se = jax.jit(lambda data: AfterASlope()(data).se)({"x": x, "y": x + Y})
    assert se == pytest.approx(np.sqrt(np.array([np.pi / 2 + 9, 1 / 4 + 9 / (2 * np.pi)]) / 1000), rel=0.15)


def test_a_threshold_that_the_weights_move_keeps_its_variance():
    @js.coupled
    def median_less_mean(theta, data, weights):
        return weights @ median(theta, data["y"] - weights @ data["y"] / weights.sum())

    fit = js.m_estimate(median_less_mean, {"y": Y}, 0)
    assert fit.se.item() == pytest.approx(np.sqrt((np.pi / 2 - 1) / 1000), rel=0.15)
