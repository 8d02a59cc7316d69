"""The efficient score S = S* − aᵀP: the working score, less its projection on the working posterior of x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.engine.estimator import held
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.integral.solve_points import Anchors, Numbers, tensor
from jaxsemi.models.latent.grid import Grid
from jaxsemi.models.latent.model import Model, Rows
from jaxsemi_kernels.fredholm import project
from jaxsemi_kernels.products import WIDEST_WRITTEN_OUT

STIFFER = 100
"""The factor on the ridge by which its part in the score is judged."""
_EM_STEPS, _EQUAL_SHARE = 10, 0.02


def _with_floor(masses: Float[Array, " s"]) -> Float[Array, " s"]:
    return (1 - _EQUAL_SHARE) * masses / masses.sum() + _EQUAL_SHARE / len(masses)


def fitted_masses(log_likelihood: Float[Array, "n s"], share: Float[Array, " n"]) -> Float[Array, " s"]:
    """A few EM steps from equal masses. They stop well short of the spiky maximum."""
    likelihood = jnp.exp(log_likelihood - lax.stop_gradient(log_likelihood.max(axis=1, keepdims=True)))
    equal = jnp.full(likelihood.shape[1], 1 / likelihood.shape[1])
    return _with_floor(lax.fori_loop(0, _EM_STEPS, lambda _, p: p * ((share / (likelihood @ p)) @ likelihood), equal))


def given_masses(log_density: Callable[[Numbers], Array], grid: Grid) -> Float[Array, " s"]:
    """A working law's density times each cell's size; equal masses if it is 0 on the whole grid."""
    sizes = sum(tensor([jnp.log(axis.widths) for axis in grid]))
    logs = jax.vmap(log_density)(tensor([axis.nodes for axis in grid])) + sizes
    return _with_floor(jax.nn.softmax(jnp.where(jnp.isfinite(logs), logs, -1e300)))


class Scores(NamedTuple):
    """One row's scores for β: the working score S*, and S under each version of the solution a."""

    working: Float[Array, " p"]
    efficient: Float[Array, "versions p"]
    mass_error: Float[Array, ""]
    """How far the rule's total chance given x is from 1, at the worst node."""


class Score(eqx.Module):
    """The score on one grid. Without `anchors`, each row has a solve of its own.

    Attributes:
        share: the case weights, which sum to 1.
        centre: the β at which the grid and the rules for o were laid. They stay there as β moves.
        masses: the working law, or None to fit it at each β.
    """

    model: Model
    rows: Rows
    share: Float[Array, " n"]
    anchors: Anchors | None
    nodes: Numbers
    centre: Float[Array, " p"]
    masses: Float[Array, " s"] | None
    ridge: Float[Array, ""]

    def log_likelihoods(self, beta: Float[Array, " p"]) -> Float[Array, "n s"]:
        on_grid = jax.vmap(lambda o, eta: self.model.on_grid(beta, self.nodes, o, eta))
        return on_grid(self.rows.o, self.model.eta(beta, self.rows))

    @property
    def _moving(self) -> list[int]:
        return [k for k, index in enumerate(self.model.indices) if index.moves]

    def _given(self, beta: Array, log_p: Array, o: Numbers, eta: Numbers) -> tuple[Array, Array, Array]:
        """P, S* and the log working density of o. S* has a part for β at fixed η, then one for each moving index."""

        def log_likelihood(theta: Array) -> tuple[Array, Array]:
            moved = {k: theta[len(beta) + place] for place, k in enumerate(self._moving)}
            values = self.model.on_grid(theta[: len(beta)], self.nodes, o, tuple(map(moved.get, range(len(eta)), eta)))
            return values, values

        slopes, values = jax.jacfwd(log_likelihood, has_aux=True)(jnp.hstack([beta, *(eta[k] for k in self._moving)]))
        top = lax.stop_gradient(jnp.max(log_p + values))
        joint = jnp.exp(log_p + values - top)
        P = joint / joint.sum()
        return P, P @ slopes, top + jnp.log(joint.sum())

    def _solve(self, beta: Array, p: Array, eta: Numbers, at_centre: Numbers, ridges: tuple) -> tuple[Array, Array]:
        """a for each ridge, from {Σ π PPᵀ + ε diag(p)} a = Σ π P S*ᵀ; and the rule's error."""
        model, log_p = self.model, jnp.log(p)

        def at(o: Numbers) -> tuple[Array, Array, Array]:
            P, working, log_density = self._given(beta, log_p, o, eta)
            pooled = 0 if model.enumerated else jax.nn.logsumexp(model.on_grid(self.centre, self.nodes, o, at_centre))
            return P, working, jnp.exp(log_density - pooled)

        if model.enumerated:
            P, working, pi = jax.vmap(at)(model.every_outcome())
        else:  # every node's rule serves every x, so the mean is 0 between the nodes too
            pooled = jax.vmap(lambda x: model.over_rule(at, self.centre, x, at_centre))(self.nodes)
            (P, working, ratio), g = jax.tree.map(lambda each: lax.collapse(each, 0, 2), pooled)
            pi = g * ratio
        return project(P, pi, working, jnp.array(ridges)[:, None] * p), jnp.abs(pi @ P / p - 1).max()

    def average(self, beta: Float[Array, " p"], term: Callable[[Scores], Any], versions: bool = False) -> Any:
        """The weighted mean of `term` over the rows.

        With `versions`, S is also given under a stiffer ridge, and under interpolation of a lower degree.
        """
        model, rows, anchors, size = self.model, self.rows, self.anchors, len(self.nodes[0])
        p = fitted_masses(self.log_likelihoods(beta), self.share) if self.masses is None else self.masses
        ridges, work = (self.ridge, STIFFER * self.ridge)[: 1 + versions], entries_per_solve(model, size)
        eta, at_centre = model.eta(beta, rows), lax.stop_gradient(model.eta(self.centre, rows))

        def solve(etas: tuple[Numbers, Numbers]) -> tuple[Array, Array]:
            return self._solve(beta, p, *etas, ridges)

        if anchors is not None:
            scales, held_scales = anchors.drawn_in(eta, self.share), anchors.drawn_in(at_centre, held(self.share))
            points = anchors.points(eta, scales), anchors.points(at_centre, held_scales)
            table, errors = anchors.at_each(solve, points, work)
            if versions and anchors.plan.interpolated:
                table = jnp.concatenate([table, anchors.of_lower_degree(table[:, :1])], axis=1)
            read = anchors.reader(table, scales)

        def of_row(each: tuple[Rows, Numbers, Numbers, Array]) -> Any:
            row, eta, at_centre, level = each
            a, error = solve((eta, at_centre)) if anchors is None else (read(level, eta), errors.max())
            P, working, _ = self._given(beta, jnp.log(p), row.o, eta)
            both = jnp.vstack([working, working - P @ a])
            for place, slope in enumerate(self._slopes(beta, row)):
                both = both.at[:, : len(beta)].add(jnp.outer(both[:, len(beta) + place], slope))
            return term(Scores(both[0, : len(beta)], both[1:, : len(beta)], error))

        width = work + size**2 if anchors is None else size * len(beta)
        if len(beta) > WIDEST_WRITTEN_OUT:  # a Jacobian carries p tangents through each block
            width = width * len(beta) // WIDEST_WRITTEN_OUT
        level = None if anchors is None else anchors.level_of_row
        return sum_rows(of_row, (rows, eta, at_centre, level), self.share, width)

    def _slopes(self, beta: Float[Array, " p"], row: Rows) -> list[Float[Array, " p"]]:
        """∂η/∂β for each moving index."""
        slopes = jax.jacfwd(lambda beta: self.model.index_values(beta, row.z))(beta) if self._moving else ()
        return [slopes[k] for k in self._moving]

    def __call__(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.average(beta, lambda scores: scores.efficient[0])


def entries_per_solve(model: Model, nodes: int) -> int:
    """The size of P, which sets a solve's time and memory."""
    return model.outcomes * nodes * (1 if model.enumerated else nodes)
