"""Writing a file so that it appears under its name whole, or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def written_whole(path: Path, *, only_if_new: bool = False) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path`, which gets that name once it is on the disk.

    If anything fails, a file that was at `path` is still there. With `only_if_new`, such a file is kept in any case,
    and `FileExistsError` raised.
    """
    path = Path(os.path.realpath(path))  # a symbolic link stays, and its target is replaced
    unfinished = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with unfinished.open("wb") as file:
            with contextlib.suppress(OSError):  # there is no earlier file, or this file system has no permissions
                shutil.copymode(path, unfinished)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if only_if_new:
            _claim(unfinished, path)
        else:
            unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _claim(source: Path, path: Path) -> None:
    """Give `source` the name `path`, or raise `FileExistsError`. A hard link does so in one step, over NFS too."""
    try:
        os.link(source, path)
    except FileExistsError:
        raise
    except OSError:  # this file system has no hard links, so the file is empty for a moment
        path.touch(exist_ok=False)
        source.replace(path)
