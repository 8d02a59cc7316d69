"""Studies over a grid of designs, sample sizes and parameters."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.results.report import Report, Reported
from jaxsemi.study import paper_table
from jaxsemi.study.performance import MEASURES
from jaxsemi.study.study import Study, performance_for


@dataclasses.dataclass(eq=False, repr=False)
class StudyGrid(Reported):
    """The `Study` of each cell of a grid, in `studies`."""

    studies: list[Study]
    _varied: list[str]

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """One table from each study's, whose rows get their cell's design, n and parameters in front.

        A parameter named like one of the tables' columns gets the ending `_parameter`.
        """
        taken = {"design", "n"}.union(*(table.columns for table in tables))
        for study, table in zip(self.studies, tables, strict=True):
            cell: Options = {"design": study.design, "n": study.n}
            for name in self._varied:
                column = f"{name}_parameter" if name in taken else name
                cell[column] = study.parameters.get(name)  # a checkpoint may hold cells of several grids
            for position, (column, value) in enumerate(cell.items()):
                is_array = np.ndim(value) > 0  # pandas would spread its entries over the rows
                table.insert(position, column, [tuple(value)] * len(table) if is_array else value)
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

    def table(
        self,
        measures: str | Sequence[str] = paper_table.USUAL_MEASURES,
        parameter: str | Sequence[str] | None = None,
        *,
        digits: int = 3,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """The table for a paper: estimators by cells, in a block of rows for each parameter and measure.

        The arguments are those of `Study.table`. With many cells, `.T` puts them in the rows.
        """
        by_cell = [performance_for(study, measures, level, null, reference) for study in self.studies]
        tables = [paper_table.figures(found, measures, parameter, digits) for found in by_cell]
        return paper_table.of_grid(tables, cell_labels(self), parameter)

    def _for_export(self, digits: int) -> pd.DataFrame:
        return self.table(digits=digits)

    def _report(self) -> Report:
        figures = self.summary().drop(columns=[f"{measure}_mcse" for measure in MEASURES])
        label_count = len(["design", "n", *self._varied, "estimator", "parameter"])
        table = figures.set_index(list(figures.columns[:label_count]))
        return Report.of(f"Grid of {len(self.studies)} studies", ["summary() adds the Monte Carlo errors."], table)


def varying_columns(table: pd.DataFrame) -> list[str]:
    return [column for column in table if table[column].nunique() > 1]


def cell_labels(grid: StudyGrid) -> list[str]:
    """What tells each of the grid's studies from the others."""
    cells = grid.cells
    columns = varying_columns(cells) or ["n"]
    return [", ".join(cell_words(cell, columns)) for cell in cells.to_dict("records")]


def cell_words(cell: Mapping[str, object], columns: Sequence[str]) -> list[str]:
    """A cell in words, such as "n = 200"."""
    return [str(cell[column]) if column == "design" else f"{column} = {cell[column]}" for column in columns]
