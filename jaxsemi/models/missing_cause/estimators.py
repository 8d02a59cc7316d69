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
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None


class _Probability(NamedTuple):
    fitted: Float[Array, " n"]
    coefficients: Float[Array, " a"]
    status: Int[Array, ""]
    separated: Bool[Array, ""]


def _fit_probability(terms: Array, outcome: Array, weights: Array) -> _Probability:
    """Separation is no failure here: the coefficients diverge, but the probabilities that we need converge."""
    root = logistic_root(terms, outcome, weights)
    separated = root.status == int(Status.RUNAWAY)
    return _Probability(jax.nn.sigmoid(terms @ root.x), root.x, jnp.where(separated, 0, root.status), separated)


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
        models, diagnostics = {}, {}

        events, exposure = interest, known
        if self.method != "cc":
            models["missing_model"] = _fit_probability(jnp.asarray(data.missing_terms), known, failures)
            pi = jnp.where(failures > 0, models["missing_model"].fitted, 1)
            diagnostics["least_pi"] = pi.min()
            exposure = known / jnp.where(known > 0, pi, 1)
            events = exposure * interest
        if self.method == "ipwdr":
            models["cause_model"] = _fit_probability(jnp.asarray(data.cause_terms), interest, failures * known)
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
