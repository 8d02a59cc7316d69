"""The quasi-likelihoods (Wedderburn 1974), whose score in the index η is (y − μ) (∂μ/∂η) / V(μ).

Only the mean has to be right: the variance function V weights the rows, and the sandwich does not rely on it.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.errors import check_choice
from jaxsemi.models.glm.links import LINKS, Link, LinkName, with_slope

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]
Rows = Float[Array, " n"]

_VALID_MEAN = 0.5  # in every family, and under every link


def only_where(needed: Bool[Array, " n"], link: Link, index: Rows) -> Rows:
    """`index`, with a harmless value in the rows that are about to be multiplied by 0."""
    return jnp.where(needed, index, link.of_mean(jnp.asarray(_VALID_MEAN)))


def _gaussian(link: Link, y: Rows, index: Rows) -> Rows:
    return -((y - link.mean(index)) ** 2) / 2


def _binomial(link: Link, y: Rows, index: Rows) -> Rows:
    of_successes = y * link.log_mean(only_where(y > 0, link, index))
    of_failures = (1 - y) * link.log_complement(only_where(y < 1, link, index))
    return of_successes + of_failures


def _poisson(link: Link, y: Rows, index: Rows) -> Rows:
    return y * link.log_mean(only_where(y > 0, link, index)) - link.mean(index)


def _gamma(link: Link, y: Rows, index: Rows) -> Rows:
    log_mean = link.log_mean(index)
    return -y * jnp.exp(-log_mean) - log_mean


class Family(NamedTuple):
    """A quasi-likelihood for one row, and the links that suit it, of which the first is the default."""

    log_likelihood: Callable[[Link, Rows, Rows], Rows]
    links: tuple[LinkName, ...]
    not_concave: tuple[LinkName, ...] = ()
    """The links under which the likelihood can curve upward."""


FAMILIES: dict[str, Family] = {
    "gaussian": Family(_gaussian, ("identity", "log", "inverse"), not_concave=("log", "inverse")),
    "binomial": Family(_binomial, ("logit", "probit", "cloglog", "log", "identity")),
    "poisson": Family(_poisson, ("log", "identity")),
    "gamma": Family(_gamma, ("inverse", "log", "identity"), not_concave=("identity",)),
}
_SCORE_IS_THE_RESIDUAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}


def chosen_link(family: FamilyName, link: LinkName | None) -> LinkName:
    """The link, or the family's default for None. A pair that does not exist is refused."""
    if family in ("quasibinomial", "quasipoisson"):
        raise ValueError(f"Use family={family.removeprefix('quasi')!r}. Its robust errors allow for any dispersion.")
    check_choice("family", family, FAMILIES)
    links = FAMILIES[family].links
    if link is None:
        return links[0]
    check_choice(f"The link of the {family} family", link, links)
    return link


def outside_range(family: FamilyName, means: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Marks the means that no outcome of the family could have."""
    least = -np.inf if family == "gaussian" else 0
    greatest = 1 if family == "binomial" else np.inf
    return (means < least) | (means > greatest)


class Likelihood(NamedTuple):
    """A family under a link. Its methods give a number for each row, and NaN where the mean rules out the outcome."""

    family_name: FamilyName
    link_name: LinkName

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_concave(self) -> bool:
        return self.link_name not in FAMILIES[self.family_name].not_concave

    def value(self, y: Rows, index: Rows) -> Rows:
        return FAMILIES[self.family_name].log_likelihood(self.link, y, index)

    def score(self, y: Rows, index: Rows) -> Rows:
        """The derivative of `value` in the index."""
        if self in _SCORE_IS_THE_RESIDUAL:
            return y - self.link.mean(index)
        value, slope = with_slope(lambda index: self.value(y, index), index)
        # A logarithm has a finite slope below 0, which would lead a search on to a false root.
        return jnp.where(jnp.isnan(value), jnp.nan, slope)

    def score_and_information(self, y: Rows, index: Rows) -> tuple[Rows, Rows]:
        """The score, and minus its derivative: the observed information."""
        score, slope = with_slope(lambda index: self.score(y, index), index)
        return score, -slope

    def expected_information(self, index: Rows) -> Rows:
        """The observed information is linear in y, so its expectation is its value at y = μ."""
        _, information = self.score_and_information(self.link.mean(index), index)
        return information
