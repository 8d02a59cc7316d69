"""Whether the laws' quadrature rules are fine enough.

The integral equation gives S a mean of 0 under the rules that it was solved with. Under a finer rule the mean given x
is some m(x), and the mean of m over the rows is the bias of the estimating equation. Each cell's rule is doubled in
turn, which costs less than doubling them all and shows which one is at fault.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.integral.grids import Coordinates
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.latent.score import Indices, RowScores, Score, Solved
from jaxsemi_kernels import invert


def rule_errors(score: Score, beta: Float[Array, " p"], variance: Float[Array, "p p"]) -> Float[Array, " cells"]:
    """The bias that each cell's rule leaves, in SDs of one row's score, whose `variance` is given."""
    errors = jnp.zeros(len(score.model.cells))
    cells = [cell for cell, rule in enumerate(score.model.finer_rules) if rule is not None]
    if not cells:
        return errors

    def solve(p: Array, indices: Indices) -> Solved:
        """The posterior sums to 1, so a + m in place of a takes the posterior mean of m from a row's score."""
        solved = score.solve(beta, p, indices, (score.ridge,))
        a = solved.a[0]
        owed_to_ridge = score.ridge * a
        shifted = [a + _means_given_x(score, beta, p, indices, a, cell) - owed_to_ridge for cell in cells]
        return solved._replace(a=jnp.stack([a, *shifted]))

    def bias_of_row(scores: RowScores) -> Float[Array, "checked p"]:
        return scores.efficient[0] - scores.efficient[1:]

    bias = score.average_under(beta, bias_of_row, solve)
    squares = jnp.sum(bias @ invert(variance).inverse * bias, axis=1)
    return errors.at[jnp.array(cells)].set(jnp.sqrt(jnp.abs(squares)))


def _means_given_x(
    score: Score, beta: Array, p: Float[Array, " s"], indices: Indices, a: Float[Array, "s r"], cell: int
) -> Float[Array, "s r"]:
    """E(S | x) at each node, under the pooled rule in which one cell's is finer."""
    model = score.model.with_finer_rule(cell)
    at_outcome = score.outcome_terms(beta, p, indices)

    def part_of_rule(x: Coordinates) -> Float[Array, "s r"]:
        (P, working_score, ratio), weights = model.over_rule(at_outcome, score.centre, x, indices.at_centre)
        return P.T @ ((weights * ratio)[:, None] * (working_score - P @ a))

    entries_per_node = model.outcomes * len(p)
    return sum_rows(part_of_rule, score.nodes, jnp.ones(len(p)), entries_per_node) / p[:, None]
