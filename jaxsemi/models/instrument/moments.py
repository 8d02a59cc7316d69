"""Estimating equations that hold whatever the first stage is: m only serves as an instrument for W."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.estimator import held
from jaxsemi.engine.m_estimator import root_of
from jaxsemi.models.instrument.first_stage import least_squares
from jaxsemi.models.instrument.working import Subjects, WorkingScore
from jaxsemi_kernels import Root

_ROUNDING = 1e-6
_RIDGE = 1e-6


def _eta_w(theta: Array, subject: Subjects) -> Array:
    return subject.at_m @ theta + jnp.sum(subject.r * (subject.per_x @ theta))


def _unless_failed(first: Root, second: Root) -> Root:
    return jax.tree.map(lambda a, b: jnp.where(first.status == 0, a, b), second, held(first))


def adjusted(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """Buzas's score for the logit link, which has mean 0 for any law of ε if U is symmetric."""

    def score(theta: Array, subject: Subjects) -> Array:
        y, at_m = subject.y, subject.at_m
        return (2 * y - 1) * jnp.exp((0.5 - y) * _eta_w(theta, subject)) * at_m / (2 * jnp.cosh(at_m @ theta / 2))

    _, k, p = subjects.per_x.shape
    calibration = held(WorkingScore("logit", subjects, share)).rough_root(jnp.zeros((1, k, k)), jnp.zeros(p))
    return _unless_failed(calibration, root_of(score, subjects, calibration.x, share))


def two_stage(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """The terms at X = m instrument those at X = W. Regressing Y on them instead would need m to be right."""

    def moment(theta: Array, subject: Subjects) -> Array:
        return (subject.y - _eta_w(theta, subject)) * subject.at_m

    return root_of(moment, subjects, jnp.zeros(subjects.at_m.shape[1]), share)


def multiplicative(subjects: Subjects, share: Float[Array, " n"]) -> tuple[Root, Bool[Array, ""]]:
    """The log link, for which Y exp(−η_W) has the mean E exp(−b'U), where b is the subject's slopes in X.

    An intercept absorbs that factor if b is the same for all, which is returned too. Otherwise U is taken to be
    normal, and the factor exp(b'Σ_U b/2) is divided out.
    """
    constant = held(least_squares(subjects.at_m, jnp.ones_like(share), share))
    has_intercept = jnp.abs(subjects.at_m @ constant - 1).max() < _ROUNDING
    one_slope = jnp.abs(subjects.per_x - subjects.per_x[0]) <= _ROUNDING * jnp.abs(subjects.per_x[0])
    absorbed = has_intercept & one_slope.all()

    _, k, p = subjects.per_x.shape
    upper = np.triu_indices(k)
    if k > 1:  # the equations for Σ_U add up the covariates, so these need a common scale
        unit = jnp.sqrt(share @ (subjects.r**2 + _ROUNDING * (subjects.r == 0).all(axis=0)))
        subjects = subjects._replace(per_x=subjects.per_x * unit[:, None], r=subjects.r / unit)

    def moment(theta: Array, subject: Subjects, variance: Array | float = 0.0) -> Array:
        return (_ratio(theta, variance, subject) - 1) * subject.at_m

    def with_variance(both: Array, subject: Subjects) -> Array:
        """Given X, the ratio times W + Σ_U b has the mean X, as W has."""
        theta, entries, r = both[:p], both[p:], subject.r
        b, covariance = subject.per_x @ theta, jnp.zeros((k, k)).at[upper].set(entries).at[upper[::-1]].set(entries)
        shift = jnp.sum(covariance * b, axis=1)
        variance = jnp.sum(b * shift)
        gaps = jnp.outer(b, _ratio(theta, variance, subject) * (r + shift) - r)
        # Parts of Σ_U that no subject's slopes reach are unknown, and do not matter. The ridge puts them at 0.
        gaps = (gaps + gaps.T)[upper] / 2 + (k > 1) * _RIDGE * jnp.sum(b**2) * entries
        return jnp.append(moment(theta, subject, variance), jnp.where(absorbed, entries, gaps))

    plain = root_of(moment, subjects, held(constant * jnp.log(share @ subjects.y)), share)
    # A count with a tiny mean gives a wild ratio. These weights lie midway between the best for counts and for amounts.
    eta = subjects.at_m @ plain.x
    steadier = share * jnp.exp(jnp.where(absorbed, 0, eta - held(share @ eta)) / 2)
    both = root_of(with_variance, subjects, jnp.append(held(plain.x), jnp.zeros(len(upper[0]))), steadier)
    root = both._replace(x=both.x[:p], runaway=both.runaway[:p], jacobian=both.jacobian[:p, :p])
    return _unless_failed(plain, root), absorbed


def _ratio(theta: Array, variance: Array | float, subject: Subjects) -> Array:
    """`variance` is that of b'U."""
    return subject.y * jnp.exp(-_eta_w(theta, subject) - variance / 2)
