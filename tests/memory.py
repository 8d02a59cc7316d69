"""A plugin that reports each worker's peak memory, and fails a run of the quick tests that needs too much."""

import sys

import jax
import psutil
import pytest

from jaxsemi.running import compilation, direct

MOST_IN_ALL = 6e9  # bytes, which a laptop with 8 GB can spare
_WORTH_RELEASING = 1e9
_MOST_MAPS = 30_000


def _peak_bytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _memory_maps():
    """JAX keeps the programs of pure calls for good, with hundreds of maps each. Linux aborts at 65,530."""
    if sys.platform != "linux":
        return 0
    with open("/proc/self/maps", "rb") as maps:
        return maps.read().count(b"\n")


def release_programs_if_many():
    if psutil.Process().memory_info().rss > _WORTH_RELEASING or _memory_maps() > _MOST_MAPS:
        compilation.PROGRAMS.clear()
        direct.PLANS.clear()
        jax.clear_caches()


class MemoryWatch:
    def __init__(self):
        self.peaks = {}
        self.only_quick = True

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        report.peak_bytes = _peak_bytes()  # a worker sends this on with the report
        return report

    def pytest_runtest_logreport(self, report):
        self.only_quick &= {"slow", "exhaustive", "every_method", "shared_data"}.isdisjoint(report.keywords)
        worker = getattr(report, "worker_id", "the process")
        peak = getattr(report, "peak_bytes", 0)  # a worker that crashed has none
        if peak > self.peaks.get(worker, (0, ""))[0]:
            self.peaks[worker] = peak, report.nodeid

    def _too_much(self):
        return self.only_quick and sum(peak for peak, _ in self.peaks.values()) > MOST_IN_ALL

    def pytest_sessionfinish(self, session):
        if self._too_much() and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        for worker, (peak, test) in sorted(self.peaks.items()):
            terminalreporter.write_line(f"Peak memory of {worker}: {peak / 1e9:.2f} GB, reached in {test}")
        if self._too_much():
            terminalreporter.write_line(f"FAILED: together that is over {MOST_IN_ALL / 1e9:.0f} GB.", red=True)
