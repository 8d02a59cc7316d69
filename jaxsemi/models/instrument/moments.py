"""Estimating equations that hold whatever the first stage is: m only serves as an instrument for W.

η_W is the index at X = W, η_m is that at X = m, and b holds a subject's slopes in X.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.estimate import stop_gradient
from jaxsemi.engine.m_estimator import root_of
from jaxsemi.models.instrument.first_stage import least_squares
from jaxsemi.models.instrument.working import Subjects, WorkingScore
from jaxsemi_kernels import Root

# Terms that agree to this relative precision are equal. They come from differences and solves, which lose digits.
_ROUNDING = 1e-6
# Parts of Σ_U that no subject's slopes reach are unknown, and do not matter. This slight ridge puts them at 0.
_RIDGE = 1e-6


def _eta_w(theta: Float[Array, " p"], subject: Subjects) -> Float[Array, ""]:
    return subject.eta_m(theta) + jnp.sum(subject.r * (subject.per_x @ theta))


def _unless_start_failed(start: Root, final: Root) -> Root:
    """The `final` root, or the one that it started from if that had already failed."""

    def choose(of_final: Array, of_start: Array) -> Array:
        return jnp.where(start.status == 0, of_final, of_start)

    return jax.tree.map(choose, final, stop_gradient(start))


def adjusted(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """Buzas's score for the logit link, which has mean 0 for any law of ε if U is symmetric.

    It is {Y − H(η_W)}√{H′(η_m)/H′(η_W)} times the terms at X = m, written with exponentials for stability.
    """

    def score(theta: Array, subject: Subjects) -> Array:
        residual = (2 * subject.y - 1) * jnp.exp((0.5 - subject.y) * _eta_w(theta, subject))
        return residual * subject.at_m / (2 * jnp.cosh(subject.eta_m(theta) / 2))

    # The start is regression calibration: the logistic fit at X = m, which is the working fit with v = 0.
    _, k, p = subjects.per_x.shape
    working = stop_gradient(WorkingScore("logit", subjects, share))
    calibration = working.rough_root(jnp.zeros((1, k, k)), jnp.zeros(p))
    return _unless_start_failed(calibration, root_of(score, subjects, calibration.x, share))


def two_stage(subjects: Subjects, share: Float[Array, " n"]) -> Root:
    """The terms at X = m instrument those at X = W. Regressing Y on them instead would need m to be right."""

    def moment(theta: Array, subject: Subjects) -> Array:
        return (subject.y - _eta_w(theta, subject)) * subject.at_m

    return root_of(moment, subjects, jnp.zeros(subjects.at_m.shape[1]), share)


def multiplicative(subjects: Subjects, share: Float[Array, " n"]) -> tuple[Root, Bool[Array, ""]]:
    """The root for the log link, and whether its intercept is shifted by the error.

    Y exp(−η_W) has the mean E exp(−b'U). An intercept absorbs that factor if b is the same for all subjects. Otherwise
    U is taken to be normal, and the factor exp(b'Σ_U b/2) is estimated and divided out.
    """
    # The θ whose index is 1 for every subject, if the terms span a constant.
    constant = stop_gradient(least_squares(subjects.at_m, jnp.ones_like(share), share))
    has_intercept = jnp.abs(subjects.at_m @ constant - 1).max() < _ROUNDING
    same_slopes = jnp.abs(subjects.per_x - subjects.per_x[0]) <= _ROUNDING * jnp.abs(subjects.per_x[0])
    absorbed = has_intercept & same_slopes.all()

    scaled = _on_common_scale(subjects, share)
    rates = scaled.y if scaled.offset is None else scaled.y * jnp.exp(-scaled.offset)
    uncorrected = root_of(_log_link_moment, scaled, stop_gradient(constant * jnp.log(share @ rates)), share)
    corrected = _corrected_for_normal_error(scaled, share, uncorrected.x, absorbed)
    return _unless_start_failed(uncorrected, corrected), absorbed


def _on_common_scale(subjects: Subjects, share: Float[Array, " n"]) -> Subjects:
    """Give each covariate's residuals the SD 1, since the equations for Σ_U add up several covariates."""
    if subjects.r.shape[1] == 1:
        return subjects
    no_residual = (subjects.r == 0).all(axis=0)
    sd = jnp.sqrt(share @ (subjects.r**2 + _ROUNDING * no_residual))
    return subjects._replace(per_x=subjects.per_x * sd[:, None], r=subjects.r / sd)


def _ratio(theta: Float[Array, " p"], subject: Subjects, index_variance: Array | float) -> Float[Array, ""]:
    """Y exp(−η_W), divided by its mean if b'U is normal with the given variance."""
    return subject.y * jnp.exp(-_eta_w(theta, subject) - index_variance / 2)


def _log_link_moment(
    theta: Float[Array, " p"], subject: Subjects, index_variance: Array | float = 0.0
) -> Float[Array, " p"]:
    return (_ratio(theta, subject, index_variance) - 1) * subject.at_m


def _corrected_for_normal_error(
    subjects: Subjects, share: Float[Array, " n"], uncorrected: Float[Array, " p"], absorbed: Bool[Array, ""]
) -> Root:
    """The root for θ, solved together with the upper triangle of Σ_U. That is set to 0 if the error is `absorbed`."""
    _, k, p = subjects.per_x.shape
    rows, columns = np.triu_indices(k)
    ridge = _RIDGE if k > 1 else 0.0

    def equations(unknowns: Array, subject: Subjects) -> Array:
        theta = unknowns[:p]
        triangle = unknowns[p:]
        error_cov = jnp.zeros((k, k)).at[rows, columns].set(triangle).at[columns, rows].set(triangle)
        b = subject.per_x @ theta
        shift = jnp.sum(error_cov * b, axis=1)
        index_variance = jnp.sum(b * shift)
        # Given X, the ratio times W + Σ_U b has the mean X, as W has. So the difference has the mean 0.
        gaps = jnp.outer(b, _ratio(theta, subject, index_variance) * (subject.r + shift) - subject.r)
        for_error = (gaps + gaps.T)[rows, columns] / 2 + ridge * jnp.sum(b**2) * triangle
        return jnp.append(_log_link_moment(theta, subject, index_variance), jnp.where(absorbed, triangle, for_error))

    # A count with a tiny mean gives a wild ratio. So weight by the root of the fitted mean, which lies midway between
    # the best weights for counts and for amounts.
    eta = subjects.eta_m(uncorrected)
    weights = share * jnp.exp(jnp.where(absorbed, 0, eta - stop_gradient(share @ eta)) / 2)
    start = jnp.append(stop_gradient(uncorrected), jnp.zeros(len(rows)))
    joint = root_of(equations, subjects, start, weights)
    return joint._replace(x=joint.x[:p], runaway=joint.runaway[:p], jacobian=joint.jacobian[:p, :p])
