"""Scores under the working law ε ~ N(0, v), and the search for the error variance that v needs."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.row_sums import sum_rows
from jaxsemi_kernels import Linearisation, Root, find_root, gauss_hermite, regularised_solve, uniform_grid

Link = Literal["logit", "probit", "identity", "log"]
_NODES, _GRID_POINTS = 20, 21
_MOST_REFITS = 30


class Subjects(NamedTuple):
    """The index is (at_m + ε per_x)'θ, where `at_m` holds the terms at X = m."""

    y: Float[Array, " n"]
    at_m: Float[Array, "n p"]
    per_x: Float[Array, "n p"]
    r: Float[Array, " n"]
    """W − m."""


def _root_of_variance(v: Array) -> Array:
    return jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1)), 0)


class Chances(NamedTuple):
    """Working means over ε, for one row or many."""

    one: Array
    """p*."""
    zero: Array
    """1 − p*, which keeps its digits in the tail."""
    density: Array
    """E*H′."""
    moment: Array
    """E*εH′."""


def chances(link: Link, eta: Array, slope: Array, v: Array) -> Chances:
    if link == "probit":
        damping = jnp.sqrt(1 + slope**2 * v)
        density = norm.pdf(eta / damping) / damping
        return Chances(
            norm.cdf(eta / damping), norm.cdf(-eta / damping), density, -density * eta * slope * v / damping**2
        )
    t, weights = gauss_hermite(_NODES)
    sd = _root_of_variance(v)
    odds = jnp.exp(jnp.clip(eta[..., None] + (slope * sd)[..., None] * t, -300, 300))
    zero = 1 / (1 + odds)
    one = odds * zero
    return Chances(one @ weights, zero @ weights, (one * zero) @ weights, sd * ((one * zero) @ (weights * t)))


def discretised_equation(link: Link, eta: Array, slope: Array, sd: Array) -> tuple[Array, Array, Array, Array]:
    """Equation (3.7) on a grid, as A b = C; with the working score S* and the posterior of ε, for Y = 0 and 1.

    The two columns of C and S* are the derivatives in η and in the slope.
    """
    t = uniform_grid(_GRID_POINTS, -4.0, 4.0).nodes
    mass, cdf = jax.nn.softmax(-(t**2) / 2), norm.cdf if link == "probit" else jax.nn.sigmoid

    def likelihood(index: Array) -> Float[Array, "2 m"]:
        return cdf(jnp.array([[-1.0], [1.0]]) * (index[0] + index[1] * sd * t))

    given = likelihood(index := jnp.array([eta, slope]))
    score = jax.jacfwd(lambda index: jnp.log(likelihood(index) @ mass))(index)
    posterior = given * mass / (given @ mass)[:, None]
    # E{· | ε_i}, less its working regression on ε.
    projected = given.T - jnp.outer(t, given @ (mass * t)) / (mass @ t**2)
    return projected @ posterior, projected @ score, score, posterior


class WorkingScore(eqx.Module):
    """Σ (Y − p*)(∂p*/∂θ)/{p*(1 − p*)}, as a mean; or, with a ridge, the paper's score S* − E*(b | Y)."""

    link: Link = eqx.field(static=True)
    subjects: Subjects
    share: Float[Array, " n"]

    def _chances(self, theta: Array, v: Array) -> Chances:
        return chances(self.link, self.subjects.at_m @ theta, self.subjects.per_x @ theta, v)

    def scoring(self, theta: Float[Array, " p"], v: Float[Array, " n"]) -> Linearisation:
        (y, at_m, per_x, _), p = self.subjects, self._chances(theta, v)
        gradient = p.density[:, None] * at_m + p.moment[:, None] * per_x
        per_variance = self.share / jnp.maximum(p.one * p.zero, 1e-300)
        information = (gradient.T * per_variance) @ gradient
        value = (per_variance * (y * p.zero - (1 - y) * p.one)) @ gradient
        return Linearisation(value, -information, jnp.sqrt(jnp.diag(information) * self.share.max()))

    def root(self, v: Float[Array, " n"], start: Float[Array, " p"]) -> Root:
        def value(theta: Array) -> Array:
            return self.scoring(theta, v).value

        def linearise(theta: Array) -> Linearisation:
            expected = self.scoring(theta, v)
            return expected._replace(jacobian=jax.jacfwd(value)(theta), steering=expected.jacobian)

        return find_root(value, start, linearise=linearise, max_steps=60)

    def covariance_gap(self, theta: Float[Array, " p"], v: Float[Array, " n"]) -> tuple[Array, Array]:
        """Σ β{(Y − p*)r − βv E*H′}, which rises with σ_U² and is 0 at its true value; and its SD."""
        slope, p = self.subjects.per_x @ theta, self._chances(theta, v)
        terms = self.share * slope * ((self.subjects.y - p.one) * self.subjects.r - slope * v * p.density)
        return terms.sum(), jnp.linalg.norm(lax.stop_gradient(terms))

    def regularised(self, theta: Float[Array, " p"], v: Float[Array, " n"], ridge: Array) -> Float[Array, " p"]:
        def term(row: tuple[Subjects, Array]) -> Array:
            subject, v = row
            system = discretised_equation(self.link, subject.at_m @ theta, subject.per_x @ theta, _root_of_variance(v))
            A, C, score, posterior = system
            efficient = jnp.array([1 - subject.y, subject.y]) @ (
                score - posterior @ regularised_solve(A, C, ridge).values
            )
            return efficient[0] * subject.at_m + efficient[1] * subject.per_x

        return sum_rows(term, (self.subjects, v), self.share, _GRID_POINTS**2)


class _Bracket(NamedTuple):
    theta: Array
    fraction: Array
    """The trial σ_U², over its upper limit."""
    above: Array
    """(fraction, gap) at the last trial with a positive gap."""
    below: Array
    status: Array
    done: Bool[Array, ""]
    refits: Array


def search_error_variance(
    score: WorkingScore, variance_at: Callable[[Array], Array], fixed: Float[Array, ""]
) -> tuple[Float[Array, " p"], Float[Array, ""], Bool[Array, ""], Array]:
    """Rough values of θ and of σ_U² over its upper limit, whether that is a root or an end point, and a status.

    It starts at v = 0, steps down from the limit by quarters until the gap changes sign, and then closes in.
    A fraction that is `fixed`, and not NaN, is only fitted.
    """

    def advance(state: _Bracket) -> _Bracket:
        calibrating = state.refits == 0
        v = jnp.where(calibrating, 0, variance_at(state.fraction))
        root = lax.stop_gradient(score.root(v, state.theta))
        gap, noise = lax.stop_gradient(score.covariance_gap(root.x, v))
        # Too large a v may leave no finite root, which counts as overshooting.
        fitted = root.status == 0
        trial, positive = jnp.array([state.fraction, jnp.where(fitted, gap, jnp.nan)]), fitted & (gap > 0)
        above, below = jnp.where(positive, trial, state.above), jnp.where(positive, state.below, trial)
        bracketed, width = jnp.isfinite(below[0]), above[0] - below[0]
        secant = jnp.clip(jnp.nan_to_num(below[1] / (below[1] - above[1]), nan=0.5), 0.05, 0.95)
        following = jnp.where(bracketed, below[0] + secant * width, state.fraction - 0.25)
        at_end = jnp.where(positive, state.fraction <= 0, state.fraction >= 1)
        close = fitted & bracketed & ((jnp.abs(gap) < 0.01 * noise) | (width < 1e-3))
        done = jnp.where(calibrating, ~fitted, at_end | close | ~jnp.isnan(fixed) | (state.refits >= _MOST_REFITS))
        return _Bracket(
            jnp.where(fitted | done, root.x, state.theta),
            jnp.where(calibrating | done, state.fraction, following),
            jnp.where(calibrating, jnp.nan, above),
            jnp.where(calibrating, jnp.nan, below),
            root.status,
            done,
            state.refits + 1,
        )

    unknown, zero = jnp.full(2, jnp.nan), jnp.zeros((), jnp.int32)
    first = lax.stop_gradient(jnp.where(jnp.isnan(fixed), 1.0, fixed))
    start = _Bracket(jnp.zeros(score.subjects.at_m.shape[1]), first, unknown, unknown, zero, jnp.asarray(False), zero)
    end = lax.while_loop(lambda state: ~state.done, advance, start)
    return end.theta, end.fraction, jnp.isnan(fixed) & jnp.isfinite(end.above[0] + end.below[0]), end.status
