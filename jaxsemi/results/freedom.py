"""Degrees of freedom for any contrast of a fit, or of fits that were joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.engine.freedom import Leverage, degrees_of_freedom, stratified_copies
from jaxsemi.frames.sample import Sample


class FitLeverage(NamedTuple):
    """One fit's share in the reported numbers.

    Attributes:
        leverage: of the fit's units on its own j estimates.
        units: where each of those units lies among all the units.
        slopes: of the k reported numbers in those estimates.
    """

    leverage: Leverage
    units: Int[np.ndarray, " g"]
    slopes: Float[np.ndarray, "k j"]


def _copies(sample: Sample) -> Float[np.ndarray, " g"]:
    """How many independent units each cluster or row counts for."""
    if sample.strata is None:
        return sample.unit_copies
    return stratified_copies(sample.unit_copies, sample.strata.present)


class Freedom(NamedTuple):
    """How the variance of some reported numbers is shared among the independent units.

    Attributes:
        parts: one for each fit that the numbers depend on.
        copies: how many units each entry stands for.
    """

    parts: list[FitLeverage]
    copies: Float[np.ndarray, " g"]

    @classmethod
    def of(cls, leverage: Leverage, sample: Sample) -> "Freedom":
        """The `Freedom` of a fit's own estimates. The units that padding added to `leverage` are dropped."""
        copies = _copies(sample)
        units = len(copies)
        unpadded = leverage._replace(of_roots=leverage.of_roots[:units], share=leverage.share[:units], copies=copies)
        return cls([FitLeverage(unpadded, np.arange(units), np.eye(len(leverage.rest)))], copies)

    @classmethod
    def pooled(cls, members: Sequence["Freedom"], places: Sequence[Int[np.ndarray, " _"]], sample: Sample) -> "Freedom":
        """The `Freedom` of a joint fit. Each member's units have these `places` among those of `sample`."""
        total = sum(member.reported for member in members)
        parts = []
        before = 0
        for member, place in zip(members, places, strict=True):
            after = total - before - member.reported
            for part in member.parts:
                slopes = np.pad(part.slopes, [(before, after), (0, 0)])  # the other fits' numbers do not depend on it
                parts.append(FitLeverage(part.leverage, place[part.units], slopes))
            before += member.reported
        return cls(parts, _copies(sample))

    @property
    def reported(self) -> int:
        """How many numbers are reported."""
        return len(self.parts[0].slopes)

    def take(self, positions: Int[np.ndarray, " c"]) -> "Freedom":
        """The `Freedom` of the reported numbers at `positions`."""
        return self._replace(parts=[part._replace(slopes=part.slopes[positions]) for part in self.parts])

    def then(self, jacobian: Float[np.ndarray, "c k"] | sparse.csr_array) -> "Freedom":
        """The `Freedom` of a function of the reported numbers, given its Jacobian."""
        return self._replace(parts=[part._replace(slopes=jacobian @ part.slopes) for part in self.parts])

    @property
    def df(self) -> Float[np.ndarray, " k"]:
        """The degrees of freedom of each number."""
        size = estimates_at_once(len(self.copies))
        if self.reported > size:
            pieces = np.split(np.arange(self.reported), range(size, self.reported, size))
            return np.concatenate([self.take(piece).df for piece in pieces])
        shares = np.zeros((len(self.copies), self.reported))
        for part in self.parts:
            shares[part.units] += part.leverage.shares(part.slopes)
        return degrees_of_freedom(shares, self.copies)

    def df_together(self, contrasts: Float[np.ndarray, "c k"], cov: Float[np.ndarray, "c c"]) -> float:
        """The degrees of freedom of a joint test: the harmonic mean over uncorrelated contrasts that span these."""
        se = np.sqrt(np.diag(cov))
        _, eigenvectors = np.linalg.eigh(cov / np.outer(se, se))
        uncorrelated = (eigenvectors.T / se) @ contrasts
        return float(1 / np.mean(1 / self.then(uncorrelated).df))
