"""Repair of JAX's disk cache. JAX writes an entry in place and never replaces it, so one that was cut off stays."""

import contextlib
import importlib
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

PROGRAM_NAME = re.compile(r".*-[0-9a-f]{64}-cache")  # strict, since the folder may hold the user's own files
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _zstd() -> ModuleType | None:
    """JAX compresses with the first of these that it finds, or else with zlib."""
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return None


def own_compression() -> str:
    return "zlib" if _zstd() is None else "zstd"


def compression_of(content: bytes) -> str:
    return "zstd" if content.startswith(_ZSTD_MAGIC) else "zlib"


def is_damaged(content: bytes) -> bool:
    return _damaged(content, _zstd())


def _damaged(content: bytes, zstd: ModuleType | None) -> bool:
    if compression_of(content) == "zlib":
        return _fails(zlib.decompress, content, zlib.error)
    if zstd is None:
        return False  # another environment's entry, which only that one can judge
    return _fails(zstd.decompress, content, zstd.ZstdError)


def _fails(decompress: Callable[[bytes], bytes], content: bytes, failure: type[Exception]) -> bool:
    try:
        decompress(content)
    except failure:
        return True
    return False


def _file_system_time(folder: Path) -> int:
    """Entries are dated by the file system's clock, which on a network is not ours."""
    with tempfile.TemporaryFile(dir=folder) as new_file:
        return os.fstat(new_file.fileno()).st_ctime_ns


def _last_check(stamp: Path, now: int) -> int:
    try:
        last = int(stamp.read_bytes())
    except (OSError, ValueError):
        return 0
    return last if last <= now else 0  # the clock was set back


def remove_damaged_entries(folder: Path) -> None:
    """Delete the entries that do not decompress, reading only those changed since the last check.

    An entry that another process is still writing may go too, which costs one compilation and no more.
    """
    zstd = _zstd()
    stamp = folder / f".checked-{own_compression()}"
    try:
        now = _file_system_time(folder)
        entries = [folder / name for name in os.listdir(folder) if PROGRAM_NAME.fullmatch(name)]
    except OSError:
        return  # nothing can be deleted from a read-only folder
    last = _last_check(stamp, now)
    read_any = False
    for entry in entries:
        with contextlib.suppress(OSError):  # another process may have deleted it
            if entry.stat().st_ctime_ns >= last:
                read_any = True
                if _damaged(entry.read_bytes(), zstd):
                    entry.unlink()
    if read_any:
        with contextlib.suppress(OSError):
            stamp.write_text(str(now))  # if cut off it reads as an earlier time, which is safe
