"""Link functions, which tie the mean μ to the index η = x'β + offset."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

LinkName = Literal["identity", "log", "logit", "probit", "cloglog", "inverse"]
Values = Float[Array, "*shape"]
Elementwise = Callable[[Values], Values]

_CERTAIN_CLOGLOG = 7.0  # from this index on, 1 − μ underflows to 0


class Link(NamedTuple):
    """A link and its inverse. The logarithms keep their digits in the tails, and are NaN where there are none."""

    of_mean: Elementwise
    """η from μ."""
    mean: Elementwise
    """μ from η."""
    log_mean: Elementwise
    """log μ from η."""
    log_complement: Elementwise
    """log(1 − μ) from η."""


def _cloglog_mean(index: Values) -> Values:
    return -jnp.expm1(-jnp.exp(jnp.minimum(index, _CERTAIN_CLOGLOG)))


LINKS: dict[str, Link] = {
    "identity": Link(
        of_mean=lambda mean: mean,
        mean=lambda index: index,
        log_mean=jnp.log,
        log_complement=lambda index: jnp.log1p(-index),
    ),
    "log": Link(
        of_mean=jnp.log,
        mean=jnp.exp,
        log_mean=lambda index: index,
        log_complement=lambda index: jnp.log(-jnp.expm1(index)),
    ),
    "logit": Link(
        of_mean=special.logit,
        mean=jax.nn.sigmoid,
        log_mean=jax.nn.log_sigmoid,
        log_complement=lambda index: jax.nn.log_sigmoid(-index),
    ),
    "probit": Link(
        of_mean=special.ndtri,
        mean=special.ndtr,
        log_mean=special.log_ndtr,
        log_complement=lambda index: special.log_ndtr(-index),
    ),
    "cloglog": Link(
        of_mean=lambda mean: jnp.log(-jnp.log1p(-mean)),
        mean=_cloglog_mean,
        log_mean=lambda index: jnp.log(_cloglog_mean(index)),
        log_complement=lambda index: -jnp.exp(index),
    ),
    "inverse": Link(
        of_mean=jnp.reciprocal,
        mean=jnp.reciprocal,
        log_mean=lambda index: -jnp.log(index),
        log_complement=lambda index: jnp.log1p(-1 / index),
    ),
}


def with_slope(function: Elementwise, values: Values) -> tuple[Values, Values]:
    """A function that acts on each of `values` alone, and its derivative at each."""
    return jax.jvp(function, (values,), (jnp.ones_like(values),))
