"""The pure Cox estimator, and the data of every survival fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.augmentation import RootEstimator
from jaxsemi.engine.estimator import Estimate
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import check_choice
from jaxsemi.hazards.changing_risks import TimeFactors
from jaxsemi.hazards.fitted_hazard import FittedHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood, centre_of
from jaxsemi.hazards.ties import TIE_RULES, TieRuleName
from jaxsemi_kernels import Root, invert, risk_sets
from jaxsemi_kernels.for_numpy import only_reported


class SurvivalData(NamedTuple):
    """Right-censored times. The curves read only `time`, `event` and `entry`."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    x: Float[ArrayLike, "n p"] | None = None
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None
    offset: Float[ArrayLike, " n"] | None = None
    time_factors: Float[ArrayLike, "n q"] | None = None
    """Functions of time, at each row's own, by which the last q columns of `x` are multiplied in every risk set."""

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.event)


class Cox(RootEstimator):
    """Cox regression on `SurvivalData`. The parameters are log hazard ratios.

    Attributes:
        event_times: with `time_factors`, at most how many distinct event times there are, stratum by stratum. The
            work is in proportion to it, and the default is the number of rows. Too few give the status `UNRESOLVED`.
    """

    ties: TieRuleName = eqx.field(static=True, default="efron")
    event_times: int | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def slow_to_run(self) -> bool:
        return self.event_times is not None

    def __check_init__(self) -> None:
        check_choice("ties", self.ties, TIE_RULES)

    def likelihood(self, data: SurvivalData, weights: Float[Array, " n"]) -> PartialLikelihood:
        risk = risk_sets(data.time, strata=data.strata, entry=data.entry)
        x = jnp.asarray(data.x, float)
        centred, event, exposure, offset = risk.sort((x - centre_of(x, weights), data.event, weights, data.offset))
        ties = TIE_RULES[self.ties].of(risk, event, exposure)
        factors = TimeFactors.of(risk, data, data.event, self.event_times)
        return PartialLikelihood(risk, centred, exposure * event, exposure, ties, offset=offset, factors=factors)

    def value(self, theta: Float[Array, " p"], data: SurvivalData, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        return self.likelihood(data, weights).score(theta)

    def root(
        self,
        data: SurvivalData,
        weights: Float[Array, " n"],
        target: Float[Array, " p"] | float = 0.0,
        start: Array | None = None,
    ) -> Root:
        return self.likelihood(data, weights).root(target, start)

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        likelihood = self.likelihood(data, weights)
        root = likelihood.root()
        diagnostics = {
            "steps": root.steps,
            "runaway": root.runaway,
            "log_likelihood": PartialLikelihood.log_likelihood(*only_reported((likelihood, root.x))),
            "model_se": jnp.sqrt(jnp.diag(invert(-root.jacobian).inverse)) if len(root.x) else root.x,
        }
        return Estimate(root.x, root.status, diagnostics=diagnostics)

    def hazard(self, data: SurvivalData, weights: Float[Array, " n"]) -> FittedHazard:
        likelihood = self.likelihood(data, weights)
        root = likelihood.root()
        centre = centre_of(jnp.asarray(data.x, float), weights)
        return FittedHazard(likelihood, root.x, root.status, centre, likelihood.risk.order)

    def bound(self, sampling: Sampling) -> "Cox":
        if self.ties == "efron" and sampling.frequencies is not None:
            raise ValueError(
                "Efron's rule counts tied rows, which frequency weights would change. Repeat the rows, use "
                'ties="breslow", or call jaxsemi.cox, which repeats them for you.'
            )
        return self


class Repeats(NamedTuple):
    """A copy of a row for each event that it stands for: the row behind each copy, and its share of the weight."""

    rows: Int[ArrayLike, " copies"]
    shares: Float[ArrayLike, " copies"]

    def copies(self, data: Data, weights: Float[Array, " n"]) -> tuple[Data, Float[Array, " copies"]]:
        copies, weights_of_rows = jax.tree.map(lambda column: column[self.rows], (data, weights))
        return copies, weights_of_rows * self.shares


class RepeatedCox(Cox):
    """Efron's rule with frequency weights, by fitting a copy of a row for each event that it stands for.

    Attributes:
        rows: the row behind each copy.
        shares: each copy's share of that row's case weight.
    """

    rows: Int[ArrayLike, " copies"] = eqx.field(kw_only=True)
    shares: Float[ArrayLike, " copies"] = eqx.field(kw_only=True)

    def _copies(self, data: SurvivalData, weights: Float[Array, " n"]) -> tuple[SurvivalData, Float[Array, " copies"]]:
        return Repeats(self.rows, self.shares).copies(data, weights)

    def likelihood(self, data: SurvivalData, weights: Float[Array, " n"]) -> PartialLikelihood:
        return super().likelihood(*self._copies(data, weights))

    def hazard(self, data: SurvivalData, weights: Float[Array, " n"]) -> FittedHazard:
        fit = Cox(self.ties, event_times=self.event_times).hazard(*self._copies(data, weights))
        return fit._replace(rows=jnp.asarray(self.rows)[fit.rows])

    def bound(self, sampling: Sampling) -> "RepeatedCox":
        return self
