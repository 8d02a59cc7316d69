import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxsemi as js
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.running import cache_folder, compilation, direct, stored_traces

Y = np.array([2.0, 3, 7, 4, 9, 5])
SE = Y.std() / len(Y) ** 0.5


@pytest.fixture
def folder(tmp_path, monkeypatch):
    settings = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in settings}
    monkeypatch.setattr(cache_folder, "_cache", None)
    yield js.enable_compilation_cache(tmp_path) / "traces"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def anew(folder, tier, monkeypatch):
    """Run as a new process would, with only the disk to remember by. `traced` counts the estimators it had to trace."""
    estimate = MEstimator.estimate

    def counted(*arguments):
        run.traced += 1
        return estimate(*arguments)

    def run(work, *arguments):
        compilation.PROGRAMS.clear()
        direct.PLANS.clear()
        run.traced = 0
        return work(*arguments)

    monkeypatch.setattr(MEstimator, "estimate", counted)
    return run


def fit(psi, y=Y):
    return js.m_estimate(psi, {"y": y}, np.ones(1)).to_frame().iloc[0, :2].tolist()


def mean(theta, row):
    return row["y"] - theta


@pytest.mark.slow
def test_a_stored_trace_serves_other_data_without_tracing(anew):
    assert anew(fit, mean) == pytest.approx([5, SE])
    assert anew.traced
    assert anew(fit, mean, 2 * Y) == pytest.approx([10, 2 * SE])
    assert not anew.traced


@pytest.mark.parametrize("transform", [jnp.log1p, jax.lax.bessel_i0e], ids=["with a rule", "without"])
@pytest.mark.slow
def test_the_cache_changes_neither_the_tier_nor_a_direct_fit_s_bits(anew, transform, tier, compilations):
    def work():
        return fit(lambda theta, row: transform(row["y"]) - jnp.exp(theta))

    runs_directly = tier == "direct" and transform is jnp.log1p
    filling, reading = anew(work), anew(work)
    assert not anew.traced
    assert filling == reading
    assert ("compiled" not in compilations) == runs_directly
    jax.config.update("jax_compilation_cache_dir", None)
    # XLA may fuse a stored trace otherwise than a fresh one.
    assert anew(work) == (reading if runs_directly else pytest.approx(reading, rel=1e-14))


@pytest.mark.slow
def test_a_changed_function_is_not_served_its_old_trace(anew):
    settings = {"scale": 2.0, "transform": jnp.square, "table": np.array([1.0, 2.0])}

    def psi(theta, row):
        return settings["scale"] * settings["transform"](row["y"]) + jnp.asarray(settings["table"])[1] - theta

    for change in {}, {"scale": 3.0}, {"transform": jnp.sqrt}, {"table": np.array([1.0, 7.0])}:
        settings |= change
        values = settings["scale"] * np.asarray(settings["transform"](Y)) + settings["table"][1]
        assert anew(fit, psi) == pytest.approx([values.mean(), values.std() / len(Y) ** 0.5])


@pytest.mark.slow
def test_a_changed_derivative_rule_is_not_served_its_old_trace(anew):
    def with_slope(slope):
        same = jax.custom_jvp(lambda x: 1.0 * x)
        same.defjvp(lambda x, dx: (same(x[0]), slope * dx[0]))
        return js.m_estimate(
            lambda theta, row: row["y"] - same(theta), {"y": Y}, np.full(1, 5.0), solve=False
        ).se.item()

    assert [anew(with_slope, slope) for slope in (1.0, 1.001)] == pytest.approx([SE, SE / 1.001])


@pytest.mark.slow
def test_a_function_that_calls_python_is_never_stored(anew):
    def shifted(shift):
        def psi(theta, row):
            return jax.pure_callback(lambda y: y + shift, row["y"], row["y"], vmap_method="expand_dims") - theta

        return fit(psi)[0]

    assert [anew(shifted, shift) for shift in (1, 2)] == pytest.approx([6, 7])


@pytest.mark.slow
def test_other_software_or_settings_trace_again(anew, monkeypatch):
    anew(fit, mean)
    with jax.default_matmul_precision("float32"):
        anew(fit, mean)
    assert anew.traced
    monkeypatch.setattr(stored_traces, "software", lambda: "the next release")
    anew(fit, mean)
    assert anew.traced


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-9], lambda old: old[:99] + b"?" + old[100:]])
@pytest.mark.slow
def test_a_damaged_trace_is_replaced(anew, folder, damage):
    anew(fit, mean)
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    for traced in True, False:
        assert anew(fit, mean) == pytest.approx([5, SE])
        assert bool(anew.traced) == traced


def test_a_store_that_cannot_be_written_only_costs_time(anew, folder):
    folder.write_text("a file is in the way")
    assert anew(fit, mean) == pytest.approx([5, SE])


@pytest.mark.filterwarnings("ignore:Error writing persistent compilation cache")
def test_a_write_that_fails_leaves_nothing_behind(anew, folder, monkeypatch):
    def onto_a_full_disk(path, content):
        path.write_text("cut off")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", onto_a_full_disk)
    assert anew(fit, mean) == pytest.approx([5, SE])
    assert not list(folder.iterdir())


def test_a_relative_folder_outlasts_a_change_of_directory(anew, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    js.enable_compilation_cache("relative")
    monkeypatch.chdir("relative")
    anew(fit, mean)
    assert list((tmp_path / "relative" / "traces").iterdir())


def test_a_folder_that_cannot_be_made_is_named_and_changes_nothing(folder, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"The cache folder .*file could not be made"):
        js.enable_compilation_cache(tmp_path / "file")
    assert jax.config.jax_compilation_cache_dir == str(tmp_path)


def test_switching_off_jax_s_cache_switches_off_the_store(anew, folder):
    jax.config.update("jax_compilation_cache_dir", None)
    anew(fit, mean)
    assert not folder.exists()


@pytest.mark.slow
def test_settings_of_a_family_are_told_apart(anew):
    df = pd.DataFrame({"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]})

    def cox(ties):
        return pickle.loads(pickle.dumps(js.cox(df, "x", time="t", event="d", ties=ties))).params.item()

    by_hand = {"breslow": np.log((3 + 33**0.5) / 2), "efron": 1.676857}
    for ties in 2 * list(by_hand):
        assert anew(cox, ties) == pytest.approx(by_hand[ties], abs=1e-6)


@pytest.mark.slow
def test_a_study_follows_its_generator_and_estimator(anew):
    def study(centre, power):
        def fit(data):
            return js.solve(lambda theta, row: row["y"] ** power - theta["mean"], data, {"mean": 0.0})

        def generate(key, n):
            return {"y": centre + 1e-9 * jax.random.normal(key, (n,))}

        design = js.Design(generate, {"mean": 0.0}, n=20, estimators={"fit": fit})
        return js.simulate(design, replicates=3, progress=False).replicates["estimate"].mean()

    for centre, power in (2.0, 2), (3.0, 2), (3.0, 3), (2.0, 2):
        assert anew(study, centre, power) == pytest.approx(centre**power)
