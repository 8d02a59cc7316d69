"""Two estimating functions for comparison. Both take ε to be normal in their working model."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.measurement_error.scores import KAPPA, Score
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import Rule, gauss_hermite, hermite_basis, solve
from jaxsemi_kernels.fredholm import project
from jaxsemi_kernels.sorting import extremes

_Y_NODES = 64
_BASIS_SIZE = 5
_QUADRATURE = 12


def _y_grid(m: Float[Array, " s"], sd: Float[Array, " s"]) -> Rule:
    """Nodes that cover Y at every x, and lie closest together where its noise is least."""
    precision, (least, greatest) = sd**-2, extremes(m)
    centre, scale = precision @ m / precision.sum(), 4 * extremes(sd)[0] + greatest - least
    lower, upper = (jnp.arcsinh((end - centre) / scale) for end in extremes(jnp.concatenate([m - 5 * sd, m + 5 * sd])))
    t = lower + (upper - lower) * jnp.linspace(0, 1, _Y_NODES)
    return Rule(centre + scale * jnp.sinh(t), jnp.cosh(t))


class TsiatisMa(Score):
    """The efficient score for normal ε, whose variance is constant or proportional to x². θ ends with its log SD."""

    proportional: bool = eqx.field(static=True)

    def _shape(self, working: Working, z: Array) -> Float[Array, " s"]:
        x = (working.nodes + working.shift(z))[:, 0]
        return jnp.abs(x) if self.proportional else jnp.ones_like(x)

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        return jnp.append(beta, 0.5 * jnp.log(working.noise / (working.prior(z) @ self._shape(working, z) ** 2)))

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        return {"noise_sd": jnp.exp(extra)}

    def work(self, working: Working) -> int:
        return _Y_NODES * super().work(working)

    def _full_data(self, working: Working, theta: Array, y: Float[Array, ""], z: Array) -> tuple[Array, Array]:
        """The log density of y at each node, and its score."""
        (m, gradient), sd = working.means(theta[:-1], z), jnp.exp(theta[-1]) * self._shape(working, z)
        e = (y - m) / sd
        return -0.5 * e**2 - jnp.log(sd), jnp.column_stack([(e / sd)[:, None] * gradient, e**2 - 1])

    def solve(self, working: Working, theta: Float[Array, " q"], z: Array, count: Array | None) -> Float[Array, "s q"]:
        """a, from {Σ π PP' + diag(p)/κ} a = Σ π P S*', summed over a grid in (w, y)."""
        m, sd = working.means(theta[:-1], z)[0], jnp.exp(theta[-1]) * self._shape(working, z)
        (y, cells), p = _y_grid(m, sd), working.prior(z)
        log_density, full_score = jax.vmap(lambda y: self._full_data(working, theta, y, z))(y)
        by_w, by_y = working.kernel(count)[1], p * jax.nn.softmax(log_density + jnp.log(cells)[:, None], axis=0)
        root_pi = jnp.sqrt(by_w @ by_y.T + 1e-100)
        scaled = (by_w[:, None] * by_y / root_pi[..., None]).reshape(-1, len(p))  # √π P
        score = jnp.einsum("js,ksq->jkq", by_w, by_y[..., None] * full_score) / root_pi[..., None]  # √π S*
        return project(scaled, jnp.ones(len(scaled)), score.reshape(-1, len(theta)), p[None] / KAPPA)[0]

    def terms(self, working: Working, theta: Float[Array, " q"], solution: Array, row: Row) -> tuple[Array, Array]:
        log_density, full_score = self._full_data(working, theta, row.y, row.z)
        by_w = working.log_kernel(row.w - working.shift(row.z), row.precision)
        f = jax.nn.softmax(jnp.log(working.prior(row.z)) + by_w + log_density) @ (full_score - solution)
        return f, jnp.outer(f, f)


class _Tensor(eqx.Module):
    """The products h_j(x) g_k(y) at one Z, with both variables scaled to the working model."""

    working: Working
    count: Array | None
    m: Float[Array, " s"]
    log_prior: Float[Array, " s"]
    x_scale: tuple[Array, Array]
    y_scale: tuple[Array, Array]

    @classmethod
    def of(cls, working: Working, beta: Array, z: Array, count: Array | None) -> "_Tensor":
        x, p, m = working.nodes[:, 0], working.prior(z), working.means(beta, z)[0]
        centre = p @ x
        # The outermost collocation points, 2.86 SDs out, must stay where the mean is known to be finite.
        sd = jnp.minimum(jnp.sqrt(p @ (x - centre) ** 2), jnp.minimum(centre - x[0], x[-1] - centre) / 2.86)
        log_prior = jax.nn.log_softmax(-0.5 * ((x - centre) / sd) ** 2)
        p = jnp.exp(log_prior)
        return cls(working, count, m, log_prior, (centre, sd), (p @ m, jnp.sqrt(p @ (m - p @ m) ** 2 + working.noise)))

    def h(self, x: Array) -> Array:
        return hermite_basis((x - self.x_scale[0]) / self.x_scale[1], _BASIS_SIZE)

    def g(self, y: Array) -> Array:
        return hermite_basis((y - self.y_scale[0]) / self.y_scale[1], _BASIS_SIZE)

    def K(self, w: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, " jk"]:
        """E{h_j(X) g_k(Y) | w, y}."""
        log_joint = self.working.log_kernel(w[None], self.count) - 0.5 * (y - self.m) ** 2 / self.working.noise
        return jnp.outer(
            jax.nn.softmax(self.log_prior + log_joint) @ self.h(self.working.nodes[:, 0]), self.g(y)
        ).ravel()


class TensorBasis(Score):
    """The paper's recipe: expand d(x, y) in Hermite polynomials and collocate equation (2.2)."""

    scoring: ClassVar[bool] = False

    def work(self, working: Working) -> int:
        return _BASIS_SIZE * (_BASIS_SIZE + _QUADRATURE) * _QUADRATURE * len(working.nodes)

    def solve(self, working: Working, theta: Float[Array, " q"], z: Array, count: Array | None) -> Float[Array, "jk q"]:
        """c_jk, from ε E(dε | x) + K*K(d) E(ε² | x) − ε E{K*K(d) ε | x} = m'ε."""
        basis = _Tensor.of(working, theta, z, count)
        errors = gauss_hermite(_QUADRATURE, 0, working.sd[0] / (1 if count is None else jnp.sqrt(count[0])))
        noise = gauss_hermite(_QUADRATURE, 0, jnp.sqrt(working.noise))
        x_points, y_points = (gauss_hermite(_BASIS_SIZE, *scale).nodes for scale in (basis.x_scale, basis.y_scale))

        def rows_at(x: Array) -> tuple[Array, Array]:
            m, gradient = working.mean.with_gradient(x + working.shift(z), z, theta)
            smoothed = jax.vmap(lambda y: errors.weights @ jax.vmap(lambda u: basis.K(x + u, y))(errors.nodes))
            d = jax.vmap(lambda y: jnp.outer(basis.h(x), basis.g(y)).ravel())(m + noise.nodes)
            a = smoothed(jnp.concatenate([y_points, m + noise.nodes]))
            b = jnp.outer(y_points - m, (noise.weights * noise.nodes) @ (d - a[_BASIS_SIZE:]))
            return working.noise * a[:_BASIS_SIZE] + b, jnp.outer(y_points - m, gradient)

        matrix, rhs = (part.reshape(_BASIS_SIZE**2, -1) for part in jax.vmap(rows_at)(x_points))
        return solve(matrix, rhs)

    def terms(self, working: Working, theta: Float[Array, " q"], solution: Array, row: Row) -> tuple[Array, Array]:
        f = _Tensor.of(working, theta, row.z, row.precision).K((row.w - working.shift(row.z))[0], row.y) @ solution
        return f, jnp.outer(f, f)
