"""A folder that a user names, for a cache or a study."""

import os
import re
from pathlib import Path

# A Path turns the two slashes of s3://bucket into one. A scheme needs two letters, since C:/ is a drive.
_URL = re.compile(r"[a-z][a-z0-9+.-]+:(:|[/\\])", re.IGNORECASE)


def local_folder(folder: str | os.PathLike) -> Path:
    """With `~` expanded. A URL is refused, since it would make a local folder named after its scheme."""
    if _URL.match(os.fspath(folder)):
        raise ValueError(f"{os.fspath(folder)!r} is a URL. Name a folder on this machine, or on a mounted drive.")
    path = Path(folder)
    try:
        return path if path.exists() else path.expanduser()
    except RuntimeError:
        raise FileNotFoundError(f"There is no home folder for {str(path)!r}. Name a folder by its full path.") from None
