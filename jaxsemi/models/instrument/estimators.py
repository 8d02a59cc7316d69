"""The pure instrumental estimator."""

import dataclasses
from typing import Literal, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.models.instrument import moments
from jaxsemi.models.instrument.first_stage import FirstStage, fit_first_stage
from jaxsemi.models.instrument.working import Link, Subjects, WorkingScore
from jaxsemi.models.instrument.working_fit import fit_working

Method = Literal["auto", "working", "adjusted"]
_AUTOMATIC_METHOD = {"logit": "adjusted", "probit": "working", "identity": "two-stage", "log": "multiplicative"}
_METHODS_ON_REQUEST = {"logit": ("working", "adjusted"), "probit": ("working",), "identity": (), "log": ()}


class InstrumentData(NamedTuple):
    """The outcome model's terms at X = x are `at_zero + x * per_x`.

    With k mismeasured covariates, `w` and `per_x` have an axis for them, and the terms are `at_zero + x @ per_x`.
    """

    y: Float[ArrayLike, " n"]
    w: Float[ArrayLike, "n *k"]
    at_zero: Float[ArrayLike, "n p"]
    per_x: Float[ArrayLike, "n *k p"]
    first_stage: Float[ArrayLike, "n a"]
    """The terms of m: the instruments, and any error-free covariates."""
    working_variance: Float[ArrayLike, " n"] | None = None
    """v, if it is supplied."""
    replicates: Float[ArrayLike, "n r"] | None = None
    """Repeated measurements, with NaN in gaps. W is one of them, or their mean if `averaged`."""
    offset: Float[ArrayLike, " n"] | None = None
    """A known part of the outcome model's index."""

    def by_covariate(self) -> "InstrumentData":
        """With the axis for the mismeasured covariates, even if there is only one."""
        w = cast(Array, self.w)
        per_x = cast(Array, self.per_x)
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
        if self.method != "auto" and self.method not in _METHODS_ON_REQUEST[self.link]:
            raise ValueError(f'The {self.link} link has no method {self.method!r}. Use method="auto".')
        if (self.ridge is not None or self.error_sd is not None) and self.chosen != "working":
            raise ValueError('ridge and error_sd apply only to method="working".')
        if self.error_cov is not None and (self.chosen != "working" or self.error_sd is not None):
            raise ValueError('error_cov applies only to method="working", in place of error_sd.')

    @property
    def chosen(self) -> str:
        """The method that runs."""
        return _AUTOMATIC_METHOD[self.link] if self.method == "auto" else self.method

    def fit_first_stage(self, data: InstrumentData, share: Float[Array, " n"]) -> FirstStage:
        known = None if self.first_stage_coefficients is None else jnp.asarray(self.first_stage_coefficients, float)
        terms = jnp.asarray(data.first_stage, float)
        w = jnp.asarray(data.w, float).reshape(len(share), -1)
        return fit_first_stage(terms, w, share, weighted=self.first_stage_method == "wls", known=known)

    def estimate(self, data: InstrumentData, weights: Float[Array, " n"]) -> Estimate:
        share = weights / weights.sum()
        rows = without_padding(data, weights).by_covariate()
        stage = self.fit_first_stage(rows, share)
        per_x = jnp.asarray(rows.per_x, float)
        at_m = jnp.sum(stage.m[:, :, None] * per_x, axis=1) + rows.at_zero
        offset = None if rows.offset is None else jnp.asarray(rows.offset, float)
        subjects = Subjects(jnp.asarray(rows.y, float), at_m, per_x, r=jnp.asarray(rows.w) - stage.m, offset=offset)

        diagnostics: dict[str, Array] = {}
        if self.chosen == "working":
            score = WorkingScore(self.link, subjects, share)
            error_variance = self._error_variance(rows, stage, share)
            root, diagnostics = fit_working(score, stage.V, error_variance, rows.working_variance, self.ridge)
        elif self.chosen == "adjusted":
            root = moments.adjusted(subjects, share)
        elif self.chosen == "two-stage":
            root = moments.two_stage(subjects, share)
        else:
            root, diagnostics["intercept_shifted"] = moments.multiplicative(subjects, share)

        nuisance = {}
        if self.first_stage_coefficients is None:
            covariate_axis = jnp.shape(data.w)[1:]
            nuisance["first_stage"] = stage.alpha.reshape(*covariate_axis, -1)
        return Estimate(root.x, root.status, nuisance, diagnostics | {"runaway": root.runaway})

    def _error_variance(
        self, data: InstrumentData, stage: FirstStage, share: Float[Array, " n"]
    ) -> Float[Array, "*n k k"]:
        """Σ_U, as one matrix or as one for each row. It is NaN if it must be estimated from the outcome."""
        k = stage.m.shape[1]
        if k > 1 and any(given is not None for given in (data.working_variance, data.replicates, self.ridge)):
            raise ValueError("working_variance, replicates and ridge need a single mismeasured covariate.")
        if self.error_cov is not None:
            return jnp.asarray(self.error_cov, float)
        if data.replicates is not None:
            return self._error_variance_from_replicates(data.replicates, data.w, stage, share)
        sd = jnp.nan if self.error_sd is None else self.error_sd
        return jnp.eye(k) * jnp.asarray(sd, float) ** 2

    def _error_variance_from_replicates(
        self,
        replicates: Float[ArrayLike, "n r"],
        w: Float[ArrayLike, "n 1"],
        stage: FirstStage,
        share: Float[Array, " n"],
    ) -> Float[Array, "*n 1 1"]:
        taken = ~jnp.isnan(replicates)
        count = taken.sum(axis=1)
        values = jnp.where(taken, replicates, 0)
        mean = values.sum(axis=1) / count
        squares = (taken * (values - mean[:, None]) ** 2).sum(axis=1)
        of_one_measurement = share @ squares / (share @ (count - 1))
        if not self.averaged:
            return of_one_measurement.reshape(1, 1)
        # V is smoothed over rows with few and with many replicates, so what is subtracted from it must be too.
        by_row = of_one_measurement / count + (jnp.ravel(w) - mean) ** 2
        return stage.smoother.fitted(by_row)[:, None, None]
