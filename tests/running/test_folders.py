"""A folder is never made from a URL, or from a home that is not there."""

import os
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli
from tests.study.small_study import DESIGN, t_test


def simulate(**options):
    return js.simulate(DESIGN, {"t": t_test}, replicates=2, **options)


@pytest.fixture(autouse=True)
def nothing_is_written(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", before)
    assert not list(here.iterdir())


@pytest.mark.parametrize("url", ["gs://bucket/runs", Path("s3://bucket/runs")])
@pytest.mark.parametrize(
    "use",
    [
        js.enable_compilation_cache,
        js.load_study,
        lambda url: simulate(checkpoint=url),
        lambda url: simulate().save(url),
        lambda url: js.simulate_grid(DESIGN, {"t": t_test}, checkpoint=url),
        lambda url: js.sample_size(DESIGN, t_test, "mu", checkpoint=url),
    ],
)
def test_a_url_is_refused(use, url):
    with pytest.raises(ValueError, match="is a URL"):
        use(url)


def test_the_command_line_leaves_jaxs_cache_at_its_url():
    jax.config.update("jax_compilation_cache_dir", "gs://bucket/cache")
    assert CliRunner().invoke(cli.app, ["designs", "survival"]).exit_code == 0
    assert jax.config.jax_compilation_cache_dir == "gs://bucket/cache"


def test_the_command_line_needs_no_home(monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # what it does for a user with no home
    assert "survival/" in CliRunner().invoke(cli.app, ["designs", "survival"]).output
    with pytest.raises(OSError, match="no home folder"):
        js.enable_compilation_cache()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    simulate(checkpoint="~/runs")
    assert len(js.load_study(tmp_path / "runs").replicates) == 2
