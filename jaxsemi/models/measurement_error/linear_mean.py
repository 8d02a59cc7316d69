"""The mean of a generalised linear model, as a function of the true x."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

Link = Literal["identity", "logit", "probit", "log"]
INVERSE_LINKS: dict[Link, Callable[[Array], Array]] = {
    "identity": lambda eta: eta,
    "logit": jax.nn.sigmoid,
    "probit": ndtr,
    "log": jnp.exp,
}


class Factor(NamedTuple):
    """A function of one mismeasured covariate: a row of the mean's `tables`, or with None the covariate itself."""

    covariate: int
    table: int | None


class Group(NamedTuple):
    """The terms that share a product of `factors`: the one that is no more, and those with a column of z each."""

    factors: tuple[Factor, ...]
    alone: int | None
    terms: tuple[int, ...]
    columns: tuple[int, ...]


class LinearMean(eqx.Module):
    """link⁻¹(η), where η sums over the groups a function of x times a linear index in z.

    Attributes:
        offset: the column of z that is added to η, if any.
        tables: functions that a formula computes in NumPy, at even steps between each covariate's `ends`.
        log: those steps and ends are in log x.
    """

    link: Link = eqx.field(static=True)
    groups: tuple[Group, ...] = eqx.field(static=True)
    offset: int | None = eqx.field(static=True, default=None)
    tables: Float[ArrayLike, "m size"] | None = None
    ends: Float[ArrayLike, "d 2"] | None = None
    log: bool = eqx.field(static=True, default=False)

    def _factor(self, factor: Factor, x: Float[Array, " d"]) -> Float[Array, ""]:
        value = x[factor.covariate]
        if factor.table is None:
            return value
        (lower, upper), table = jnp.asarray(self.ends)[factor.covariate], jnp.asarray(self.tables)[factor.table]
        return _cubic(table, ((jnp.log(value) if self.log else value) - lower) / (upper - lower) * (len(table) - 1))

    def __call__(self, x: Any, z: Float[Array, " k"], beta: Float[Array, " p"]) -> Float[Array, ""]:
        x, parts = jnp.atleast_1d(x), [] if self.offset is None else [z[self.offset]]
        for factors, alone, terms, columns in self.groups:
            slopes = [beta[alone]] if alone is not None else []
            slopes += [z[np.array(columns)] @ beta[np.array(terms)]] if terms else []
            part = sum(slopes[1:], slopes[0])
            for factor in factors:
                part = part * self._factor(factor, x)
            parts.append(part)
        return INVERSE_LINKS[self.link](sum(parts[1:], parts[0]))


def _cubic(table: Float[Array, " size"], place: Float[Array, ""]) -> Float[Array, ""]:
    """Newton's form of the cubic through the four nearest entries."""
    first = jnp.clip(jnp.floor(place).astype(int) - 1, 0, len(table) - 4)
    a, b, c, d = (table[first + k] for k in range(4))
    t = place - first
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))
