"""Studies over a grid of designs, sample sizes and parameters."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.results.report import Report, Reported
from jaxsemi.running.folders import local_folder
from jaxsemi.study.performance import MEASURES
from jaxsemi.study.study import Study


def cell_folder(root: str | os.PathLike | None, design: str, *settings: Any) -> Path | None:
    """A checkpoint folder that depends only on the cell, so that a grid can grow."""
    digest = hashlib.sha256(json.dumps([design, *settings], sort_keys=True).encode()).hexdigest()[:12]
    return None if root is None else local_folder(root) / f"{re.sub(r'[^A-Za-z0-9]+', '-', design)[:60]}-{digest}"


def grid_folder(
    root: str | os.PathLike | None, design: str, n: int, settings: Options, types: Mapping[str, np.dtype]
) -> Path | None:
    """The `cell_folder`; or a stored one that is named for the same values in their lists' `types`, as 0.0 for 0."""
    own = cell_folder(root, design, n, settings)
    if own is None or own.exists():
        return own
    widened = {name: np.asarray(settings[name], kind).tolist() for name, kind in types.items()}
    other = cell_folder(root, design, n, settings | widened)
    return other if other is not None and other.exists() else own


@dataclasses.dataclass(eq=False, repr=False)
class StudyGrid(Reported):
    """The `Study` of each cell of a grid, in `studies`."""

    studies: list[Study]
    _varied: list[str]

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """A parameter named like one of the tables' columns gets the ending `_parameter`."""
        taken = {"design", "n"}.union(*(table.columns for table in tables))
        for study, table in zip(self.studies, tables, strict=True):
            varied = {name + "_parameter" * (name in taken): study.parameters[name] for name in self._varied}
            cell: Options = {"design": study.design, "n": study.n} | varied
            for position, (name, value) in enumerate(cell.items()):
                table.insert(position, name, [tuple(value)] * len(table) if np.ndim(value) else value)
        return pd.concat(tables, ignore_index=True)

    @property
    def cells(self) -> pd.DataFrame:
        """A row for each of `studies`, with its design, n and the parameters varied."""
        return self._stacked([pd.DataFrame(index=[0]) for _ in self.studies])

    @property
    def replicates(self) -> pd.DataFrame:
        """Every study's replicates, with columns for the design, n and the parameters varied."""
        return self._stacked([study.replicates.copy() for study in self.studies])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One tidy table, with a row per cell, estimator and parameter."""
        return self._stacked([study.summary(level).reset_index() for study in self.studies])

    def power(self, null: float | Mapping[str, float] = 0, alpha: float = 0.05) -> pd.DataFrame:
        """`Study.power` for every cell, as one tidy table."""
        return self._stacked([study.power(null, alpha).reset_index() for study in self.studies])

    def compare(self, reference: str) -> pd.DataFrame:
        """`Study.compare` for every cell, as one tidy table."""
        return self._stacked([study.compare(reference).reset_index() for study in self.studies])

    def _report(self) -> Report:
        table = self.summary().drop(columns=[f"{measure}_mcse" for measure in MEASURES])
        table = table.set_index(list(table.columns[: len(self._varied) + 4]))
        return Report.of(f"Grid of {len(self.studies)} studies", ["summary() adds the Monte Carlo errors."], table)
