"""An equation U averaged over normal moves of θ, which gives it a slope where it has only steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimate import stop_gradient
from jaxsemi.engine.freedom import effective_count
from jaxsemi.engine.jumps import Paths, at_each
from jaxsemi.engine.sampling import Sampling
from jaxsemi_kernels import invert

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]

# More draws make the average smoother, and each costs two evaluations of U at every step of a search.
_LEAST_DRAWS = 96
_DRAWS_PER_PARAMETER = 12

_PATHS = 3
"""How many lines are searched for jumps at each step. A jump that one step misses, a later one can find."""
_WIDTH_FACTOR = 1.15
"""The constant in the width 1.15 m^0.2 / p^0.4. A wider average is less noisy and more biased."""
_LARGEST_POWER = 20
"""The first spread is sought among 4^-20, ..., 4^20, which covers units from 1e-12 to 1e12."""


def normal_draws(parameters: int) -> Float[np.ndarray, "m p"]:
    """Evenly spread normal draws whose covariance is exactly I. Each is used with both signs."""
    count = max(_LEAST_DRAWS, _DRAWS_PER_PARAMETER * parameters)
    rng = np.random.default_rng(0)
    sizes = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    draws = np.column_stack([rng.permutation(sizes) * rng.choice([-1, 1], count) for _ in range(parameters)])
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / count), draws.T).T


class Average(NamedTuple):
    """U over the points θ ± HZ.

    Attributes:
        mean: its mean.
        slope_in_z: its least-squares slope in Z.
        finite_share: the share of the draws at which it is finite. The others are left out.
        values: U at each point, with the mean in place of those left out.
    """

    mean: Float[Array, " q"]
    slope_in_z: Float[Array, "q p"]
    finite_share: Float[Array, ""]
    values: Float[Array, "2 m q"]


class Averager(NamedTuple):
    """U and ∂U/∂w as functions of θ, and the `draws` Z to average over. No result has a derivative."""

    total: Callable[[Vector], Float[Array, " q"]]
    by_row: Callable[[Vector], Float[Array, "q n"]]
    sampling: Sampling
    draws: Float[np.ndarray, "m p"]

    @property
    def _rows(self) -> int:
        return len(self.sampling.weights)

    def exact(self, theta: Vector) -> tuple[Float[Array, "q p"], Float[Array, " q"]]:
        """The Jacobian that autodiff sees, and U itself."""
        return stop_gradient(forward_jacobian(lambda theta: (self.total(theta),) * 2, theta, self._rows))

    def averaged(self, theta: Vector, H: Matrix) -> Average:
        both = self._both_sides(theta, self.draws @ H.T)
        plus, minus = both
        finite = jnp.isfinite(plus + minus).all(axis=1, keepdims=True)
        Z = self.draws * finite
        rise = jnp.where(finite, plus - minus, 0) / 2
        mean = jnp.mean((plus + minus) / 2, axis=0, where=finite)
        return Average(mean, rise.T @ Z @ invert(Z.T @ Z).inverse, finite.mean(), jnp.where(finite, both, mean))

    def covariance(self, theta: Vector) -> tuple[Float[Array, "q q"], Bool[Array, " q"]]:
        """S = var U; and the equations that are the same in every row, as one that only defines a contrast is."""
        by_row = stop_gradient(self.by_row(theta))
        real = self.sampling.case_weights != 0
        terms = self.sampling.independent_terms(by_row)
        spread = by_row.max(axis=1, where=real, initial=-jnp.inf) - by_row.min(axis=1, where=real, initial=jnp.inf)
        return terms @ terms.T, spread <= 0

    def missed_by_autodiff(self, theta: Vector, H: Matrix) -> Float[Array, " q"]:
        """The share of each equation's change that is due to jumps; NaN if it does not change."""
        return stop_gradient(Paths(self.total, theta, self.draws[:_PATHS] @ H.T, self._rows).unexplained())

    def width(self, theta: Vector) -> Float[Array, ""]:
        """How many standard errors wide H should be: 1.15 m^0.2 / p^0.4, and at least 1.

        m is the effective number of units in S, which is small in a tail. A row sees all p parameters move, so each
        needs to move less.
        """
        squares = self.sampling.by_unit(stop_gradient(self.by_row(theta))) ** 2
        units = effective_count(squares.T, self.sampling.copies).max()
        return jnp.maximum(1, _WIDTH_FACTOR * units**0.2 / self.draws.shape[1] ** 0.4)

    def first_spread(self, theta: Vector) -> Matrix:
        """A diagonal H: for each parameter, the least move that changes some equation by two standard deviations."""
        sizes = 4.0 ** jnp.arange(-_LARGEST_POWER, _LARGEST_POWER + 1)
        S, _ = self.covariance(theta)
        sd = jnp.sqrt(jnp.diag(S))
        plus, minus = self._both_sides(theta, jnp.kron(jnp.eye(len(theta)), sizes[:, None]))
        is_enough = ((jnp.abs(plus - minus) > 2 * sd) & (sd > 0)).any(axis=1).reshape(len(theta), -1)
        return jnp.diag(jnp.where(is_enough.any(axis=1), sizes[is_enough.argmax(axis=1)], 1))

    def _both_sides(self, theta: Vector, moves: Float[Array, "m p"]) -> Float[Array, "2 m q"]:
        """U at θ plus each move, and at θ minus each."""
        points = jnp.concatenate([theta + moves, theta - moves])
        return stop_gradient(at_each(self.total, points, self._rows)).reshape(2, len(moves), -1)
