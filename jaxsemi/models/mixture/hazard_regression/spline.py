"""A smooth baseline hazard λ, and its integral Λ.

With u = log t, the log of the rate dΛ/du = t λ(t) is a natural cubic spline in u. Its coefficients γ are its values at
the knots, which no change in the unit of time alters. Outside the knots it is a line, so λ is a Weibull hazard there,
and has a closed integral.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import ArrayModule
from jaxsemi_kernels import gauss_legendre, legendre_basis, natural_spline_basis
from jaxsemi_kernels.risk import bounded_exp

DEFAULT_KNOTS = 5
_OUTER_SHARE = 0.05  # of the events, before the first knot and again after the last
_BELOW_QUANTILE = 1e-5  # a knot is read just under its quantile, so that rounding cannot decide the event time
_NODES = 16  # between two knots; where the rate changes a thousandfold, Λ is then right to about nine digits
_MOST_ERROR = 1e-4  # in Λ between two knots, as a share of Λ at the last knot; far below any standard error
_SMALL_EXPONENT = 1e-3  # below this, four terms of the series of (eᶻ − 1)/z are exact to rounding


def quantile_knots(
    time: Float[Array, " n"], events: Float[Array, " n"], count: int, xp: ArrayModule = jnp
) -> Float[Array, " count"]:
    """Evenly spaced quantiles of the event times, from 5% to 95%. `events` is each row's weight, or 0 if censored."""
    order = xp.argsort(time)
    so_far = xp.cumsum(events[order])
    shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, count) - _BELOW_QUANTILE
    return time[order][xp.searchsorted(so_far, so_far[-1] * shares)]


class Reach(NamedTuple):
    """All that Λ needs to know of some times, whatever the coefficients."""

    is_positive: Bool[Array, " n"]
    before: Float[Array, " n"]
    """How far log t lies before the first knot, or 0."""
    after: Float[Array, " n"]
    """How far it lies after the last knot, or 0."""
    rule: Float[Array, "n nodes"]
    """The weights on the rates at the nodes that integrate from the first knot to log t, or to the last knot."""


class LogTimeSpline(NamedTuple):
    """The splines on some knots, with a Gauss-Legendre rule between each pair of knots.

    The rate is evaluated only at those nodes. Λ at any time integrates the polynomial through them, which is linear in
    those rates. So a row costs one product with a matrix, and no exponentials of its own.
    """

    log_knots: Float[Array, " k"]
    at_nodes: Float[Array, "nodes k"]
    """The basis at the nodes."""
    end_slopes: Float[Array, "2 k"]
    """The slope of the basis before the first knot, and after the last."""

    @classmethod
    def on(cls, knots: Float[ArrayLike, " k"]) -> "LogTimeSpline":
        log_knots = jnp.log(jnp.asarray(knots, float))
        nodes = log_knots[:-1, None] + jnp.diff(log_knots)[:, None] * gauss_legendre(_NODES, 0, 1).nodes
        outside = jnp.stack([log_knots[0] - 1, log_knots[-1] + 1])
        basis = natural_spline_basis(jnp.concatenate([outside, nodes.ravel()]), log_knots)
        at_knots = jnp.eye(len(log_knots))
        return cls(log_knots, basis[2:], jnp.stack([at_knots[0] - basis[0], basis[1] - at_knots[-1]]))

    def _log(self, time: Float[Array, " n"]) -> Float[Array, " n"]:
        """log t, with the first knot standing in for a time of 0."""
        return jnp.where(time > 0, jnp.log(jnp.where(time > 0, time, 1)), self.log_knots[0])

    def basis(self, time: Float[Array, " n"]) -> Float[Array, "n k"]:
        """What γ multiplies in log{t λ(t)}."""
        return natural_spline_basis(self._log(time), self.log_knots)

    def reach(self, time: Float[Array, " n"]) -> Reach:
        u = self._log(time)
        widths = jnp.diff(self.log_knots)
        covered = (u[:, None] - self.log_knots[:-1]) / widths
        is_within = (covered >= 0) & (covered < 1)
        partial = _partial_rule(jnp.where(is_within, covered, 0).sum(axis=1))
        whole = gauss_legendre(_NODES, 0, 1).weights
        rule = widths[:, None] * (is_within[..., None] * partial[:, None] + (covered >= 1)[..., None] * whole)
        before = jnp.maximum(self.log_knots[0] - u, 0)
        after = jnp.maximum(u - self.log_knots[-1], 0)
        return Reach(time > 0, before, after, rule.reshape(len(u), -1))

    def cumulative(self, gamma: Float[Array, "k p"], reach: Reach) -> Float[Array, "n p"]:
        """Λ for each column of coefficients. It is NaN if the hazard has no finite integral from time 0."""
        first_slope, last_slope = self.end_slopes @ gamma
        weibull_shape = first_slope * jnp.where(first_slope > 0, 1, jnp.nan)
        early = bounded_exp(gamma[0] - weibull_shape * reach.before[:, None]) / weibull_shape
        between = reach.rule @ bounded_exp(self.at_nodes @ gamma)
        late = bounded_exp(gamma[-1]) * reach.after[:, None] * _relative_growth(last_slope * reach.after[:, None])
        return reach.is_positive[:, None] * (early + between + late)

    def roughness(self, gamma: Float[Array, "k p"]) -> Float[Array, ""]:
        """The sum of the squared distances of γ from the line through its neighbours. It is 0 for Weibull hazards."""
        widths = jnp.diff(self.log_knots)[:, None]
        on_line = (widths[1:] * gamma[:-2] + widths[:-1] * gamma[2:]) / (widths[1:] + widths[:-1])
        return jnp.sum((gamma[1:-1] - on_line) ** 2)

    def resolves(self, gamma: Float[Array, "k p"]) -> Bool[Array, ""]:
        """Whether the nodes follow the rate: its last two Legendre coefficients between any knots are negligible."""
        rates = bounded_exp(self.at_nodes @ gamma).reshape(-1, _NODES, gamma.shape[1])
        series = jnp.diff(self.log_knots)[:, None, None] * (_to_series() @ rates)
        return (jnp.abs(series[:, -2:]) <= _MOST_ERROR * series[:, 0].sum(axis=0)).all()


def _to_series() -> Float[Array, "nodes nodes"]:
    """The matrix that turns values at the nodes of [0, 1] into the Legendre coefficients of their polynomial."""
    nodes, weights = gauss_legendre(_NODES, 0, 1)
    return (2 * jnp.arange(_NODES) + 1)[:, None] * legendre_basis(nodes, _NODES, 0, 1).T * weights


def _partial_rule(upper: Float[Array, " n"]) -> Float[Array, "n nodes"]:
    """The weights on values at the nodes of [0, 1] that integrate their polynomial from 0 to each upper limit."""
    P = legendre_basis(upper, _NODES + 1, 0, 1)
    integrals = (P[:, 2:] - P[:, :-2]) / (4 * jnp.arange(1, _NODES) + 2)  # of P_1, P_2, ...
    return jnp.column_stack([upper, integrals]) @ _to_series()


def _relative_growth(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """(eᶻ − 1)/z, which is 1 at 0."""
    is_small = jnp.abs(z) < _SMALL_EXPONENT
    safe = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 + z / 2 + z**2 / 6 + z**3 / 24, (bounded_exp(safe) - 1) / safe)
