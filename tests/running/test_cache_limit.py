"""The disk cache's size, and its use by several environments and processes."""

import math
import os
import zlib

import jax
import numpy as np
import pytest
from jax._src import compilation_cache

import jaxsemi as js
from jaxsemi.running import cache_folder, cache_sharing, stored_programs, stored_traces

CONTENT = np.random.default_rng(0).bytes(990)
PROGRAM = zlib.compress(CONTENT)  # 1,001 bytes
ZSTD = b"\x28\xb5\x2f\xfd" + CONTENT


@pytest.fixture(autouse=True)
def settings_put_back(monkeypatch):
    before = cache_sharing._settings()
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setattr(cache_folder, "_cache", None)
    monkeypatch.setattr(stored_programs, "own_compression", lambda: "zlib")
    yield
    cache_sharing._update(before)


def jaxs_cache():
    return compilation_cache._get_cache(jax.devices()[0].client)


def key(number):
    return f"jit_fit-{number:064x}"


def age(folder):
    """As if a minute had passed."""
    for path in folder.rglob("*"):
        os.utime(path, (path.stat().st_mtime - 60,) * 2)


def size(folder):
    return sum(path.stat().st_size for path in [*folder.glob("*-cache"), *folder.glob("traces/*")])


def test_programs_and_traces_used_longest_ago_go_first(tmp_path):
    assert js.enable_compilation_cache(tmp_path, size_limit=4800) == tmp_path
    traces = [tmp_path / "traces" / f"{number:064x}" for number in range(2)]
    for number, trace in enumerate(traces):
        jaxs_cache().put(key(number), PROGRAM)
        stored_traces._write(trace, stored_traces.pickle.dumps(CONTENT))
        age(tmp_path)
    assert jaxs_cache().get(key(0)) == PROGRAM
    assert stored_traces._load(traces[0]) == CONTENT
    for number in (2, 3):
        jaxs_cache().put(key(number), PROGRAM)
        assert size(tmp_path) <= 4800
    assert [jaxs_cache().get(key(number)) is not None for number in range(4)] == [True, False, True, True]
    assert [trace.exists() for trace in traces] == [True, False]
    assert len(list((tmp_path / "last-used").iterdir())) == 3


def test_files_that_are_not_ours_are_never_evicted(tmp_path):
    (tmp_path / "traces").mkdir()
    others = [tmp_path / name for name in ("notes.txt", "traces/mine", f"{key(0)}-cache", "f" * 64)]
    for path in others:
        path.write_bytes(PROGRAM)
    js.enable_compilation_cache(tmp_path, size_limit=math.inf)
    assert jaxs_cache().get(key(0)) == PROGRAM  # another JAX program's entry
    jaxs_cache().put(key(0), PROGRAM)
    jaxs_cache().put(key(1), PROGRAM)
    js.enable_compilation_cache(tmp_path, size_limit=1)
    assert all(path.exists() for path in others)
    assert jaxs_cache().get(key(1)) is None


def test_in_the_default_folder_an_earlier_releases_entries_count(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    old = js.enable_compilation_cache() / f"{key(0)}-cache"
    old.write_bytes(PROGRAM)
    js.enable_compilation_cache(size_limit=100)
    assert not old.exists()


def test_another_process_may_evict_or_be_writing_meanwhile(tmp_path, monkeypatch):
    js.enable_compilation_cache(tmp_path)
    (tmp_path / f"{key(0)}-cache").write_bytes(PROGRAM[:500])
    assert jaxs_cache().get(key(0)) is None
    monkeypatch.setattr(jaxs_cache()._files, "get", lambda key: (tmp_path / "gone").read_bytes())
    assert jaxs_cache().get(key(0)) is None


@pytest.mark.parametrize("limit", [0, -1, math.nan, "1GB", None, True])
def test_a_bad_limit_is_refused_and_changes_nothing(tmp_path, limit):
    with pytest.raises(ValueError, match="size_limit is a positive number of bytes"):
        js.enable_compilation_cache(tmp_path, size_limit=limit)
    assert cache_folder.active_cache() is None


@pytest.mark.parametrize("order", [("zlib", "zstd"), ("zstd", "zlib")])
def test_two_compressions_under_one_key_each_keep_their_entry(tmp_path, monkeypatch, order):
    contents = {"zlib": PROGRAM, "zstd": ZSTD}
    for is_stored in (False, True):
        for compression in order:
            monkeypatch.setattr(stored_programs, "own_compression", lambda compression=compression: compression)
            cache_folder.use_cache(cache_folder.BoundedFolder(tmp_path, math.inf, is_private=False))
            assert jaxs_cache().get(key(0)) == (contents[compression] if is_stored else None)
            jaxs_cache().put(key(0), contents[compression])


@pytest.fixture
def parents_choice(tmp_path):
    """And this process is then left without a cache, as a new worker is."""
    js.enable_compilation_cache(tmp_path / "cache", size_limit=5000)
    choice = cache_sharing.own_choice()
    jax.config.update("jax_compilation_cache_dir", None)
    return choice


def test_a_worker_follows_each_studys_choice(parents_choice, tmp_path):
    worker = cache_sharing.Follower()
    neither = cache_sharing.own_choice()
    with cache_sharing.cache_refused():
        refusal = cache_sharing.own_choice()
    for choice in (parents_choice, refusal, parents_choice, neither, refusal, neither):
        worker.follow(choice)
        assert cache_sharing.own_choice() == choice


@pytest.mark.parametrize("difference", ["no folder", "another folder", "another machine", "another user"])
def test_a_worker_elsewhere_leaves_the_path_alone(parents_choice, tmp_path, monkeypatch, difference):
    if "folder" in difference:
        (tmp_path / "cache").rename(tmp_path / "moved")
    if difference == "another folder":
        (tmp_path / "cache").mkdir()
    if difference == "another machine":
        monkeypatch.setattr(cache_sharing.platform, "node", lambda: "elsewhere")
    if difference == "another user":
        monkeypatch.setattr(os, "getuid", lambda: -5)
    cache_sharing.Follower().follow(parents_choice)
    assert jax.config.jax_compilation_cache_dir is None
    assert (tmp_path / "cache").exists() == (difference != "no folder")


def test_a_worker_keeps_a_cache_of_its_own(parents_choice, tmp_path):
    own = js.enable_compilation_cache(tmp_path / "own")
    cache_sharing.Follower().follow(parents_choice)
    assert cache_folder.active_cache().path == own
