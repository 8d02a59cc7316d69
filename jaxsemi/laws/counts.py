"""Laws of counts."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.laws.base import Law, log_zero_if
from jaxsemi.laws.incomplete_gamma import log_tails
from jaxsemi_kernels import Rule
from jaxsemi_kernels.jax_internals import Tracer

_COUNT_NODES = 24
"""A binomial with no more values than this is enumerated. For a large count, the nodes lie about half an SD apart."""
_COUNTS_PER_GAUSS_NODE = 3
"""So that a rule of more than the usual size is finer for counts too."""
_COUNT_SDS = 6
"""How far those nodes reach from the mean. A count that is nearly normal has a mass of 2e-9 beyond."""
_COUNT_MARGIN = 4
"""Further counts at each end, for a small mean, whose tail is long beside its SD."""
_LEAST_CHANCE = 1e-15
"""Near the least that can be taken from 1 in 64 bits, so that both log chances stay finite."""


def _not_a_count(value: Float[Array, ""]) -> Bool[Array, ""]:
    return (value < 0) | (value != jnp.floor(value))


def _count_rule(law: Law, size: int, mean: Array, sd: Array, most: ArrayLike = jnp.inf, least: ArrayLike = 0) -> Rule:
    """Evenly strided counts about the mean, from `least` to `most`, with their masses renormalised."""
    length = max(_COUNT_NODES, _COUNTS_PER_GAUSS_NODE * size)
    lowest = jnp.floor(jnp.maximum(least, mean - _COUNT_SDS * sd - _COUNT_MARGIN))
    highest = jnp.minimum(most, mean + _COUNT_SDS * sd + _COUNT_MARGIN)
    stride = jnp.maximum(1, jnp.ceil((highest - lowest) / (length - 1)))
    counts = lowest + stride * jnp.arange(length)
    nodes = jnp.minimum(counts, most)
    return Rule(nodes, jax.nn.softmax(jax.vmap(law.log_prob)(nodes) + log_zero_if(counts > most)))


def _check_one_of(law: Law, logits: ArrayLike | None, probs: ArrayLike | None) -> None:
    if (logits is None) == (probs is None):
        raise TypeError(f"{type(law).__name__} takes exactly one of logits= and probs=.")


def _log_chance(
    successes: Array, trials: ArrayLike, logits: ArrayLike | None, probs: ArrayLike | None
) -> Float[Array, ""]:
    """Of one sequence of trials. A chance outside [0, 1] gives NaN, which marks the end of x's range."""
    if logits is not None:
        return successes * logits - trials * jax.nn.softplus(1.0 * logits)
    given = jnp.asarray(probs)
    chance = jnp.where((given < 0) | (given > 1), jnp.nan, jnp.clip(given, _LEAST_CHANCE, 1 - _LEAST_CHANCE))
    return successes * jnp.log(chance) + (trials - successes) * jnp.log1p(-chance)


class Bernoulli(Law):
    """0 or 1. Give the log odds of a 1 as `logits`, or its chance as `probs`."""

    logits: Float[ArrayLike, ""] | None = eqx.field(default=None, kw_only=True)
    probs: Float[ArrayLike, ""] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_one_of(self, self.logits, self.probs)

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return _log_chance(value, 1, self.logits, self.probs) + log_zero_if((value != 0) & (value != 1))

    @property
    def support(self) -> Sequence[float]:
        return (0, 1)


def _as_trials(n: float | Array) -> int | Int[Array, "..."]:
    """Whole numbers, so that no solution is interpolated between them. A fraction makes every count impossible."""
    if isinstance(n, Tracer) or np.ndim(n):
        return jnp.where(n == jnp.floor(n), n, -1).astype(int)
    if n < 1 or n % 1:
        raise ValueError(f"Binomial needs a whole number of trials, at least 1, not {n!r}.")
    return int(n)


class Binomial(Law):
    """The successes in `n` trials, which is a number or a column. Give `logits` or `probs`, as for `Bernoulli`."""

    n: int | Int[Array, "..."] = eqx.field(converter=_as_trials)
    logits: Float[ArrayLike, ""] | None = eqx.field(default=None, kw_only=True)
    probs: Float[ArrayLike, ""] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_one_of(self, self.logits, self.probs)

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        n = 1.0 * self.n
        log_choose = jax.lax.stop_gradient(gammaln(n + 1) - gammaln(value + 1) - gammaln(n - value + 1))
        impossible = _not_a_count(value) | (value > n)
        return _log_chance(value, n, self.logits, self.probs) + jnp.where(impossible, -jnp.inf, log_choose)

    @property
    def support(self) -> Sequence[float] | None:
        if isinstance(self.n, int) and self.n < _COUNT_NODES:
            return range(self.n + 1)
        return None

    def rule(self, size: int) -> Rule:
        chance = jnp.asarray(self.probs) if self.logits is None else jax.nn.sigmoid(self.logits)
        mean = self.n * chance
        return _count_rule(self, size, mean, jnp.sqrt(mean * (1 - chance)), self.n)


class Poisson(Law):
    """A count with mean `rate`."""

    rate: Float[ArrayLike, ""]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        log_factorial = jnp.where(_not_a_count(value), jnp.inf, gammaln(value + 1.0))
        return value * jnp.log(self.rate) - self.rate - log_factorial

    def rule(self, size: int) -> Rule:
        return _count_rule(self, size, jnp.asarray(self.rate), jnp.sqrt(self.rate))

    def rule_between(self, size: int, least: ArrayLike, most: ArrayLike) -> Rule:
        """The rule given that the count is from `least` to `most`."""
        return _count_rule(self, size, jnp.clip(self.rate, least, most), jnp.sqrt(self.rate), most, least)

    # The count is at least k exactly if the k-th arrival of a Poisson process, a gamma time, comes before `rate`.

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        count = jnp.floor(value)
        return log_tails(jnp.maximum(count + 1.0, 1), jnp.log(self.rate)).upper + log_zero_if(count < 0)

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        count = jnp.ceil(value)
        return jnp.where(count > 0, log_tails(jnp.maximum(count, 1.0), jnp.log(self.rate)).lower, 0.0)
