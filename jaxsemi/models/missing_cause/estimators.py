"""Lu's estimators. Each solves Σ w e {x − S1/S0} = 0 with its own event weight e and risk weight v.

δ marks a failure, R a known cause (1 if censored) and D the known cause of interest. Among failures,
π = P(R = 1 | W) and ρ = P(D = 1 | R = 1, W) are logistic.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure
from jaxsemi.equations.logistic import logistic_root
from jaxsemi.equations.partial_likelihood import PartialLikelihood, centred
from jaxsemi.errors import check_choice
from jaxsemi_kernels import Status, risk_sets
from jaxsemi_kernels.products import combine

Method = Literal["cc", "ipwcc", "ipwdr"]
NUISANCE_MODELS = {"cc": (), "ipwcc": ("missing_model",), "ipwdr": ("missing_model", "cause_model")}


class MissingCauseData(NamedTuple):
    """Competing risks with unknown causes. The nuisance design matrices include their intercepts."""

    time: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]
    """δ."""
    known: Float[ArrayLike, " n"]
    """R."""
    of_interest: Float[ArrayLike, " n"]
    """D."""
    x: Float[ArrayLike, "n p"]
    missing_terms: Float[ArrayLike, "n a"] | None = None
    cause_terms: Float[ArrayLike, "n b"] | None = None
    """None means the same as `missing_terms`."""
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None


class _Probability(NamedTuple):
    fitted: Float[Array, " n"]
    coefficients: Float[Array, " a"]
    status: Int[Array, ""]
    separated: Bool[Array, ""]


def _fit_probabilities(terms: list[Array], outcomes: list[Array], weights: list[Array]) -> list[_Probability]:
    """Logistic fits side by side, in one loop. A single matrix of terms serves them all."""
    widths = [matrix.shape[1] for matrix in terms] * (len(outcomes) // len(terms))
    shared, size = len(terms) == 1, max(widths)
    x = terms[0] if shared else jnp.stack([jnp.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in terms])

    def fit(x: Array, outcome: Array, weights: Array, width: Array) -> _Probability:
        root = logistic_root(x, outcome, weights, (jnp.arange(size) >= width) | jnp.all(weights == 0))
        # Separation is no failure here: the coefficients diverge, but the probabilities that we need converge.
        separated = root.status == int(Status.RUNAWAY)
        return _Probability(
            jax.nn.sigmoid(combine(x.T, root.x)), root.x, jnp.where(separated, 0, root.status), separated
        )

    fits = jax.vmap(fit, (None if shared else 0, 0, 0, 0))(
        x, jnp.stack(outcomes), jnp.stack(weights), jnp.array(widths)
    )
    return [
        _Probability(fits.fitted[k], fits.coefficients[k, :width], fits.status[k], fits.separated[k])
        for k, width in enumerate(widths)
    ]


class MissingCause(Estimator):
    """Log cause-specific hazard ratios from `MissingCauseData`, with Breslow ties."""

    method: Method = eqx.field(static=True, default="ipwdr")

    def __check_init__(self) -> None:
        check_choice("method", self.method, NUISANCE_MODELS)

    def estimate(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Estimate:
        delta, known, interest = (jnp.asarray(flag, float) for flag in (data.failed, data.known, data.of_interest))
        # With nothing missing both nuisance fits are idle, and every method is the Cox fit.
        any_missing = jnp.any((known == 0) & (weights > 0))
        failures = weights * delta * any_missing
        names, diagnostics = NUISANCE_MODELS[self.method], {}
        terms = [jnp.asarray(each) for each in (data.missing_terms, data.cause_terms)[: len(names)] if each is not None]
        if names and data.missing_terms is None:
            raise ValueError(f"The method {self.method!r} needs missing_terms in its data.")
        outcomes, fitted_to = [known, interest][: len(names)], [failures, failures * known][: len(names)]
        models = dict(zip(names, _fit_probabilities(terms, outcomes, fitted_to), strict=True)) if names else {}

        events, exposure = interest, known
        if self.method != "cc":
            pi = jnp.where(failures > 0, models["missing_model"].fitted, 1)
            diagnostics["least_pi"] = pi.min()
            exposure = known / jnp.where(known > 0, pi, 1)
            events = exposure * interest
        if self.method == "ipwdr":
            rho = models["cause_model"].fitted
            events, exposure = delta * (rho + exposure * (interest - rho)), jnp.ones_like(weights)

        risk = risk_sets(data.time, strata=data.strata, entry=data.entry)
        x = centred(jnp.asarray(data.x, float), weights)
        root = PartialLikelihood(risk, *risk.sort((x, weights * events, weights * exposure))).root()

        diagnostics |= {"steps": root.steps, "runaway": root.runaway}
        for name, model in models.items():
            diagnostics |= {f"{name}_status": model.status, f"{name}_separated": model.separated}
        status = first_failure(*(model.status for model in models.values()), root.status)
        return Estimate(root.x, status, {name: model.coefficients for name, model in models.items()}, diagnostics)
