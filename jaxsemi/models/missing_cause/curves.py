"""The baseline cumulative hazard and cumulative incidence that follow from a fit."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.eager.problem import padded_grid
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure
from jaxsemi.engine.sampling import Sampling
from jaxsemi.equations.product_limit import lagged, step_function
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames.follow_up import as_names, curve_times
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.source import is_frame
from jaxsemi.frames.table import Table
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import MissingCause
from jaxsemi.results.curve import CurveFit, RiskCurves
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import cumulative_sum


class Hazards(Estimator):
    """Λ2(t | x), or the incidence F2(t | x) = Σ_{u ≤ t} S(u− | x) dΛ2(u | x), for each row x of `profiles`."""

    estimator: MissingCause
    times: Float[ArrayLike, " t"]
    profiles: Float[ArrayLike, "k p"]
    stratum: Int[ArrayLike, ""]
    incidence: bool = eqx.field(static=True)
    competing: bool = eqx.field(static=True)
    """Whether any failure has another cause."""

    def bound(self, sampling: Sampling) -> "Hazards":
        return dataclasses.replace(self, estimator=self.estimator.bound(sampling))

    def estimate(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Estimate:
        fit = self.estimator.fit(data, weights)
        risk, status = fit.of_interest.risk, fit.estimate.status
        time, chosen = (
            risk.sort(jnp.asarray(data.time)),
            True if data.strata is None else risk.sort(data.strata) == self.stratum,
        )

        def jumps(likelihood: Any, beta: Array) -> Float[Array, "n k"]:
            return jnp.outer(
                jnp.where(chosen, likelihood.hazard_jumps(beta), 0), jnp.exp((self.profiles - fit.centre) @ beta)
            )

        steps = total = jumps(fit.of_interest, fit.estimate.params)
        if self.incidence and self.competing:
            other = fit.competing.root()
            total, status = steps + jumps(fit.competing, other.x), first_failure(status, other.status)
        if self.incidence:
            steps = steps * jnp.exp(-lagged(cumulative_sum(total), 0.0))[risk.first_tied]
        if data.strata is not None:  # other strata's rows go before or after all times, which keeps them sorted
            time = jnp.where(chosen, time, jnp.where(risk.sort(data.strata) < self.stratum, -jnp.inf, jnp.inf))
        return Estimate(step_function(time, cumulative_sum(steps), jnp.asarray(self.times), 0.0), status)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MissingCauseFit(Fit):
    """A `Fit` of log cause-specific hazard ratios, with the curves that follow from it."""

    _terms: Terms
    _strata: pd.DataFrame | None
    """The labels of each stratum code."""

    def _stratum(self, stratum: Any) -> int:
        if self._strata is None:
            if stratum is not None:
                raise ValueError("This fit has no strata.")
            return 0
        labels = [row[0] if len(row) == 1 else row for row in self._strata.itertuples(index=False, name=None)]
        if stratum not in labels:
            raise ValueError(f"Each stratum has its own baseline hazard. Pass stratum as one of {listing(labels)}.")
        return labels.index(stratum)

    def _curves(self, times: Any, profiles: np.ndarray, labels: Any, stratum: Any, **fields: Any) -> Any:
        data, code = self._problem.data, self._stratum(stratum)
        rows = np.ones(len(data.time), bool) if data.strata is None else data.strata == code
        grid, end = curve_times(times, data.time[rows & data.of_interest]), data.time[rows].max()
        if grid.max() > end:
            warn(f"Follow-up ends at {end:g}, so the curve is held flat after that.")
        incidence, index = labels is not None, pd.Index(grid, name="time")
        hazards = Hazards(
            self._problem.estimator,
            padded_grid(grid),
            profiles,
            np.asarray(code),
            incidence,
            self.diagnostics["competing"] > 0,
        )
        problem = dataclasses.replace(self._problem, estimator=hazards, outputs=len(grid) * len(profiles))
        title, kind = ("Cumulative incidence", RiskCurves) if incidence else ("Baseline cumulative hazard", CurveFit)
        if incidence:
            index = pd.MultiIndex.from_product([index, labels], names=["time", "profile"])
        return problem.fit(title, index, problem.solve(joint=False), kind, len(self.params), **fields)

    def baseline_hazard(self, times: Any = None, *, stratum: Any = None) -> CurveFit:
        """The cumulative hazard of the cause of interest with every term at 0. Its jumps can be negative."""
        return self._curves(
            times, np.zeros((1, len(self.params))), None, stratum, _range=(0, np.inf), _quantity="Cumulative hazard"
        )

    def cumulative_incidence(self, covariates: Any, times: Any = None, *, stratum: Any = None) -> RiskCurves:
        """The chance of failing from the cause of interest by each time, indexed by time and profile.

        The other causes, taken together, get a Cox model in the same terms.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, or a frame with a row per profile.
        """
        if not is_frame(covariates):
            covariates = pd.DataFrame(covariates, index=None if any(map(np.ndim, dict(covariates).values())) else [0])
        table = Table(covariates, list(self._terms.frame))
        profiles = self._terms.at({name: table.column(name) for name in self._terms.frame})
        if not np.isfinite(profiles).all() or not table.index.is_unique:
            raise DataError("Each profile needs a label of its own in the index, and finite terms.")
        return self._curves(times, profiles, table.index, stratum)


def stratum_labels(table: Table, names: Any, codes: np.ndarray | None) -> pd.DataFrame | None:
    if codes is None:
        return None
    first = np.unique(codes, return_index=True)[1]
    return pd.DataFrame({name: np.asarray(table.column(name))[first] for name in as_names(names)})
