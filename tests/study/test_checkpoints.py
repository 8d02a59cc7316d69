"""A study on disk is never mixed, altered or lost."""

import contextlib
import dataclasses
import errno
import os
import shutil
import signal
import subprocess
import threading
import time
import types
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from jaxsemi.study import dispatch
from tests.study.small_study import DESIGN, ESTIMATORS, assert_same, run, script, snapshot, t_test

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.slow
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


@pytest.mark.slow
def test_damaged_chunks_are_redone_and_a_study_can_be_extended(tmp_path):
    run(100, checkpoint=tmp_path)
    cut, flipped, good, *_ = sorted(tmp_path.glob("chunk*"))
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


@pytest.mark.slow
def test_a_version_1_folder_opens_and_extends(tmp_path):
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "study")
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


@pytest.mark.slow
def test_a_version_2_folder_opens_and_extends(tmp_path):
    folder = shutil.copytree(FIXTURES / "study-v2", tmp_path / "study")
    options = {"seed": 7, "estimators": ESTIMATORS | {"range": js.external(extremes)}}
    stored, fresh = js.load_study(folder), run(12, **options)
    assert_same(stored, fresh)
    assert {"exception", "converged"} == set(stored.replicates.status)
    with pytest.warns(UserWarning, match="run again as a probe"):
        assert_same(run(20, checkpoint=folder, **options), run(20, **options))


def extremes(frame):
    if frame.y.iloc[0] > 2.5:
        raise ArithmeticError("too large")
    return pd.DataFrame({"estimate": frame.y.median(), "lower": frame.y.min(), "upper": frame.y.max()}, ["mu"])


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("seeds", [(1, 2), (1, 1)])
def test_of_two_studies_that_start_together_only_one_gets_the_folder(tmp_path, monkeypatch, seeds, hard_links):
    both_began = threading.Barrier(2, timeout=60)

    class Meeting(ThreadPoolExecutor):
        met = False

        def submit(self, *arguments):
            self.met = self.met or both_began.wait() >= 0
            return super().submit(*arguments)

    def refuse(*_):
        raise PermissionError

    def start(seed):
        with Meeting(2) as executor, contextlib.suppress(js.DataError):
            return run(96, seed=seed, executor=executor, checkpoint=tmp_path)

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with ThreadPoolExecutor(2) as threads:
        finished = [study for study in threads.map(start, seeds) if study is not None]
    assert len(finished) == 3 - len(set(seeds))
    assert_same(js.load_study(tmp_path), run(96, seed=finished[0].seed))


def test_a_chunk_of_another_study_or_under_another_name_is_never_read(tmp_path):
    for seed in (1, 2):
        run(96, seed=seed, checkpoint=tmp_path / str(seed))
    first, *_, last = sorted((tmp_path / "1").glob("*.npz"))
    shutil.copyfile(first, last)
    assert_same(run(96, seed=1, checkpoint=tmp_path / "1"), run(96, seed=1))
    shutil.copyfile(tmp_path / "2" / last.name, last)
    for read in (lambda: run(96, seed=1, checkpoint=tmp_path / "1"), lambda: js.load_study(tmp_path / "1")):
        with pytest.raises(js.DataError, match=f"{last.name}' belongs to another study"):
            read()


@pytest.mark.filterwarnings("ignore::jaxsemi.FitWarning")
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_no_flipped_bit_gives_other_numbers(tmp_path, version):
    folder = shutil.copytree(FIXTURES / f"study-v{version}", tmp_path / "study")
    chunk, whole = min(folder.glob("*.npz")), js.load_study(folder).replicates
    good, lost = chunk.read_bytes(), 0
    for bit in [*range(0, 8 * 200, 13), *range(8 * 200, 8 * len(good), 301)]:
        chunk.write_bytes(good[: bit // 8] + bytes([good[bit // 8] ^ 1 << bit % 8]) + good[bit // 8 + 1 :])
        read = js.load_study(folder).replicates
        np.testing.assert_array_equal(read.estimate, whole.estimate[whole.replicate.isin(read.replicate)])
        lost += len(read) < len(whole)
    assert lost > 100


def test_a_changed_manifest_is_refused(tmp_path):
    manifest = shutil.copytree(FIXTURES / "study-v2", tmp_path / "study") / "study.json"
    manifest.write_text(manifest.read_text().replace('"mu": 2.0', '"mu": 3.0'))
    with pytest.raises(js.DataError, match="edited or damaged"):
        js.load_study(manifest.parent)


def capped(limit):
    def generate(key, n, mu):
        return {"y": jnp.minimum(mu + jax.random.normal(key, (n,)), limit)}

    return dataclasses.replace(DESIGN, generate=generate)


def trimmed(limit):
    return {"t": js.external(lambda frame: t_test(frame[frame.y < limit]))}


@pytest.mark.parametrize("saved", [False, True])
def test_an_edit_that_changes_no_stored_replicate_is_refused(tmp_path, saved):
    for name, edit in {
        "the generator": lambda x: {"design": capped(x)},
        "'t'": lambda x: {"estimators": trimmed(x)},
    }.items():
        folder = tmp_path / name
        run(8, **edit(50.0)).save(folder) if saved else run(8, checkpoint=folder, **edit(50.0))
        run(12, checkpoint=folder, **edit(50.0))
        with pytest.raises(js.DataError, match=f"{name} has changed"):
            run(16, checkpoint=folder, **edit(51.0))


def test_after_an_upgrade_the_probe_decides_once_and_says_so(tmp_path, monkeypatch):
    run(8, capped(50.0), checkpoint=tmp_path)
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.raises(js.DataError, match="now give other results"):
        run(16, capped(2.0), checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="another version of jaxsemi or JAX"):
        run(16, capped(50.0), checkpoint=tmp_path)
    with pytest.raises(js.DataError, match="the generator has changed"):
        run(24, capped(51.0), checkpoint=tmp_path)


def test_an_estimator_with_draws_of_its_own_resumes(tmp_path):
    noisy = {"t": js.external(lambda frame: t_test(frame.sample(20)))}
    first, second = (run(count, estimators=noisy, checkpoint=tmp_path) for count in (8, 12))
    pd.testing.assert_frame_equal(first.replicates, second.replicates[:8])


@pytest.mark.exhaustive
def test_another_process_knows_the_same_study(tmp_path):
    body = """
import sys, warnings, pandas as pd
warnings.simplefilter("error", UserWarning)
def model(x, row, beta):
    return {"w": js.laws.Normal(x, 0.5), "y": js.laws.Bernoulli(logits=beta["a"] + beta["b"] * x)}
rivals = {
    "built in": "naive",
    "latent": js.Latent(model, {"a": 0.0, "b": 0.0}),
    "python": js.external(lambda d: pd.DataFrame({"estimate": d.y.mean(), "se": 1.0}, list({"a"} & {"a", "b"}))),
}
js.simulate("latent/logistic", rivals, n=100, replicates=int(sys.argv[1]), checkpoint="out")
"""
    for count in ("2", "4"):
        subprocess.run(
            [*script(tmp_path, body), count], cwd=tmp_path, check=True, env=os.environ | {"PYTHONHASHSEED": count}
        )
    assert js.load_study(tmp_path / "out").replicates.replicate.max() == 3


@pytest.mark.parametrize("moment", ["submit", "result"])
def test_ctrl_c_keeps_every_finished_chunk(tmp_path, moment):
    calls, computed = [], []

    def count(call):
        calls.append(call)
        if call == moment and calls.count(call) == 5:
            raise KeyboardInterrupt

    class Done(Future):
        def result(self, timeout=None):
            count("result")
            return super().result(timeout)

    class Instant(Executor):
        def submit(self, function, *arguments):
            count("submit")
            (future := Done()).set_result(function(*arguments))
            computed.extend(arguments[-1] or [])
            return future

    with pytest.raises(KeyboardInterrupt):
        run(2000, executor=Instant(), checkpoint=tmp_path)
    with pytest.warns(js.FitWarning, match="missing"):
        assert list(js.load_study(tmp_path).replicates.replicate) == computed


@pytest.mark.parametrize(("seconds_each", "total"), [(1e-4, 10**6), (0.5, 10**5), (3.0, 400)])
def test_a_block_takes_about_a_minute_at_most_however_long_the_study(seconds_each, total):
    class Clock(dispatch.Workers):
        capacity = dispatch.Capacity(replicates_at_once=16, on_accelerator=False)
        slots = 4

        def submit(self, replicates, send_job=False):
            block = types.SimpleNamespace(replicates=replicates)
            (future := Future()).set_result(dispatch.Result([], block, seconds_each * len(replicates)))
            return future

    results = []
    dispatch.run_blocks(Clock(), [range(total)], results.append, start_with_whole_tasks=False)
    assert [r for result in results for r in result.block.replicates] == list(range(total))
    assert max(result.seconds for result in results) <= 60
    assert len(results) < 50 + max(500, total * seconds_each / 40)


class Trimmer:
    limit = 50.0

    def __init__(self, extra):
        self.extra, self.calls, self.log = extra, 0, []

    def fit(self, frame):
        self.calls += 1
        self.log.append(len(frame))
        return t_test(frame[frame.y < self.limit + self.extra])


def test_an_external_is_known_by_its_settings_but_not_by_its_logs(tmp_path, monkeypatch):
    settings, seen, counts, trimmer = {"limits": [50.0]}, [], {"calls": 0}, Trimmer(1.0)

    def fit(frame):
        seen.append(1)
        counts["calls"] += 1
        return t_test(frame[frame.y < settings["limits"][0]])

    def resume():
        return run(
            4, estimators={"function": js.external(fit), "method": js.external(trimmer.fit)}, checkpoint=tmp_path
        )

    assert_same(resume(), resume())
    for edit in [(settings, "limits", [51.0]), (vars(trimmer), "extra", 2.0), (Trimmer, "limit", 51.0)]:
        with monkeypatch.context() as patch:
            (patch.setitem if isinstance(edit[0], dict) else patch.setattr)(*edit)
            with pytest.raises(js.DataError, match="' has changed"):
                resume()


def test_a_random_standard_error_does_not_excuse_a_changed_estimate(tmp_path):
    (shift := tmp_path / "shift").write_text("0")

    def fit(frame):
        return pd.DataFrame(
            {"estimate": frame.y.mean() + int(shift.read_text()), "se": frame.y.sample(9).sem()}, ["mu"]
        )

    run(4, estimators={"t": js.external(fit)}, checkpoint=tmp_path / "study")
    shift.write_text("100")
    with pytest.raises(js.DataError, match="now give other results"):
        run(8, estimators={"t": js.external(fit)}, checkpoint=tmp_path / "study")
