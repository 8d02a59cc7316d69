"""The pure instrumental estimator."""

import dataclasses
from typing import Literal, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.models.instrument import moments
from jaxsemi.models.instrument.first_stage import FirstStage, fit_first_stage
from jaxsemi.models.instrument.working import Link, Subjects, WorkingScore, search_error_variance
from jaxsemi_kernels import Linearisation, Root, find_root

Method = Literal["auto", "working", "adjusted"]


class InstrumentData(NamedTuple):
    """The outcome model's terms at X = x are `at_zero + x * per_x`.

    With k mismeasured covariates, `w` and `per_x` have an axis for them, and the terms are `at_zero + x @ per_x`.
    """

    y: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *k"]
    at_zero: Float[ArrayLike, "n p"]
    per_x: Float[ArrayLike, "n *k p"]
    first_stage: Float[ArrayLike, "n a"]
    working_variance: Float[ArrayLike, " n"] | None = None
    """v, if it is supplied."""
    replicates: Float[ArrayLike, "n r"] | None = None
    """Repeated measurements, with NaN in gaps. W is one of them, or their mean if `averaged`."""

    def by_covariate(self) -> "InstrumentData":
        """With the axis for the mismeasured covariates, even if there is only one."""
        w, per_x = cast(Array, self.w), cast(Array, self.per_x)
        return self._replace(w=w.reshape(len(w), -1), per_x=per_x.reshape(len(w), -1, per_x.shape[-1]))


class Instrumental(Estimator):
    """The outcome model's coefficients, from `InstrumentData`. Most fields are arguments of `instrumental`.

    Attributes:
        error_sd: None or NaN to estimate it. Several errors are then taken to be one share of the residuals'
            covariance, which is right only if no covariate has an interaction.
        averaged: W is the mean of the replicates. Any gap between the two, as from rounding, counts as error.
        error_cov: the covariance of several covariates' errors, in place of `error_sd`.
    """

    link: Link = eqx.field(static=True, default="logit")
    method: Method = eqx.field(static=True, default="auto")
    _: dataclasses.KW_ONLY
    first_stage_method: Literal["ols", "wls"] = eqx.field(static=True, default="ols")
    first_stage_coefficients: Float[ArrayLike, "*k a"] | None = None
    error_sd: Float[ArrayLike, "*k"] | None = None
    ridge: Float[ArrayLike, ""] | None = None
    averaged: bool = eqx.field(static=True, default=False)
    error_cov: Float[ArrayLike, "k k"] | None = None

    def __check_init__(self) -> None:
        check_choice("link", self.link, ["logit", "probit", "identity", "log"])
        check_choice("method", self.method, ["auto", "working", "adjusted"])
        check_choice("first_stage_method", self.first_stage_method, ["ols", "wls"])
        allowed = {"logit": ("working", "adjusted"), "probit": ("working",)}.get(self.link, ())
        if self.method != "auto" and self.method not in allowed:
            raise ValueError(f'The {self.link} link has no method {self.method!r}. Use method="auto".')
        if (self.ridge is not None or self.error_sd is not None) and self.chosen != "working":
            raise ValueError('ridge and error_sd apply only to method="working".')
        if self.error_cov is not None and (self.chosen != "working" or self.error_sd is not None):
            raise ValueError('error_cov applies only to method="working", in place of error_sd.')

    @property
    def chosen(self) -> str:
        """The method that runs."""
        automatic = {"logit": "adjusted", "probit": "working", "identity": "two-stage", "log": "multiplicative"}
        return automatic[self.link] if self.method == "auto" else self.method

    def fit_first_stage(self, data: InstrumentData, share: Float[Array, " n"]) -> FirstStage:
        known = None if self.first_stage_coefficients is None else jnp.asarray(self.first_stage_coefficients, float)
        terms, w = jnp.asarray(data.first_stage, float), jnp.asarray(data.w, float).reshape(len(share), -1)
        return fit_first_stage(terms, w, share, self.first_stage_method == "wls", known)

    def estimate(self, data: InstrumentData, weights: Float[Array, " n"]) -> Estimate:
        shape, share = jnp.shape(data.w)[1:], weights / weights.sum()
        data = without_padding(data, weights).by_covariate()
        stage, per_x = self.fit_first_stage(data, share), jnp.asarray(data.per_x, float)
        at_m = jnp.sum(stage.m[:, :, None] * per_x, axis=1) + data.at_zero
        subjects = Subjects(jnp.asarray(data.y, float), at_m, per_x, jnp.asarray(data.w) - stage.m)
        nuisance = {"first_stage": stage.alpha.reshape(*shape, -1)} if self.first_stage_coefficients is None else {}
        diagnostics: dict[str, Array] = {}
        if self.chosen == "working":
            root, diagnostics = self._working(WorkingScore(self.link, subjects, share), stage, data)
        elif self.chosen == "adjusted":
            root = moments.adjusted(subjects, share)
        elif self.chosen == "two-stage":
            root = moments.two_stage(subjects, share)
        else:
            root, diagnostics["intercept_shifted"] = moments.multiplicative(subjects, share)
        return Estimate(root.x, root.status, nuisance, diagnostics | {"runaway": root.runaway})

    def _error_variance(self, data: InstrumentData, stage: FirstStage, share: Float[Array, " n"]) -> Array:
        """The part of V that is due to U, as a matrix, or one for each row; NaN if Y must tell."""
        k = stage.m.shape[1]
        if k > 1 and any(given is not None for given in (data.working_variance, data.replicates, self.ridge)):
            raise ValueError("working_variance, replicates and ridge need a single mismeasured covariate.")
        if self.error_cov is not None:
            return jnp.asarray(self.error_cov, float)
        if data.replicates is None:
            return jnp.eye(k) * jnp.asarray(jnp.nan if self.error_sd is None else self.error_sd, float) ** 2
        taken = ~jnp.isnan(data.replicates)
        count, values = taken.sum(axis=1), jnp.where(taken, data.replicates, 0)
        mean = values.sum(axis=1) / count
        of_one = share @ (taken * (values - mean[:, None]) ** 2).sum(axis=1) / (share @ (count - 1))
        if not self.averaged:
            return of_one.reshape(1, 1)
        # V averages over rows with few and with many replicates, so what is taken from it must do the same.
        return stage.smooth(of_one / count + (jnp.ravel(data.w) - mean) ** 2)[:, None, None]

    def _working(self, score: WorkingScore, stage: FirstStage, data: InstrumentData) -> tuple[Root, dict[str, Array]]:
        def mean(matrices: Array) -> Float[Array, "k k"]:
            return jnp.sum(score.share[:, None, None] * matrices, axis=0)

        V, limit, error_variance = stage.V, mean(stage.V), self._error_variance(data, stage, score.share)
        unknown = jnp.isnan(error_variance).any() & (data.working_variance is None)
        ceiling = jnp.where(unknown, limit, jnp.nan_to_num(error_variance))
        # Errors as large as the residuals leave nothing for ε.
        all_error = ~unknown & (jnp.diag(mean(ceiling)) >= jnp.diag(limit) * (1 - 1e-12)).all()

        def variance_at(fraction: Array) -> Float[Array, "n k k"]:
            if data.working_variance is not None:
                return jnp.asarray(data.working_variance, float).reshape(-1, 1, 1)
            return jnp.where(all_error, 0, V - fraction * ceiling)

        theta, fraction, interior, status = search_error_variance(score, variance_at, jnp.where(unknown, jnp.nan, 1.0))

        def stacked(both: Array) -> tuple[Array, tuple[Array, Array]]:
            """The score and the equation for σ_U², which is held where the search ended at an end point."""
            v = variance_at(both[-1])
            (value, _, scale, _), (gap, noise) = score.scoring(both[:-1], v), score.covariance_gap(both[:-1], v)
            value = jnp.append(value, jnp.where(interior, gap, both[-1] - fraction))
            return value, (value, jnp.append(scale, jnp.where(interior, noise, 1)))

        def linearise(both: Array) -> Linearisation:
            jacobian, (value, scale) = forward_jacobian(stacked, both, jnp.size(data.y))
            return Linearisation(value, jacobian, scale)

        both = find_root(lambda both: stacked(both)[0], jnp.append(theta, fraction), linearise=linearise, max_steps=60)
        root, v = both._replace(x=both.x[:-1], runaway=both.runaway[:-1]), variance_at(both.x[-1])
        if self.ridge is not None:
            root = find_root(lambda theta: score.regularised(theta, v, jnp.asarray(self.ridge)), held(root.x))
        along = score.along(root.x, v)
        diagnostics = {
            "error_variance": jnp.squeeze(both.x[-1] * mean(ceiling)),
            "at_end_point": unknown & ~interior,
            "mean_variance": jnp.squeeze(limit),
            "index_variance": score.share @ ((along.per_x @ root.x) ** 2 * along.v),
        }
        return root._replace(status=first_failure(status, both.status, root.status)), diagnostics
