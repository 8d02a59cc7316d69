"""A formula and a link as a mean function of the true x."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import Data
from jaxsemi.errors import DataError
from jaxsemi.extend import Table, Terms, read_terms, variables
from jaxsemi.frames.formulas import refuse_outcomes
from jaxsemi.frames.formulas.factoring import Part, factored, part_at
from jaxsemi.models.measurement_error.linear_mean import Factor, Group, LinearMean, Link
from jaxsemi.noise.measurements import Groups, name_of_true_value

_TABLE_SIZE = 8192
"""Entries for a function of x that only NumPy can compute. A cubic's error falls as the fourth power of their step."""
_LINKS = {"identity": np.asarray, "logit": special.logit, "probit": special.ndtri, "log": np.log}


def error_free(formula: str, groups: Groups, data: Data) -> list[str]:
    """The formula's other columns."""
    return [name for name in variables(formula, data) if not any(name in group for group in groups)]


@dataclasses.dataclass(frozen=True)
class LinearModel:
    """A formula's `terms` at the measured values, in which the columns `names` stand for the true ones."""

    terms: Terms
    names: list[str]
    link: Link

    @classmethod
    def of(
        cls, table: Table, formula: str, link: Link, y: str, groups: Groups, w: Float[np.ndarray, "n d"]
    ) -> "LinearModel":
        refuse_outcomes(formula, table, [y])
        in_formula = variables(formula, table)
        names = []
        for group, values in zip(groups, w.T, strict=True):
            name = name_of_true_value(formula, in_formula, group)
            names.append(name)
            table = table.with_numbers(name, values)
        _check_response(table, y, link)
        return cls(read_terms(table, formula, offset=True), names, link)

    def start(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " p"]:
        """Least squares on the link of a response that is drawn halfway to its mean, which keeps that finite."""
        weights = self.terms.sample.case_weights
        eta = _LINKS[self.link]((y + np.average(y, weights=weights)) / 2)
        offset = 0 if self.terms.offset is None else self.terms.offset
        root_weights = np.sqrt(weights)
        column_size = np.abs(self.terms.matrix).max(axis=0)
        design = root_weights[:, None] * self.terms.matrix / column_size
        return np.linalg.lstsq(design, root_weights * (eta - offset))[0] / column_size

    def _mean(self, groups: list[Group], columns: list[np.ndarray]) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        """The mean, and its z: the `columns`, and then any offset."""
        if self.terms.offset is None:
            mean = LinearMean(self.link, tuple(groups))
            z = np.array(columns)
        else:
            mean = LinearMean(self.link, tuple(groups), offset=len(columns))
            z = np.array([*columns, self.terms.offset])
        return mean, z.reshape(-1, len(self.terms.matrix)).T

    def at_measured(self) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        """The mean that takes W for X, and its z: the design matrix."""
        every = tuple(range(len(self.terms.names)))
        return self._mean([Group((), None, every, every)], list(self.terms.matrix.T))

    def at_true(self, bounds: Float[np.ndarray, "d 2"], log: bool) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        """The mean as a function of X, and its z. With `log`, `bounds` are those of log X."""
        error_free_columns, parts_by_term = factored(self.terms, self.names, "a mismeasured covariate")
        every_part = dict.fromkeys(itertools.chain(*parts_by_term))
        tabled = [part for part in every_part if part.label != part.column]  # all but a bare covariate

        def factor(part: Part) -> Factor:
            return Factor(self.names.index(part.column), tabled.index(part) if part in tabled else None)

        factors_by_term = [tuple(map(factor, parts)) for parts in parts_by_term]
        mean, z = self._mean(*_grouped(factors_by_term, error_free_columns))
        if tabled:
            return self._with_tables(mean, tabled, bounds, log), z
        return mean, z

    def _with_tables(self, mean: LinearMean, parts: list[Part], bounds: np.ndarray, log: bool) -> LinearMean:
        """They reach as far past the data as a grid that is shifted by z can: the data's range again on each side."""
        measured = self.terms.frame[self.names].to_numpy()
        w = np.log(measured) if log else measured
        reach = np.ptp(w, axis=0)
        ends = np.column_stack([w.min(axis=0) - reach, w.max(axis=0) + reach]).clip(bounds[:, :1], bounds[:, 1:])

        def table(part: Part) -> Float[np.ndarray, " size"]:
            lower, upper = ends[self.names.index(part.column)]
            x = np.linspace(lower, upper, _TABLE_SIZE)
            try:
                return part_at(self.terms, part, np.exp(x) if log else x)
            except DataError as error:
                raise DataError(
                    f"{error} The true {part.column!r} may lie beyond the measured values, so a term must be defined "
                    "there too, as ns is and bs is not; or pass bounds."
                ) from None

        return dataclasses.replace(mean, tables=np.array([table(part) for part in parts]), ends=ends, log=log)


def _grouped(
    factors_by_term: list[tuple[Factor, ...]], error_free_columns: Float[np.ndarray, "n p"]
) -> tuple[list[Group], list[np.ndarray]]:
    """The terms grouped by their factors, and the distinct columns by which they multiply those."""
    groups: dict[tuple[Factor, ...], Group] = {}
    distinct: dict[bytes, np.ndarray] = {}
    for term, (factors, column) in enumerate(zip(factors_by_term, error_free_columns.T, strict=True)):
        group = groups.get(factors, Group(factors, None, (), ()))
        if (column == 1).all():
            groups[factors] = group._replace(alone=term)
            continue
        distinct[column.tobytes()] = column
        place = list(distinct).index(column.tobytes())
        groups[factors] = group._replace(terms=(*group.terms, term), columns=(*group.columns, place))
    return list(groups.values()), list(distinct.values())


def _check_response(table: Table, name: str, link: Link) -> None:
    y = table.one_number(name)
    if link in ("logit", "probit"):
        table.check(name, (y < 0) | (y > 1), "is not between 0 and 1", f'link="{link}" needs 0/1, or a proportion.')
    if link == "log":
        table.check(name, y < 0, "is negative", 'link="log" needs a count, or another response that is not.')
    if link != "identity" and (y == y[0]).all():
        raise DataError(f"Column {name!r} is {y[0]:g} in every row used, so there is nothing to explain.")
