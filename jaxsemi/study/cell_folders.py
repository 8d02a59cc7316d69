"""Where each cell of a grid keeps its checkpoint."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxsemi.aliases import Options
from jaxsemi.running.folders import local_folder

# To change either of these would lose sight of stored checkpoints.
_NAME_CHARACTERS = 60  # of the design's name, which is there only for people to read
_DIGEST_DIGITS = 12  # which tell the cells apart


def cell_folder(root: str | os.PathLike | None, design: str, *settings: object) -> Path | None:
    """A checkpoint folder that depends only on the cell, so that a grid can grow."""
    if root is None:
        return None
    cell = json.dumps([design, *settings], sort_keys=True)
    digest = hashlib.sha256(cell.encode()).hexdigest()
    plain_name = re.sub(r"[^A-Za-z0-9]+", "-", design)
    return local_folder(root) / f"{plain_name[:_NAME_CHARACTERS]}-{digest[:_DIGEST_DIGITS]}"


def grid_folder(
    root: str | os.PathLike | None, design: str, n: int, settings: Options, list_types: Mapping[str, np.dtype]
) -> Path | None:
    """The `cell_folder`, unless the cell is already stored under the name that an earlier version gave it.

    That name has each value in the type of its whole list: 0.0 for the 0 of `[0, 0.5]`.
    """
    folder = cell_folder(root, design, n, settings)
    if folder is None or folder.exists():
        return folder
    converted = {name: np.asarray(settings[name], dtype).tolist() for name, dtype in list_types.items()}
    earlier_folder = cell_folder(root, design, n, settings | converted)
    if earlier_folder is not None and earlier_folder.exists():
        return earlier_folder
    return folder
