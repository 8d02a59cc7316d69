"""Two estimating functions for comparison. Both take ε to be normal in their working model."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.measurement_error.scores import KAPPA, RowSolution, Score
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import Rule, gauss_hermite, hermite_basis, solve
from jaxsemi_kernels.fredholm import project
from jaxsemi_kernels.sorting import extremes

_Y_NODES = 64
"""A solve's cost is in proportion to them. They must lie within about half a noise SD of each other near the centre."""
_Y_REACH = 5
"""In noise SDs from the mean at any node. Normal noise has a mass of 6e-7 beyond."""
_EVEN_REACH = 4
"""In the least noise SD. The nodes for Y stay about evenly spaced over this and the range of the mean."""
_TINY_MASS = 1e-100
"""Keeps the root of a mass that underflows, and its derivative, finite."""

_BASIS_SIZE = 5
"""The paper's. In its Model 2, three leave a bias of 0.026, and seven raise the condition number a hundredfold."""
_OUTERMOST_POINT = 2.86
"""The largest of five Gauss-Hermite nodes, in SDs."""
_QUADRATURE = 12
"""Gauss nodes for the error, and for the noise. The integrands are no polynomials, so they need more than the basis."""


def _y_grid(m: Float[Array, " s"], sd: Float[Array, " s"]) -> Rule:
    """Nodes that cover Y at every x, and lie closest together where its noise is least."""
    precision = sd**-2
    centre = precision @ m / precision.sum()
    least_mean, greatest_mean = extremes(m)
    least_sd, _ = extremes(sd)
    scale = _EVEN_REACH * least_sd + greatest_mean - least_mean
    ends = extremes(jnp.concatenate([m - _Y_REACH * sd, m + _Y_REACH * sd]))
    lower, upper = (jnp.arcsinh((end - centre) / scale) for end in ends)
    t = lower + (upper - lower) * jnp.linspace(0, 1, _Y_NODES)
    return Rule(centre + scale * jnp.sinh(t), jnp.cosh(t))


class TsiatisMa(Score):
    """The efficient score of Tsiatis and Ma (2004) for normal ε. θ ends with the log of its SD.

    Attributes:
        proportional: that SD is a multiple of |x|, and not constant.
    """

    proportional: bool = eqx.field(static=True)

    def _relative_sd(self, working: Working, z: Array) -> Float[Array, " s"]:
        x = (working.nodes + working.shift(z))[:, 0]
        return jnp.abs(x) if self.proportional else jnp.ones_like(x)

    def _noise_sd(self, working: Working, theta: Array, z: Array) -> Float[Array, " s"]:
        return jnp.exp(theta[-1]) * self._relative_sd(working, z)

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        mean_relative_variance = working.prior(z) @ self._relative_sd(working, z) ** 2
        return jnp.append(beta, 0.5 * jnp.log(working.noise / mean_relative_variance))

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        return {"noise_sd": jnp.exp(extra)}

    def entries_per_solve(self, working: Working) -> int:
        return _Y_NODES * super().entries_per_solve(working)

    def _full_data(self, working: Working, theta: Array, y: Float[Array, ""], z: Array) -> tuple[Array, Array]:
        """The log density of y at each node, and its score."""
        m, gradient = working.means(theta[:-1], z)
        sd = self._noise_sd(working, theta, z)
        residual = (y - m) / sd
        log_density = -0.5 * residual**2 - jnp.log(sd)
        return log_density, jnp.column_stack([(residual / sd)[:, None] * gradient, residual**2 - 1])

    def solve(
        self, working: Working, theta: Float[Array, " q"], z: Array, precision: Array | None
    ) -> Float[Array, "s q"]:
        """a, from {Σ π PP' + diag(p)/κ} a = Σ π P S*', summed over a grid in (w, y)."""
        m, _ = working.means(theta[:-1], z)
        y, cells = _y_grid(m, self._noise_sd(working, theta, z))
        p = working.prior(z)
        log_density, full_score = jax.vmap(lambda y: self._full_data(working, theta, y, z))(y)
        _, w_given_x = working.kernel(precision)
        y_and_x = p * jax.nn.softmax(log_density + jnp.log(cells)[:, None], axis=0)

        # Each side is scaled by √π, so the projection needs no weights.
        root_pi = jnp.sqrt(w_given_x @ y_and_x.T + _TINY_MASS)[..., None]
        scaled_posterior = (w_given_x[:, None] * y_and_x / root_pi).reshape(-1, len(p))
        scaled_score = jnp.einsum("js,ksq->jkq", w_given_x, y_and_x[..., None] * full_score) / root_pi
        weights = jnp.ones(len(scaled_posterior))
        return project(scaled_posterior, weights, scaled_score.reshape(-1, len(theta)), p[None] / KAPPA)[0]

    def terms(
        self, working: Working, theta: Float[Array, " q"], solution: RowSolution, row: Row
    ) -> tuple[Array, Array]:
        log_y_given_x, full_score = self._full_data(working, theta, row.y, row.z)
        log_w_given_x = working.log_kernel(row.w - working.shift(row.z), row.precision)
        posterior = jax.nn.softmax(jnp.log(working.prior(row.z)) + log_w_given_x + log_y_given_x)
        assert isinstance(solution, jax.Array)  # only `LinearScore` is solved along indices
        f = posterior @ (full_score - solution)
        return f, jnp.outer(f, f)


class _Standardised(NamedTuple):
    """A variable's mean and SD under the working model, by which its basis is scaled."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]

    def basis(self, value: Array) -> Array:
        return hermite_basis((value - self.mean) / self.sd, _BASIS_SIZE)

    def collocation_points(self) -> Float[Array, " j"]:
        return gauss_hermite(_BASIS_SIZE, self.mean, self.sd).nodes


class _Products(eqx.Module):
    """The products h_j(x) g_k(y) of the two Hermite bases at one Z, under a normal working law for X."""

    working: Working
    precision: Array | None
    m: Float[Array, " s"]
    log_prior: Float[Array, " s"]
    x: _Standardised
    y: _Standardised

    @classmethod
    def of(cls, working: Working, beta: Array, z: Array, precision: Array | None) -> "_Products":
        x = working.nodes[:, 0]
        prior = working.prior(z)
        m, _ = working.means(beta, z)
        centre = prior @ x
        # The outermost collocation points must stay on the grid, where the mean is known to be finite.
        room = jnp.minimum(centre - x[0], x[-1] - centre)
        sd = jnp.minimum(jnp.sqrt(prior @ (x - centre) ** 2), room / _OUTERMOST_POINT)
        log_normal = jax.nn.log_softmax(-0.5 * ((x - centre) / sd) ** 2)
        normal = jnp.exp(log_normal)
        y_mean = normal @ m
        y_sd = jnp.sqrt(normal @ (m - y_mean) ** 2 + working.noise)
        return cls(working, precision, m, log_normal, _Standardised(centre, sd), _Standardised(y_mean, y_sd))

    def at(self, x: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, " jk"]:
        return jnp.outer(self.x.basis(x), self.y.basis(y)).ravel()

    def given(self, w: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, " jk"]:
        """The paper's operator K on each product: E{h_j(X) g_k(Y) | w, y}."""
        log_joint = self.working.log_kernel(w[None], self.precision) - 0.5 * (y - self.m) ** 2 / self.working.noise
        posterior = jax.nn.softmax(self.log_prior + log_joint)
        return jnp.outer(posterior @ self.x.basis(self.working.nodes[:, 0]), self.y.basis(y)).ravel()


class TensorBasis(Score):
    """The recipe of Garcia (2011, section 2.4.1): expand d(x, y) in Hermite polynomials, and collocate (2.2)."""

    scoring: ClassVar[bool] = False

    def entries_per_solve(self, working: Working) -> int:
        return _BASIS_SIZE * (_BASIS_SIZE + _QUADRATURE) * _QUADRATURE * len(working.nodes)

    def solve(
        self, working: Working, theta: Float[Array, " q"], z: Array, precision: Array | None
    ) -> Float[Array, "jk q"]:
        """The coefficients c_jk of d, from (2.2): ε E(dε | x) + K*K(d) E(ε² | x) − ε E{K*K(d) ε | x} = m'ε."""
        products = _Products.of(working, theta, z, precision)
        error_sd = working.sd[0] / (1 if precision is None else jnp.sqrt(precision[0]))
        errors = gauss_hermite(_QUADRATURE, 0, error_sd)
        noise = gauss_hermite(_QUADRATURE, 0, jnp.sqrt(working.noise))
        y_points = products.y.collocation_points()

        def equations_at(x: Array) -> tuple[Array, Array]:
            def smoothed(y: Array) -> Array:
                """K*K of each product: the mean of K over W given x."""
                return errors.weights @ jax.vmap(lambda u: products.given(x + u, y))(errors.nodes)

            m, gradient = working.mean.with_gradient(x + working.shift(z), z, theta)
            y_nodes = m + noise.nodes
            plain_at_nodes = jax.vmap(lambda y: products.at(x, y))(y_nodes)
            at_both = jax.vmap(smoothed)(jnp.concatenate([y_points, y_nodes]))
            smoothed_at_points = at_both[:_BASIS_SIZE]
            smoothed_at_nodes = at_both[_BASIS_SIZE:]
            epsilon = y_points - m
            covariance = (noise.weights * noise.nodes) @ (plain_at_nodes - smoothed_at_nodes)
            return working.noise * smoothed_at_points + jnp.outer(epsilon, covariance), jnp.outer(epsilon, gradient)

        by_x = jax.vmap(equations_at)(products.x.collocation_points())
        matrix, rhs = (part.reshape(_BASIS_SIZE**2, -1) for part in by_x)
        return solve(matrix, rhs)

    def terms(
        self, working: Working, theta: Float[Array, " q"], solution: RowSolution, row: Row
    ) -> tuple[Array, Array]:
        products = _Products.of(working, theta, row.z, row.precision)
        f = products.given((row.w - working.shift(row.z))[0], row.y) @ solution
        return f, jnp.outer(f, f)
