"""Degrees of freedom: how many units a variance rests on. These run on JAX and NumPy arrays alike."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

FEW_UNITS = 15
"""With fewer, plain sandwich intervals are too short."""
_TINY = 1e-300


class Leverage(NamedTuple):
    """What each unit contributes to the variance of any contrast of k estimates, which rest on roots x.

    Attributes:
        of_roots: the unit's leverage in x.
        slopes: of the estimates in x.
        moves: the covariance of x with the estimates.
        share: the unit's leverage in what else moves each estimate.
        copies: how many units each entry stands for, which may be 0.
        rest: the covariance of that with the estimates.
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
            slopes, moves, direct = self.slopes, self.moves, self.share * self.rest.diagonal()
        else:
            slopes, moves = contrasts @ self.slopes, self.moves @ contrasts.T
            direct = self.share @ (contrasts.T * (self.rest @ contrasts.T))
        pairs = (slopes.T[:, None] * moves).reshape(len(moves) ** 2, direct.shape[1])
        return direct + self.of_roots.reshape(len(direct), len(pairs)) @ pairs

    def take(self, positions: Any) -> "Leverage":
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
    sizes = sizes / (sizes.max(axis=0) + _TINY) + (sizes.max(axis=0) == 0)
    return (copies @ sizes) ** 2 / (copies @ sizes**2)


def degrees_of_freedom(shares: Float[Any, "g c"], copies: Float[Any, " g"]) -> Float[Any, " c"]:
    return (effective_count(shares, copies) - 1).clip(1)
