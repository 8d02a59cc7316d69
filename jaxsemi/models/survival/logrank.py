"""The log-rank test of equal hazards, within strata and with the weights of Harrington and Fleming (1982)."""

import dataclasses
import math
import numbers

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import DataError, FitError, SmallSampleWarning, listing, warn
from jaxsemi.extend import Problem
from jaxsemi.hazards.product_limit import lagged, product_limit, safe_ratio
from jaxsemi.hazards.ties import count_tied
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest, wald
from jaxsemi_kernels import RiskSets, risk_sets
from jaxsemi_kernels.sorting import run_starts

_ADVICE = "There are too few events or clusters to compare so many groups. Merge some."
_FEW_EVENTS = 5  # the usual least count for a χ² approximation


GroupedData = tuple[SurvivalData, Int[ArrayLike, " n"]]
"""Rows, and the code of each one's group."""


class LogRank(Estimator):
    """Σ K (observed − expected events) in each of `groups`, over the event times of every stratum.

    The diagnostic "cov" is their hypergeometric covariance. "overlap" is positive for each pair of groups that are at
    risk together at some event.

    Attributes:
        rho: the weight K is S(t−)^ρ, where S is the stratum's pooled Kaplan-Meier curve. None means K = 1.
    """

    groups: int = eqx.field(static=True)
    rho: Float[ArrayLike, ""] | None = None

    def estimate(self, data: GroupedData, weights: Float[Array, " n"]) -> Estimate:
        rows, codes = data
        risk = risk_sets(rows.time, strata=rows.strata, entry=rows.entry)
        group, event, w = risk.sort((jnp.asarray(codes), jnp.asarray(rows.event), weights))
        # If the hazards are equal the score has mean 0 whatever K is, so the noise in K adds nothing to its variance.
        K = self._time_weights(risk, rows, event, stop_gradient(w))
        deaths = w * event
        Y = risk.at_risk(w)
        weighted_hazard = K * safe_ratio(deaths, Y)
        score = self._sum_by_group(K * deaths - w * risk.while_at_risk(weighted_hazard), group)
        v = K * weighted_hazard * safe_ratio(Y - risk.tied(deaths), Y - 1)
        cov, overlap = self._covariance(risk, group, *stop_gradient((w, Y, v, weighted_hazard)))
        return Estimate(score, diagnostics={"cov": cov, "overlap": overlap})

    def _time_weights(
        self, risk: RiskSets, rows: SurvivalData, event: Float[Array, " n"], w: Float[Array, " n"]
    ) -> Float[Array, " n"] | float:
        """K at each row's time. With late entry S can reach 0 before the last event, and K is 0 from then on."""
        if self.rho is None:
            return 1.0
        deaths, _, survivors = count_tied(risk, event, w[:, None])
        begins_stratum = None if rows.strata is None else run_starts(risk.sort(jnp.asarray(rows.strata)))
        before = lagged(product_limit(deaths[:, 0], survivors[:, 0], restart=begins_stratum), 1.0)
        if begins_stratum is not None:
            before = jnp.where(begins_stratum, 1, before)
        S = before[risk.first_tied]
        return jnp.where(S > 0, S**self.rho, 0)

    def _sum_by_group(self, values: Float[Array, " n"], group: Int[Array, " n"]) -> Float[Array, " groups"]:
        return jnp.zeros(self.groups).at[group].add(values)

    def _covariance(
        self,
        risk: RiskSets,
        group: Int[Array, " n"],
        w: Float[Array, " n"],
        Y: Float[Array, " n"],
        v: Float[Array, " n"],
        weighted_hazard: Float[Array, " n"],
    ) -> tuple[Float[Array, "groups groups"], Float[Array, "groups groups"]]:
        """Σ v Y_a {1(a = b) − Y_b/Y} over the event times, for v = K²D(Y − D)/{Y(Y − 1)}; and Σ K D Y_a Y_b/Y².

        Summed by row at risk instead of by event time, they need no array of rows by groups.
        """

        def with_group(b: Int[Array, ""]) -> tuple[Float[Array, " groups"], Float[Array, " groups"]]:
            in_b = group == b
            share = safe_ratio(risk.at_risk(w * in_b), Y)
            cov = in_b * risk.while_at_risk(v) - risk.while_at_risk(v * share)
            overlap = risk.while_at_risk(weighted_hazard * share)
            return self._sum_by_group(w * cov, group), self._sum_by_group(w * overlap, group)

        return in_batches(with_group, self.groups, risk.read_at.size)


def read_rho(rho: float) -> Float[np.ndarray, ""]:
    if not isinstance(rho, numbers.Real) or not math.isfinite(rho):
        raise DataError(f"rho must be one finite number, not {rho!r}. Peto and Peto's test is rho=1.")
    return np.asarray(rho, float)


def _free_scores(overlap: Float[np.ndarray, "m m"]) -> Int[np.ndarray, " k"]:
    """The groups to test. Scores sum to 0 over each set of groups linked by risk sets, so one of each is left out."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    _, linked_set = connected_components(overlap > 0)
    _, firsts = np.unique(linked_set, return_index=True)
    return np.delete(np.arange(len(overlap)), firsts)


def _positive_part(matrix: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """A symmetric matrix without its negative eigenvalues, so that adding it can only raise a variance."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0)) @ vectors.T


def warn_of_few_events(problem: Problem, labels: pd.Index) -> None:
    """The robust log-rank variance counts a group's own events, and is too small when they are few."""
    rows, codes = problem.data
    events = np.bincount(codes, problem.sample.copies * rows.event, len(labels))
    few = labels[events < _FEW_EVENTS]
    if problem.sample.needs_sandwich and len(few):
        warn(
            f"The groups {listing(few)} have under {_FEW_EVENTS} events each. With weights or clusters the log-rank "
            "test then rejects too often. Merge them with others.",
            SmallSampleWarning,
        )


def logrank(problem: Problem, groups: int, *, estimated_events: bool = False) -> HypothesisTest:
    """The test from a problem whose estimator is `LogRank` or `GrayScore`."""
    robust = problem.sample.needs_sandwich or estimated_events
    if robust:
        check_joint_size(len(problem.sample.used), groups)
    else:
        problem = dataclasses.replace(problem, small_sample=False)
    solution = problem.solve(joint=robust)
    fit: Fit = problem.fit("Log-rank scores", [str(code) for code in range(groups)], solution, parameters=1)
    free = _free_scores(np.asarray(solution.diagnostics["overlap"]))
    if not len(free):
        within = "" if problem.data[0].strata is None else " in one stratum"
        raise FitError(f"No event happens while two of the groups are at risk{within}, so they cannot be compared.")
    problem.sample.require_more_than(len(free), "comparison")
    cov = np.asarray(fit.cov if robust else solution.diagnostics["cov"])
    if robust and "shortfall" in solution.diagnostics:
        cov = cov + _positive_part(np.asarray(solution.diagnostics["shortfall"]))
    # The variance is taken about 0, not about the mean score, which already shortens the tails. An F law would
    # allow for few units twice.
    return wald(fit.params.to_numpy()[free], cov[np.ix_(free, free)], None, _ADVICE)
