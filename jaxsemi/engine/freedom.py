"""Degrees of freedom: how many units a variance rests on. These run on JAX and NumPy arrays alike."""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike, Bool, Float

_TINY = 1e-300


class Leverage(NamedTuple):
    """What each unit contributes to the variance of any contrast of k estimates, which rest on roots x.

    Attributes:
        excess: the unit's leverage in x, less its `share` of the weight.
        slopes: of the estimates in x.
        moves: the covariance of x with the estimates, whose own plain covariance is `cov`.
        copies: how many units each entry stands for, which may be 0.
        alone: marks the estimates that a single unit decides.
    """

    excess: Float[Any, "g p p"]
    slopes: Float[Any, "k p"]
    moves: Float[Any, "p k"]
    share: Float[Any, " g"]
    copies: Float[Any, " g"]
    cov: Float[Any, "k k"]
    alone: Bool[Any, " k"]

    def shares(self, contrasts: Float[ArrayLike, "c k"] | None = None) -> Float[Any, "g c"]:
        """s_g = c'L_g V c, for each contrast or else each estimate."""
        slopes, moves, variance = self.slopes, self.moves, self.cov.diagonal()
        if contrasts is not None:
            slopes, moves = contrasts @ slopes, (contrasts @ moves.T).T
            variance = (contrasts @ self.cov * contrasts).sum(axis=1)
        pairs = (slopes.T[:, None] * moves).reshape(-1, len(variance))
        return self.share[:, None] * variance + self.excess.reshape(len(self.share), len(pairs)) @ pairs

    def first(self, count: int | None) -> "Leverage":
        kept = slice(count)
        return self._replace(
            slopes=self.slopes[kept], moves=self.moves[:, kept], cov=self.cov[kept, kept], alone=self.alone[kept]
        )


def effective_count(shares: Float[Any, "g c"], copies: Float[Any, " g"]) -> Float[Any, " c"]:
    """(Σ|s|)² / Σs². Without any variance, every unit counts."""
    sizes = abs(shares)
    sizes = sizes / (sizes.max(axis=0) + _TINY) + (sizes.max(axis=0) == 0)
    return (copies @ sizes) ** 2 / (copies @ sizes**2)


def degrees_of_freedom(shares: Float[Any, "g c"], copies: Float[Any, " g"]) -> Float[Any, " c"]:
    return (effective_count(shares, copies) - 1).clip(1)
