"""Find a kink that a user's own law has not declared. Its score jumps, which autodiff does not see."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.averaging import normal_draws
from jaxsemi.engine.jumps import Paths
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError
from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.model import Model
from jaxsemi.running.tiers import run_small

_ROWS = 256
"""Enough that some row crosses a kink along a path."""
_PATHS = 3
_PATH_LENGTH = 0.3
"""In SDs of one row's estimate."""


def refuse_kinks(model: Model, data: Data, solution: Solution) -> None:
    if not model.has_own_law:
        return
    x = solution.diagnostics["grid"].mean(axis=1)
    some_rows = jax.tree.map(lambda column: column[np.linspace(0, len(column) - 1, _ROWS).astype(int)], data)
    jumps = run_small(_jumping_cells, "small fit", model, some_rows, solution.diagnostics["last"], x)
    if jumps.any():
        raise FitError(
            f"The log density of {model.cells[jumps.argmax()].column!r} has a kink that moves with the parameters, so "
            "its score jumps. Give its law a method smooth_log_prob(value), like log_prob with the kink rounded off: "
            "for abs(r), write sqrt(r**2 + 0.25), with r in units of the law's scale. That changes only the precision."
        )


def _jumping_cells(
    model: Model, data: Data, centre: Float[Array, " p"], x: Float[Array, " latents"]
) -> Bool[Array, " cells"]:
    """Marks the cells whose score for β at this x jumps near `centre`."""
    rows = model.rows(data)

    def log_densities(beta: Array) -> Float[Array, "n cells"]:
        def of_row(observed: Coordinates, eta: Coordinates) -> Array:
            return jnp.stack(model.smoothed(beta, tuple(x), observed, eta))

        return jax.vmap(of_row)(rows.observed, model.eta(beta, rows))

    scores = jax.jacfwd(log_densities)
    sd = jnp.sqrt(jnp.mean(scores(centre).sum(axis=1) ** 2, axis=0))
    directions = normal_draws(len(centre))[:_PATHS] * jnp.where(sd > 0, _PATH_LENGTH / sd, 0)
    # Each row is an output of its own. In a sum, the smooth change of many rows would hide the jump of one.
    paths = Paths(lambda beta: (scores(beta) @ directions[0]).ravel(), centre, directions, _ROWS)
    _, jumps = paths.jumping()
    by_cell = jumps.reshape(_ROWS, -1).max(axis=0)
    return (by_cell > 0) & (by_cell == by_cell.max())
