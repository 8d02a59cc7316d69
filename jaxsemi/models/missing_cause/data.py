"""The arrays of a missing-cause fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.subjects import Spells


class MissingCauseData(NamedTuple):
    """Competing risks with unknown causes. The nuisance design matrices begin with their intercepts."""

    time: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]
    """δ: 1 for a failure of any cause, and 0 if censored."""
    known: Float[ArrayLike, " n"]
    """R: 0 for a failure of unknown cause, and 1 for every other row."""
    of_interest: Float[ArrayLike, " n"]
    """D: 1 for a failure that is known to have the cause of interest."""
    x: Float[ArrayLike, "n p"]
    missing_terms: Float[ArrayLike, "n a"] | None = None
    """The terms of the logistic model for π, the chance that a failure's cause is known."""
    cause_terms: Float[ArrayLike, "n b"] | None = None
    """The terms of the logistic model for ρ, the chance of the cause of interest. None means `missing_terms`."""
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None
    ratio_terms: Float[ArrayLike, "n c"] | None = None
    """Functions of time for the log ratio of the two baseline hazards, in "epl" and "gr". None means a constant."""
    offset: Float[ArrayLike, " n"] | None = None
    """A known part of the log relative risk, of every cause."""
    time_factors: Float[ArrayLike, "n q"] | None = None
    """Functions of time, at each row's own, by which the last q columns of `x` are multiplied in every risk set."""
    competing_x: Float[ArrayLike, "n r"] | None = None
    """The other causes' terms, if they are not those of `x`. They then have `competing_offset` in place of `offset`."""
    competing_offset: Float[ArrayLike, " n"] | None = None

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.failed)


class Indicators(NamedTuple):
    """Lu's three indicators, as floats."""

    delta: Float[Array, " n"]
    R: Float[Array, " n"]
    D: Float[Array, " n"]

    @classmethod
    def of(cls, data: MissingCauseData) -> "Indicators":
        return cls(
            delta=jnp.asarray(data.failed, float),
            R=jnp.asarray(data.known, float),
            D=jnp.asarray(data.of_interest, float),
        )
