"""The terms of a relative risk model."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, check_choice, listing
from jaxsemi.frames.formulas import Terms, read_terms, refuse_outcomes, variables
from jaxsemi.frames.table import Table
from jaxsemi.hazards.follow_up import ever_at_risk, split_at_every_event
from jaxsemi.hazards.varying import Effect, read_effects


class RiskModel(NamedTuple):
    """A formula's terms, and after them the effects that change with time."""

    terms: Terms
    effects: list[Effect]

    @property
    def names(self) -> list[str]:
        """The names of all the coefficients."""
        changing = [name for effect in self.effects for name in effect.names]
        return [*self.terms.names, *changing]

    @property
    def x(self) -> Float[np.ndarray, "n p"]:
        """A column for each coefficient, not yet multiplied by any function of time."""
        if not self.effects:
            return self.terms.matrix
        return np.hstack([self.terms.matrix, *(effect.x(effect.covariates.matrix) for effect in self.effects)])

    def time_factors(self, failed: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "n q"] | None:
        """What multiplies the last columns of x at each failure's time."""
        if not self.effects:
            return None
        at_failures = np.hstack([effect.factors(effect.functions.matrix) for effect in self.effects])
        factors = np.zeros((len(failed), at_failures.shape[1]))
        factors[failed] = at_failures
        return factors

    @property
    def grouped(self) -> Terms:
        """The terms, with a group of coefficients for each effect that changes."""
        groups = {f"{effect.term}:{effect.formula}": effect.names for effect in self.effects}
        return dataclasses.replace(self.terms, by_term=self.terms.by_term | groups)

    @property
    def columns(self) -> list[str]:
        """The columns of the frame that a profile must have."""
        frames = [self.terms.frame, *(effect.covariates.frame for effect in self.effects)]
        return list(dict.fromkeys(name for frame in frames for name in frame))

    def at(self, profiles: Table) -> tuple[Float[np.ndarray, "k p"], Float[np.ndarray, " k"]]:
        """x and the offset, for other values of the `columns`."""
        rows = {name: profiles.column(name) for name in self.columns}
        if not rows:
            return np.zeros((len(profiles), 0)), np.zeros(len(profiles))
        fixed, offsets = self.terms.with_offset_at(rows)
        x = np.hstack([fixed, *(effect.x(effect.covariates.at(rows)) for effect in self.effects)])
        if not (np.isfinite(x).all() and np.isfinite(offsets).all()):
            raise DataError("A term is not finite for some profile.")
        return x, offsets

    def contrasts(self, name: Label, times: Float[np.ndarray, " t"]) -> Float[np.ndarray, "t p"]:
        """The weights on the coefficients that give one covariate's log hazard ratio at each time."""
        check_choice("term", name, self._covariates_with_a_ratio())
        on_fixed = 1.0 * (pd.Index(self.terms.names) == name)
        parts = [np.tile(on_fixed, (len(times), 1))]
        for effect in self.effects:
            # How far each of the effect's columns of x moves when the covariate rises by 1.
            if effect.slopes is None:
                self._refuse_if_in_two_forms(name, effect)
                moves = 1.0 * (pd.Index(effect.covariate_names) == name)
            else:
                moves = np.repeat(on_fixed @ effect.slopes, len(effect.functions.names))
            # A function of time may be infinite, which must not matter for a column that does not move.
            parts.append(np.where(moves != 0, effect.factors_at(times), 0) * moves)
        contrasts = np.hstack(parts)
        undefined = ~np.isfinite(contrasts).all(axis=1)
        if undefined.any():
            raise DataError(
                f"The effect of {name!r} is not finite at the times {listing(np.unique(times[undefined]))}."
            )
        return contrasts

    def _covariates_with_a_ratio(self) -> list[str]:
        """The fixed terms' columns, and the covariates that appear only in an effect that changes."""
        names = list(self.terms.names)
        for effect in self.effects:
            if effect.slopes is None:
                names += effect.covariate_names
        return list(dict.fromkeys(names))

    def _columns_of(self, term: str) -> list[str]:
        """The columns of the frame that one of the fixed terms reads."""
        recipe = self.terms.recipe
        labels = next(labels for labels in recipe.terms if ":".join(labels) == term)
        return [column for label in labels for column in recipe.expressions[label].columns]

    def _refuse_if_in_two_forms(self, name: Label, effect: Effect) -> None:
        """Refuse a case like the term `log(age)` with a changing effect of `age`, where neither can move alone."""
        fixed_terms = [term for term, names in self.terms.by_term.items() if name in names]
        if fixed_terms:
            in_formula = self._columns_of(fixed_terms[0])
        elif name in effect.covariate_names:
            in_formula = list(self.terms.frame)
        else:
            return
        shared = [column for column in effect.covariates.frame if column in in_formula]
        if shared:
            raise DataError(
                f"Column {shared[0]!r} is both in varying[{effect.term!r}] and, in another form, in the formula, so "
                f"{name!r} has no one hazard ratio. Use one form in both, or compare profiles' curves."
            )

    def without_rows(self) -> "RiskModel":
        """The model without its matrices, which a fit need not keep."""

        def emptied(terms: Terms) -> Terms:
            return dataclasses.replace(terms, matrix=terms.matrix[:0].copy())

        effects = [effect._replace(covariates=emptied(effect.covariates)) for effect in self.effects]
        return RiskModel(emptied(self.terms), effects)


def read_risk_model(
    table: Table,
    formula: str,
    varying: Mapping[str, str] | None,
    *,
    time: str,
    outcome: str,
    entries: Float[np.ndarray, " n"] | None,
    failed: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> RiskModel:
    """Read the terms of a relative risk, in which a baseline hazard takes the place of the intercept.

    A term must be known before its row fails, so it may not read the `outcome` column; nor the `time` column, unless
    the rows are split at every event. There may be no terms, as in "1".
    """
    terms = read_terms(table, formula, baseline=True, strata=strata, offset=True, empty=True)
    refuse_outcomes(formula, table, [outcome])
    exits = table.numbers(time)
    if time in variables(formula, table) and not split_at_every_event(entries, exits, failed):
        refuse_outcomes(formula, table, [time], "For an effect that changes with time, use the argument varying.")
    terms = dataclasses.replace(terms, informative=ever_at_risk(entries, exits, failed, strata))
    model = RiskModel(
        terms, read_effects(table, varying, terms, time=time, outcome=outcome, failed=failed, strata=strata)
    )
    if len(set(model.names)) < len(model.names):
        raise DataError(f"Two terms would share a name, among {listing(model.names)}. List each effect once.")
    table.sample.require_more_than(len(model.names))
    return model
