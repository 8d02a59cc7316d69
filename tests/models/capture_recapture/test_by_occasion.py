import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxsemi as js
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.occasions import Histories, OccasionEffects
from jaxsemi.models.capture_recapture.semiparametric import WorkingLaw, efficient_score
from tests.from_definition import awkward_sampling, clustered_cov, root, slopes


def survey(intercepts, size=350, sd=0.5):
    """The animals seen, and the arguments that name their columns."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, size, 1))
    caught = rng.random((size, len(intercepts))) < special.expit(np.array(intercepts) + 0.8 * x - 0.3 * z)
    w = np.where(caught, x + sd * rng.normal(size=caught.shape), np.nan)
    history, measurement = ([f"{stem}{j}" for j in range(len(intercepts))] for stem in "cw")
    frame = pd.DataFrame(np.hstack([caught, w, x, z]), columns=[*history, *measurement, "x", "z"])
    return frame[caught.any(axis=1)], {"history": history, "w": measurement, "by_occasion": True}


class Huggins:
    """Model M_th: the likelihood of each history, given that it has a capture."""

    def __init__(self, caught, covariates):
        self.caught, self.covariates = np.asarray(caught), np.asarray(covariates)

    def chances(self, theta):
        J = self.caught.shape[1]
        p = 1 / (1 + np.exp(-theta[:J] - (self.covariates @ theta[J:])[:, None]))
        return p, 1 - (1 - p).prod(axis=1)

    def scores(self, theta):
        def log_likelihood(theta):
            p, seen = self.chances(theta)
            return np.log(np.where(self.caught, p, 1 - p)).sum(axis=1) - np.log(seen)

        return np.array([log_likelihood(theta + 1e-30j * step).imag * 1e30 for step in np.eye(len(theta))])

    def fit(self, weights):
        return root(
            lambda theta: self.scores(theta) @ weights, np.zeros(self.caught.shape[1] + self.covariates.shape[1])
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("intercepts", "method"),
    [([-1, 0.3], "cs"), ([-1, 0.3, -0.5, -2], "semipar"), (np.linspace(-3, -1, 20), "naive")],
)
def test_without_error_it_is_huggins_model(intercepts, method):
    frame, roles = survey(intercepts)
    fit = js.capture_recapture(frame, **roles | {"w": "x"}, covariates="z", error_sd=0, method=method)

    model = Huggins(frame[roles["history"]], frame[["x", "z"]])
    theta = model.fit(np.ones(len(frame)))
    seen = model.chances(theta)[1]
    information = -slopes(lambda theta: model.scores(theta).sum(axis=1), theta)
    influence = np.linalg.solve(information, model.scores(theta))
    gradient = slopes(lambda theta: np.sum(1 / model.chances(theta)[1]), theta)
    through_theta, if_known = gradient @ influence, np.sum((1 - seen) / seen**2)
    variance = if_known + through_theta @ through_theta + 2 * through_theta @ (1 / seen)

    assert list(fit.params.index) == [*(f"Intercept[{name}]" for name in roles["history"]), "x", "z", "N"]
    assert_allclose(fit.params, [*theta, np.sum(1 / seen)], rtol=1e-6)
    assert_allclose(fit.se**2, [*np.sum(influence**2, axis=1), variance], rtol=1e-6)


@pytest.mark.slow
def test_weights_clusters_and_frequencies():
    frame, roles = survey([-1, 0.3, -0.5])
    frame = frame.assign(**awkward_sampling(np.random.default_rng(1), len(frame)), copies=1 + frame.index % 3)
    sampling = {"weights": "weight", "freq_weights": "copies", "cluster": "site"}
    fit = js.capture_recapture(frame, **roles | {"w": "x"}, method="naive", **sampling)
    model, weights = Huggins(frame[roles["history"]], frame[["x"]]), (frame.weight * frame.copies).to_numpy()
    theta = model.fit(weights)
    assert_allclose(fit.params, [*theta, weights @ (1 / model.chances(theta)[1])], rtol=1e-6)
    assert_allclose(fit.cov.iloc[:-1, :-1], clustered_cov(model.fit, weights, frame.site), rtol=1e-5)


@pytest.mark.slow
def test_scores_have_mean_zero_at_every_x(x64):
    """Over all histories and errors. That makes the estimators consistent whatever the law of X."""
    theta, delta, sd, z = np.array([-0.4, 1.0, 0.5]), np.array([0.9, -1.2, 0.3]), 0.6, jnp.array([0.7])
    caught = np.array(list(itertools.product([0.0, 1.0], repeat=3)))[1:]
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    effects, y = OccasionEffects.of(jnp.asarray(delta[:-1])), caught.sum(axis=1)
    model = Model(jnp.asarray(theta), jnp.asarray(sd), 3, effects)

    @jax.jit
    def terms(y, mean):
        seen = Animal(y=None, w=None, measured=None, z=z[None])
        efficient = efficient_score(model, WorkingLaw("normal", jnp.asarray(0.3), jnp.asarray(1.0)), seen)

        def of(y, mean):
            animal = Animal(y, y * mean[None], y, z)
            omega = model.averaged(lambda v: model.inverse_chance_seen(animal, v), animal)
            return model.averaged_score(animal), efficient(animal), omega

        return jax.vmap(jax.vmap(of, (None, 0)))(y, mean)

    for x in (-1.5, 0.2, 1.8):
        p = special.expit(theta @ [1, x, 0.7] + delta)
        chance = np.where(caught, p, 1 - p).prod(axis=1)
        joint = np.outer(chance, masses / masses.sum())
        conditional, efficient, omega = (np.tensordot(joint, t) for t in terms(y, x + np.outer(sd / y**0.5, nodes)))
        assert_allclose(chance @ Histories.of(caught, np.ones(7)).scores(effects), 0, atol=1e-14)
        assert_allclose(conditional, 0, atol=1e-8)
        assert_allclose(efficient, 0, atol=1e-3)  # the basis is finite
        assert_allclose(omega, 1, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["semipar", "gmm2"])
def test_occasions_that_are_alike_give_the_constant_fit(method):
    """Each animal appears with every rotation of its history, and with its measurements in the same order."""
    frame, roles = survey([-0.5] * 3, 200)
    caught, w, turns = frame[roles["history"]].to_numpy(), frame[roles["w"]].to_numpy(), []
    for turn in range(3):
        rotated, moved = np.roll(caught, turn, axis=1), np.full(w.shape, np.nan)
        moved[rotated == 1] = w[caught == 1]
        turns.append(np.hstack([rotated, moved]))
    frame = pd.DataFrame(np.vstack(turns), columns=roles["history"] + roles["w"])
    fit = js.capture_recapture(frame, **roles, method=method)
    constant = js.capture_recapture(frame, **roles | {"by_occasion": False}, method=method)
    assert_allclose(fit.params, constant.params.iloc[[0, 0, 0, 1, 2]], rtol=1e-6)
    assert_allclose(fit.se.iloc[-2:], constant.se.iloc[-2:], rtol=1e-6)


@pytest.mark.slow
def test_an_empty_occasion_is_left_out_and_an_unmeasured_one_is_not():
    frame, roles = survey([-0.5, -np.inf, 0.3, -0.5], 20_000)
    fit = js.capture_recapture(frame, **roles, covariates="z", method="cs")
    without = {key: [roles[key][j] for j in (0, 2, 3)] for key in ("history", "w")}
    assert_allclose(
        fit.to_frame(), js.capture_recapture(frame, **roles | without, covariates="z", method="cs").to_frame()
    )
    assert "no capture, and so no intercept: 'c1'" in str(fit)

    # The animals caught only then have no measurement, yet they show how catchable animals were.
    gaps = js.capture_recapture(frame.assign(w2=np.nan), **roles, covariates="z", method="cs", missing="drop")
    assert (np.abs(gaps.params - [-0.5, 0.3, -0.5, 0.8, -0.3, 20_000]) < 3 * gaps.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [-np.inf, np.inf])
def test_the_pure_estimator_fails_on_an_infinite_intercept(intercept, x64):
    frame, roles = survey([-0.5, intercept, 0.3], 100)
    caught = frame[roles["history"]].to_numpy()
    data = js.CaptureData(caught.sum(axis=1), frame[["x"]].to_numpy(), caught=caught)
    solution = jax.jit(js.CaptureRecapture(3, "naive", by_occasion=True).__call__)(data)
    assert solution.status == js.Status.RUNAWAY
    assert np.isnan(solution.estimate).all()


def test_refusals():
    frame, roles = survey([-0.5, np.inf, 0.3])
    with pytest.raises(js.DataError, match="Every animal seen was caught on occasion 'c1'"):
        js.capture_recapture(frame, **roles)
    with pytest.raises(js.DataError, match="No animal was recaptured"):
        js.capture_recapture(frame.assign(c0=0, c2=0), **roles | {"w": "x"})
    with pytest.raises(ValueError, match="by_occasion must be one of False, True"):
        js.capture_recapture(frame, **roles | {"by_occasion": "day"})
    for layout in ({"id": "c0"}, {"captures": "c1"}):
        with pytest.raises(ValueError, match="by_occasion needs history"):
            js.capture_recapture(frame, **layout, w="x", occasions=3, by_occasion=True)
