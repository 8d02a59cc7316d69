"""The mean of a generalised linear model, as a function of the true x."""

from collections.abc import Callable
from typing import Literal, NamedTuple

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
    """The terms that share a product of `factors`.

    Attributes:
        alone: the position in β of the term that is just that product, if there is one.
        terms, columns: the positions in β of the other terms, and the column of z by which each multiplies it.
    """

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
        lower, upper = jnp.asarray(self.ends)[factor.covariate]
        table = jnp.asarray(self.tables)[factor.table]
        on_scale = jnp.log(value) if self.log else value
        return _cubic(table, (on_scale - lower) / (upper - lower) * (len(table) - 1))

    def _of_group(self, group: Group, x: Float[Array, " d"], z: Array, beta: Array) -> Float[Array, ""]:
        slopes = []
        if group.alone is not None:
            slopes.append(beta[group.alone])
        if group.terms:
            slopes.append(z[np.array(group.columns)] @ beta[np.array(group.terms)])
        product = _total(slopes)
        for factor in group.factors:
            product = product * self._factor(factor, x)
        return product

    def __call__(self, x: Array, z: Float[Array, " k"], beta: Float[Array, " p"]) -> Float[Array, ""]:
        covariates = jnp.atleast_1d(x)
        parts = [] if self.offset is None else [z[self.offset]]
        parts += [self._of_group(group, covariates, z, beta) for group in self.groups]
        return INVERSE_LINKS[self.link](_total(parts))


def _total(parts: list[Array]) -> Array:
    """Unlike `sum`, it puts no addition of 0 into the trace."""
    return sum(parts[1:], parts[0])


def _cubic(table: Float[Array, " size"], place: Float[Array, ""]) -> Float[Array, ""]:
    """Newton's form of the cubic through the four entries nearest to `place`, a position that need not be whole."""
    first = jnp.clip(jnp.floor(place).astype(int) - 1, 0, len(table) - 4)
    a, b, c, d = (table[first + k] for k in range(4))
    t = place - first
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))
