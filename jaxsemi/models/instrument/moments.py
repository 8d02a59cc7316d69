"""Estimating equations that hold whatever the first stage is: m only serves as an instrument for W."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.estimator import held
from jaxsemi.engine.m_estimator import root_of
from jaxsemi.models.instrument.first_stage import least_squares
from jaxsemi.models.instrument.working import Subjects, WorkingScore
from jaxsemi_kernels import Root

_ROUNDING = 1e-6


def _eta_w(theta: Array, subject: Subjects) -> Array:
    return subject.at_m @ theta + subject.r * (subject.per_x @ theta)


def _unless_failed(first: Root, second: Root) -> Root:
    return jax.tree.map(lambda a, b: jnp.where(first.status == 0, a, b), second, held(first))


def adjusted(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """Buzas's score for the logit link, which has mean 0 for any law of ε if U is symmetric."""

    def score(theta: Array, subject: Subjects) -> Array:
        y, at_m = subject.y, subject.at_m
        return (2 * y - 1) * jnp.exp((0.5 - y) * _eta_w(theta, subject)) * at_m / (2 * jnp.cosh(at_m @ theta / 2))

    calibration = WorkingScore("logit", subjects, share).root(jnp.zeros(()), jnp.zeros(subjects.at_m.shape[1]))
    return _unless_failed(calibration, root_of(score, subjects, held(calibration.x), share))


def two_stage(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """The terms at X = m instrument those at X = W. Regressing Y on them instead would need m to be right."""

    def moment(theta: Array, subject: Subjects) -> Array:
        return (subject.y - _eta_w(theta, subject)) * subject.at_m

    return root_of(moment, subjects, jnp.zeros(subjects.at_m.shape[1]), share)


def multiplicative(subjects: Subjects, share: Float[Array, " n"]) -> tuple[Root, Bool[Array, ""]]:
    """The log link, for which Y exp(−η_W) has the mean E exp(−bU), where b is the subject's slope in X.

    An intercept absorbs that factor if b is the same for all, which is returned too. Otherwise U is taken to be
    normal, and the factor exp(b²σ_U²/2) is divided out.
    """
    constant = held(least_squares(subjects.at_m, jnp.ones_like(share), share))
    has_intercept = jnp.abs(subjects.at_m @ constant - 1).max() < _ROUNDING
    one_slope = jnp.abs(subjects.per_x - subjects.per_x[0]) <= _ROUNDING * jnp.abs(subjects.per_x[0])
    absorbed = has_intercept & one_slope.all()

    def moment(theta: Array, subject: Subjects, variance: Array | float = 0.0) -> Array:
        return (_ratio(theta, variance, subject) - 1) * subject.at_m

    def with_variance(both: Array, subject: Subjects) -> Array:
        """Given X, the ratio times W + bσ_U² has the mean X, as W has."""
        theta, variance, r = both[:-1], both[-1], subject.r
        b = subject.per_x @ theta
        gap = b * (_ratio(theta, variance, subject) * (r + b * variance) - r)
        return jnp.append(moment(theta, subject, variance), jnp.where(absorbed, variance, gap))

    plain = root_of(moment, subjects, held(constant * jnp.log(share @ subjects.y)), share)
    # A count with a tiny mean gives a wild ratio. These weights lie midway between the best for counts and for amounts.
    eta = subjects.at_m @ plain.x
    steadier = share * jnp.exp(jnp.where(absorbed, 0, eta - held(share @ eta)) / 2)
    both = root_of(with_variance, subjects, jnp.append(held(plain.x), 0), steadier)
    root = both._replace(x=both.x[:-1], runaway=both.runaway[:-1], jacobian=both.jacobian[:-1, :-1])
    return _unless_failed(plain, root), absorbed


def _ratio(theta: Array, variance: Array | float, subject: Subjects) -> Array:
    return subject.y * jnp.exp(-_eta_w(theta, subject) - (subject.per_x @ theta) ** 2 * variance / 2)
