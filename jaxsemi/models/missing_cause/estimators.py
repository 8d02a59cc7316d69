"""Lu's estimators of the log hazard ratios for the cause of interest.

"epl" and "gr" model both causes, in `both_causes.py`. The other methods solve the Cox score equation

    Σ_i w_i e_i {x_i − S1(T_i)/S0(T_i)} = 0,   where Sk(t) = Σ_j w_j v_j x_j^k exp(β'x_j) over the rows at risk,

and differ in the event weight e and the risk weight v. Here w is the case weight. The folder's `__init__.py` defines
δ, R, D, π and ρ.
"""

import dataclasses
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import check_choice, whole_number
from jaxsemi.hazards.changing_risks import TimeFactors
from jaxsemi.hazards.fitted_hazard import FittedHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood, centre_of
from jaxsemi.models.missing_cause.both_causes import BothCauses, Cause
from jaxsemi.models.missing_cause.data import Indicators, MissingCauseData
from jaxsemi.models.missing_cause.efficiency import efficient_weights
from jaxsemi.models.missing_cause.imputation import impute
from jaxsemi.models.missing_cause.probabilities import (
    Probabilities,
    doubly_robust_event_weight,
    fit_probabilities,
    inverse_probability_weight,
)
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
"""The logistic models that each method fits."""
BOTH_CAUSE_METHODS = ("epl", "gr")
MOST_IMPUTATIONS = 1000
"""Each imputation is a Cox fit. Whoever wants more is better served by their limit, which is a single fit."""


class FittedCauses(NamedTuple):
    """An estimate, with the partial likelihoods from which both causes' baseline hazards follow."""

    estimate: Estimate
    of_interest: Cause
    competing: Cause

    @property
    def hazard(self) -> FittedHazard:
        """The fitted hazard of the cause of interest."""
        return self.of_interest.hazard(self.estimate.params, self.estimate.status)


class _Solved(NamedTuple):
    """What solving one method's equations gives."""

    root: Root
    """The root for β alone."""
    imputed: Float[Array, " n"] | float
    """The imputed D of each failure of unknown cause, to add to the event weight e for the baseline hazards.

    It is 0 for a method whose e already accounts for those failures.
    """
    nuisance: dict[str, Array]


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
    def slow_to_run(self) -> bool:
        return self.event_times is not None

    @property
    def _draws_causes(self) -> bool:
        """Whether unknown causes are drawn at random. The limit of infinitely many imputations needs no draws."""
        return self.imputations != math.inf

    def __check_init__(self) -> None:
        check_choice("method", self.method, NUISANCE_MODELS)
        if self.shift is not None and "cause_model" not in NUISANCE_MODELS[self.method]:
            raise ValueError(
                f'A shift moves the cause model, and {self.method!r} has none. Use "ipwdr", "ipwle" or "mi".'
            )
        if self._draws_causes:
            whole_number("imputations", self.imputations, 1, MOST_IMPUTATIONS)
            check_choice("With imputations, method", self.method, ["mi"])

    def bound(self, sampling: Sampling) -> "MissingCause":
        if self._draws_causes and sampling.frequencies is not None:
            raise ValueError(
                "Each copy of a row needs its own imputations. Repeat the rows, or leave imputations at inf."
            )
        return self

    def estimate(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Estimate:
        return self.fit(data, weights).estimate

    def hazard(self, data: MissingCauseData, weights: Float[Array, " n"]) -> FittedHazard:
        return self.fit(data, weights).hazard

    def fit(self, data: MissingCauseData, weights: Float[Array, " n"]) -> FittedCauses:
        indicators = Indicators.of(data)
        probabilities = fit_probabilities(data, indicators, weights, NUISANCE_MODELS[self.method], self.shift)
        e, v = self._event_and_risk_weights(indicators, probabilities)

        x = jnp.asarray(data.x, float)
        centre = centre_of(x, weights)
        centred_x = x - centre
        risk = risk_sets(data.time, strata=data.strata, entry=data.entry)
        sorted_x, events, exposure, offset = risk.sort((centred_x, weights * e, weights * v, data.offset))
        factors = TimeFactors.of(risk, data, indicators.delta, self.event_times)
        likelihood = PartialLikelihood(risk, sorted_x, events, exposure, offset=offset, factors=factors)
        of_interest = Cause(likelihood, centre)
        others = _other_causes(data, likelihood, weights)

        if self.method in BOTH_CAUSE_METHODS:
            solved = self._solve_both_causes(data, indicators, of_interest, others)
        elif self._draws_causes:
            solved = self._solve_by_imputation(data, indicators, probabilities, likelihood)
        elif self.method == "ipwle":
            reweighted = _locally_efficient(likelihood, data, centred_x, weights * indicators.delta, probabilities)
            solved = _Solved(reweighted.root(), 0.0, probabilities.coefficients)
        else:
            solved = _Solved(likelihood.root(), 0.0, probabilities.coefficients)

        root = solved.root
        status = first_failure(*probabilities.statuses, root.status)
        diagnostics = probabilities.diagnostics | {"steps": root.steps, "runaway": root.runaway}
        events_of_interest = events + exposure * solved.imputed
        competing_events = exposure * risk.sort(indicators.delta) - events_of_interest
        competing = of_interest if others is None else others
        return FittedCauses(
            Estimate(root.x, status, solved.nuisance, diagnostics),
            of_interest.with_events(events_of_interest),
            competing.with_events(competing_events),
        )

    def _event_and_risk_weights(
        self, indicators: Indicators, probabilities: Probabilities
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The e and v of the score equation."""
        _, R, D = indicators
        if self.method == "cc":
            return D, R
        if self.method == "ipwcc":
            # Lu's equation (3.14), with a(t, x) = x and no augmentation term.
            inverse_pi = inverse_probability_weight(R, probabilities.pi)
            return inverse_pi * D, inverse_pi
        everyone = jnp.ones_like(D)
        if self.method in ("ipwdr", "ipwle"):
            return doubly_robust_event_weight(indicators, probabilities), everyone
        if self.method == "mi" and not self._draws_causes:
            # The mean of infinitely many imputations of D.
            return D + (1 - R) * probabilities.rho, everyone
        # The remaining methods begin with the known events, and add the unknown causes as they solve.
        return D, everyone

    def _solve_by_imputation(
        self, data: MissingCauseData, indicators: Indicators, probabilities: Probabilities, known: PartialLikelihood
    ) -> _Solved:
        time, unknown, rho = known.risk.sort((data.time, 1 - indicators.R, probabilities.rho))
        root, mean_draw = impute(known, time, unknown, rho, int(self.imputations), self.seed)
        return _Solved(root, mean_draw, probabilities.coefficients)

    def _solve_both_causes(
        self, data: MissingCauseData, indicators: Indicators, of_interest: Cause, others: Cause | None
    ) -> _Solved:
        risk = of_interest.likelihood.risk
        delta, R, D = risk.sort(indicators)
        if data.ratio_terms is None:
            ratio_terms = jnp.ones((len(R), 1))
        else:
            ratio_terms = risk.sort(jnp.asarray(data.ratio_terms))
        kinds = jnp.column_stack([D, delta * R - D, 1 - R])  # of interest, of another cause, of unknown cause
        model = BothCauses(of_interest, others, ratio_terms, kinds)

        root = model.root(efficient=self.method == "epl")
        beta, gamma, xi = model.parameters(root.x)
        imputed = (1 - R) * model.chance_of_interest(root.x)
        nuisance = {}
        if len(gamma):
            nuisance["competing"] = gamma
        nuisance["baseline_ratio"] = xi
        return _Solved(root._replace(x=beta, runaway=root.runaway[: len(beta)]), imputed, nuisance)


def _locally_efficient(
    likelihood: PartialLikelihood,
    data: MissingCauseData,
    centred_x: Float[Array, "n p"],
    failure_weights: Float[Array, " n"],
    probabilities: Probabilities,
) -> PartialLikelihood:
    """The doubly robust score, with the further weight h(t, x) on events and risk sets (Lu, equation 3.52).

    A row at risk takes h at the time of the risk set. Taking it at the row's own time would bias the estimate.
    """
    factors_of_h = efficient_weights(
        jnp.asarray(data.time),
        centred_x[:, : likelihood.fixed_terms],
        failure_weights,
        logit_pi=probabilities.models["missing_model"].logit,
        logit_rho=probabilities.models["cause_model"].logit,
    )
    interpolation, fitted_h = likelihood.risk.sort(factors_of_h)
    h_at_nodes = jnp.where(probabilities.any_missing, fitted_h, 1)
    h_at_own_time = jnp.sum(interpolation * h_at_nodes, axis=1)
    events = likelihood.events * h_at_own_time
    return dataclasses.replace(likelihood, events=events, reweighting=(interpolation, h_at_nodes))


def _other_causes(data: MissingCauseData, of_interest: PartialLikelihood, weights: Float[Array, " n"]) -> Cause | None:
    """The other causes on the same risk sets, if they have terms of their own; and otherwise None."""
    if data.competing_x is None:
        return None
    x = jnp.asarray(data.competing_x, float)
    centre = centre_of(x, weights)
    sorted_x, offset = of_interest.risk.sort((x - centre, data.competing_offset))
    return Cause(dataclasses.replace(of_interest, x=sorted_x, offset=offset, factors=None), centre)
