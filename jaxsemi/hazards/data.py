"""What the arrays of a survival fit must offer. `SurvivalData` and `MissingCauseData` both do."""

from typing import Protocol

from jaxtyping import ArrayLike, Float, Int

from jaxsemi.engine.subjects import Spells


class RiskSetData(Protocol):
    """Rows under follow-up. A row is at risk on (entry, time], within its stratum."""

    @property
    def time(self) -> Float[ArrayLike, " n"]:
        """When each row leaves, by an event or by censoring."""

    @property
    def entry(self) -> Float[ArrayLike, " n"] | None:
        """When each row enters, or None if all are at risk from the start."""

    @property
    def strata(self) -> Int[ArrayLike, " n"] | None:
        """Each row's stratum, as a code from 0."""

    @property
    def time_factors(self) -> Float[ArrayLike, "n q"] | None:
        """The functions of time in the effects that change with time, read at each row's own time."""

    @property
    def spells(self) -> Spells | None:
        """The entries, exits and events together, or None without late entry."""
