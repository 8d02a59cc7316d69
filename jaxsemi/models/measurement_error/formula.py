"""A formula and a link as a mean function of the true x."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import Data
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, Terms, read_terms, variables
from jaxsemi.frames.formulas import refuse_outcomes
from jaxsemi.frames.formulas.factoring import Part, factored, part_at
from jaxsemi.models.measurement_error.linear_mean import Factor, Group, LinearMean, Link

_TABLE_SIZE = 8192
_LINKS = {"identity": np.asarray, "logit": special.logit, "probit": special.ndtri, "log": np.log}


def error_free(formula: str, groups: list[list[str]], data: Data) -> list[str]:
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
        cls, table: Table, formula: str, link: Link, y: str, groups: list[list[str]], w: Float[np.ndarray, "n d"]
    ) -> "LinearModel":
        refuse_outcomes(formula, table, [y])
        names, read = list[str](), variables(formula, table)
        for group, values in zip(groups, w.T, strict=True):
            if len(used := [name for name in group if name in read]) != 1:
                which = f"exactly one of {listing(group)}" if len(group) > 1 else repr(group[0])
                hint = ' A flat list holds replicates; for two covariates, write w=[["a"], ["b"]].' * (len(used) == 2)
                raise DataError(
                    f"The formula {formula!r} must use {which}, which there stands for the true value.{hint}"
                )
            names, table = [*names, *used], table.with_numbers(used[0], values)
        _check_response(table, y, link)
        return cls(read_terms(table, formula, offset=True), names, link)

    def start(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " p"]:
        """Least squares on the link of a response that is drawn halfway to its mean."""
        matrix, weights = self.terms.matrix, self.terms.sample.case_weights
        eta = _LINKS[self.link]((y + np.average(y, weights=weights)) / 2)
        root, size = np.sqrt(weights), np.abs(matrix).max(axis=0)
        known = 0 if self.terms.offset is None else self.terms.offset
        return np.linalg.lstsq(root[:, None] * matrix / size, root * (eta - known))[0] / size

    def _mean(self, groups: list[Group], z: list[np.ndarray]) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        offset = None if self.terms.offset is None else len(z)
        columns = np.array(z if self.terms.offset is None else [*z, self.terms.offset])
        mean = LinearMean(self.link, tuple(groups), offset)
        return mean, columns.reshape(-1, len(self.terms.matrix)).T

    def at_measured(self) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        """The mean that takes W for X, and its z: the design matrix."""
        every = tuple(range(len(self.terms.names)))
        return self._mean([Group((), None, every, every)], list(self.terms.matrix.T))

    def at_true(self, bounds: Float[np.ndarray, "d 2"], log: bool) -> tuple[LinearMean, Float[np.ndarray, "n k"]]:
        """The mean as a function of X, and its z. With `log`, `bounds` are those of log X."""
        rest, parts = factored(self.terms, self.names, "a mismeasured covariate")
        tabled = list(dict.fromkeys(part for term in parts for part in term if part.label != part.column))
        z, groups = dict[bytes, np.ndarray](), dict[tuple[Factor, ...], Group]()
        for term, (column, own) in enumerate(zip(rest.T, parts, strict=True)):
            key = tuple(Factor(self.names.index(p.column), tabled.index(p) if p in tabled else None) for p in own)
            group = groups.get(key, Group(key, None, (), ()))
            if (column == 1).all():
                groups[key] = group._replace(alone=term)
                continue
            z[column.tobytes()] = column
            place = list(z).index(column.tobytes())
            groups[key] = group._replace(terms=(*group.terms, term), columns=(*group.columns, place))
        mean, columns = self._mean(list(groups.values()), list(z.values()))
        return self._with_tables(mean, tabled, bounds, log) if tabled else mean, columns

    def _with_tables(self, mean: LinearMean, parts: list[Part], bounds: np.ndarray, log: bool) -> LinearMean:
        """They reach as far past the data as a grid that is shifted by z can."""
        w = self.terms.frame[self.names].to_numpy()
        w = np.log(w) if log else w
        ends = np.column_stack([w.min(axis=0) - np.ptp(w, axis=0), w.max(axis=0) + np.ptp(w, axis=0)])
        ends = ends.clip(bounds[:, :1], bounds[:, 1:])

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


def _check_response(table: Table, name: str, link: Link) -> None:
    y = table.one_number(name)
    if link in ("logit", "probit"):
        table.check(name, (y < 0) | (y > 1), "is not between 0 and 1", f'link="{link}" needs 0/1, or a proportion.')
    if link == "log":
        table.check(name, y < 0, "is negative", 'link="log" needs a count, or another response that is not.')
    if link != "identity" and (y == y[0]).all():
        raise DataError(f"Column {name!r} is {y[0]:g} in every row used, so there is nothing to explain.")
