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
from tests.from_definition import awkward_sampling, clustered_cov, root, slopes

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
    seen = Animal(y=None, w=None, measured=None, z=z)
    score = jax.jit(lambda animal: efficient_score(model, WorkingLaw(law, 0.3, 1.1), seen)(animal))
    for x in (-1.5, 0.2, 2):
        assert_allclose(expectation(score, x), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "measurement", "occasions", "covariates"),
    [("prinia1993", "wing", 17, None), ("prinia1991", "wing_std", 19, "fat"), ("hares", "kg", 5, None)],
)
@pytest.mark.slow
def test_without_error_it_is_huggins(dataset, reference, name, measurement, occasions, covariates):
    data, peer = dataset(name), reference[f"huggins_{name}"]
    data = data.assign(kg=data.get("weight_first", 0) / 1000)
    roles = {"captures": "captures", "w": measurement, "occasions": occasions, "covariates": covariates}
    assert_allclose(js.capture_recapture(data, error_sd=0, **roles).params, [*peer["coef"], peer["N_hat"]], rtol=1e-6)


@pytest.mark.slow
def test_hares_fit_with_defaults_and_unmeasured_animals_are_named(dataset):
    hares = dataset("hares_captures")
    fit = js.capture_recapture(hares, id="id", w="weight", occasions=5)
    assert (fit.diagnostics["seen"], fit.diagnostics["method"]) == (95, "cs-averaged")
    assert abs(fit.params["N"] - 129.08) < fit.se["N"]
    assert_allclose(fit.nuisance["error_sd"].params ** 2, 3876, atol=0.5)
    unmeasured = hares.groupby("id", sort=False).hindfoot.count().idxmin()
    with pytest.raises(js.DataError, match=f"'hindfoot' is empty at every capture of the animals {unmeasured}"):
        js.capture_recapture(hares, id="id", w="hindfoot", occasions=5)


@pytest.fixture(scope="module")
def captures():
    return js.sample("capture-recapture/high")


def fit_high(frame, **options):
    return js.capture_recapture(frame, id="id", w="w", **{"occasions": 5, **options})


@pytest.mark.slow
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
    jacobian = slopes(lambda theta: pieces(theta).sum(axis=0), theta, 1e-6).T
    total = pieces(theta)[:, 2] - pieces(theta)[:, :2] @ np.linalg.solve(jacobian[:2].T, jacobian[2])
    N, se, seen = fit.params["N"], fit.se["N"], len(animals)
    assert_allclose(se**2, total @ total - N, rtol=1e-6)
    assert_allclose(fit.influence.T @ fit.influence, fit.cov)
    factor = np.exp(1.959964 * np.log(1 + se**2 / (N - seen) ** 2) ** 0.5)
    chao = seen + (N - seen) * np.array([1 / factor, factor])
    assert_allclose(fit.population_interval(), [N + 1.959964 * se * np.array([-1, 1]), chao])
    assert_allclose(fit.conf_int().loc["N"], chao)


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
        (lambda d: d.assign(w=d.w.where(d.id.duplicated(keep=False))), {"missing": "drop"}, "caught 1 time.* stand in"),
        (lambda d: d.assign(g=d.id.mask(d.index == 3)), {"cluster": "g", "missing": "drop"}, "counts every animal"),
        (lambda d: d.assign(k=1 * ~d.id.duplicated()), {"weights": "k"}, "weight changes between captures"),
    ],
)
def test_bad_input(captures, change, options, message):
    with pytest.raises(js.DataError, match=message):
        fit_high(change(captures), **options)


def fit_huggins(frame, **options):
    return fit_high(frame, method="naive", **options)


@pytest.mark.parametrize("weight", [0.5, 3])
def test_a_common_weight_scales_n_and_its_standard_error(captures, weight):
    plain, weighted = fit_huggins(captures), fit_huggins(captures, weights=np.full(len(captures), weight))
    assert_allclose([weighted.params, weighted.se], np.array([plain.params, plain.se]) * [1, 1, weight])


@pytest.mark.slow
def test_arbitrary_clusters_leave_the_standard_error_of_n_about_the_same(captures):
    plain, rng = fit_huggins(captures), np.random.default_rng(0)
    assert_allclose(fit_huggins(captures, cluster="id").cov, plain.cov)
    for shares in (np.full(20, 1 / 20), rng.dirichlet(np.ones(40))):
        dealt = [rng.choice(len(shares), 500, p=shares)[captures.id] for _ in range(30)]
        variances = [fit_huggins(captures, cluster=groups).se["N"] ** 2 for groups in dealt]
        assert_allclose(np.mean(variances) ** 0.5, plain.se["N"], rtol=0.1)


@pytest.mark.slow
def test_the_bootstrap_of_n_ignores_the_sizes_and_weights_of_clusters(captures):
    rng = np.random.default_rng(0)
    sampling = {"weights": rng.choice([0.2, 3], 500), "cluster": rng.choice(80, 500, p=rng.dirichlet(np.ones(80)))}
    fit = fit_huggins(captures, **{name: values[captures.id] for name, values in sampling.items()})
    assert_allclose(fit.bootstrap(400).se, fit.se, rtol=0.15)
    assert_allclose(fit.transform(lambda p: jnp.log(p["N"])).se, fit.se["N"] / fit.params["N"])


def test_animals_that_lack_a_measurement_still_count(captures):
    """Each animal caught once gets an unmeasured twin, which must count just as a measured twin would."""
    twins = captures.drop_duplicates("id", keep=False).assign(id=lambda rows: -1 - rows.id)
    expected = fit_huggins(pd.concat([captures, twins], ignore_index=True))
    fit = fit_huggins(pd.concat([captures, twins.assign(w=np.nan)], ignore_index=True), missing="drop")
    assert_allclose(fit.params, expected.params)
    assert fit.diagnostics["seen"] == captures.id.nunique() + len(twins)
    assert f"Incomplete animals: {len(twins)}" in fit.summary()


def conditional_score_by_definition(animals, weights, sd):
    """(α, β, γ, N), and the unseen animals that each stands for, from the joint law of Y and W at an arbitrary X."""
    complete, by_count = animals.notna().all(axis=1).to_numpy(), animals.y.to_numpy()[:, None] == animals.y.to_numpy()
    y, w, z = animals[["y", "w", "z"]].to_numpy()[complete].T
    stands_for, counts = (by_count @ weights / (by_count @ (weights * complete)))[complete], np.arange(J + 1)[:, None]

    def pieces(theta):
        x, delta = 0.3, w + y * sd**2 * theta[1]
        by_y = stats.binom.pmf(counts, J, special.expit(theta[0] + theta[1] * x + theta[2] * z))
        joint = by_y * np.exp(-((delta - counts * sd**2 * theta[1] - x) ** 2) / (2 * sd**2))
        expected = (counts * joint).sum(axis=0) / joint[1:].sum(axis=0)
        terms = np.array([1 + 0 * z, delta - expected * sd**2 * theta[1], z])
        return (y - expected) * terms, joint[0] / joint[1:].sum(axis=0)

    total = weights[complete] * stands_for
    theta, unseen = root(lambda theta: pieces(theta)[0] @ total, THETA), np.zeros(len(weights))
    unseen[complete] = stands_for * pieces(theta)[1]
    return np.append(theta, weights @ (1 + unseen)), unseen


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_conditional_score_and_n_against_their_definitions(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=90), 1.0 * (np.arange(90) % 9 == 0)
    y = rng.binomial(J, special.expit(THETA @ [1 + 0 * x, x, z]))
    animals = pd.DataFrame({"y": y, "w": (x + rng.normal(0, 0.4, 90)).round(1), "z": z})[y > 0].reset_index(drop=True)
    animals.loc[animals.index[animals.y == 1][:4], "w"] = animals.loc[animals.index[animals.y == 2][:2], "z"] = np.nan
    weights, sites = awkward_sampling(rng, len(animals)).values()

    def estimate(weights):
        return conditional_score_by_definition(animals, weights, 0.4)[0]

    def fit(cluster):
        moved = animals.assign(w=500 + 30 * animals.w, z=7 - animals.z / 100, weight=weights, site=cluster)
        roles = {"captures": "y", "w": "w", "covariates": "z", "weights": "weight", "cluster": "site"}
        shuffled = moved.sample(frac=1, random_state=seed)
        result = js.capture_recapture(shuffled, occasions=J, error_sd=12, method="cs", missing="drop", **roles)
        back = np.array([[1, 500, 7, 0], [0, 30, 0, 0], [0, 0, -0.01, 0], [0, 0, 0, 1]])
        return back @ result.params, back @ result.cov.to_numpy() @ back.T

    (expected, unseen), (params, cov) = conditional_score_by_definition(animals, weights, 0.4), fit(sites)
    assert_allclose(params, expected, rtol=1e-7)
    assert_allclose(cov[:3, :3], clustered_cov(estimate, weights, sites)[:3, :3], rtol=1e-5)
    assert np.linalg.eigvalsh(cov).min() > 0
    # N errs by w(∂N/∂w − 1) for an animal that was seen, and by −w for one that was not.
    errors = slopes(estimate, weights)[:, 3] - 1
    assert_allclose(fit(animals.index)[1][3, 3], weights**2 @ (errors**2 + unseen), rtol=1e-5)


def test_the_former_keywords_still_work(captures):
    former = js.capture_recapture(df=captures, id="id", measurement="w", occasions=5, method="naive")
    assert_allclose(former.params, fit_high(captures, method="naive").params, rtol=0)
