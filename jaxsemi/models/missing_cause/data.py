"""The arrays of a missing-cause fit.

δ marks a failure, R a known cause (1 if censored) and D the known cause of interest.
"""

from typing import NamedTuple

from jaxtyping import ArrayLike, Float, Int

from jaxsemi.engine.subjects import Spells


class MissingCauseData(NamedTuple):
    """Competing risks with unknown causes. The nuisance design matrices begin with their intercepts."""

    time: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]
    """δ."""
    known: Float[ArrayLike, " n"]
    """R."""
    of_interest: Float[ArrayLike, " n"]
    """D."""
    x: Float[ArrayLike, "n p"]
    missing_terms: Float[ArrayLike, "n a"] | None = None
    cause_terms: Float[ArrayLike, "n b"] | None = None
    """None means the same as `missing_terms`."""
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
