"""Scores under the working law ε ~ N(0, v). E* is a mean under that law, and p* = E*H(η) is the chance that Y = 1."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxsemi.integral.row_sums import sum_rows
from jaxsemi_kernels import Linearisation, Root, regularised_solve, uniform_grid
from jaxsemi_kernels.logistic_normal import logistic_means
from jaxsemi_kernels.newton import newton

Link = Literal["logit", "probit", "identity", "log"]

MOST_STEPS = 60
"""The limit on Newton's steps. Too large a v leaves no finite root, and the limit bounds the cost of finding that."""
# The grid for ε in the paper's equation, in SDs. A normal law has under 1e-4 of its mass beyond it.
_GRID_POINTS = 21
_GRID_REACH = 4.0
# A rough root is only a start. So the solver's tolerance is loosened by this factor, to one SD of the score, from
# where it still takes its last step.
_ROUGHNESS = 1e7
# A floor on p*(1 − p*), just above underflow, so that a certain outcome does not divide by 0.
_LEAST_BINARY_VARIANCE = 1e-300


class Subjects(NamedTuple):
    """The rows, after the first stage. A row's index is (at_m + ε'per_x)θ + offset, where ε has k entries."""

    y: Float[Array, " n"]
    at_m: Float[Array, "n p"]
    """The outcome model's terms at X = m."""
    per_x: Float[Array, "n k p"]
    """Their change per unit of each mismeasured covariate."""
    r: Float[Array, "n k"]
    """W − m."""
    offset: Float[Array, " n"] | None = None

    def eta_m(self, theta: Float[Array, " p"]) -> Float[Array, "*n"]:
        """The index at X = m."""
        return self.at_m @ theta if self.offset is None else self.at_m @ theta + self.offset


class Projection(NamedTuple):
    """The one combination of X that moves a row's index, described as if it were a single mismeasured covariate."""

    per_x: Float[Array, "n p"]
    r: Float[Array, " n"]
    v: Float[Array, " n"]


class WorkingMeans(NamedTuple):
    """Means over ε under the working law."""

    p: Float[Array, " n"]
    """p*."""
    q: Float[Array, " n"]
    """1 − p*, computed on its own so that it keeps its digits in the tail."""
    density: Float[Array, " n"]
    """E*H′."""
    moment: Float[Array, " n"]
    """E*εH′."""


def _safe_sqrt(v: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivative at 0 is 0, and not infinite."""
    return jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1)), 0)


def working_means(
    link: Link, eta: Float[Array, " n"], slope: Float[Array, " n"], v: Float[Array, " n"]
) -> WorkingMeans:
    """The means for the index η + slope·ε: in closed form for the probit link, and by quadrature for the logit."""
    if link == "probit":
        attenuation = jnp.sqrt(1 + slope**2 * v)
        density = norm.pdf(eta / attenuation) / attenuation
        return WorkingMeans(
            p=norm.cdf(eta / attenuation),
            q=norm.cdf(-eta / attenuation),
            density=density,
            moment=-density * eta * slope * v / attenuation**2,
        )
    sd = _safe_sqrt(v)
    p, q, density, standard_moment = logistic_means(*jnp.broadcast_arrays(eta, slope * sd))
    return WorkingMeans(p, q, density, sd * standard_moment)


class DiscretisedEquation(NamedTuple):
    """The paper's equation (3.7) on a grid of m values of ε, as A b = C.

    The two columns of `C` and of `score` are the derivatives in η and in the slope.
    """

    A: Float[Array, "m m"]
    C: Float[Array, "m 2"]
    score: Float[Array, "2 2"]
    """The working score S*, for Y = 0 and for Y = 1."""
    posterior: Float[Array, "2 m"]
    """The working law of ε, given Y = 0 and given Y = 1."""


def discretised_equation(
    link: Link, eta: Float[Array, ""], slope: Float[Array, ""], sd: Float[Array, ""]
) -> DiscretisedEquation:
    """The equation of one row, whose index is η + slope·ε, where ε = sd·t and t is standard normal."""
    t = uniform_grid(_GRID_POINTS, -_GRID_REACH, _GRID_REACH).nodes
    mass = jax.nn.softmax(-(t**2) / 2)
    H = norm.cdf if link == "probit" else jax.nn.sigmoid

    def likelihood_at(eta_and_slope: Float[Array, " 2"]) -> Float[Array, "2 m"]:
        """pr(Y | ε), for Y = 0 and for Y = 1."""
        signs = jnp.array([[-1.0], [1.0]])
        return H(signs * (eta_and_slope[0] + eta_and_slope[1] * sd * t))

    def log_marginal(eta_and_slope: Float[Array, " 2"]) -> Float[Array, " 2"]:
        return jnp.log(likelihood_at(eta_and_slope) @ mass)

    eta_and_slope = jnp.array([eta, slope])
    likelihood = likelihood_at(eta_and_slope)
    score = jax.jacfwd(log_marginal)(eta_and_slope)
    posterior = likelihood * mass / (likelihood @ mass)[:, None]
    # This matrix takes a function of Y to its mean given ε, less the working regression of that mean on ε.
    residual_mean = likelihood.T - jnp.outer(t, likelihood @ (mass * t)) / (mass @ t**2)
    return DiscretisedEquation(residual_mean @ posterior, residual_mean @ score, score, posterior)


class WorkingScore(eqx.Module):
    """A sample's estimating equations under the working law, as functions of θ and of the working variance v."""

    link: Link = eqx.field(static=True)
    subjects: Subjects
    share: Float[Array, " n"]

    def projection(self, theta: Float[Array, " p"], v: Float[Array, "n k k"]) -> Projection:
        """Reduce k covariates to one. With slopes b, only u'ε matters, where u is b scaled so that var(u'r) = 1.

        The rest of ε is replaced by its regression on u'ε, taken from r. That affects precision only.
        """
        per_x = self.subjects.per_x
        r = self.subjects.r
        if r.shape[1] == 1:
            return Projection(per_x[:, 0], r[:, 0], jax.nn.relu(v[:, 0, 0]))
        b = per_x @ theta
        cov_r = (r.T * self.share) @ r
        sd = _safe_sqrt(jnp.sum(b @ cov_r * b, axis=1, keepdims=True))
        u = b / jnp.where(sd > 0, sd, 1)
        return Projection(
            per_x=jnp.sum((u @ cov_r)[:, :, None] * per_x, axis=1),
            r=jnp.sum(u * r, axis=1),
            v=jax.nn.relu(jnp.sum(u[:, :, None] * v * u[:, None, :], axis=(1, 2))),
        )

    def fisher_scoring(self, theta: Float[Array, " p"], v: Float[Array, "n k k"]) -> Linearisation:
        """The mean of the working likelihood's score (Y − p*)(∂p*/∂θ)/{p*(1 − p*)}, with its expected Jacobian."""
        y = self.subjects.y
        at_m = self.subjects.at_m
        x = self.projection(theta, v)
        means = working_means(self.link, self.subjects.eta_m(theta), x.per_x @ theta, x.v)
        gradient = means.density[:, None] * at_m + means.moment[:, None] * x.per_x
        precision = self.share / jnp.maximum(means.p * means.q, _LEAST_BINARY_VARIANCE)
        information = (gradient.T * precision) @ gradient
        residual = y * means.q - (1 - y) * means.p
        value = (precision * residual) @ gradient
        return Linearisation(value, -information, jnp.sqrt(jnp.diag(information) * self.share.max()))

    def rough_root(self, v: Float[Array, "n k k"], start: Float[Array, " p"]) -> Root:
        """θ by Fisher scoring, to a small part of a standard error. It has no derivative."""

        def linearise(theta: Array) -> Linearisation:
            exact = self.fisher_scoring(theta, v)
            return Linearisation(exact.value, exact.jacobian, _ROUGHNESS * exact.scale, steering=exact.jacobian)

        return newton(linearise, start, max_steps=MOST_STEPS)

    def covariance_gap(
        self, theta: Float[Array, " p"], v: Float[Array, "n k k"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The estimating function for σ_U², and its SD.

        For a normal ε, cov(Y, W | S, Z) = βv E*H′. The function is Σ β{(Y − p*)r − βv E*H′}, the gap between the
        observed covariance and that one. It rises with σ_U², and is 0 at the true value.
        """
        x = self.projection(theta, v)
        slope = x.per_x @ theta
        means = working_means(self.link, self.subjects.eta_m(theta), slope, x.v)
        terms = self.share * slope * ((self.subjects.y - means.p) * x.r - slope * x.v * means.density)
        return terms.sum(), jnp.linalg.norm(lax.stop_gradient(terms))

    def papers_score(
        self, theta: Float[Array, " p"], v: Float[Array, "n k k"], ridge: Float[Array, ""]
    ) -> Float[Array, " p"]:
        """The mean of the paper's score S* − E*(b | Y), where b solves equation (3.7) with a ridge."""

        def of_row(row: tuple[Subjects, Projection]) -> Float[Array, " p"]:
            subject, x = row
            y = subject.y
            equation = discretised_equation(self.link, subject.eta_m(theta), x.per_x @ theta, _safe_sqrt(x.v))
            b = regularised_solve(equation.A, equation.C, ridge).values
            efficient = jnp.array([1 - y, y]) @ (equation.score - equation.posterior @ b)
            return efficient[0] * subject.at_m + efficient[1] * x.per_x

        rows = (self.subjects, self.projection(theta, v))
        return sum_rows(of_row, rows, self.share, _GRID_POINTS**2)
