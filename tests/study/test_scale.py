"""Grids, devices and executors."""

import dataclasses
import gc
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np
import psutil
import pytest

import jaxsemi as js
from jaxsemi.running import compilation
from jaxsemi.study import chunked, plan, request, runner
from jaxsemi.study.devices import DeviceProgram
from jaxsemi.study.job import Job
from tests.study.small_study import DESIGN, ESTIMATORS, assert_same, run, script, t_test


@pytest.mark.slow
def test_a_grid_is_one_table_and_parameters_do_not_recompile(tmp_path, compilations):
    counted = js.Design(lambda key, n, mu: DESIGN.generate(key, n, mu), DESIGN.truth, parameters={"mu": 0})
    js.simulate_grid({"normal": counted}, ESTIMATORS, n=[20, 30], replicates=2)
    compilations.clear()
    options = {"n": [20, 30], "parameters": {"mu": [0, 2, 5]}, "replicates": 200, "checkpoint": tmp_path}
    grid = js.simulate_grid({"normal": counted}, ESTIMATORS, **options)
    assert not compilations
    assert grid.summary()[["design", "n", "mu", "truth"]].to_numpy().tolist()[3:5] == [
        ["normal", 30, 0, 0],
        ["normal", 30, 2, 2],
    ]
    assert_same(grid.studies[4], run())
    assert len(grid.replicates) == 1200
    assert len(list(tmp_path.iterdir())) == 6
    assert "Grid of 6 studies" in repr(grid)
    with pytest.raises(ValueError, match="Did you mean 'mu'"):
        js.simulate_grid(counted, ESTIMATORS, n=20, parameters={"mue": [1]})


@pytest.mark.slow
def test_a_memory_limit_shrinks_the_chunk_and_changes_nothing():
    built = request.build_program(DESIGN, ESTIMATORS, None, 0)
    limited, free = (runner.Runner(Job(built, ("mu",), None, limit)).capacity for limit in (20_000, None))
    assert limited.replicates_at_once < free.replicates_at_once
    assert_same(run(chunk_size=None, memory_limit=20_000), run())
    with pytest.raises(ValueError, match="One replicate needs"):
        run(memory_limit=10)
    with pytest.raises(ValueError, match="replicates must be a whole number from 1 to 50,000,000"):
        run(10**9)


@pytest.mark.slow
def test_chunks_spread_over_host_devices(tmp_path):
    body = """
from jaxsemi.study import plan
from jaxsemi.study.devices import DeviceProgram

used, compiled, prepare = set(), [], DeviceProgram.compile

def watched(self):
    def task(numbers, wanted):
        (outcome,), _ = results = prepare(self)(numbers, wanted)
        used.update(shard.device.id for shard in outcome.estimate.addressable_shards if shard.data.any())
        return results
    prepare(self)
    return task

DeviceProgram.compile = watched
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: compiled.append((event, str(about))))
js.simulate(design, estimators, replicates=200, chunk_size=2).save("out")
assert used == {0, 1, 2}, used

plan.hardware = lambda: plan.Hardware(tuple(jax.local_devices()), accelerator_memory=60_000)
compiled.clear()
js.simulate(design, estimators, replicates=200).save("wide")
assert sum("backend_compile" in event and "every_device" in about for event, about in compiled) == 1, compiled
"""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    subprocess.run(script(tmp_path, body), cwd=tmp_path, check=True, env=os.environ | {"XLA_FLAGS": flags}, timeout=120)
    assert_same(js.load_study(tmp_path / "out"), run())
    assert_same(js.load_study(tmp_path / "wide"), run())


@pytest.fixture
def widths(monkeypatch):
    """The chunk size of each task that runs."""
    seen, work = [], DeviceProgram.run
    monkeypatch.setattr(DeviceProgram, "run", lambda self, some: seen.append(self.chunk_size) or work(self, some))
    return seen


@pytest.fixture(params=["cpu", "accelerator"])
def hardware(request, monkeypatch):
    """The second is the CPU, taken for a card with a megabyte to spare."""
    if request.param == "accelerator":
        monkeypatch.setattr(plan, "hardware", lambda: plan.Hardware(tuple(jax.local_devices()), 10**6))
    return request.param


@pytest.mark.slow
def test_another_number_of_replicates_compiles_nothing(hardware, widths, compilations):
    first = run(100, chunk_size=None)
    compilations.clear()
    longer = [run(count, chunk_size=None) for count in (101, 1, 3000)]
    assert not compilations
    assert len(set(widths)) == 1
    assert widths[0] > (200 if hardware == "accelerator" else 1)
    assert longer[2].replicates[:100].equals(first.replicates)


def test_a_wide_chunk_sends_no_empty_ones_to_the_host():
    built = request.build_program(DESIGN, ESTIMATORS, None, 0)
    wide = DeviceProgram(built, tuple(jax.local_devices()[:1]), 65_536, as_one=True)
    assert wide.task_size == wide.chunk_size


def test_a_finished_checkpoint_reopens_without_compiling_or_running(hardware, widths, compilations, tmp_path):
    first = run(50, chunk_size=None, checkpoint=tmp_path)
    compilation.PROGRAMS.clear()
    compilations.clear()
    widths.clear()
    assert_same(run(50, chunk_size=None, checkpoint=tmp_path), first)
    assert not compilations
    assert not widths


@pytest.mark.slow
def test_compiled_estimators_stay_wide_beside_an_external_one(hardware, widths):
    study = run(70, estimators=ESTIMATORS | {"t": t_test}, chunk_size=None)
    assert min(widths) >= 64
    assert len(widths) <= 2
    by_estimator = study.replicates.pivot(index="replicate", columns="estimator", values="estimate")
    assert by_estimator.index.tolist() == list(range(70))
    np.testing.assert_allclose(by_estimator["mean"], by_estimator["t"], rtol=1e-12)


@pytest.mark.parametrize("step", ["compile", "run"])
@pytest.mark.slow
def test_running_out_of_memory_halves_the_chunk_as_often_as_it_takes(monkeypatch, step):
    expected, work, fits = run(), getattr(DeviceProgram, step), [4]

    def within_memory(self, *arguments):
        if self.chunk_size > fits[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")
        return work(self, *arguments)

    monkeypatch.setattr(DeviceProgram, step, within_memory)
    assert_same(run(chunk_size=16), expected)
    fits[0] = 0
    with pytest.raises(MemoryError, match="even with one replicate at a time"):
        run()


@pytest.mark.parametrize(
    ("setting", "value"),
    [("jax_threefry_partitionable", False), ("jax_random_seed_offset", 5), ("jax_default_prng_impl", "rbg")],
)
def test_a_replicates_data_ignore_jaxs_random_settings(setting, value):
    expected, before = run(4), jax.config.values[setting]
    jax.config.update(setting, value)
    try:
        assert_same(run(4, chunk_size=3), expected)
        assert js.sample(DESIGN, replicate=3).y.mean() == pytest.approx(expected.replicates.estimate[3], abs=1e-12)
    finally:
        jax.config.update(setting, before)


SAMPLING_SETTINGS = {
    "jax_high_dynamic_range_gumbel": True,
    "jax_random_normal_mode": "high",
    "jax_legacy_random_uniform": False,
    "jax_random_seed_offset": 5,
}
"""Each version of JAX has some of them."""


@pytest.mark.parametrize(
    ("setting", "value"), [each for each in SAMPLING_SETTINGS.items() if each[0] in jax.config.values]
)
def test_draws_and_the_truth_ignore_jaxs_sampling_settings(setting, value):
    def draws(key, n):
        laws = jax.random.gumbel, jax.random.normal, jax.random.uniform
        return {"y": sum(law(key, (n,)) for law in laws) + jax.random.normal(jax.random.key(1), (n,))}

    design = js.Design(draws, lambda: {"mu": draws(jax.random.key(2), 5)["y"].mean()}, n=5)
    with jax.enable_x64(True):
        expected, truth = draws(jax.random.fold_in(jax.random.key(0), 0), 5)["y"], float(design.truth()["mu"])
    before = jax.config.values[setting]
    jax.config.update(setting, value)
    try:
        assert js.sample(design).y.tolist() == expected.tolist()
        row = run(2, design).replicates.iloc[0]
        assert (row.estimate, run(2, design).truth["mu"]) == pytest.approx((np.mean(expected.tolist()), truth))
    finally:
        jax.config.update(setting, before)


def test_a_grid_parameter_may_be_named_like_a_column():
    design = js.Design(lambda key, n, bias: DESIGN.generate(key, n, bias), {"mu": 0}, n=30, parameters={"bias": 0})
    grid = js.simulate_grid(design, ESTIMATORS, parameters={"bias": [0, 5]}, replicates=16)
    np.testing.assert_allclose(grid.summary()["bias"], grid.summary()["bias_parameter"], atol=0.2)
    assert set(grid.replicates["bias"]) == {0, 5}
    assert "bias_parameter" in repr(grid)


@pytest.mark.slow
def test_workers_end_when_the_command_is_killed(tmp_path):
    arguments = shlex.split("--no-cache simulate mixture/ph20 -e km -r 2000000 --workers 2 --checkpoint out")
    with subprocess.Popen(
        [sys.executable, "-c", "from jaxsemi.cli import app; app()", *arguments], cwd=tmp_path
    ) as parent:
        while not list(tmp_path.glob("out/*.npz")) and parent.poll() is None:
            time.sleep(0.1)
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    assert len(children) >= 2
    left = [child for child in psutil.wait_procs(children, timeout=20)[1] if child.status() != psutil.STATUS_ZOMBIE]
    for child in left:
        child.kill()
    assert not left


@pytest.mark.parametrize(
    ("design", "estimators"),
    [
        ("missing-cause/lu3-pi-good", ["ipwdr", "mi-1", "epl"]),
        ("measurement-error/m2-t5-hom", ["semipar"]),
        ("mixture/fam1", ["km", "rbqif-r2"]),
        ("capture-recapture/low", ["semipar", "gmm1"]),
        ("instrument/normal", ["working"]),
        ("yang-prentice/yp-cross-c30-r7", ["augmented"]),
    ],
)
@pytest.mark.slow
def test_every_family_lowers_for_cuda_without_host_callbacks(x64, design, estimators):
    design = js.get_design(design)
    built = request.build_program(design, request.choose_estimators(design, estimators), 50, 0)
    built = built._replace(quick=True)
    task = jax.jit(lambda numbers, needed: jax.tree.leaves(chunked.single_program(built, numbers, needed)))
    text = jax.export.export(task, platforms=["cuda"])(np.zeros((2, 3), np.uint32), np.array([3])).mlir_module()
    assert "stablehlo.while" in text
    assert "python_gpu_callback" not in text
    assert "lapack" not in text


@pytest.mark.exhaustive
def test_a_dask_cluster_survives_a_killed_worker_with_a_design_in_main(tmp_path):
    pytest.importorskip("distributed")
    body = """
import os, signal, threading, time, pathlib
from distributed import Client, LocalCluster
from typer.testing import CliRunner
from jaxsemi.cli import app

if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        victim, seen = min(client.run(os.getpid).values()), []

        def kill_in_mid_run():
            while not list(pathlib.Path("out").glob("chunk*")):
                time.sleep(0.002)
            os.kill(victim, signal.SIGKILL)
            seen.append(len(list(pathlib.Path("out").glob("chunk*"))))

        threading.Thread(target=kill_in_mid_run, daemon=True).start()
        js.simulate(design, estimators, replicates=3200, chunk_size=1, executor=client, checkpoint="out")
        assert seen[0] < 400, seen
        command = ["simulate", "mixture/ph20", "-e", "km", "-r", "8", "--scheduler", cluster.scheduler_address]
        assert "Study of mixture/ph20" in CliRunner().invoke(app, command).output
"""
    subprocess.run(script(tmp_path, body), cwd=tmp_path, check=True, timeout=240)
    assert_same(js.load_study(tmp_path / "out"), run(3200))


@pytest.mark.slow
def test_spawned_workers_agree_and_forked_ones_are_refused():
    with jax.enable_x64(True):
        centre = jax.numpy.asarray(1e9 + 14.49)
    design = dataclasses.replace(DESIGN, generate=lambda key, n, mu: DESIGN.generate(key, n, centre))
    options, sent = {"estimators": ESTIMATORS | {"t": t_test}, "design": design}, []

    class Counting(ProcessPoolExecutor):
        def submit(self, function, *arguments):
            sent.extend(each for each in arguments if isinstance(each, bytes))
            return super().submit(function, *arguments)

    with Counting(1, get_context("spawn")) as pool:
        assert_same(study := run(executor=pool, **options), run(**options))
    assert study.replicates.estimate.mean() == pytest.approx(1e9 + 14.49, abs=0.05)
    assert len(sent) == 1
    with ProcessPoolExecutor(1, get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        run(executor=pool)


@pytest.mark.slow
def test_old_programs_are_released_but_not_the_latest_nor_the_users(monkeypatch, compilations):
    monkeypatch.setattr(compilation.PROGRAMS, "most", 2)  # a generator and an estimator
    traces, own = [], jax.jit(lambda x: traces.append("own") or x + 1)
    design = js.Design(lambda key, n: {"y": jax.random.normal(key, (n,))}, {"mu": 0})
    average = {"mean": lambda data: js.closed_form(lambda data, w: {"mu": w @ data["y"] / w.sum()}, data)}
    own(1)
    alive, compiled = [], []
    for n in (5, 6, 7, 7):
        compilations.clear()
        js.simulate(design, average, n=n, replicates=2)
        compiled.append(len(compilations))
        gc.collect()
        alive.append(len(jax.devices()[0].client.live_executables()))
    own(1)
    assert traces == ["own"]
    assert [count > 0 for count in compiled] == [True, True, True, False]
    assert len(set(alive)) == 1
