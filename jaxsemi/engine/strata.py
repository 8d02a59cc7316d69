"""A survey's design at the pure level. `frames/strata.py` gives the variance, and has its form for frames."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.design_effect import with_design_covariance, without_common_part
from jaxsemi.engine.estimate import first_failure
from jaxsemi.engine.freedom import degrees_of_freedom, stratified_copies
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.survey import Survey
from jaxsemi_kernels import Status
from jaxsemi_kernels.sorting import dense_codes


class SurveyRows(NamedTuple):
    """For each row, codes below n of its stratum and of its unit; and its stratum's population."""

    strata: Int[Array, " n"]
    clusters: Int[Array, " n"] | None
    population: Float[Array, " n"]

    @classmethod
    def of(cls, survey: Survey, rows: int) -> "SurveyRows":
        def column(name: str, values: ArrayLike | object, default: float) -> Array:
            if isinstance(values, str):
                raise TypeError(f"At the pure level a Survey takes arrays, but its {name} is the name {values!r}.")
            given = jnp.asarray(default if values is None else values)
            if given.shape not in ((), (rows,)):
                raise ValueError(f"{name} needs one value for each of {rows} rows, not shape {given.shape}.")
            return jnp.broadcast_to(given, rows)

        strata = dense_codes(column("strata", survey.strata, 0))
        population = column("population", survey.population, jnp.inf).astype(float)
        if survey.psu is None:
            return cls(strata, None, population)
        nested = strata.astype(float) * rows + dense_codes(column("psu", survey.psu, 0))
        return cls(strata, dense_codes(nested), population)


class _Strata(NamedTuple):
    """For each unit its stratum and its copies; and for each stratum n_h and f_h. Unused codes have no copies."""

    codes: Int[Array, " n"]
    copies: Float[Array, " n"]
    sampled: Float[Array, " n"]
    fractions: Float[Array, " n"]

    @classmethod
    def of(cls, survey: SurveyRows, sampling: Sampling) -> "_Strata":
        """A row of weight 0 was sampled, and lies outside the subgroup that is fitted."""
        zeros = jnp.zeros(len(survey.strata))
        copies = zeros + 1 if sampling.frequencies is None else sampling.frequencies
        codes = survey.strata
        if survey.clusters is not None:
            copies = zeros.at[survey.clusters].max(1.0 * (copies > 0))
            codes = jnp.zeros_like(codes).at[survey.clusters].set(codes)
        sampled = zeros.at[codes].add(copies)
        population = (zeros + jnp.inf).at[survey.strata].min(survey.population)
        return cls(codes, copies, sampled, sampled / population)

    @property
    def is_sound(self) -> Array:
        lone = (self.sampled == 1) & (self.fractions < 1)
        return ~lone.any() & (self.fractions <= 1).all()

    def covariance(self, z: Float[Array, "n p"]) -> Float[Array, "p p"]:
        """From each unit's influence."""
        totals = jnp.zeros_like(z).at[self.codes].add(self.copies[:, None] * z)
        means = totals / jnp.maximum(self.sampled, 1)[:, None]
        factors = (1 - self.fractions) * self.sampled / jnp.maximum(self.sampled - 1, 1)
        centred = z - means[self.codes]
        return (centred.T * (self.copies * factors[self.codes])) @ centred


def stratified(
    solution: Solution, survey: SurveyRows, sampling: Sampling, *, has_outside: bool, has_total: bool
) -> Solution:
    """A solution that took the units for a simple sample, with the survey's variance instead.

    The status is `SINGULAR` if a stratum has one unit, or more than its population.
    """
    strata = _Strata.of(survey, sampling)
    units = sampling.independent_units
    copies_of_rows = 1.0 if sampling.frequencies is None else sampling.frequencies
    has_weight = jnp.zeros_like(strata.copies).at[survey.strata].max(1.0 * (sampling.case_weights != 0))

    def corrected(part: Solution) -> Solution:
        influence = part.influence
        if has_total:
            influence = without_common_part(influence, sampling.weights, copies_of_rows)
        z = sampling.unit_influence(influence)
        simple = (z.T * strata.copies) @ z
        by_design = strata.covariance(z)
        if part.leverage is not None:
            by_design *= (units - 1) / units
            copies = stratified_copies(part.leverage.copies, has_weight.sum())
            part = dataclasses.replace(part, df=degrees_of_freedom(part.leverage.shares(), copies))
        return _failed_unless(strata.is_sound, with_design_covariance(part, simple, by_design, has_outside, jnp))

    nuisance = {name: corrected(part) for name, part in solution.nuisance.items()}
    return dataclasses.replace(corrected(solution), nuisance=nuisance)


def _failed_unless(is_sound: Array, part: Solution) -> Solution:
    one_or_nan = jnp.where(is_sound, 1, jnp.nan)
    return dataclasses.replace(
        part,
        estimate=part.estimate * one_or_nan,
        standard_error=part.standard_error * one_or_nan,
        cov=part.cov * one_or_nan,
        status=first_failure(part.status, jnp.where(is_sound, 0, int(Status.SINGULAR))),
    )
