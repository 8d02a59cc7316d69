"""A formula for each population, and their terms side by side."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.errors import DataError, listing, suggestion
from jaxsemi.extend import Sample, Table, Terms, read_terms, variables
from jaxsemi.frames import cells
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.formulas import refuse_outcomes

Formulas = str | Mapping[str, str | None]
_NO_TERMS = "1"


def formula_of_each(formula: Formulas, populations: Sequence[str]) -> dict[str, str]:
    """Each population's formula, in the order of q."""
    if not isinstance(formula, Mapping):
        formula = dict.fromkeys(populations, formula)
    for name in formula:
        if name not in populations:
            raise DataError(
                f"The formulas name a population {name!r}, which is no column of q. {suggestion(name, populations)}"
            )
    absent = [name for name in populations if name not in formula]
    if absent:
        raise DataError(f'There is no formula for {listing(absent)}. Give "1" for a population with no terms.')
    return {name: formula[name] or _NO_TERMS for name in populations}


class PopulationTerms(NamedTuple):
    """The terms of each population's hazard, on the rows that have the columns they read.

    It has the members of `Terms` that `Problem.fit` reads: `by_term`, `sample` and `resting_on`.
    """

    by_population: dict[str, Terms]

    @property
    def names(self) -> list[str]:
        return [f"{population}.{name}" for population, terms in self.by_population.items() for name in terms.names]

    @property
    def populations(self) -> tuple[int, ...]:
        """The number of each term's population."""
        return tuple(k for k, terms in enumerate(self.by_population.values()) for _ in terms.names)

    @property
    def by_term(self) -> dict[str, list[str]]:
        return {
            f"{population}.{term}": [f"{population}.{name}" for name in names]
            for population, terms in self.by_population.items()
            for term, names in terms.by_term.items()
        }

    @property
    def sample(self) -> Sample:
        """The rows of one population's terms, which are clustered as all the others are."""
        return next(iter(self.by_population.values())).sample

    def resting_on(self) -> tuple[list[str], list[str]]:
        """As for `Terms`."""
        on_one: list[str] = []
        on_two: list[str] = []
        for population, terms in self.by_population.items():
            if terms.names:
                lone, paired = terms.resting_on()
                on_one += [f"{population}.{name}" for name in lone]
                on_two += [f"{population}.{name}" for name in paired]
        return on_one, on_two

    def columns(self, populations: Sequence[str]) -> list[str]:
        """The columns of the frame that some populations' formulas read."""
        return list(dict.fromkeys(name for each in populations for name in self.by_population[each].frame))

    def of_rows(self, table: Table) -> tuple[Float[np.ndarray, "n terms"], Float[np.ndarray, "n p"]]:
        """The terms and offsets of the fitted rows. They are 0 where a row has no need of them, and lacks them."""
        x = np.zeros((len(table), len(self.names)))
        offset = np.zeros((len(table), len(self.by_population)))
        for k, terms in enumerate(self.by_population.values()):
            rows = np.searchsorted(table.sample.used, terms.sample.used)
            x[np.ix_(rows, np.equal(self.populations, k))] = terms.matrix
            offset[rows, k] = 0 if terms.offset is None else terms.offset
        return x, offset

    def at(
        self, table: Table, populations: Sequence[str]
    ) -> tuple[Float[np.ndarray, "m terms"], Float[np.ndarray, "m p"]]:
        """The terms and offsets of some populations for other rows. Those of the rest are 0."""
        x = np.zeros((len(table), len(self.names)))
        offset = np.zeros((len(table), len(self.by_population)))
        for k, (population, terms) in enumerate(self.by_population.items()):
            if population in populations and len(terms.frame.columns):
                own = np.equal(self.populations, k)
                x[:, own], offset[:, k] = terms.with_offset_at({name: table.column(name) for name in terms.frame})
        if not (np.isfinite(x).all() and np.isfinite(offset).all()):
            raise DataError("A term is not finite at some of these values.")
        return x, offset

    def fitted_columns(self, populations: Sequence[str], rows: int) -> pd.DataFrame:
        """The columns that some populations' formulas read, which all the fitted rows must have."""
        columns: dict[str, pd.api.extensions.ExtensionArray] = {}
        for population in populations:
            frame = self.by_population[population].frame
            if len(frame) < rows:
                raise DataError(
                    f"{rows - len(frame)} row(s) have no value of {listing(frame.columns)}, so the curve of "
                    f"{population!r} cannot be averaged over all the rows. Use risk(profiles), or fill those cells."
                )
            columns |= {name: column.array for name, column in frame.items()}
        return pd.DataFrame(columns, pd.RangeIndex(rows))

    def without_rows(self) -> "PopulationTerms":
        """The same without the matrices, which the fit's problem holds."""
        emptied = {name: dataclasses.replace(t, matrix=t.matrix[:0].copy()) for name, t in self.by_population.items()}
        return PopulationTerms(emptied)


def complete_where_needed(table: Table, formulas: Mapping[str, str]) -> Table:
    """The rows that have the columns of every population that they may belong to."""
    for population, formula in formulas.items():
        table = table.complete_in(variables(formula, table), among=table.one_number(population) > 0)
    return table


def read_population_terms(
    table: Table, formulas: Mapping[str, str], q: Float[np.ndarray, "n p"], outcomes: Sequence[str | None]
) -> PopulationTerms:
    by_population = {}
    for (population, formula), chances in zip(formulas.items(), q.T, strict=True):
        refuse_outcomes(formula, table, outcomes)
        try:
            by_population[population] = _read_terms(table, formula, chances > 0)
        except DataError as error:
            raise DataError(f"In the formula of {population!r}: {error}") from None
    terms = PopulationTerms(by_population)
    if len(set(terms.names)) < len(terms.names):
        raise DataError(f"Two terms would share a name, among {listing(terms.names)}. Rename a column.")
    return terms


def _read_terms(table: Table, formula: str, possible: Bool[np.ndarray, " n"]) -> Terms:
    """One population's terms, which the rows that may belong to it must determine."""
    complete = np.ones(len(table), bool)
    for name in variables(formula, table):
        complete &= ~cells.empty(table.column(name))
    terms = read_terms(table.where(complete), formula, baseline=True, offset=True, empty=True)
    informative = possible[complete]
    if terms.names and not informative.all():
        refuse_collinear(terms.matrix[informative], terms.names, baseline=True, strata=None)
    return dataclasses.replace(terms, informative=informative)
