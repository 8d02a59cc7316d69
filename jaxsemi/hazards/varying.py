"""Effects that change with time: columns of covariates, each multiplied by a function of time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Frame
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.formulas import Terms, as_formula, quoted, read_terms, refuse_outcomes, renamed, variables
from jaxsemi.frames.table import Table


class Effect(NamedTuple):
    """The `columns` of some covariates' terms, times every column of a formula in time."""

    term: str
    covariates: Terms
    columns: list[int]
    formula: str
    functions: Terms
    """Built on the failures, the only rows at whose times they are read."""
    slopes: Float[np.ndarray, "p c"] | None
    """How those columns move with each of the model's fixed terms, if these determine them."""

    @property
    def covariate_names(self) -> list[str]:
        return [self.covariates.names[column] for column in self.columns for _ in self.functions.names]

    @property
    def names(self) -> list[str]:
        functions = self.functions.names * len(self.columns)
        return [f"{covariate}:{function}" for covariate, function in zip(self.covariate_names, functions, strict=True)]

    def x(self, matrix: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n q"]:
        """From a matrix of the covariates' terms, a column for each of `names`."""
        return np.repeat(matrix[:, self.columns], len(self.functions.names), axis=1)

    def factors(self, matrix: Float[np.ndarray, "n r"]) -> Float[np.ndarray, "n q"]:
        """The same, from a matrix of the functions of time."""
        return np.tile(matrix, len(self.columns))


def varying_columns(varying: Any, data: Frame) -> list[str]:
    """The covariates that the argument `varying` reads."""
    if varying is None:
        return []
    if not isinstance(varying, Mapping) or not all(isinstance(x, str) for pair in varying.items() for x in pair):
        raise DataError(f'varying maps a term to a formula in time, such as {{"arm": "log(t)"}}, not {varying!r}.')
    table = Table(data, [])
    return [name for term in varying for name in variables(as_formula(term, table), table)]


def _in_time(formula: str, time: str, table: Table) -> str:
    """The formula, with `t` spelt as the time column unless it is a column itself."""
    formula = as_formula(formula, table)
    formula = formula if "t" in table.source.names else renamed(formula, "t", quoted(time))
    if (read := variables(formula, table)) != [time]:
        raise DataError(
            f"Each value of varying is a formula in the time column {time!r} alone, but {formula!r} reads "
            f"{listing(read) or 'no column'}. Write it as in 'log({quoted(time)})'."
            + (" The frame has a column 't', so that name cannot stand for time." if "t" in read else "")
        )
    return formula


def read_effects(
    table: Table,
    varying: Mapping[str, str] | None,
    terms: Terms,
    outcomes: tuple[str, str],
    failed: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> list[Effect]:
    """A key that is one of `terms` keeps that term's coding. `outcomes` are the time and the event column."""
    effects = []
    for key, given in (varying or {}).items():
        term, formula = as_formula(key, table), _in_time(given, outcomes[0], table)
        refuse_outcomes(term, table, outcomes)
        try:
            known = terms.by_term.get(key)
            covariates = terms if known else read_terms(table, term, baseline=True, strata=strata)
            functions = read_terms(table.where(failed), formula, baseline=True)
        except DataError as error:
            raise DataError(f"In varying[{key!r}], whose function of time is read at the failures: {error}") from None
        columns = [covariates.names.index(name) for name in known or covariates.names]
        slopes = np.eye(len(terms.names))[:, columns] if known else _slopes(terms.matrix, covariates.matrix)
        effects.append(Effect(key, covariates, columns, formula, functions, slopes))
    return effects


def _slopes(fixed: Float[np.ndarray, "n p"], others: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "p c"] | None:
    """The same covariate may be spelt two ways, as `arm` and `C(arm)`, or `age` and `I(age / 10)`."""
    (fixed, units), (others, other_units) = (
        ((m - m.mean(axis=0)) / m.std(axis=0), m.std(axis=0)) for m in (fixed, others)
    )
    slopes = np.linalg.lstsq(fixed, others)[0]
    if np.abs(others - fixed @ slopes).max() > 1e-7:
        return None
    return np.where(np.abs(slopes) > 1e-9, slopes, 0) * other_units / units[:, None]
