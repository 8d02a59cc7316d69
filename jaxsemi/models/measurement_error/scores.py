"""The recommended estimating function, and what every method's must provide.

The letters are shared with `working`: s counts the nodes for X, with masses p; j counts the nodes for W, with masses
π; P is the working posterior of X given W; and m is the mean at each node. A row's `precision` divides its error
variance, as its number of replicates does.
"""

import abc
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.measurement_error.working import Row, Working, as_given
from jaxsemi_kernels import regularised_solve

KAPPA = 1e6
"""κ, the weight of the penalty that imposes E(f | X) = 0. Smooth means give the same answer from 1e4 to 1e10."""


class RowSolution(Protocol):
    """One row's solution of the integral equation: a matrix with a column for each of θ, or what acts like one."""

    def __rmatmul__(self, weights: Float[Array, " r"], /) -> Float[Array, " q"]: ...


class Score(eqx.Module):
    """An estimating function f(W, Y, Z; θ) that rests on an integral equation at each Z. θ begins with β."""

    scoring: ClassVar[bool] = True
    """Whether its information is close enough to its slope to steer the search."""

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        """The θ at which the search begins, for a typical `z`."""
        return beta

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        """The rest of θ, by name."""
        return {}

    def entries_per_solve(self, working: Working) -> int:
        """Roughly how many numbers one solve of the integral equation holds."""
        w_nodes = jax.eval_shape(working.law.grid, working.axes, working.sd).weights.size
        return len(working.default_density) * w_nodes

    @abc.abstractmethod
    def solve(
        self, working: Working, theta: Float[Array, " q"], z: Array, precision: Array | None
    ) -> Float[Array, "r q"]:
        """The solution of the integral equation, for rows with this `z` and `precision`."""

    @abc.abstractmethod
    def terms(
        self, working: Working, theta: Float[Array, " q"], solution: RowSolution, row: Row
    ) -> tuple[Array, Array]:
        """One row's f, and its share of the information that scoring steps use."""


class _Moments(NamedTuple):
    """Working expectations given W = w.

    Attributes:
        C: P (m − μ), whose product with any function of X is its covariance with m.
        mu, v: the mean and the variance of Y.
        G: the mean of ∂m/∂β; then, for an estimated error SD σ, the covariance of m with ∂ log p(w | X) / ∂ log σ.
        t: 0 for each of β; then, for an estimated error SD, the mean of that same derivative.
    """

    P: Float[Array, " s"]
    C: Float[Array, " s"]
    mu: Float[Array, ""]
    v: Float[Array, ""]
    G: Float[Array, " q"]
    t: Float[Array, " q"]


class GivenW(NamedTuple):
    """The estimating function at W = w, which is f = A(Y − μ) + c. The other fields are those of `_Moments`."""

    mu: Float[Array, ""]
    v: Float[Array, ""]
    G: Float[Array, " q"]
    A: Float[Array, " q"]
    c: Float[Array, " q"]

    def f(self, y: Float[Array, ""]) -> Float[Array, " q"]:
        return self.A * (y - self.mu) + self.c

    @property
    def information(self) -> Float[Array, "q q"]:
        return self.v * jnp.outer(self.A, self.A) + jnp.outer(self.c, self.c)


class LinearScore(Score):
    """The f of least working variance among those with E(f | X) = 0. Every such f is linear in Y.

    It takes the place of the basis expansion by which Garcia (2011) solves equation (2.2). With `joint`, θ ends with
    the logs of the error SDs.
    """

    joint: bool = eqx.field(static=True, default=False)
    kappa: Float[Array, ""] | float = KAPPA

    def start(self, working: Working, beta: Float[Array, " p"], z: Array) -> Float[Array, " q"]:
        return jnp.concatenate([beta, jnp.log(working.sd)]) if self.joint else beta

    def nuisance(self, extra: Float[Array, " e"]) -> dict[str, Array]:
        return {"error_sd": jnp.exp(extra)} if self.joint else {}

    def split(self, working: Working, theta: Float[Array, " q"]) -> tuple[Working, Float[Array, " p"]]:
        """The working model with the error SD of θ, and β."""
        if not self.joint:
            return working, theta
        covariates = len(working.sd)
        return working.with_sd(jnp.exp(theta[-covariates:])), theta[:-covariates]

    def _moments(
        self, working: Working, beta: Array, w: Array, z: Array, precision: Array | None, shared: bool = False
    ) -> _Moments:
        """`shared` says that many w have this one z."""
        P = working.posterior(w, z, precision)
        m, G = working.averaged(beta, z, P, shared)
        mu = P @ m
        C = P * (m - mu)
        v = P @ working.noise_variance(z) + C @ (m - mu)
        t = jnp.zeros_like(beta)
        if not self.joint:
            return _Moments(P, C, mu, v, G, t)
        for_log_sd = jax.jacfwd(lambda sd: working.with_sd(sd).log_kernel(w, precision))(working.sd) * working.sd
        return _Moments(P, C, mu, v, jnp.concatenate([G, C @ for_log_sd]), jnp.concatenate([t, P @ for_log_sd]))

    def solve(
        self, working: Working, theta: Float[Array, " q"], z: Array, precision: Array | None
    ) -> Float[Array, "s q"]:
        """λ, from {Σ π(PP' + CC'/v) + diag(p)/κ} λ = −Σ π(CG'/v + P t')."""
        at_theta, beta = self.split(working, theta)
        w, K = at_theta.kernel(precision)
        p = at_theta.prior(z)
        P, C, _, v, G, t = jax.vmap(lambda w: self._moments(at_theta, beta, w, z, precision, shared=True))(w)
        pi = K @ p
        rhs = -(C.T * (pi / v)) @ G
        if self.joint:
            rhs -= (P.T * pi) @ t
        matrix = (P.T * pi) @ P + (C.T * (pi / v)) @ C
        return regularised_solve(matrix, rhs, 1 / self.kappa, p).values

    def given(
        self, working: Working, theta: Array, solution: RowSolution, w: Array, z: Array, precision: Array | None
    ) -> GivenW:
        """A = (G + λ'C)/v and c = λ'P + t, for `w` from which the grid's shift has been taken."""
        P, C, mu, v, G, t = self._moments(*self.split(working, theta), w, z, precision)
        return GivenW(mu, v, G, A=(G + C @ solution) / v, c=P @ solution + t)

    def of_row(self, working: Working, theta: Float[Array, " q"], solution: RowSolution, row: Row) -> GivenW:
        """A row without error gets the score of weighted least squares."""
        with_error = self.given(working, theta, solution, row.w - working.shift(row.z), row.z, row.precision)
        if row.exact is None:
            return with_error
        # Every row computes both. One with error uses a node, since the mean may be undefined at its W.
        x = jnp.where(row.exact, row.best_value, working.nodes[0] + working.shift(row.z))
        m, gradient = working.mean.with_gradient(x, row.z, theta)
        relative_variance = 1 if working.variance is None else jnp.reshape(working.variance(as_given(x), row.z), ())
        v = working.noise * relative_variance
        without_error = GivenW(m, v, gradient, A=gradient / v, c=jnp.zeros_like(gradient))
        return jax.tree.map(partial(jnp.where, row.exact), without_error, with_error)

    def terms(
        self, working: Working, theta: Float[Array, " q"], solution: RowSolution, row: Row
    ) -> tuple[Array, Array]:
        given = self.of_row(working, theta, solution, row)
        return given.f(row.y), given.information
