"""Keeping the disk cache within its size, by deleting the entries that were used longest ago.

There is no lock. Any process may delete any entry at any time, which costs another one compilation and no more.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxsemi.running.disk_cache import PROGRAM_NAME

TRACES = "traces"
_STAMPS = "last-used"
"""An empty file for each of JAX's entries that we wrote, since JAX records neither its writer nor its last use."""
_TRACE_NAME = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32}\.partial)?")  # a killed process leaves the second kind
_SLACK = 0.1
"""The share of the limit that is cleared beyond the need, so that the folder is not listed again at every write."""


class _Entry(NamedTuple):
    last_used: int
    size: int
    files: tuple[Path, ...]


def _files_named(folder: Path, pattern: re.Pattern) -> Iterator[tuple[Path, os.stat_result]]:
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for item in listing:
            with contextlib.suppress(OSError):  # another process may have deleted it
                if pattern.fullmatch(item.name) and item.is_file(follow_symlinks=False):
                    yield Path(item.path), item.stat()


def _delete(files: tuple[Path, ...]) -> None:
    for path in files:
        with contextlib.suppress(OSError):
            path.unlink()


class BoundedFolder:
    """The cache's folder.

    Attributes:
        size_limit: in bytes.
        is_private: whether only jaxsemi uses it. If not, an entry of JAX's that has no stamp is another program's.
    """

    def __init__(self, path: Path, size_limit: float, is_private: bool) -> None:
        self.path = path
        self.size_limit = size_limit
        self.is_private = is_private
        self._room = 0.0  # the bytes that may be written before the folder is listed again

    def has_stamp(self, program: str) -> bool:
        return os.path.exists(self.path / _STAMPS / program)

    def stamp(self, program: str) -> None:
        """Record that this entry of JAX's is ours, and was used now."""
        with contextlib.suppress(OSError):  # a read-only cache is still of use
            (self.path / _STAMPS).mkdir(mode=0o700, exist_ok=True)
            (self.path / _STAMPS / program).touch()

    def count_written(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            self.trim()

    def trim(self) -> None:
        entries = sorted([*self._programs(), *self._traces()])
        total = sum(entry.size for entry in entries)
        if total > self.size_limit:
            for entry in entries:
                if total <= (1 - _SLACK) * self.size_limit:
                    break
                _delete(entry.files)
                total -= entry.size
        # Other processes are filling the same room.
        self._room = min(self.size_limit - total, _SLACK * self.size_limit)

    def _traces(self) -> Iterator[_Entry]:
        for path, status in _files_named(self.path / TRACES, _TRACE_NAME):
            yield _Entry(status.st_mtime_ns, status.st_size, (path,))

    def _programs(self) -> Iterator[_Entry]:
        stamps = self.path / _STAMPS
        last_used = {path.name: status.st_mtime_ns for path, status in _files_named(stamps, PROGRAM_NAME)}
        for path, status in _files_named(self.path, PROGRAM_NAME):
            if self.is_private or path.name in last_used:
                when = last_used.get(path.name, status.st_mtime_ns)
                yield _Entry(when, status.st_size, (path, stamps / path.name))
