"""Effects that change with time: columns of covariates, each multiplied by a function of time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Frame
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.formulas import Terms, as_formula, quoted, read_terms, refuse_outcomes, renamed, variables
from jaxsemi.frames.table import Table

# Both are on the scale of standardised columns, far above rounding error and far below any real difference.
_MOST_MISFIT = 1e-7  # of a column that the fixed terms determine
_LEAST_SLOPE = 1e-9  # of a column on a fixed term that it depends on


class Effect(NamedTuple):
    """One item of the argument `varying`: each column of a term, times each column of a formula in time."""

    term: str
    covariates: Terms
    """Terms that include this one: the model's own, if the formula has it."""
    columns: list[int]
    """The term's columns among those of `covariates`."""
    formula: str
    functions: Terms
    """The formula's columns. They are built on the failures, the only rows at whose times they are read."""
    slopes: Float[np.ndarray, "p c"] | None
    """How the term's columns move with each of the model's fixed terms, or None if those do not determine them."""

    @property
    def covariate_names(self) -> list[str]:
        """The covariate in each of `names`."""
        return [self.covariates.names[column] for column in self.columns for _ in self.functions.names]

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, such as "arm:log(t)"."""
        functions = self.functions.names * len(self.columns)
        return [f"{covariate}:{function}" for covariate, function in zip(self.covariate_names, functions, strict=True)]

    def x(self, matrix: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n q"]:
        """From a matrix of the covariates' terms, a column for each of `names`."""
        return np.repeat(matrix[:, self.columns], len(self.functions.names), axis=1)

    def factors(self, matrix: Float[np.ndarray, "n r"]) -> Float[np.ndarray, "n q"]:
        """From a matrix of the functions of time, a column for each of `names`."""
        return np.tile(matrix, len(self.columns))

    def factors_at(self, times: Float[np.ndarray, " t"]) -> Float[np.ndarray, "t q"]:
        return self.factors(self.functions.at(dict.fromkeys(self.functions.frame, times)))


def varying_columns(varying: Mapping[str, str] | None, data: Frame) -> list[str]:
    """The covariates that the argument `varying` reads."""
    if varying is None:
        return []
    if not isinstance(varying, Mapping) or not all(isinstance(text, str) for text in [*varying, *varying.values()]):
        raise DataError(f'varying maps a term to a formula in time, such as {{"arm": "log(t)"}}, not {varying!r}.')
    table = Table(data, [])
    return [name for term in varying for name in variables(as_formula(term, table), table)]


def _formula_in_time(given: str, time: str, table: Table) -> str:
    """The formula, with `t` spelt as the time column unless it is a column itself."""
    formula = as_formula(given, table)
    if "t" not in table.source.names:
        formula = renamed(formula, "t", quoted(time))
    read = variables(formula, table)
    if read != [time]:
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
    *,
    time: str,
    outcome: str,
    failed: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> list[Effect]:
    """The effects that `varying` lists. A key that is one of the model's fixed `terms` keeps that term's coding."""
    effects = []
    for key, given in (varying or {}).items():
        term = as_formula(key, table)
        formula = _formula_in_time(given, time, table)
        refuse_outcomes(term, table, (time, outcome))
        fixed_names = terms.by_term.get(key)
        try:
            covariates = terms if fixed_names else read_terms(table, term, baseline=True, strata=strata)
            functions = read_terms(table.where(failed), formula, baseline=True)
        except DataError as error:
            raise DataError(f"In varying[{key!r}], whose function of time is read at the failures: {error}") from None
        columns = [covariates.names.index(name) for name in fixed_names or covariates.names]
        slopes = np.eye(len(terms.names))[:, columns] if fixed_names else _slopes(terms.matrix, covariates.matrix)
        effects.append(Effect(key, covariates, columns, formula, functions, slopes))
    return effects


def _slopes(fixed: Float[np.ndarray, "n p"], others: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "p c"] | None:
    """The slopes of the `others` on the `fixed` columns, if they are exact linear functions of those.

    That finds one covariate spelt in two ways, as `arm` and `C(arm)`, or `age` and `I(age / 10)`.
    """
    standard_fixed = _standardised(fixed)
    standard_others = _standardised(others)
    slopes = np.linalg.lstsq(standard_fixed, standard_others)[0]
    if np.abs(standard_others - standard_fixed @ slopes).max() > _MOST_MISFIT:
        return None
    return np.where(np.abs(slopes) > _LEAST_SLOPE, slopes, 0) * others.std(axis=0) / fixed.std(axis=0)[:, None]


def _standardised(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)
