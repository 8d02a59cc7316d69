"""A law whose values beyond a limit are recorded at that limit."""

from collections.abc import Callable, Sequence
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxsemi.laws.base import LEAST_POSITIVE, Law, overrides
from jaxsemi.laws.counts import Poisson
from jaxsemi_kernels import Rule

_ROUNDING = 1e-7
"""A value this near a limit, relative to its size, is at it. That covers a column stored in 32 bits."""


class Censored(Law):
    """`law`, with every value at or beyond a limit standing for all that are beyond it.

    `below` is a lower limit, such as that of detection, and `above` an upper one, such as the end of follow-up. Each
    is a number or a column. A column must hold the limit of every row, whether or not that row reached it.
    """

    law: Law
    below: Float[ArrayLike, ""] | None = None
    above: Float[ArrayLike, ""] | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.law, Law):
            raise TypeError(f"Censored takes a law from js.laws, not {self.law!r}.")
        if isinstance(self.law, Censored):
            raise TypeError("The law is censored already. Give both limits, below= and above=, to one Censored.")
        if self.below is None and self.above is None:
            raise TypeError("Censored needs a limit: below=, above= or both.")
        if any(isinstance(limit, str) for limit in self.limits):
            raise TypeError('A limit is a number. For a column, write row["name"].')
        if any(isinstance(limit, Real) and not np.isfinite(limit) for limit in self.limits):
            raise ValueError("A limit must be finite. Leave it out if there is none on that side.")
        if isinstance(self.below, Real) and isinstance(self.above, Real) and self.below >= self.above:
            raise ValueError(f"below must be less than above, but they are {self.below} and {self.above}.")

    @property
    def limits(self) -> list[Float[ArrayLike, ""]]:
        """Those that were given."""
        return [limit for limit in (self.below, self.above) if limit is not None]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return self._with_tails(self.law.log_prob, value)

    def smooth_log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return self._with_tails(self.law.smooth_log_prob, value)

    @property
    def has_kink(self) -> bool:
        return self.law.has_kink

    def _with_tails(self, log_density: Callable[[Array], Array], value: Float[Array, ""]) -> Float[Array, ""]:
        result = log_density(self._clipped(value))
        if self.below is not None:
            is_at_limit = value <= _ROUNDING * jnp.abs(self.below) + self.below
            result = jnp.where(is_at_limit, self.law.log_at_most(self.below), result)
        if self.above is not None:
            is_at_limit = value >= -_ROUNDING * jnp.abs(self.above) + self.above
            result = jnp.where(is_at_limit, self.law.log_at_least(self.above), result)
        return result

    def _clipped(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.clip(values, self.below, self.above)

    @property
    def support(self) -> Sequence[float] | None:
        if self.law.support is None or not all(isinstance(limit, Real) for limit in self.limits):
            return None
        return np.unique(np.clip(np.array(self.law.support, float), self.below, self.above)).tolist()

    def rule(self, size: int) -> Rule:
        if isinstance(self.law, Poisson) or overrides(self.law, "at_normal_score"):
            return self._rule_in_parts(size)
        if self.law.support is None:
            nodes, weights = self.law.rule(size)
        else:
            nodes = jnp.asarray(self.law.support, float)
            weights = jnp.exp(jax.vmap(self.law.log_prob)(nodes))
        return Rule(self._clipped(nodes), weights)

    def _rule_in_parts(self, size: int) -> Rule:
        """A node at each limit, and a rule for the law between the limits."""
        under = jnp.zeros(()) if self.below is None else jnp.exp(self.law.log_at_most(self.below))
        over = jnp.zeros(()) if self.above is None else jnp.exp(self.law.log_at_least(self.above))
        between = jnp.maximum(1 - under - over, 0)
        if isinstance(self.law, Poisson):
            inner = self.law.rule_between(size, *self._counts_between())
        else:
            inner = _on_normal_scores(self.law, size, under, between, over)
        tails = [tail for tail, limit in ((under, self.below), (over, self.above)) if limit is not None]
        return Rule(
            jnp.hstack([self._clipped(inner.nodes), *self.limits]), jnp.hstack([between * inner.weights, *tails])
        )

    def _counts_between(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the greatest count that is not censored."""
        least = 0.0 if self.below is None else jnp.maximum(jnp.floor(self.below) + 1.0, 0)
        most = jnp.inf if self.above is None else jnp.maximum(jnp.ceil(self.above) - 1.0, least)
        return least, most


def _on_normal_scores(law: Law, size: int, under: Array, between: Array, over: Array) -> Rule:
    """The Gauss-Hermite rule for the middle of a continuous law, whose three parts have these chances."""
    scores, weights = np.polynomial.hermite_e.hermegauss(size)
    # Each node is found from its smaller tail, since the larger may round to 1.
    lower_tail = under + between * special.ndtr(scores)
    upper_tail = over + between * special.ndtr(-scores)
    z = ndtri(jnp.maximum(jnp.minimum(lower_tail, upper_tail), LEAST_POSITIVE))
    nodes = jax.vmap(law.at_normal_score)(jnp.where(lower_tail < upper_tail, z, -z))
    return Rule(nodes, jnp.asarray(weights / weights.sum()))
