"""Open a stored study, or the cells of a stored grid."""

import os
from pathlib import Path

import numpy as np

from jaxsemi.errors import DataError, warn
from jaxsemi.running.folders import local_folder
from jaxsemi.study.cell_folders import CellPlace, read_place
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.records import missing_replicates
from jaxsemi.study.store import Store, holds_a_study
from jaxsemi.study.study import Study, study_of

_RUN_AGAIN = "Run the study again with this checkpoint."


def load_study(folder: str | os.PathLike) -> Study | StudyGrid:
    """Open a saved study or a checkpoint. That of `simulate_grid` gives a `StudyGrid` of every cell in it.

    It runs no code from the folder, and warns if replicates are missing.
    """
    root = local_folder(folder)
    cells = [] if holds_a_study(root) else sorted(filter(holds_a_study, root.glob("*")))
    if cells:
        return _load_grid(root, cells)
    store = Store(folder)
    if not store.blocks:
        raise DataError(f"The study in {str(folder)!r} has no readable replicates. Run it again with this checkpoint.")
    return _study_in(store, where="")


def _study_in(store: Store, where: str) -> Study:
    total = max(store.replicates, *(block.replicates.stop for block in store.blocks))
    lost = sum(map(len, missing_replicates(store.blocks, total)))
    if lost:
        warn(f"{lost:,} of {total:,} replicates are missing or damaged{where}. {_RUN_AGAIN}")
    return study_of(store.identity, store.names, store.traces, store.blocks, total)


def _load_grid(root: Path, folders: list[Path]) -> StudyGrid:
    cells: list[tuple[Study, CellPlace | None]] = []
    for folder in folders:
        store = Store(folder)
        if store.blocks:
            cells.append((_study_in(store, where=f" in the cell {folder.name!r}"), read_place(folder)))
        else:
            warn(f"The cell {folder.name!r} has no readable replicates, and is left out. {_RUN_AGAIN}")
    if not cells:
        raise DataError(f"No cell of the grid in {str(root)!r} has readable replicates. {_RUN_AGAIN}")

    studies = [study for study, _ in cells]
    places = [place for _, place in cells if place is not None]
    named = [name for place in places for name in place.varied]
    varied = list(dict.fromkeys([*named, *_differing_parameters(studies)]))
    planned = sorted({place.cells for place in places})
    if planned and planned[-1] > len(folders):
        warn(f"The checkpoint holds {len(folders):,} of the grid's {planned[-1]:,} cells. {_RUN_AGAIN}")

    positions = sorted(place.position for place in places)
    if positions == list(range(len(cells))):
        order = np.argsort([place.position for place in places]).tolist()
    else:  # the cells come from several grids, or from a release that noted no places
        order = sorted(range(len(studies)), key=lambda k: _natural_order(studies[k], varied))
    return StudyGrid([studies[k] for k in order], varied)


def _differing_parameters(studies: list[Study]) -> list[str]:
    """Those that differ between two cells of one design."""
    first_of_design: dict[str, Study] = {}
    names = []
    for study in studies:
        first = first_of_design.setdefault(study.design, study)
        names += [name for name, value in study.parameters.items() if first.parameters.get(name) != value]
    return names


def _natural_order(study: Study, varied: list[str]) -> tuple:
    """By design, size and parameters; numbers come before labels."""
    values = [study.parameters.get(name) for name in varied]
    keys = [(0, value) if isinstance(value, int | float) else (1, str(value)) for value in values]
    return study.design, study.n, keys
