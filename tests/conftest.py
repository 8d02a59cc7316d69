import gc
import json
import os
import tempfile
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

from jaxsemi.running import direct
from jaxsemi.running.tiers import ALWAYS_COMPILE
from tests.memory import MemoryWatch, release_programs_if_many

# Most of the suite's time is compilation. Subprocess tests and `make validate` use the full optimiser.
_QUICK = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _QUICK += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join(_QUICK)

# The command line keeps compiled programs on disk, which must not be in the user's own folder.
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def _shared(name):
    if not (SHARED_DATA / name).exists():
        pytest.skip(f"../shared/data/{name} is not beside this checkout")
    return SHARED_DATA / name


def pytest_configure(config):
    config.pluginmanager.register(MemoryWatch())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"dataset", "reference"} & set(item.fixturenames):
            item.add_marker(pytest.mark.shared_data)
    gc.freeze()  # or every collection would go through all that was imported


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    yield
    release_programs_if_many()


@pytest.fixture
def dataset():
    """Read one of the real data sets by name."""
    return lambda name: pd.read_csv(_shared(f"{name}.csv"))


@pytest.fixture
def reference():
    """Peers' values on the real data sets."""
    return json.loads(_shared("reference.json").read_text())


@pytest.fixture
def x64():
    """64-bit floats for one test of the pure level. Eager tests run without it, as users do."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def plain_environment():
    """The environment of a user's process."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that is made: by "compiled", or by "planned" if it is for NumPy."""
    events = []
    plan_of = direct.plan_of

    def listen(event, *_, **__):
        events.extend(["compiled"] * ("backend_compile" in event))

    monkeypatch.setattr(direct, "plan_of", lambda program: events.append("planned") or plan_of(program))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=["direct", "compiled"])
def tier(request, monkeypatch):
    """Run a test once in each tier."""
    monkeypatch.setenv(ALWAYS_COMPILE, str(int(request.param == "compiled")))
    return request.param
