"""A smooth baseline hazard λ, and its integral Λ.

With u = log t, the log of the rate dΛ/du = t λ(t) is a natural cubic spline in u. Its coefficients γ are its values at
the knots, which no change in the unit of time alters. Outside the knots it is a line, so λ is a Weibull hazard there,
and has a closed integral.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import ArrayModule
from jaxsemi.hazards.product_limit import lagged
from jaxsemi_kernels import cumulative_sum, gauss_legendre, natural_spline_basis
from jaxsemi_kernels.risk import bounded_exp
from jaxsemi_kernels.sorting import rank_among

DEFAULT_KNOTS = 5
_OUTER_SHARE = 0.05  # of the events, before the first knot and again after the last
_BELOW_QUANTILE = 1e-5  # a knot is read just under its quantile, so that rounding cannot decide the event time
# Where the rate changes a thousandfold between two knots, these give Λ to about seven digits.
_PANELS = 12  # between two knots
_NODES = 3  # in a panel
_STEEPEST = 4  # change of the log rate across a panel, at which the rule is off by 0.2%
_SMALL_EXPONENT = 1e-3  # below this, four terms of the series of (eᶻ − 1)/z are exact to rounding


def quantile_knots(
    time: Float[ArrayLike, " n"], events: Float[ArrayLike, " n"], count: int, xp: ArrayModule = jnp
) -> Float[Array, " count"]:
    """Evenly spaced quantiles of the event times, from 5% to 95%. `events` is each row's weight, or 0 if censored."""
    order = xp.argsort(time)
    so_far = xp.cumsum(xp.asarray(events)[order])
    shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, count) - _BELOW_QUANTILE
    return xp.asarray(time)[order][xp.searchsorted(so_far, so_far[-1] * shares)]


class _Rules(NamedTuple):
    """A Gauss-Legendre rule for each of m intervals of log time."""

    basis: Float[Array, "nodes m k"]
    weights: Float[Array, "nodes m"]

    @classmethod
    def over(cls, lower: Float[Array, " m"], upper: Float[Array, " m"], log_knots: Float[Array, " k"]) -> "_Rules":
        nodes, weights = gauss_legendre(_NODES, 0, 1)
        basis = natural_spline_basis(lower + nodes[:, None] * (upper - lower), log_knots)
        return cls(basis, weights[:, None] * (upper - lower))

    def integrals(self, gamma: Float[Array, "k p"]) -> Float[Array, "m p"]:
        """Of the rate."""
        log_rates = self.basis.reshape(-1, len(gamma)) @ gamma
        return (self.weights[..., None] * bounded_exp(log_rates).reshape(*self.weights.shape, -1)).sum(axis=0)


class Reach(NamedTuple):
    """All that Λ needs to know of some times, whatever the coefficients."""

    is_positive: Bool[Array, " n"]
    before: Float[Array, " n"]
    """How far log t lies before the first knot, or 0."""
    after: Float[Array, " n"]
    """How far it lies after the last knot, or 0."""
    panel: Int[Array, " n"]
    """The panel in which it lies, or else the nearest."""
    remainder: _Rules
    """From the start of that panel to log t, or to the nearest knot."""


class LogTimeSpline(NamedTuple):
    """The splines on some knots. The span of the knots is cut into short panels, whose integrals all the rows share.

    So a row needs only a few nodes of its own, in the panel where it ends.
    """

    log_knots: Float[Array, " k"]
    edges: Float[Array, " panels+1"]
    panels: _Rules
    end_slopes: Float[Array, "2 k"]
    """The slope of the basis before the first knot, and after the last."""

    @classmethod
    def on(cls, knots: Float[ArrayLike, " k"]) -> "LogTimeSpline":
        log_knots = jnp.log(jnp.asarray(knots, float))
        starts = log_knots[:-1, None] + jnp.diff(log_knots)[:, None] * np.arange(_PANELS) / _PANELS
        edges = jnp.append(starts, log_knots[-1])
        before, after = natural_spline_basis(jnp.stack([log_knots[0] - 1, log_knots[-1] + 1]), log_knots)
        at_knots = jnp.eye(len(log_knots))
        end_slopes = jnp.stack([at_knots[0] - before, after - at_knots[-1]])
        return cls(log_knots, edges, _Rules.over(edges[:-1], edges[1:], log_knots), end_slopes)

    def _log(self, time: Float[Array, " n"]) -> Float[Array, " n"]:
        """log t, with the first knot standing in for a time of 0."""
        return jnp.where(time > 0, jnp.log(jnp.where(time > 0, time, 1)), self.log_knots[0])

    def basis(self, time: Float[Array, " n"]) -> Float[Array, "n k"]:
        """What γ multiplies in log{t λ(t)}."""
        return natural_spline_basis(self._log(time), self.log_knots)

    def reach(self, time: Float[Array, " n"]) -> Reach:
        u = self._log(time)
        within = jnp.clip(u, self.log_knots[0], self.log_knots[-1])
        panel = rank_among(within, self.edges[1:-1], side="right", method="compare_all")
        remainder = _Rules.over(self.edges[panel], within, self.log_knots)
        return Reach(time > 0, jnp.maximum(within - u, 0), jnp.maximum(u - within, 0), panel, remainder)

    def cumulative(self, gamma: Float[Array, "k p"], reach: Reach) -> Float[Array, "n p"]:
        """Λ for each column of coefficients. It is NaN if the hazard has no finite integral from time 0."""
        first_slope, last_slope = self.end_slopes @ gamma
        weibull_shape = first_slope * jnp.where(first_slope > 0, 1, jnp.nan)
        early = bounded_exp(gamma[0] - weibull_shape * reach.before[:, None]) / weibull_shape
        to_panel = lagged(cumulative_sum(self.panels.integrals(gamma)), 0.0)
        between = to_panel[reach.panel] + reach.remainder.integrals(gamma)
        late = bounded_exp(gamma[-1]) * reach.after[:, None] * _relative_growth(last_slope * reach.after[:, None])
        return reach.is_positive[:, None] * (early + between + late)

    def roughness(self, gamma: Float[Array, "k p"]) -> Float[Array, ""]:
        """The sum of the squared distances of γ from the line through its neighbours. It is 0 for Weibull hazards."""
        widths = jnp.diff(self.log_knots)[:, None]
        on_line = (widths[1:] * gamma[:-2] + widths[:-1] * gamma[2:]) / (widths[1:] + widths[:-1])
        return jnp.sum((gamma[1:-1] - on_line) ** 2)

    def resolves(self, gamma: Float[Array, "k p"]) -> Bool[Array, ""]:
        """Whether the panels are short enough for the rates."""
        log_rates = natural_spline_basis(self.edges, self.log_knots) @ gamma
        return (jnp.abs(jnp.diff(log_rates, axis=0)) <= _STEEPEST).all()


def _relative_growth(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """(eᶻ − 1)/z, which is 1 at 0."""
    is_small = jnp.abs(z) < _SMALL_EXPONENT
    safe = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 + z / 2 + z**2 / 6 + z**3 / 24, (bounded_exp(safe) - 1) / safe)
