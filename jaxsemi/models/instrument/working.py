"""Scores under the working law ε ~ N(0, v), and the search for the error variance that v needs."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.estimator import held
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi_kernels import Linearisation, Root, regularised_solve, uniform_grid
from jaxsemi_kernels.logistic_normal import logistic_means
from jaxsemi_kernels.newton import newton

Link = Literal["logit", "probit", "identity", "log"]
_GRID_POINTS = 21
_ROUGHNESS = 1e7  # times the solver's own tolerance
_MOST_REFITS = 30


class Subjects(NamedTuple):
    """The index is (at_m + ε'per_x)θ, where `at_m` holds the terms at X = m. X has k parts."""

    y: Float[Array, " n"]
    at_m: Float[Array, "n p"]
    per_x: Float[Array, "n k p"]
    r: Float[Array, "n k"]
    """W − m."""


class Along(NamedTuple):
    """The one combination of X that moves a row's index, as a single mismeasured covariate."""

    per_x: Float[Array, "n p"]
    r: Float[Array, " n"]
    v: Float[Array, " n"]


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
    sd = _root_of_variance(v)
    one, zero, density, moment = logistic_means(*jnp.broadcast_arrays(eta, slope * sd))
    return Chances(one, zero, density, sd * moment)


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

    def along(self, theta: Float[Array, " p"], v: Float[Array, "n k k"]) -> Along:
        """With slopes b, only u'ε matters, where u is b scaled so that u'r has variance 1.

        The rest of ε is replaced by its regression on u'ε, taken from r. That affects precision only.
        """
        _, _, per_x, r = self.subjects
        if r.shape[1] == 1:
            return Along(per_x[:, 0], r[:, 0], jax.nn.relu(v[:, 0, 0]))
        b, spread = per_x @ theta, (r.T * self.share) @ r
        size = _root_of_variance(jnp.sum(b @ spread * b, axis=1, keepdims=True))
        u = b / jnp.where(size > 0, size, 1)
        variance = jnp.sum(u[:, :, None] * v * u[:, None, :], axis=(1, 2))
        return Along(jnp.sum((u @ spread)[:, :, None] * per_x, axis=1), jnp.sum(u * r, axis=1), jax.nn.relu(variance))

    def scoring(self, theta: Float[Array, " p"], variance: Float[Array, "n k k"]) -> Linearisation:
        (y, at_m, _, _), (per_x, _, v) = self.subjects, self.along(theta, variance)
        p = chances(self.link, at_m @ theta, per_x @ theta, v)
        gradient = p.density[:, None] * at_m + p.moment[:, None] * per_x
        per_variance = self.share / jnp.maximum(p.one * p.zero, 1e-300)
        information = (gradient.T * per_variance) @ gradient
        value = (per_variance * (y * p.zero - (1 - y) * p.one)) @ gradient
        return Linearisation(value, -information, jnp.sqrt(jnp.diag(information) * self.share.max()))

    def rough_root(self, v: Float[Array, "n k k"], start: Float[Array, " p"]) -> Root:
        """By Fisher scoring, to a small part of a standard error. It has no derivative."""

        def linearise(theta: Array) -> Linearisation:
            value, expected, scale, _ = self.scoring(theta, v)
            return Linearisation(value, expected, _ROUGHNESS * scale, expected)

        return newton(linearise, start, max_steps=60)

    def covariance_gap(self, theta: Float[Array, " p"], variance: Float[Array, "n k k"]) -> tuple[Array, Array]:
        """Σ β{(Y − p*)r − βv E*H′}, which rises with σ_U² and is 0 at its true value; and its SD."""
        (y, at_m, _, _), (per_x, r, v) = self.subjects, self.along(theta, variance)
        slope = per_x @ theta
        p = chances(self.link, at_m @ theta, slope, v)
        terms = self.share * slope * ((y - p.one) * r - slope * v * p.density)
        return terms.sum(), jnp.linalg.norm(lax.stop_gradient(terms))

    def regularised(
        self, theta: Float[Array, " p"], variance: Float[Array, "n k k"], ridge: Array
    ) -> Float[Array, " p"]:
        def term(row: tuple[Array, Array, Along]) -> Array:
            y, at_m, (per_x, _, v) = row
            A, C, score, posterior = discretised_equation(self.link, at_m @ theta, per_x @ theta, _root_of_variance(v))
            efficient = jnp.array([1 - y, y]) @ (score - posterior @ regularised_solve(A, C, ridge).values)
            return efficient[0] * at_m + efficient[1] * per_x

        rows = self.subjects.y, self.subjects.at_m, self.along(theta, variance)
        return sum_rows(term, rows, self.share, _GRID_POINTS**2)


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

    score = held(score)

    def advance(state: _Bracket) -> _Bracket:
        calibrating = state.refits == 0
        v = jnp.where(calibrating, 0, held(variance_at(state.fraction)))
        root = score.rough_root(v, state.theta)
        gap, noise = score.covariance_gap(root.x, v)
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
