"""Where each cell of a grid keeps its checkpoint."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsemi.aliases import Options
from jaxsemi.running.folders import local_folder
from jaxsemi.running.whole_files import written_whole

# To change either of these would lose sight of stored checkpoints.
_NAME_CHARACTERS = 60  # of the design's name, which is there only for people to read
_DIGEST_DIGITS = 12  # which tell the cells apart

_PLACE = ".cell.json"  # a store passes over names that begin with a dot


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


class CellPlace(NamedTuple):
    """Where a cell stood in the grid that last ran it."""

    position: int
    cells: int
    varied: list[str]


def note_place(folder: Path | None, place: CellPlace) -> None:
    """The note only orders a loaded grid's cells, so a folder that cannot be written goes without it."""
    if folder is None or read_place(folder) == place:
        return
    with contextlib.suppress(OSError), written_whole(folder / _PLACE) as file:
        file.write(json.dumps(place._asdict()).encode())


def read_place(folder: Path) -> CellPlace | None:
    """None if the note is absent or damaged."""
    try:
        fields = json.loads((folder / _PLACE).read_bytes())
        return CellPlace(int(fields["position"]), int(fields["cells"]), [str(name) for name in fields["varied"]])
    except (OSError, ValueError, KeyError, TypeError):
        return None
