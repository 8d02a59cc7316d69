import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsemi as js
from jaxsemi.models.capture_recapture.conditional import Animal, Model
from jaxsemi.models.capture_recapture.semiparametric import WorkingLaw, efficient_score

THETA, SD, J = np.array([-0.3, 0.9, 0.4]), 0.6, 4


def expectation(term, x, measured=None, z=0.7):
    """E{term(animal) I(Y > 0) | X = x} by quadrature over W̄, with a measurement at each of the first captures."""
    t, weights = special.roots_hermitenorm(40)
    y = np.arange(1.0, J + 1)
    k = y if measured is None else np.minimum(y, measured)
    means = x + SD / np.sqrt(k)[:, None] * t
    each = jax.vmap(lambda y, k, w: term(Animal(y, k * w[None], k, jnp.array([z]))), (None, None, 0))
    chances = stats.binom.pmf(y, J, special.expit(THETA @ [1, x, z]))
    return np.einsum("y,t,yt...->...", chances, weights / weights.sum(), jax.vmap(each)(y, k, means))


@pytest.mark.parametrize("measured", [None, 1, 2])
def test_the_averaged_score_and_omega_are_unbiased_however_few_the_measurements(x64, measured):
    model = Model(jnp.asarray(THETA), jnp.asarray(SD), J)

    @jax.jit
    def terms(animal):
        return model.averaged(
            lambda v: jnp.append(model.score(animal, v, SD**2), model.inverse_chance_seen(animal, v)), animal
        )

    for x in (-1.5, 0.2, 2):
        assert_allclose(expectation(terms, x, measured), [0, 0, 0, 1], atol=1e-6)


@pytest.mark.parametrize("law", ["normal", "uniform"])
def test_the_efficient_score_has_mean_zero_at_every_x(x64, law):
    model, z = Model(jnp.asarray(THETA), jnp.asarray(SD), J), jnp.array([[-2.0], [2.0]])
    score = jax.jit(lambda animal: efficient_score(model, WorkingLaw(law, 0.3, 1.1), z)(animal))
    for x in (-1.5, 0.2, 2):
        assert_allclose(expectation(score, x), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "measurement", "occasions", "covariates"),
    [("prinia1993", "wing", 17, None), ("prinia1991", "wing_std", 19, "fat"), ("hares", "kg", 5, None)],
)
def test_without_error_it_is_huggins(dataset, reference, name, measurement, occasions, covariates):
    data, peer = dataset(name), reference[f"huggins_{name}"]
    data = data.assign(kg=data.get("weight_first", 0) / 1000)
    roles = {"captures": "captures", "measurement": measurement, "occasions": occasions, "covariates": covariates}
    assert_allclose(js.capture_recapture(data, error_sd=0, **roles).params, [*peer["coef"], peer["N_hat"]], rtol=1e-6)


def test_hares_fit_with_defaults_and_unmeasured_animals_are_named(dataset):
    hares = dataset("hares_captures")
    fit = js.capture_recapture(hares, id="id", measurement="weight", occasions=5)
    assert (fit.diagnostics["seen"], fit.diagnostics["method"]) == (95, "cs-averaged")
    assert abs(fit.params["N"] - 129.08) < fit.se["N"]
    assert_allclose(fit.nuisance["error_sd"].params ** 2, 3876, atol=0.5)
    unmeasured = hares.groupby("id", sort=False).hindfoot.count().idxmin()
    with pytest.raises(js.DataError, match=f"'hindfoot' is empty at every capture of the animals {unmeasured}"):
        js.capture_recapture(hares, id="id", measurement="hindfoot", occasions=5)


@pytest.fixture(scope="module")
def captures():
    return js.sample("capture-recapture/high")


def fit_high(frame, **options):
    return js.capture_recapture(frame, id="id", measurement="w", **{"occasions": 5, **options})


def test_semipar_tends_to_huggins_as_the_error_vanishes(captures):
    assert_allclose(fit_high(captures, error_sd=1e-5).params, fit_high(captures, method="naive").params, rtol=1e-6)


def test_the_variance_of_n_and_its_intervals_by_hand(captures):
    fit = fit_high(captures, method="naive")
    animals = captures.groupby("id").w.agg(["mean", "size"])
    x = np.column_stack([np.ones(len(animals)), animals["mean"]])

    def pieces(theta):
        p = special.expit(x @ theta)
        omega = 1 / (1 - (1 - p) ** 5)
        return np.column_stack([(animals["size"] - 5 * p * omega).to_numpy()[:, None] * x, omega])

    theta = fit.params.to_numpy()[:2]
    slopes = np.array([(pieces(theta + h) - pieces(theta - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(2)]).T
    total = pieces(theta)[:, 2] - pieces(theta)[:, :2] @ np.linalg.solve(slopes[:2].T, slopes[2])
    N, se, seen = fit.params["N"], fit.se["N"], len(animals)
    assert_allclose(se**2, total @ total - N, rtol=1e-6)
    assert_allclose(fit.influence.T @ fit.influence, fit.cov)
    factor = np.exp(1.959964 * np.log(1 + se**2 / (N - seen) ** 2) ** 0.5)
    assert_allclose(
        fit.population_interval(), [fit.conf_int().loc["N"], seen + (N - seen) * np.array([1 / factor, factor])]
    )


@pytest.mark.parametrize("running_means", [False, True])
def test_every_gmm_moment_has_mean_zero(x64, running_means):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 200_000))
    y = rng.binomial(J, special.expit(THETA @ [1 + 0 * x, x, z])).astype(float)
    w = (x[:, None] + rng.normal(0, SD, (len(x), J))) * (np.arange(J) < y[:, None])
    model = Model(jnp.asarray(THETA), jnp.asarray(SD), J)
    terms = np.asarray(jax.jit(jax.vmap(lambda a: model.moment_sets(a, running_means)))(Animal(y, w, y, z[:, None])))
    assert np.abs(terms.mean(axis=0) / stats.sem(terms)).max() < 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop_duplicates("id"), {}, "No animal was recaptured"),
        (lambda d: d, {"occasions": 3}, "more captures than the 3 occasions"),
        (lambda d: d.assign(age=np.arange(len(d))), {"covariates": "age"}, "'age' changes between captures"),
        (lambda d: d.assign(w=d.w.mask(d.id.duplicated())), {}, "Give error_sd"),
        (
            lambda d: pd.concat([d, d[:1].assign(id=-1), d[:1].assign(id=-1, w=np.nan)]),
            {"method": "gmm1"},
            "every capture",
        ),
        (lambda d: d, {"error_sd": 9}, "at or above"),
    ],
)
def test_bad_input(captures, change, options, message):
    with pytest.raises(js.DataError, match=message):
        fit_high(change(captures), **options)
