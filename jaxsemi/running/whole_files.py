"""Writing a file so that it appears under its name whole, or not at all."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".partial"
"""The suffix of a hidden file that is still being written, or whose writer was killed."""


@contextlib.contextmanager
def written_whole(path: Path, finish: Callable[[Path, Path], object] = os.replace) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path`, which `finish` gives that name once it is on the disk.

    If anything fails, a file that was at `path` is still there.
    """
    unfinished = path.parent / f".{uuid.uuid4().hex}{UNFINISHED}"
    try:
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        finish(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)
