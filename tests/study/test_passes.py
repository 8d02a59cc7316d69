"""The quick pass of a study, and the full one that finishes what it leaves."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.study import identify, plan, request
from jaxsemi.study.design import study_settings
from jaxsemi.study.passes import TwoPasses
from jaxsemi.tracing import digest, trace_now
from jaxsemi_kernels.shortcuts import taking_shortcuts, without_shortcuts
from tests.study.small_study import DESIGN, ESTIMATORS, assert_same

FIXTURES = Path(__file__).parents[1] / "fixtures"


def binary(key, n, slope):
    x, noise = jax.random.logistic(key, (2, n))
    return {"x": x, "y": 1.0 * (slope * x > noise)}


def logistic(data):
    def psi(theta, row):
        x = jnp.array([1, row["x"]])
        return (row["y"] - jax.nn.sigmoid(x @ theta)) * x

    return js.solve(psi, data, jnp.zeros(2))


LOGISTIC = js.Design(binary, lambda slope: np.array([0, slope]), n=20, parameters={"slope": 2})


@pytest.fixture
def redone(monkeypatch):
    """The label of each estimator for which a second pass is asked."""
    labels, second_pass = [], TwoPasses._second_pass
    monkeypatch.setattr(TwoPasses, "_second_pass", lambda self, label: labels.append(label) or second_pass(self, label))
    return labels


def assert_as_fitted_alone(study, design, fit):
    """Hold a study to the full program, run on one replicate at a time outside any study."""
    program = request.build_program(design, {}, None, 0)
    with study_settings():
        generate, fit = jax.jit(program.data), jax.jit(fit)
        alone = [fit(generate(np.uint32(replicate))) for replicate in study.replicates.replicate.unique()]
    table = study.replicates
    np.testing.assert_allclose(table.estimate, np.concatenate([each.estimate for each in alone]), rtol=1e-9)
    np.testing.assert_allclose(table.se, np.concatenate([each.standard_error for each in alone]), rtol=1e-7)
    statuses = [js.Status(int(each.status)).name.lower() for each in alone]
    assert table.drop_duplicates("replicate").status.tolist() == statuses


@pytest.mark.slow
def test_replicates_without_a_root_are_redone_whatever_their_neighbours(redone):
    study = js.simulate(LOGISTIC, {"own": logistic}, replicates=100)
    assert redone
    assert 0 < (study.replicates.status == "runaway").mean() < 0.5
    assert_as_fitted_alone(study, LOGISTIC, logistic)
    narrow = js.simulate(LOGISTIC, {"own": logistic}, replicates=37, chunk_size=3)
    pd.testing.assert_frame_equal(narrow.replicates, study.replicates[:74], rtol=1e-9)


@pytest.mark.slow
def test_a_grid_compiles_nothing_after_its_first_cell_and_no_second_pass_that_it_does_not_need(redone, compilations):
    options = {"n": 200, "replicates": 20}
    js.simulate_grid(LOGISTIC, {"own": logistic}, parameters={"slope": [0]}, **options)
    compilations.clear()
    js.simulate_grid(LOGISTIC, {"own": logistic}, parameters={"slope": [0.1, 0.2, 0.3]}, **options)
    assert not compilations
    assert not redone


@pytest.mark.parametrize("accelerator_memory", [None, 10**6])
@pytest.mark.slow
def test_a_grid_traces_a_function_again_only_for_another_size_or_label(monkeypatch, accelerator_memory):
    monkeypatch.setattr(plan, "hardware", lambda: plan.Hardware(tuple(jax.local_devices()), accelerator_memory))
    traces = []

    def generate(key, n, mu, law):
        return {"y": mu + getattr(jax.random, law)(key, (n,))}

    def mean(data):
        traces.append(len(data["y"]))
        return ESTIMATORS["mean"](data)

    design = js.Design(generate, {"mu": 0}, parameters={"mu": 0, "law": "normal"})
    options = {"n": [5, 6], "parameters": {"law": ["normal", "uniform"], "mu": [0, 1, 2]}, "replicates": 2}
    js.simulate_grid(design, {"mean": mean}, **options)
    traces.clear()
    grid = js.simulate_grid(design, {"mean": mean}, **options)
    assert traces == [5, 5, 6, 6]
    for study in grid.studies:
        first = js.sample(design, study.n, parameters=study.parameters)
        assert study.replicates.estimate[0] == pytest.approx(first.y.mean())


@pytest.mark.slow
def test_a_failed_shortcut_is_redone_even_if_the_estimator_hides_it(redone):
    def from_a_flat_start(data):
        """Newton's method cannot leave 0, and the wider search can."""
        fit = js.solve(lambda theta, row: theta**3 - row["y"], data, jnp.zeros(1))
        return dataclasses.replace(fit, estimate=jnp.where(fit.converged, fit.estimate**3, -1), status=jnp.asarray(0))

    study = js.simulate(DESIGN, {"hides": from_a_flat_start}, replicates=3)
    assert redone
    means = [js.sample(DESIGN, replicate=replicate).y.mean() for replicate in range(3)]
    np.testing.assert_allclose(study.replicates.estimate, means, rtol=1e-9)


@pytest.mark.slow
def test_an_external_generators_replicates_get_the_second_pass_too():
    design = js.Design(js.external(lambda rng, n: {"y": rng.normal(8, size=n)}), np.array([2]), n=10)
    cube_root = {"root": lambda data: js.solve(lambda theta, row: theta**3 - row["y"], data, jnp.zeros(1))}
    study = js.simulate(design, cube_root, replicates=2)
    means = [js.sample(design, replicate=replicate).y.mean() for replicate in range(2)]
    np.testing.assert_allclose(study.replicates.estimate, np.cbrt(means), rtol=1e-9)


def awkward_times(key, n):
    """Some replicates have an offset that would overflow, and some have times that differ in the last bit alone."""
    x, u, kind = jax.random.uniform(key, (3, n))
    time = jnp.ceil(-8 * jnp.log(u) * jnp.exp(-x))
    time = jnp.where(kind[0] < 0.3, time * (1 + 2.0**-52 * (jnp.arange(n) % 3)), time)
    return js.SurvivalData(time, jnp.ones(n), x[:, None], offset=jnp.where(kind[1] < 0.3, 900.0, 0) + kind)


@pytest.mark.slow
def test_overflow_and_nearly_tied_times_are_left_to_the_full_program(redone):
    design = js.Design(awkward_times, np.ones(1), n=40)
    study = js.simulate(design, {"cox": js.Cox()}, replicates=32)
    assert redone
    assert study.replicates.estimate.notna().all()
    assert_as_fitted_alone(study, design, lambda data: js.Cox()(data))


@pytest.mark.slow
def test_a_callback_never_sees_a_failed_shortcut(redone):
    seen = []

    def reporting(data):
        fit = js.solve(lambda theta, row: theta**3 - row["y"], data, jnp.zeros(1))
        jax.debug.callback(lambda status: seen.append(int(status)), fit.status)
        return fit

    js.simulate(DESIGN, {"reports": reporting}, replicates=2, chunk_size=1)
    assert seen == [0, 0]
    assert not redone


@pytest.mark.slow
def test_estimators_that_differ_only_in_the_full_pass_are_told_apart():
    def digest_with(**options):
        estimator = js.MEstimator(lambda theta, row: theta**3 - row["y"], np.zeros(1), **options)
        program = request.build_program(DESIGN, {"own": lambda data: estimator(data)}, None, 0)
        return identify.identified(program).estimators[0][1].digest

    assert digest_with(fallback=True) == digest_with(fallback=True)
    assert digest_with(fallback=True) != digest_with(fallback=False)


def wide(data):
    """Enough unknowns for the solves to go to LAPACK, which has a rule of its own for `vmap`."""
    return js.solve(lambda theta, row: theta - row["y"] * jnp.arange(14), data, jnp.zeros(14))


@pytest.mark.parametrize("context", [taking_shortcuts, without_shortcuts])
@pytest.mark.parametrize(
    "fit",
    [
        logistic,
        wide,
        lambda data: js.Bootstrapped(js.MEstimator(lambda theta, row: row["x"] - theta, np.zeros(1)), 5)(data),
        lambda data: js.Cox()(js.SurvivalData(data["x"], data["y"], data["x"][:, None] ** 2)),
    ],
    ids=["logistic", "wide", "bootstrap", "cox"],
)
def test_no_digest_holds_a_memory_address(fit, context):
    with study_settings(), context():
        trace, _ = trace_now(fit, {"x": np.ones(20), "y": np.ones(20)})
    assert " at 0x" not in repr(digest.describe(trace))


def resampled(scale):
    """A bootstrap of the mean inside a function. The result is the same for any `scale`, but for rounding."""

    def fit(data):
        mean = js.MEstimator(lambda theta, row: scale * row["y"] - theta["mu"], {"mu": 0})
        solution = js.Bootstrapped(mean, 20)(data)
        return jax.tree.map(lambda values: values / scale if values.dtype == float else values, solution)

    return {"resampled": fit}


@pytest.mark.slow
def test_a_bootstrap_draws_by_its_replicate_and_not_by_its_estimate():
    design = js.Design(lambda key, n: {"y": jnp.arange(n) + 1e-9 * jax.random.normal(key, (n,))}, {"mu": 0}, n=30)
    plain, scaled = (js.simulate(design, resampled(scale), replicates=4).replicates for scale in (1, 3))
    np.testing.assert_allclose(plain.se, scaled.se, rtol=1e-9)
    assert plain.se.round(6).nunique() == 4  # though the data, and so the estimates' digits, are all but equal


@pytest.mark.slow
def test_a_bootstrap_study_of_an_earlier_release_goes_on_as_it_began(tmp_path):
    """The fixture holds 6 replicates, whose resamples were seeded by their estimates, as they are outside a study."""
    stored = js.load_study(FIXTURES / "study-v2-bootstrap")
    stored.save(tmp_path / "copy")
    shutil.copytree(FIXTURES / "study-v2-bootstrap", tmp_path / "original")
    for folder in ("copy", "original"):
        with pytest.warns(UserWarning, match="probe"):
            longer = js.simulate(DESIGN, resampled(1), replicates=9, checkpoint=tmp_path / folder)
        assert longer.replicates[:6].equals(stored.replicates)
        assert json.loads((tmp_path / folder / "study.json").read_text())["bootstrap_seeds"] == "estimate"
    assert_as_fitted_alone(longer, DESIGN, resampled(1)["resampled"])

    longer.save(tmp_path / "saved")
    assert_same(
        js.simulate(DESIGN, resampled(1), replicates=10, checkpoint=tmp_path / "saved"),
        js.load_study(tmp_path / "saved"),
    )
    fresh = js.simulate(DESIGN, resampled(1), replicates=9)
    assert not np.isclose(fresh.replicates.se, longer.replicates.se).any()
