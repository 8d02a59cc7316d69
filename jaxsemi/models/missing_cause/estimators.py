"""Lu's estimators. All but two solve Σ w e {x − S1/S0} = 0, with their own event weight e and risk weight v."""

import dataclasses
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.hazards.changing_risks import TimeFactors
from jaxsemi.hazards.fitted_hazard import FittedHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood, centre_of
from jaxsemi.models.missing_cause.both_causes import BothCauses, Cause
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.efficiency import efficient_weights
from jaxsemi.models.missing_cause.imputation import impute
from jaxsemi.models.missing_cause.probabilities import fit_probabilities
from jaxsemi_kernels import Root, risk_sets

Method = Literal["ipwdr", "ipwcc", "ipwle", "mi", "epl", "gr", "cc"]
NUISANCE_MODELS: dict[Method, tuple[str, ...]] = {
    "cc": (),
    "ipwcc": ("missing_model",),
    "ipwdr": ("missing_model", "cause_model"),
    "ipwle": ("missing_model", "cause_model"),
    "mi": ("cause_model",),
    "epl": (),
    "gr": (),
}
MOST_IMPUTATIONS = 1000


class Fitted(NamedTuple):
    """An estimate, with the likelihoods from which both causes' baseline hazards follow."""

    estimate: Estimate
    of_interest: Cause
    competing: Cause

    @property
    def hazard(self) -> FittedHazard:
        """Of the cause of interest."""
        return self.of_interest.hazard(self.estimate.params, self.estimate.status)


def _not_at_random(logit: Float[Array, " n"], D: Float[Array, " n"], shift: ArrayLike) -> tuple[Array, Array]:
    """ρ among the unknown causes; and the ratio of a cause's chance among those to its chance among the known."""
    sign = 2 * D - 1
    tilt = jnp.exp(jax.nn.log_sigmoid(sign * (logit + shift)) - jax.nn.log_sigmoid(sign * logit))
    return jax.nn.sigmoid(logit + shift), tilt


def _other_causes(data: MissingCauseData, shared: PartialLikelihood, weights: Float[Array, " n"]) -> Cause | None:
    """None unless they have terms of their own."""
    if data.competing_x is None:
        return None
    x = jnp.asarray(data.competing_x, float)
    centre = centre_of(x, weights)
    x, offset = shared.risk.sort((x - centre, data.competing_offset))
    return Cause(dataclasses.replace(shared, x=x, offset=offset, factors=None), centre)


class MissingCause(Estimator):
    """Log cause-specific hazard ratios from `MissingCauseData`. Most fields are arguments of `missing_cause`.

    Attributes:
        shift: the log odds ratio of the cause of interest, unknown against known. None means missing at random.
        event_times: as for `Cox`; every failure counts.
    """

    method: Method = eqx.field(static=True, default="ipwdr")
    _: dataclasses.KW_ONLY
    imputations: float = eqx.field(static=True, default=math.inf)
    seed: Int[ArrayLike, ""] = 0
    shift: Float[ArrayLike, ""] | None = None
    event_times: int | None = eqx.field(static=True, default=None)

    @property
    def slow_to_run(self) -> bool:  # type: ignore[override]
        return self.event_times is not None

    def __check_init__(self) -> None:
        check_choice("method", self.method, NUISANCE_MODELS)
        if self.shift is not None and "cause_model" not in NUISANCE_MODELS[self.method]:
            raise ValueError(
                f'A shift moves the cause model, and {self.method!r} has none. Use "ipwdr", "ipwle" or "mi".'
            )
        if self.imputations != math.inf:
            whole_number("imputations", self.imputations, 1, MOST_IMPUTATIONS)
            check_choice("With imputations, method", self.method, ["mi"])

    def bound(self, sampling: Sampling) -> "MissingCause":
        if self.imputations != math.inf and sampling.frequencies is not None:
            raise ValueError(
                "Each copy of a row needs its own imputations. Repeat the rows, or leave imputations at inf."
            )
        return self

    def estimate(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Estimate:
        return self.fit(data, weights).estimate

    def hazard(self, data: MissingCauseData, weights: Float[Array, " n"]) -> FittedHazard:
        return self.fit(data, weights).hazard

    def fit(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Fitted:
        delta, R, D = (jnp.asarray(flag, float) for flag in (data.failed, data.known, data.of_interest))
        # With nothing missing both logistic fits are idle, and the methods that use them are the Cox fit.
        any_missing = jnp.any((R == 0) & (weights > 0))
        models = fit_probabilities(data, weights * delta * any_missing, NUISANCE_MODELS[self.method])
        nuisance, diagnostics = {name: model.coefficients for name, model in models.items()}, dict[str, Array]()
        for name, model in models.items():
            diagnostics |= {f"{name}_status": model.status, f"{name}_separated": model.separated}

        e, v = D, R if self.method == "cc" else jnp.ones_like(weights)
        if "missing_model" in models:
            pi = jnp.where((weights * delta > 0) & any_missing, models["missing_model"].fitted, 1)
            diagnostics["least_pi"], inverse_pi = pi.min(), R / jnp.where(R > 0, pi, 1)
        rho = models["cause_model"].fitted if "cause_model" in models else jnp.zeros_like(D)
        tilt: Array | float = 1.0
        if self.shift is not None:
            rho, tilt = _not_at_random(models["cause_model"].logit, D, self.shift)
        if self.method == "ipwcc":
            e, v = inverse_pi * D, inverse_pi
        elif self.method in ("ipwdr", "ipwle"):
            e = delta * (rho + (inverse_pi if self.shift is None else R + (inverse_pi - R) * tilt) * (D - rho))
        elif self.method == "mi" and self.imputations == math.inf:
            e = D + (1 - R) * rho

        risk, x = risk_sets(data.time, strata=data.strata, entry=data.entry), jnp.asarray(data.x, float)
        centre = centre_of(x, weights)
        x = x - centre
        sorted_x, events, exposure, offset = risk.sort((x, weights * e, weights * v, data.offset))
        factors = TimeFactors.of(risk, data, delta, self.event_times)
        likelihood = PartialLikelihood(risk, sorted_x, events, exposure, offset=offset, factors=factors)
        cause, others = Cause(likelihood, centre), _other_causes(data, likelihood, weights)
        imputed: Array | float = 0.0
        if self.method in ("epl", "gr"):
            root, imputed, nuisance = self._both_causes(data, cause, others)
        elif self.imputations != math.inf:
            time, unknown, rho = risk.sort((data.time, 1 - R, rho))
            root, imputed = impute(likelihood, time, unknown, rho, int(self.imputations), self.seed)
        elif self.method == "ipwle":
            logits = models["missing_model"].logit, models["cause_model"].logit
            fixed = x[:, : likelihood.fixed_terms]
            by_time, by_row = risk.sort(efficient_weights(jnp.asarray(data.time), fixed, weights * delta, *logits))
            by_row = jnp.where(any_missing, by_row, 1)
            events = likelihood.events * jnp.sum(by_time * by_row, axis=1)
            root = dataclasses.replace(likelihood, events=events, reweighting=(by_time, by_row)).root()
        else:
            root = likelihood.root()

        events = likelihood.events + likelihood.exposure * imputed
        status = first_failure(*(model.status for model in models.values()), root.status)
        return Fitted(
            Estimate(root.x, status, nuisance, diagnostics | {"steps": root.steps, "runaway": root.runaway}),
            cause.with_events(events),
            (others or cause).with_events(likelihood.exposure * risk.sort(delta) - events),
        )

    def _both_causes(
        self, data: MissingCauseData, cause: Cause, others: Cause | None
    ) -> tuple[Root, Float[Array, " n"], dict[str, Array]]:
        """The root for β, each unknown failure's chance of the cause of interest, and the other parameters."""
        risk = cause.likelihood.risk
        delta, R, D = (jnp.asarray(flag, float) for flag in risk.sort((data.failed, data.known, data.of_interest)))
        terms = jnp.ones((len(R), 1)) if data.ratio_terms is None else risk.sort(jnp.asarray(data.ratio_terms))
        model = BothCauses(cause, others, terms, jnp.column_stack([D, delta * R - D, 1 - R]))
        root = model.root(efficient=self.method == "epl")
        (beta, gamma, xi), imputed = model.parameters(root.x), (1 - R) * model.share_of_interest(root.x)
        nuisance = ({"competing": gamma} if len(gamma) else {}) | {"baseline_ratio": xi}
        return root._replace(x=beta, runaway=root.runaway[: len(beta)]), imputed, nuisance
