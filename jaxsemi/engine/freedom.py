"""Degrees of freedom: how many units a variance rests on. These run on JAX and NumPy arrays alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

FEW_UNITS = 15
"""With fewer, plain sandwich intervals are too short."""
TINY = 1e-300
"""Added to a divisor that may be 0. It is near the least float, so it changes no other."""


class Leverage(NamedTuple):
    """What each unit contributes to the variance of any contrast of k estimates, which rest on roots x.

    Attributes:
        of_roots: the unit's leverage in x.
        slopes: of the estimates in x.
        moves: the covariance of x with the estimates.
        share: the unit's leverage in the closed-form part of each estimate, which passes through no root.
        copies: how many units each entry stands for, which may be 0.
        rest: the covariance of those closed-form parts with the estimates.
        alone: marks the estimates that a single unit decides.
    """

    of_roots: Float[Any, "g p p"]
    slopes: Float[Any, "k p"]
    moves: Float[Any, "p k"]
    share: Float[Any, "g k"]
    copies: Float[Any, " g"]
    rest: Float[Any, "k k"]
    alone: Bool[Any, " k"]

    def shares(self, contrasts: Float[Any, "c k"] | None = None) -> Float[Any, "g c"]:
        """s_g = c'L_g V c, for each contrast or else each estimate."""
        if contrasts is None:
            slopes = self.slopes
            moves = self.moves
            closed_form = self.share * self.rest.diagonal()
        else:
            slopes = contrasts @ self.slopes
            moves = self.moves @ contrasts.T
            closed_form = self.share @ (contrasts.T * (self.rest @ contrasts.T))
        # Σ_ab L_g[a, b] slopes[c, a] moves[b, c], as one matrix product over the pairs (a, b).
        pairs = (slopes.T[:, None] * moves).reshape(len(moves) ** 2, closed_form.shape[1])
        return closed_form + self.of_roots.reshape(len(closed_form), len(pairs)) @ pairs

    def take(self, positions: slice | Int[np.ndarray, " j"]) -> "Leverage":
        """For some of the estimates."""
        return self._replace(
            slopes=self.slopes[positions],
            moves=self.moves[:, positions],
            share=self.share[:, positions],
            rest=self.rest[positions][:, positions],
            alone=self.alone[positions],
        )


def effective_count(shares: Float[Any, "g c"], copies: Float[Any, " g"]) -> Float[Any, " c"]:
    """(Σ|s|)² / Σs². Without any variance, every unit counts."""
    sizes = abs(shares)
    largest = sizes.max(axis=0)
    scaled = sizes / (largest + TINY) + (largest == 0)  # so that the squares neither overflow nor vanish
    return (copies @ scaled) ** 2 / (copies @ scaled**2)


def degrees_of_freedom(shares: Float[Any, "g c"], copies: Float[Any, " g"]) -> Float[Any, " c"]:
    """The effective number of units less one, and at least 1."""
    return (effective_count(shares, copies) - 1).clip(1)


def stratified_copies(copies: Float[Any, " g"], strata: Float[Any, ""] | int) -> Float[Any, " g"]:
    """Each stratum after the first costs a degree of freedom, so every unit counts for a little less."""
    return copies * (1 - (strata - 1) / copies.sum())
