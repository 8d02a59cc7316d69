"""Grids, devices, executors and checkpoints."""

import errno
import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli, reproduction
from jaxsemi.engine import compilation
from jaxsemi.study import plan, program, request, runner

SETUP = """
import jax, jaxsemi as js
design = js.Design(lambda key, n, mu: {"y": mu + jax.random.normal(key, (n,))}, lambda mu: {"mu": mu}, n=30,
                   parameters={"mu": 2})
estimators = {"mean": lambda data: js.closed_form(lambda d, w: {"mu": w @ d["y"] / w.sum()}, data)}
"""
namespace = {}
exec(SETUP, namespace)
DESIGN, ESTIMATORS = namespace["design"], namespace["estimators"]


def run(replicates=200, **options):
    return js.simulate(DESIGN, **{"estimators": ESTIMATORS, "chunk_size": 4, **options}, replicates=replicates)


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.replicates, other.replicates, rtol=1e-12)


def snapshot(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def script(tmp_path, body):
    (tmp_path / "main.py").write_text(SETUP + body)
    return [sys.executable, str(tmp_path / "main.py")]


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


def test_a_memory_limit_shrinks_the_chunk_and_changes_nothing():
    built = request.build_program(DESIGN, ESTIMATORS, None, 0)
    assert runner.Runner(runner.Job(built, ("mu",), None, 20_000, (200,))).chunk_size < plan.cpu_chunk_size(built)
    assert_same(run(chunk_size=None, memory_limit=20_000), run())
    with pytest.raises(ValueError, match="One replicate needs"):
        run(memory_limit=10)
    with pytest.raises(ValueError, match="replicates must be a whole number from 1 to 50,000,000"):
        run(10**9)


def test_chunks_spread_over_host_devices(tmp_path):
    body = """
used, put = set(), jax.device_put
jax.device_put = lambda x, device: used.add(device.id) or put(x, device)
js.simulate(design, estimators, replicates=200, chunk_size=2).save("out")
assert used == {0, 1, 2}, used
"""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    subprocess.run(script(tmp_path, body), cwd=tmp_path, check=True, env=os.environ | {"XLA_FLAGS": flags}, timeout=120)
    assert_same(js.load_study(tmp_path / "out"), run())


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
    task = jax.jit(lambda numbers, needed: jax.tree.leaves(program.task(built, numbers, needed)))
    text = jax.export.export(task, platforms=["cuda"])(np.zeros((2, 3), np.uint32), np.asarray(1)).mlir_module()
    assert "stablehlo.while" in text
    assert "python_gpu_callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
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


def test_spawned_workers_agree_and_forked_ones_are_refused():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_same(run(executor=pool), run())
    with ProcessPoolExecutor(1, get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        run(executor=pool)


def test_a_rerun_after_kill_9_keeps_the_finished_chunks(tmp_path):
    body = """
import time
from jaxsemi.study.store import Store
write = Store.write
Store.write = lambda self, block: write(self, block) or time.sleep(0.2)
js.simulate(design, estimators, replicates=2000, chunk_size=4, checkpoint="out")
"""
    folder = tmp_path / "out"
    with subprocess.Popen(script(tmp_path, body), cwd=tmp_path) as process:
        while len(list(folder.glob("chunk*"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    before = snapshot(folder)
    with pytest.warns(js.FitWarning, match="of 2,000 replicates are missing"):
        js.load_study(folder)
    assert_same(run(2000, checkpoint=folder), run(2000))
    assert before.items() <= snapshot(folder).items()


def test_damaged_chunks_are_redone_and_a_study_can_be_extended(tmp_path):
    run(100, checkpoint=tmp_path)
    cut, flipped, good, _ = sorted(tmp_path.glob("chunk*"))
    cut.write_bytes(cut.read_bytes()[:300])
    flipped.write_bytes(flipped.read_bytes()[:250] + b"\0" * 8 + flipped.read_bytes()[258:])
    kept = snapshot(tmp_path)[good.name]
    assert_same(run(200, checkpoint=tmp_path, chunk_size=7), run(200))
    assert snapshot(tmp_path)[good.name] == kept
    assert_same(run(50, checkpoint=tmp_path), run(50))
    assert_same(js.load_study(tmp_path), run(200))


def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path, monkeypatch):
    room, sync = iter(range(3, -1, -1)), os.fsync

    def filling(descriptor):
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(OSError, match=r"No space left.*kept"):
            run(checkpoint=tmp_path)
    before = snapshot(tmp_path)
    assert len(before) == 3
    assert_same(run(checkpoint=tmp_path), run())
    assert before.items() <= snapshot(tmp_path).items()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"n": 31}, "n = 30, not 31"),
        ({"parameters": {"mu": 3}}, "parameters ="),
        ({"estimators": {"other": ESTIMATORS["mean"]}}, "estimators ="),
        ({"estimators": {"mean": lambda data: ESTIMATORS["mean"]({"y": data["y"][1:]})}}, "has changed"),
    ],
)
def test_another_studys_folder_is_refused_and_left_alone(tmp_path, change, message):
    run(40, checkpoint=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(js.DataError, match=message):
        run(checkpoint=tmp_path, **change)
    assert snapshot(tmp_path) == before


def test_saving_round_trips_and_never_overwrites_other_files(tmp_path):
    run().save(tmp_path / "study")
    assert_same(js.load_study(tmp_path / "study"), run())
    assert_same(run(300, checkpoint=tmp_path / "study"), run(300))
    with pytest.raises(js.DataError, match="different study"):
        run(seed=1).save(tmp_path / "study")
    with pytest.raises(js.DataError, match="something other than a study"):
        run().save(tmp_path)


def test_a_version_1_folder_opens_and_extends(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "study-v1", tmp_path / "study")
    study = js.load_study(folder)
    assert (study.design, study.n, study.seed, study.parameters) == ("a custom design", 30, 7, {"mu": 2.0})
    assert study.replicates.estimate[39] == pytest.approx(js.sample(DESIGN, seed=7, replicate=39).y.mean())
    old = {name: file for name, file in snapshot(folder).items() if name != "study.json"}
    with pytest.warns(UserWarning, match="run again as a probe"):
        assert_same(run(60, seed=7, checkpoint=folder), run(60, seed=7))
    assert old.items() <= snapshot(folder).items()
    assert_same(js.load_study(folder), run(60, seed=7))
    (folder / "study.json").write_text((folder / "study.json").read_text().replace('"version": 2', '"version": 99'))
    with pytest.raises(js.DataError, match="version 99; upgrade"):
        js.load_study(folder)


def test_reproduce_resumes_writes_other_formats_and_fails_on_a_mismatch(tmp_path, monkeypatch):
    rows = reproduction.printed_rows("missing-cause").query("design.str.endswith('lu2-time-x') and n == 200")
    rows = rows[rows.estimator != "epl"].assign(checked=lambda d: d.checked.where(d.estimator == "cc", ""))
    command = ["reproduce", "missing-cause", "-r", "200", "--checkpoint", str(tmp_path), "--no-progress", "--format"]
    monkeypatch.setattr(reproduction, "printed_rows", lambda family: rows)
    passed = CliRunner().invoke(cli.app, [*command, "markdown"])
    assert passed.exit_code == 0, passed.output
    assert "| pass |" in passed.stdout
    assert "| excused | The printed standard error" in passed.stdout
    before = snapshot(next(tmp_path.iterdir()))
    monkeypatch.setattr(reproduction, "printed_rows", lambda family: rows.assign(bias=0.0))
    failed = CliRunner().invoke(cli.app, [*command, "csv"])
    assert failed.exit_code == 1
    assert ",MISMATCH," in failed.stdout
    assert snapshot(next(tmp_path.iterdir())) == before


def test_every_printed_row_names_a_design_and_an_estimator():
    rows = pd.concat(map(reproduction.printed_rows, reproduction.families()))
    assert (rows.trusted == "yes").sum() == 291
    assert (rows[rows.trusted == "no"].reason != "").all()
    for row in rows.itertuples():
        assert request.choose_estimators(js.get_design(row.design), row.estimator)


def test_exported_text_stays_text():
    table = pd.DataFrame({"name": ["=SUM(A1)", "a_b|<i>&"], "bias": [-0.5, np.nan]})
    assert js.export(table.iloc[[1, 0, 1]], "csv").startswith("name,bias\n")
    assert js.export(table, "csv") == "name,bias\n'=SUM(A1),-0.5\na_b|<i>&,\n"
    assert js.export(table, "markdown").splitlines()[3] == r"| a\_b\|\<i\>\& |  |"
    assert r"a\_b|$<$i$>$\& &  \\" in js.export(table, "latex").splitlines()


def test_old_programs_are_released_but_not_the_latest_nor_the_users(monkeypatch, compilations):
    monkeypatch.setattr(compilation, "PROGRAMS_KEPT", 1)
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
