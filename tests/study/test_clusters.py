"""Workers that come and go, how they start, and stopping them."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli
from jaxsemi.running import cache_sharing
from jaxsemi.study import daemon_threads, dispatch, places, stopping, store, worker
from tests.study.small_study import DESIGN, SETUP, assert_same, run, script, t_test

PATIENCE = 90
"""Seconds after which something that should have happened is taken not to."""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stored(folder):
    return sorted({number for block in store.Store(folder).blocks for number in block.replicates})


@pytest.mark.parametrize("at_first", [0, 1])
@pytest.mark.slow
def test_dask_workers_that_join_late_all_work_at_once_and_may_leave(monkeypatch, at_first):
    distributed = pytest.importorskip("distributed")
    for module in (places, dispatch):
        monkeypatch.setattr(module, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(places, "GUESSED_SLOTS", 1)
    expected = run(120)
    busy, sent_job, all_busy, run_block = set(), set(), threading.Event(), worker.Runner.__call__
    runner_for = worker._runner_for

    def noting_copies(key, packed_job):
        if packed_job is not None:
            sent_job.add(distributed.get_worker().name)
        return runner_for(key, packed_job)

    def once_all_are_busy(runner, replicates):
        busy.add(distributed.get_worker().name)
        if len(busy) == 3:
            all_busy.set()
        all_busy.wait(PATIENCE / 4)
        return run_block(runner, replicates)

    monkeypatch.setattr(worker, "_runner_for", noting_copies)
    monkeypatch.setattr(worker.Runner, "__call__", once_all_are_busy)
    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=at_first, protocol="tcp://", host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        study = background.submit(run, 960, executor=client)
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.scale(1)
        wait_until(lambda: busy)
        cluster.scale(3)
        assert all_busy.wait(PATIENCE / 6)
        cluster.scale(1)
        table = study.result(PATIENCE).replicates
    assert sent_job == busy
    assert list(table.replicate) == list(range(960))
    pd.testing.assert_frame_equal(table[:120], expected.replicates, rtol=1e-12)


def test_no_block_begins_while_results_are_stored_after_ctrl_c(tmp_path, monkeypatch):
    fitted, at_ctrl_c, may_finish, write = [], [], threading.Event(), store.Store.write

    def all_but_one_are_held_up(frame):
        fitted.append(frame)
        if frame is not fitted[0]:
            may_finish.wait(PATIENCE)
        return t_test(frame)

    def interrupted_then_slow(self, block):
        if not at_ctrl_c:
            wait_until(lambda: len(fitted) == 3)
            at_ctrl_c.append(block)
            raise KeyboardInterrupt
        may_finish.set()
        time.sleep(0.1)
        write(self, block)

    monkeypatch.setattr(store.Store, "write", interrupted_then_slow)
    estimators = {"t": js.external(all_but_one_are_held_up)}
    with ThreadPoolExecutor(2) as threads, pytest.raises(KeyboardInterrupt):
        run(50, estimators=estimators, chunk_size=None, checkpoint=tmp_path, executor=threads)
    assert len(fitted) == 3
    assert stored(tmp_path) == [0, 1, 2]


def test_ctrl_c_abandons_a_thread_that_hangs_and_keeps_its_earlier_replicates(tmp_path, monkeypatch):
    monkeypatch.setattr(places, "_GRACE_SECONDS", 0.05)
    threads, released, returned = [], threading.Event(), []

    def hangs(frame):
        threads.append(threading.current_thread())
        if len(threads) == 6:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            returned.append(released.wait(PATIENCE / 6))
        return t_test(frame)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            run(50, estimators={"t": js.external(hangs)}, chunk_size=1, checkpoint=tmp_path)
        assert not returned
    finally:
        released.set()
        signal.signal(signal.SIGINT, handler)
    assert stored(tmp_path) == [0, 1, 2, 3, 4]
    assert threads[0].daemon


def test_an_abandoned_loop_is_ended():
    looping = []

    def endless():
        looping.append(threading.current_thread())
        while len(looping) == 1:
            time.sleep(0.001)

    threads = daemon_threads.DaemonThreads(1)
    future = threads.submit(endless)
    wait_until(lambda: looping)
    threads.close()
    try:
        assert isinstance(future.exception(PATIENCE), SystemExit)
    finally:
        looping.clear()


def test_a_pools_worker_turns_down_blocks_once_the_study_stops():
    with stopping.new_stop_flag() as flag:
        assert not flag.is_set()
        flag.set()
        handler = signal.getsignal(signal.SIGINT)
        try:
            with pytest.raises(stopping.Stopped):
                worker.work(worker.Order("key", cache_sharing.own_choice(), flag), None, range(4))
        finally:
            signal.signal(signal.SIGINT, handler)


HANGING = """
import os, pathlib, time, pandas as pd

@js.external
def hangs(frame):
    with open("fitted", "a") as log:
        print(frame.y[0], file=log)
    if abs(frame.y[0] - float(os.environ["HANGS_AT"])) < 1e-9:
        pathlib.Path("hanging").touch()
        while True:
            try:
                time.sleep(600)
            except KeyboardInterrupt:
                if os.environ["HANG"] != "deaf":
                    raise
    return pd.DataFrame({"estimate": frame.y[0], "se": 1.0}, ["mu"])

own = js.Design(design.generate, design.truth, n=30, parameters=design.parameters, estimators={"hangs": hangs})
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("workers", "send", "hang"),
    [(0, os.killpg, "deaf"), (2, os.killpg, "sleep"), (1, os.kill, "sleep"), (1, os.killpg, "deaf")],
)
def test_one_ctrl_c_ends_the_command_whose_estimator_hangs(tmp_path, workers, send, hang):
    (tmp_path / "own.py").write_text(SETUP + HANGING)
    start = "import signal; signal.signal(2, signal.default_int_handler); from jaxsemi.cli import app; app()"
    arguments = ["simulate", "own.py:own", "-r", "30", "--chunk-size", "1", "--checkpoint", "out", "--no-progress"]
    command = [sys.executable, "-c", start, *arguments, *(["--workers", str(workers)] if workers else [])]
    environment = os.environ | {"HANGS_AT": repr(float(js.sample(DESIGN, replicate=12).y[0])), "HANG": hang}
    process = subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True, stderr=subprocess.PIPE)
    try:
        wait_until((tmp_path / "hanging").exists)
        if workers == 2:  # the other runs out of work, and is idle
            wait_until(
                lambda: len((tmp_path / "fitted").read_text().split()) == 27 and len(stored(tmp_path / "out")) == 22
            )
        send(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=PATIENCE)[1]  # which also waits for the workers
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, errors) == (130, b"")
    killed_with_its_block = workers and hang == "deaf"
    expected = [*range(8 if killed_with_its_block else 12), *(range(16, 30) if workers == 2 else [])]
    assert stored(tmp_path / "out") == expected
    assert len((tmp_path / "fitted").read_text().split()) == (27 if workers == 2 else 13)


@pytest.mark.exhaustive
def test_a_fork_servers_pool_works_after_jax_has_started_there_and_shares_the_cache(tmp_path):
    (tmp_path / "starts_jax.py").write_text("import jax, jaxsemi\njax.numpy.ones(3) + 1")
    body = """
import multiprocessing, os, pytest
from concurrent.futures import ProcessPoolExecutor

if __name__ == "__main__":
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["starts_jax"])  # as Python 3.14 does with the script itself
    js.enable_compilation_cache("cache")
    with ProcessPoolExecutor(1, context) as pool:
        js.simulate(design, estimators, replicates=200, executor=pool).save("out")
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(ValueError, match="forked from a process"):
        pool.submit(os.getpid).result()
        js.simulate(design, estimators, replicates=200, executor=pool)
"""
    subprocess.run(script(tmp_path, body), cwd=tmp_path, check=True, timeout=4 * PATIENCE)
    assert_same(js.load_study(tmp_path / "out"), run())
    assert list(tmp_path.glob("cache/traces/*"))


@pytest.mark.parametrize("option", ["--cache", "--no-cache"])
def test_the_commands_workers_are_told_of_its_cache(monkeypatch, option):
    orders = []

    def refuse(self, function, order, *_):
        orders.append(order)
        raise ValueError("enough")

    monkeypatch.setattr(cli.ProcessPoolExecutor, "submit", refuse)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    before = cache_sharing._settings()
    try:
        CliRunner().invoke(cli.app, [option, "simulate", "mixture/ph20", "-e", "km", "--workers", "1"])
        assert not cache_sharing.own_choice().refused
    finally:
        cache_sharing._update(before)
    (order,) = orders
    assert (order.cache.refused, order.cache.folder is None) == (option == "--no-cache",) * 2
