"""The pure estimator for a mean that is linear in X on the scale of its link. It needs no grid.

Every term is an error-free number times at most one mismeasured covariate, so a row's measured terms are its true
terms plus a normal error, with a covariance Σ of their own. Each score is written in those terms.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Numbers
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.m_estimator import root_of
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.models.measurement_error.estimators import MeasurementErrorData
from jaxsemi.models.measurement_error.linear_mean import INVERSE_LINKS
from jaxsemi.noise.means import NoisyMeans, by_covariate_and_replicate, noisy_means
from jaxsemi_kernels import Status, invert
from jaxsemi_kernels.linalg import invert_negative_definite
from jaxsemi_kernels.minimise import Quadratic, descend

CanonicalLink = Literal["logit", "log", "identity"]

_LEAST_NOISE_SHARE = 0.1
"""Of the mean squared residual. It keeps the noise positive where the error seems to explain it all."""


class _Row(NamedTuple):
    """One subject's `terms` at the measured values. The error of each is `loading` times a standard normal one."""

    y: Float[Array, ""]
    terms: Float[Array, " p"]
    loading: Float[Array, " p"]
    offset: Float[Array, ""]
    precision: Float[Array, ""]
    """Of the residual, up to a factor. Only the identity link uses it."""


def _logit_score(beta: Array, row: _Row, sigma_beta: Array) -> Array:
    """Stefanski and Carroll's (1987) score. Given W + YΣβ, which is sufficient for X, Y is still logistic."""
    sufficient = row.terms + (row.y - 0.5) * sigma_beta
    return (row.y - jax.nn.sigmoid(sufficient @ beta + row.offset)) * sufficient


def _identity_score(beta: Array, row: _Row, sigma_beta: Array) -> Array:
    """Their score for a normal Y, with the squared residual replaced by its mean, so that Y may have any law."""
    return row.precision * ((row.y - row.terms @ beta - row.offset) * row.terms + sigma_beta)


def _log_score(beta: Array, row: _Row, sigma_beta: Array) -> Array:
    """Nakamura's (1990) corrected score. Conditioning would need Y to be Poisson, and this needs only its mean."""
    mean = jnp.exp((row.terms - sigma_beta / 2) @ beta + row.offset)
    return row.y * row.terms - mean * (row.terms - sigma_beta)


class _Family(NamedTuple):
    """A link's score; the link; and the cumulant function and the variance of its likelihood without error."""

    score: Callable[[Array, _Row, Array], Array]
    link: Callable[[Array], Array]
    cumulant: Callable[[Array], Array]
    variance: Callable[[Array], Array]


FAMILIES = {
    "logit": _Family(_logit_score, lambda m: jnp.log(m / (1 - m)), jax.nn.softplus, lambda m: m * (1 - m)),
    "log": _Family(_log_score, jnp.log, jnp.exp, lambda m: m),
    "identity": _Family(_identity_score, lambda m: m, lambda eta: eta**2 / 2, jnp.ones_like),
}


class ConditionalScore(Estimator):
    """Logistic, log-linear or linear regression on `MeasurementErrorData`, with any number of noisy covariates.

    The parameters are an intercept, a slope for each covariate in `w`, and one for each column of `z`. The error is
    normal, and its fields are arguments of `measurement_error`.

    Attributes:
        link: "logit", for which Y must be 0 or 1; "log"; or "identity".
        terms: for another model, with a parameter for each column of `z`: the position of the mismeasured covariate
            by which each column is multiplied, or None. An intercept is then a column of 1.
        centres: for each of those terms, a number that is first taken from its covariate.
        offset: the last column of `z` is an offset, and has no parameter.
    """

    error: ClassVar[str] = "normal"

    link: CanonicalLink = eqx.field(static=True, default="logit")
    _: dataclasses.KW_ONLY
    error_sd: Numbers = None
    error_sd_se: Numbers = None
    error_cov: Numbers = None
    terms: tuple[int | None, ...] | None = eqx.field(static=True, default=None)
    centres: Numbers = None
    offset: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        self.terms = None if self.terms is None else tuple(self.terms)

    def __check_init__(self) -> None:
        check_choice("link", self.link, FAMILIES)
        if self.error_cov is not None and self.error_sd is not None:
            raise ValueError("error_cov cannot be combined with error_sd.")
        if self.error_sd_se is not None and self.error_sd is None:
            raise ValueError("error_sd_se is the standard error of a given error_sd. Give that.")

    @property
    def outside_estimates(self) -> int:
        return 0 if self.error_sd_se is None else np.size(self.error_sd_se)

    def shifted(self, shifts: Float[Array, " e"]) -> "ConditionalScore":
        sd = jnp.asarray(self.error_sd) + shifts * jnp.asarray(self.error_sd_se)
        return dataclasses.replace(self, error_sd=jnp.abs(sd), error_sd_se=None)

    def estimate(self, data: MeasurementErrorData, weights: Float[Array, " n"]) -> Estimate:
        share = weights / weights.sum()
        real = without_padding(data, weights)
        measurements = by_covariate_and_replicate(real.w)
        means = noisy_means(measurements, share, self.error_sd, self.error_cov, real.error_sd, real.validation)
        rows, correlation = self._rows(real, means)

        def score(beta: Array, row: _Row) -> Array:
            return FAMILIES[self.link].score(beta, row, _covariance_times(beta, row, correlation))

        start, identified = _calibrated(self.link, *jax.lax.stop_gradient((rows, correlation, share)))
        first = root_of(score, rows, start, weights)
        root = first
        if self.link == "identity":
            root = root_of(score, _with_precision(rows, first.x, correlation, share), first.x, weights)

        # The score has other roots. At the consistent one it falls in every direction, as a likelihood's does.
        falls = ~invert_negative_definite(root.jacobian + root.jacobian.T).singular
        fits_link = jnp.all((rows.y == 0) | (rows.y == 1)) if self.link == "logit" else True
        status = first_failure(
            jnp.where(fits_link, 0, int(Status.NOT_FINITE)),
            jnp.where(identified, 0, int(Status.SINGULAR)),
            first.status,
            root.status,
            jnp.where(falls, 0, int(Status.NO_ROOT)),
        )
        sd_is_estimated = self.error_sd is None and self.error_cov is None
        nuisance = {"error_sd": means.sd} if sd_is_estimated and means.sd is not None else {}
        return Estimate(root.x, status, nuisance, {"steps": root.steps, "runaway": root.runaway})

    def _rows(self, data: MeasurementErrorData, means: NoisyMeans) -> tuple[_Row, Float[Array, "p p"]]:
        """The rows, and the correlation of the errors in their terms."""
        n, covariates = means.w.shape
        z = jnp.zeros((n, 0)) if data.z is None else jnp.asarray(data.z, float).reshape(n, -1)
        offset = z[:, -1] if self.offset else jnp.zeros(n)
        factors = z[:, :-1] if self.offset else z
        terms = self.terms
        if terms is None:
            terms = (None, *range(covariates), *[None] * factors.shape[1])
            factors = jnp.hstack([jnp.ones((n, 1 + covariates)), factors])
        if len(terms) != factors.shape[1] or not set(terms) <= {None, *range(covariates)}:
            raise ValueError(
                f"terms needs an entry for each of the {factors.shape[1]} columns of z, which is None or a position "
                f"below {covariates}, not {terms}."
            )

        is_noisy = np.array([term is not None for term in terms])
        covariate = np.array([term or 0 for term in terms])
        centres = jnp.zeros(len(terms)) if self.centres is None else jnp.asarray(self.centres, float)
        measured = factors * jnp.where(is_noisy, means.w[:, covariate] - centres, 1)
        loading = factors * jnp.where(is_noisy, means.row_sd[:, covariate], 0)
        rows = _Row(jnp.asarray(data.y, float), measured, loading, offset, jnp.ones(n))
        return rows, means.correlation[covariate][:, covariate]


def _covariance_times(beta: Float[Array, " p"], row: _Row, correlation: Float[Array, "p p"]) -> Float[Array, " p"]:
    """Σβ."""
    return row.loading * (correlation @ (row.loading * beta))


def _calibrated(
    link: CanonicalLink, rows: _Row, correlation: Float[Array, "p p"], share: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Bool[Array, ""]]:
    """The regression-calibration fit, and whether every combination of the terms varies by more than its error.

    It is exact for the identity link. For the logit it falls a little short of the consistent root, on the side away
    from the others.
    """
    family = FAMILIES[link]
    weighted = rows.terms.T * share
    measured = weighted @ rows.terms
    true = invert(measured - correlation * ((rows.loading.T * share) @ rows.loading))

    def loss(beta: Array) -> Quadratic:
        eta = rows.terms @ beta + rows.offset
        mean = INVERSE_LINKS[link](eta)
        value = share @ (family.cumulant(eta) - rows.y * eta)
        return Quadratic(value, weighted @ (mean - rows.y), (weighted * family.variance(mean)) @ rows.terms)

    # A response that is drawn halfway to its mean has a finite link.
    rough_eta = family.link((rows.y + share @ rows.y) / 2) - rows.offset
    naive, _ = descend(loss, invert(measured).inverse @ (weighted @ rough_eta))
    return true.inverse @ (measured @ naive), ~true.singular & ~invert_negative_definite(-true.inverse).singular


def _with_precision(
    rows: _Row, beta: Float[Array, " p"], correlation: Float[Array, "p p"], share: Float[Array, " n"]
) -> _Row:
    """A linear model's residual has the variance σ² + β'Σβ, so a row with less error counts for more."""
    from_error = jax.vmap(lambda row: beta @ _covariance_times(beta, row, correlation))(rows)
    total = share @ (rows.y - rows.terms @ beta - rows.offset) ** 2
    noise = jnp.maximum(total - share @ from_error, _LEAST_NOISE_SHARE * total)
    fits_exactly = total == 0
    return rows._replace(precision=1 / jnp.where(fits_exactly, 1, noise + from_error))
