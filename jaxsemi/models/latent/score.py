"""The efficient score S = S* − aᵀP: the working score, less its projection on the working posterior of x.

The working law puts masses p on the grid's nodes. P is the posterior over the nodes given a row, and S* is the score
for β of the working likelihood. The integral equation of Tsiatis and Ma (2004) says that S has mean 0 given each x.
On the grid, with a ridge ε and with masses π on the values that a row may take, it is

    {Σ π PPᵀ + ε diag(p)} a = Σ π P S*ᵀ.

The covariates act through the indices η, so there is an equation at each η. An index is "moving" if it depends on β. A
"cell" is one observed number of a row, and a "rule" is a quadrature rule for the cells' values given x.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.engine.estimate import stop_gradient
from jaxsemi.integral.grids import Coordinates
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.integral.solve_points import SolvePoints
from jaxsemi.models.latent.model import Model, Rows
from jaxsemi.models.latent.working import fitted_masses
from jaxsemi_kernels.fredholm import project
from jaxsemi_kernels.products import WIDEST_WRITTEN_OUT

STIFFER = 100
"""To see how much the score owes to the ridge, it is found again with one so many times larger."""
_MOST_CELLS_IN_A_PRODUCT = 2
"""Each cell's rule adds an axis, and XLA on a CPU aborts the process at a matrix product of eight axes."""

Mean = TypeVar("Mean")


class RowScores(NamedTuple):
    """One row's scores for β: the working score S*, and S under each of the versions in `Score.average`."""

    working: Float[Array, " p"]
    efficient: Float[Array, "versions p"]
    mass_error: Float[Array, ""]
    """How far the rule's total chance given x is from 1, at the worst node."""


class Indices(NamedTuple):
    """η at the present β, and at `Score.centre`, the β that fixes the nodes of the rules for the observed cells."""

    now: Coordinates
    at_centre: Coordinates


class Solved(NamedTuple):
    """The solution a at one η, with the columns of `_Posterior.score`; and the `mass_error` of its rule."""

    a: Float[Array, "versions s r"]
    mass_error: Float[Array, ""]


class _Posterior(NamedTuple):
    """What the working model says of one row: P, S* and the log density of its observed cells.

    The `score` has an entry for each of β at fixed η, and then one for each index that moves with β. In that form it
    depends on the covariates only through η, so that a can be interpolated in η.
    """

    masses: Float[Array, " s"]
    score: Float[Array, " r"]
    log_density: Float[Array, ""]


_Lookup = Callable[[Int[Array, ""], Indices], Solved]
"""From a row's level and indices to its solution."""


class Score(eqx.Module):
    """The mean of S over the rows, on one grid. Without `solve_points`, each row has a solve of its own.

    Attributes:
        share: the case weights, which sum to 1.
        centre: the β at which the grid and the rules for the observed cells were laid. They stay there as β moves.
        masses: the working law, or None to fit it at each β.
    """

    model: Model
    rows: Rows
    share: Float[Array, " n"]
    solve_points: SolvePoints | None
    nodes: Coordinates
    centre: Float[Array, " p"]
    masses: Float[Array, " s"] | None
    ridge: Float[Array, ""]

    def __call__(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.average(beta, lambda scores: scores.efficient[0])

    def log_likelihoods(self, beta: Float[Array, " p"]) -> Float[Array, "n s"]:
        """For fitting the working model. A row that shows x has its likelihood there, whatever the node."""

        def of_row(row: Rows, eta: Coordinates) -> Float[Array, " s"]:
            at_nodes = self.model.smooth_on_grid(beta, self.nodes, row.observed, eta)
            if row.exact is None:
                return at_nodes
            at_own_x = self.model.smooth_on_grid(beta, self._own_node(row.exact), row.observed, eta)
            return jnp.where(jnp.isnan(row.exact), at_nodes, at_own_x)

        return jax.vmap(of_row)(self.rows, self.model.eta(beta, self.rows))

    def average(self, beta: Float[Array, " p"], term: Callable[[RowScores], Mean], versions: bool = False) -> Mean:
        """The weighted mean of `term` over the rows.

        With `versions`, S is also given under a stiffer ridge, and then under interpolation of a lower degree.
        """
        ridges = (self.ridge, STIFFER * self.ridge) if versions else (self.ridge,)
        return self.average_under(beta, term, lambda p, indices: self.solve(beta, p, indices, ridges), versions)

    def average_under(
        self,
        beta: Float[Array, " p"],
        term: Callable[[RowScores], Mean],
        solve: Callable[[Float[Array, " s"], Indices], Solved],
        lower_degree: bool = False,
    ) -> Mean:
        """As `average`, with a version of S for each solution that `solve(p, indices)` gives."""
        p = fitted_masses(self.log_likelihoods(beta), self.share) if self.masses is None else self.masses
        at_centre = lax.stop_gradient(self.model.eta(self.centre, self.rows))
        indices = Indices(self.model.eta(beta, self.rows), at_centre)

        levels = None
        look_up = None
        if self.solve_points is not None:
            levels = self.solve_points.level_of_row
            look_up = self._tabulate(self.solve_points, partial(solve, p), indices, lower_degree)

        def of_row(each: tuple[Rows, Indices, Array]) -> Mean:
            row, own_indices, level = each
            solved = solve(p, own_indices) if look_up is None else look_up(level, own_indices)
            return term(self._row_scores(beta, p, row, own_indices.now, solved))

        return sum_rows(of_row, (self.rows, indices, levels), self.share, self._entries_per_row(len(beta)))

    @property
    def _moving_indices(self) -> list[int]:
        return [k for k, index in enumerate(self.model.indices) if index.moves]

    def _given_x(
        self, beta: Array, nodes: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> tuple[Float[Array, "s r"], Float[Array, " s"]]:
        """A row's score and log-likelihood at each of some values of x.

        At a kink the score would jump, and the equation would have neither a root nor a slope. So it is the score of
        the smoothed law. The projection gives any S* a mean of 0, so that changes only the precision.
        """
        moving = self._moving_indices

        def log_likelihood(theta: Float[Array, " r"]) -> tuple[Array, Array]:
            own_eta = list(eta)
            for place, k in enumerate(moving, len(beta)):
                own_eta[k] = theta[place]
            values = self.model.smooth_on_grid(theta[: len(beta)], nodes, observed, tuple(own_eta))
            return values, values

        theta = jnp.hstack([beta, *(eta[k] for k in moving)])
        scores, values = jax.jacfwd(log_likelihood, has_aux=True)(theta)
        if self.model.smooth_log_densities is None:
            return scores, values
        return scores, self.model.on_grid(beta, nodes, observed, eta)

    def posterior(self, beta: Array, log_p: Array, observed: Coordinates, eta: Coordinates) -> _Posterior:
        scores_given_x, values = self._given_x(beta, self.nodes, observed, eta)
        largest = lax.stop_gradient(jnp.max(log_p + values))
        joint = jnp.exp(log_p + values - largest)
        masses = joint / joint.sum()
        if len(self.model.rules) > _MOST_CELLS_IN_A_PRODUCT:
            score = jnp.sum(masses[:, None] * scores_given_x, axis=0)
        else:
            score = masses @ scores_given_x
        return _Posterior(masses, score, largest + jnp.log(joint.sum()))

    def outcome_terms(
        self, beta: Array, p: Float[Array, " s"], indices: Indices
    ) -> Callable[[Coordinates], tuple[Array, Array, Array]]:
        """From a row's values to P, S*, and the working density relative to that for which the rule was made."""
        log_p = jnp.log(p)

        def at_outcome(observed: Coordinates) -> tuple[Array, Array, Array]:
            posterior = self.posterior(beta, log_p, observed, indices.now)
            log_pooled: Array | int = 0
            if not self.model.enumerated:
                log_pooled = jax.nn.logsumexp(self.model.on_grid(self.centre, self.nodes, observed, indices.at_centre))
            return posterior.masses, posterior.score, jnp.exp(posterior.log_density - log_pooled)

        return at_outcome

    def solve(self, beta: Array, p: Float[Array, " s"], indices: Indices, ridges: tuple[Array, ...]) -> Solved:
        """Solve the integral equation at one η, under each ridge."""
        model = self.model
        at_outcome = self.outcome_terms(beta, p, indices)
        if model.enumerated:
            P, working_score, pi = jax.vmap(at_outcome)(model.every_outcome())
        else:
            # The rules of all the nodes are pooled into one that serves every x, so the mean is 0 between nodes too.
            # That is importance sampling from the sum of the nodes' densities, which `ratio` corrects for.
            by_node = jax.vmap(lambda x: model.over_rule(at_outcome, self.centre, x, indices.at_centre))(self.nodes)
            (P, working_score, ratio), weights = jax.tree.map(lambda each: lax.collapse(each, 0, 2), by_node)
            pi = weights * ratio
        a = project(P, pi, working_score, jnp.array(ridges)[:, None] * p)
        return Solved(a, mass_error=jnp.abs(pi @ P / p - 1).max())

    def _tabulate(
        self, points: SolvePoints, solve: Callable[[Indices], Solved], of_rows: Indices, lower_degree: bool
    ) -> _Lookup:
        """Solve at the `points` alone, and interpolate between them."""
        scales = points.arcsinh_scales(of_rows.now, self.share)
        scales_at_centre = points.arcsinh_scales(of_rows.at_centre, stop_gradient(self.share))
        where = Indices(
            points.coordinates(of_rows.now, scales), points.coordinates(of_rows.at_centre, scales_at_centre)
        )
        table, mass_errors = points.solve_at_each(solve, where, self.model.entries_per_solve(len(self.nodes[0])))
        if lower_degree and points.plan.interpolated:
            table = jnp.concatenate([table, points.of_lower_degree(table[:, :1])], axis=1)
        interpolant = points.interpolant(table, scales)
        return lambda level, indices: Solved(interpolant(level, indices.now), mass_errors.max())

    def _row_scores(self, beta: Array, p: Array, row: Rows, eta: Coordinates, solved: Solved) -> RowScores:
        P, working_score, _ = self.posterior(beta, jnp.log(p), row.observed, eta)
        scores = jnp.vstack([working_score, working_score - P @ solved.a])
        if row.exact is not None:
            own_score = self._score_at(beta, self._own_node(row.exact), row.observed, eta)
            scores = jnp.where(jnp.isnan(row.exact), scores, own_score)
        for_beta = self.in_beta(beta, row, scores)
        return RowScores(for_beta[0], for_beta[1:], solved.mass_error)

    def _own_node(self, exact: Float[Array, ""]) -> Coordinates:
        """A grid of the one x that a row shows. If it shows none, a node of the grid keeps its terms finite."""
        (nodes,) = self.nodes
        return (jnp.where(jnp.isnan(exact), nodes[len(nodes) // 2], exact)[None],)

    def _score_at(self, beta: Array, node: Coordinates, observed: Coordinates, eta: Coordinates) -> Float[Array, " r"]:
        """The score of a row whose x is known. It needs no projection, unless smoothing has moved its mean from 0."""

        def score(observed: Coordinates) -> Float[Array, " r"]:
            return self._given_x(beta, node, observed, eta)[0][0]

        if self.model.smooth_log_densities is None:
            return score(observed)
        scores, weights = self.model.over_rule(score, beta, (node[0][0],), eta)
        return score(observed) - weights @ scores

    def in_beta(self, beta: Array, row: Rows, scores: Float[Array, "k r"]) -> Float[Array, "k p"]:
        """By the chain rule, each moving index hands its score on to β."""
        size = len(beta)
        for place, slope in enumerate(self._index_slopes(beta, row), size):
            scores = scores.at[:, :size].add(jnp.outer(scores[:, place], slope))
        return scores[:, :size]

    def _index_slopes(self, beta: Float[Array, " p"], row: Rows) -> list[Float[Array, " p"]]:
        """∂η/∂β for each moving index."""
        if not self._moving_indices:
            return []
        slopes = jax.jacfwd(lambda beta: self.model.index_values(beta, row.covariates))(beta)
        return [slopes[k] for k in self._moving_indices]

    def _entries_per_row(self, parameters: int) -> int:
        """About how many numbers one row's term holds."""
        nodes = len(self.nodes[0])
        if self.solve_points is None:
            entries = self.model.entries_per_solve(nodes) + nodes**2
        else:
            entries = nodes * parameters
        if parameters > WIDEST_WRITTEN_OUT:  # a Jacobian carries a tangent for each parameter through each block
            return entries * parameters // WIDEST_WRITTEN_OUT
        return entries
