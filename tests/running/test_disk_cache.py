import os
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import pytest

from jaxsemi.running import disk_cache
from jaxsemi.running.disk_cache import remove_damaged_entries
from jaxsemi.running.tiers import ALWAYS_COMPILE

PROGRAM = bytes(range(256)) * 40
WHOLE = zlib.compress(PROGRAM)
FIT = """
import sys, numpy as np, jaxsemi as js
js.enable_compilation_cache(sys.argv[1])
print(js.m_estimate(lambda mean, row: row["y"] - mean, {"y": np.array([2.0, 3, 7])}, np.zeros(1)).params.item())
"""


def entry(folder, number, content):
    path = folder / f"jit_fit-{number:064x}-cache"
    path.write_bytes(content)
    return path


@pytest.mark.exhaustive
def test_a_later_process_replaces_an_entry_that_was_cut_off(tmp_path, monkeypatch):
    monkeypatch.setenv(ALWAYS_COMPILE, "1")

    def fit():
        done = subprocess.run([sys.executable, "-c", FIT, tmp_path], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        assert float(done.stdout) == pytest.approx(4)
        assert "compilation cache" not in done.stderr

    fit()
    written = set(tmp_path.iterdir())
    remove_damaged_entries(tmp_path)
    assert written <= set(tmp_path.iterdir())  # fails if JAX takes up another format
    largest = max(written, key=lambda path: path.stat().st_size)
    half = largest.stat().st_size // 2
    os.truncate(largest, half)
    fit()
    assert largest.stat().st_size > half


@pytest.mark.parametrize("content", [b"", WHOLE[:1], WHOLE[:-1], bytes(99)], ids=["empty", "begun", "cut", "zeros"])
def test_only_damaged_entries_are_deleted(tmp_path, content):
    whole, damaged, own = entry(tmp_path, 0, WHOLE), entry(tmp_path, 1, content), tmp_path / "my-cache"
    own.write_bytes(content)
    remove_damaged_entries(tmp_path)
    assert (whole.exists(), damaged.exists(), own.exists()) == (True, False, True)


def test_an_entry_is_read_again_only_after_a_change(tmp_path, monkeypatch):
    read, damaged = [], disk_cache._damaged
    monkeypatch.setattr(disk_cache, "_damaged", lambda content, zstd: read.append(content) or damaged(content, zstd))
    entry(tmp_path, 0, WHOLE)
    changed = entry(tmp_path, 1, WHOLE)
    time.sleep(0.05)  # past a tick of the file system's clock
    remove_damaged_entries(tmp_path)
    changed.write_bytes(WHOLE[:9])
    os.utime(changed, (0, 0))  # as a copy that keeps dates does
    remove_damaged_entries(tmp_path)
    assert read == [WHOLE, WHOLE, WHOLE[:9]]
    assert not changed.exists()


@pytest.mark.parametrize("text", ["", "noon", str(10**30)])
def test_a_stamp_that_is_unreadable_or_ahead_hides_nothing(tmp_path, text):
    entry(tmp_path, 0, WHOLE)
    remove_damaged_entries(tmp_path)
    (stamp,) = tmp_path.glob(".checked*")
    damaged = entry(tmp_path, 1, b"")
    stamp.write_text(text)
    remove_damaged_entries(tmp_path)
    assert not damaged.exists()


def test_zstd_entries_are_left_to_an_environment_that_reads_them(tmp_path, monkeypatch):
    zstd, cut = disk_cache._zstd(), entry(tmp_path, 0, b"\x28\xb5\x2f\xfd\x60")
    time.sleep(0.05)
    with monkeypatch.context() as patch:
        patch.setattr(disk_cache, "_zstd", lambda: None)
        remove_damaged_entries(tmp_path)
    assert cut.exists()
    if zstd is not None:
        whole, short = entry(tmp_path, 1, zstd.compress(PROGRAM)), entry(tmp_path, 2, zstd.compress(PROGRAM)[:-1])
        remove_damaged_entries(tmp_path)
        assert (cut.exists(), whole.exists(), short.exists()) == (False, True, False)


def test_entries_may_vanish_during_the_check(tmp_path, monkeypatch):
    entries = [entry(tmp_path, number, b"") for number in range(3)]

    def another_process_is_faster(*_):
        for path in entries:
            path.unlink()
        return True

    monkeypatch.setattr(disk_cache, "_damaged", another_process_is_faster)
    remove_damaged_entries(tmp_path)
    assert not any(path.exists() for path in entries)


@pytest.mark.parametrize(("owner", "name"), [(tempfile, "TemporaryFile"), (Path, "unlink"), (Path, "write_text")])
def test_a_refused_write_is_no_error(tmp_path, monkeypatch, owner, name):
    def refuse(*_, **__):
        raise PermissionError

    entry(tmp_path, 0, b"")
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, refuse)  # file modes do not bind root
        remove_damaged_entries(tmp_path)
