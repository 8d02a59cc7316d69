"""Write a checkpoint's files so that each appears under its name whole, or not at all."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, *, only_if_new: bool = False) -> None:
    """With `only_if_new`, a file that is there already is kept, and `FileExistsError` raised."""
    unfinished = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if only_if_new:
            _claim(unfinished, path)
        else:
            unfinished.replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        message = f"Cannot write to {str(path.parent)!r}: {error.strerror}. Finished chunks are kept for a rerun"
        raise OSError(error.errno, message) from None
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
