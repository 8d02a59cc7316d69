"""The recommended estimating function, and what every method's must provide."""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.measurement_error.working import Row, Working, as_given
from jaxsemi_kernels import regularised_solve

KAPPA = 1e6
"""The weight on E(f | X) = 0. Smooth means give the same answer from 1e4 to 1e10."""


class Score(eqx.Module):
    """An estimating function f(W, Y, Z; θ) that rests on an integral equation at each Z. θ begins with β."""

    scoring: ClassVar[bool] = True
    """Whether its information is close enough to its slope to steer the search."""

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        return beta

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        """The rest of θ, by name."""
        return {}

    def work(self, working: Working) -> int:
        """Roughly how many numbers one solve of the integral equation holds."""
        return len(working.default_density) * jax.eval_shape(working.law.grid, working.axes, working.sd).weights.size

    @abc.abstractmethod
    def solve(self, working: Working, theta: Float[Array, " q"], z: Array, count: Array | None) -> Float[Array, "r q"]:
        """The solution of the integral equation."""

    @abc.abstractmethod
    def terms(self, working: Working, theta: Float[Array, " q"], solution: Array, row: Row) -> tuple[Array, Array]:
        """One row's f, and its share of the information that scoring steps use."""


class Given(NamedTuple):
    """Working expectations given W = w, in which f = A(Y − μ) + c."""

    mu: Float[Array, ""]
    v: Float[Array, ""]
    G: Float[Array, " q"]
    A: Float[Array, " q"]
    c: Float[Array, " q"]

    @property
    def information(self) -> Float[Array, "q q"]:
        return self.v * jnp.outer(self.A, self.A) + jnp.outer(self.c, self.c)


class LinearScore(Score):
    """The f of least working variance among those with E(f | X) = 0. Every such f is linear in Y.

    With `joint`, θ ends with the logs of the error SDs.
    """

    joint: bool = eqx.field(static=True, default=False)
    kappa: Float[Array, ""] | float = KAPPA

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        return jnp.concatenate([beta, jnp.log(working.sd)]) if self.joint else beta

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        return {"error_sd": jnp.exp(extra)} if self.joint else {}

    def split(self, working: Working, theta: Float[Array, " q"]) -> tuple[Working, Float[Array, " p"]]:
        d = len(working.sd)
        return (working.with_sd(jnp.exp(theta[-d:])), theta[:-d]) if self.joint else (working, theta)

    def _moments(
        self, working: Working, beta: Array, w: Float[Array, " d"], z: Array, count: Array | None, shared: bool = False
    ) -> Any:
        """P_s, C_s, μ, v, G and E(t | w), where t is the error's own score for its SD."""
        P = working.posterior(w, z, count)
        m, G = working.averaged(beta, z, P, shared)
        mu = P @ m
        C = P * (m - mu)
        v = P @ working.noise_variance(z) + C @ (m - mu)
        t = jnp.zeros_like(beta)
        if self.joint:
            score = jax.jacfwd(lambda sd: working.with_sd(sd).log_kernel(w, count))(working.sd) * working.sd
            G, t = jnp.concatenate([G, C @ score]), jnp.concatenate([t, P @ score])
        return P, C, mu, v, G, t

    def solve(self, working: Working, theta: Float[Array, " q"], z: Array, count: Array | None) -> Float[Array, "s q"]:
        """λ, from {Σ π(PP' + CC'/v) + diag(p)/κ} λ = −Σ π(CG'/v + P t')."""
        working, beta = self.split(working, theta)
        (w, K), p = working.kernel(count), working.prior(z)
        P, C, _, v, G, t = jax.vmap(lambda w: self._moments(working, beta, w, z, count, shared=True))(w)
        pi = K @ p
        rhs = -(C.T * (pi / v)) @ G - ((P.T * pi) @ t if self.joint else 0)
        return regularised_solve((P.T * pi) @ P + (C.T * (pi / v)) @ C, rhs, 1 / self.kappa, p).values

    def given(self, working: Working, theta: Array, solution: Array, w: Array, z: Array, count: Array | None) -> Given:
        P, C, mu, v, G, t = self._moments(*self.split(working, theta), w, z, count)
        return Given(mu, v, G, (G + C @ solution) / v, P @ solution + t)

    def of_row(self, working: Working, theta: Float[Array, " q"], solution: Array, row: Row) -> Given:
        given = self.given(working, theta, solution, row.w - working.shift(row.z), row.z, row.precision)
        if row.exact is None:
            return given
        x = jnp.where(row.exact, row.w, working.nodes[0] + working.shift(row.z))  # another W may be out of bounds
        m, gradient = working.mean.with_gradient(x, row.z, theta)
        v = working.noise * (1 if working.variance is None else jnp.reshape(working.variance(as_given(x), row.z), ()))
        exact = Given(m, v, gradient, gradient / v, jnp.zeros_like(gradient))
        return jax.tree.map(partial(jnp.where, row.exact), exact, given)

    def terms(self, working: Working, theta: Float[Array, " q"], solution: Array, row: Row) -> tuple[Array, Array]:
        given = self.of_row(working, theta, solution, row)
        return given.A * (row.y - given.mu) + given.c, given.information
