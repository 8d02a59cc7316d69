"""The two logistic models among failures: π = P(R = 1 | W) and ρ = P(D = 1 | R = 1, W).

If causes are missing at random, ρ is also the chance of the cause of interest among unknown causes (Lu, equation 1.2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.logistic import logistic_root
from jaxsemi.models.missing_cause.data import Indicators, MissingCauseData
from jaxsemi_kernels import Status
from jaxsemi_kernels.products import combine


class LogisticFit(NamedTuple):
    """One fitted logistic model. Under separation its coefficients diverge, but its probabilities can be used."""

    logit: Float[Array, " n"]
    coefficients: Float[Array, " a"]
    status: Int[Array, ""]
    separated: Bool[Array, ""]


class Probabilities(NamedTuple):
    """The logistic models that a method needs, and their probabilities for every row."""

    models: dict[str, LogisticFit]
    any_missing: Bool[Array, ""]
    """Whether some row of positive weight has an unknown cause."""
    pi: Float[Array, " n"]
    """π. It is 1 for censored rows, and for all rows if the method has no `missing_model`."""
    rho: Float[Array, " n"]
    """ρ among the unknown causes. It is 0 if the method has no `cause_model`."""
    tilt: Float[Array, " n"] | None
    """The chance of the row's own cause among unknown causes, over that among known ones. None if missing at random."""

    @property
    def coefficients(self) -> dict[str, Array]:
        return {name: model.coefficients for name, model in self.models.items()}

    @property
    def statuses(self) -> list[Array]:
        return [model.status for model in self.models.values()]

    @property
    def diagnostics(self) -> dict[str, Array]:
        diagnostics = {}
        for name, model in self.models.items():
            diagnostics[f"{name}_status"] = model.status
            diagnostics[f"{name}_separated"] = model.separated
        if "missing_model" in self.models:
            diagnostics["least_pi"] = self.pi.min()
        return diagnostics


def fit_probabilities(
    data: MissingCauseData,
    indicators: Indicators,
    weights: Float[Array, " n"],
    names: tuple[str, ...],
    shift: Float[ArrayLike, ""] | None,
) -> Probabilities:
    """Fit the models in `names`. A `shift` is added to the logit of ρ, for causes that are missing not at random."""
    delta, R, D = indicators
    failure_weights = weights * delta
    # With nothing missing the logistic fits get no weight, and the methods that use them reduce to the Cox fit.
    any_missing = jnp.any((R == 0) & (weights > 0))
    models = _fit_models(data, failure_weights * any_missing, names) if names else {}

    if "missing_model" in models:
        pi = jnp.where((failure_weights > 0) & any_missing, jax.nn.sigmoid(models["missing_model"].logit), 1)
    else:
        pi = jnp.ones_like(R)

    if "cause_model" not in models:
        return Probabilities(models, any_missing, pi, rho=jnp.zeros_like(D), tilt=None)
    logit = models["cause_model"].logit
    if shift is None:
        return Probabilities(models, any_missing, pi, rho=jax.nn.sigmoid(logit), tilt=None)
    sign = 2 * D - 1
    tilt = jnp.exp(jax.nn.log_sigmoid(sign * (logit + shift)) - jax.nn.log_sigmoid(sign * logit))
    return Probabilities(models, any_missing, pi, rho=jax.nn.sigmoid(logit + shift), tilt=tilt)


def _fit_models(
    data: MissingCauseData, failure_weights: Float[Array, " n"], names: tuple[str, ...]
) -> dict[str, LogisticFit]:
    """Fit the models side by side under `vmap`, so that the program holds only one Newton loop."""
    cause_terms = data.missing_terms if data.cause_terms is None else data.cause_terms
    regressions = {
        "missing_model": (data.missing_terms, data.known, failure_weights),
        "cause_model": (cause_terms, data.of_interest, failure_weights * data.known),
    }
    matrices, outcomes, weights = zip(*(regressions[name] for name in names), strict=True)
    if any(matrix is None for matrix in matrices):
        raise ValueError(f"This method needs the terms of {' and '.join(names)} in its data.")

    widths = [matrix.shape[1] for matrix in matrices]
    widest = max(widths)
    if len(names) == 1 or data.cause_terms is None:
        terms = matrices[0]
        terms_axis = None
    else:
        terms = jnp.stack([jnp.pad(matrix, ((0, 0), (0, widest - matrix.shape[1]))) for matrix in matrices])
        terms_axis = 0

    def fit(x: Array, outcome: Array, weights: Array, width: Array) -> LogisticFit:
        unused_terms = (jnp.arange(widest) >= width) | jnp.all(weights == 0)
        root = logistic_root(x, outcome, weights, unused_terms)
        separated = root.status == int(Status.RUNAWAY)
        return LogisticFit(combine(x.T, root.x), root.x, jnp.where(separated, 0, root.status), separated)

    fit_all = jax.vmap(fit, (terms_axis, 0, 0, 0))
    fits = fit_all(terms, jnp.array(outcomes, float), jnp.stack(weights), jnp.array(widths))
    return {
        name: LogisticFit(fits.logit[k], fits.coefficients[k, : widths[k]], fits.status[k], fits.separated[k])
        for k, name in enumerate(names)
    }


def inverse_probability_weight(R: Float[Array, " n"], pi: Float[Array, " n"]) -> Float[Array, " n"]:
    """R/π, which is 0 for an unknown cause even if its π is 0."""
    return R / jnp.where(R > 0, pi, 1)


def doubly_robust_event_weight(indicators: Indicators, probabilities: Probabilities) -> Float[Array, " n"]:
    """Φ = δ{ρ + R(D − ρ)/π}, from Lu's equations (3.27) and (3.29). It may be negative, and must not be clipped."""
    delta, R, D = indicators
    rho = probabilities.rho
    inverse_pi = inverse_probability_weight(R, probabilities.pi)
    if probabilities.tilt is None:
        residual_weight = inverse_pi
    else:
        # A known cause stands for itself and for 1/π − 1 unknown ones. The shift applies only to the latter.
        residual_weight = R + (inverse_pi - R) * probabilities.tilt
    return delta * (rho + residual_weight * (D - rho))
