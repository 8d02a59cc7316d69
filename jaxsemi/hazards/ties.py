"""Every rule for rows that share a time.

Which times tie: only those that are equal, so times that differ by rounding error stay apart. Every sort and count
compares the times as it is given them. To merge near-ties, round them in `follow_up.read_time`, which reads the exit
and entry times of every front end.

Events tied with other events matter to the partial likelihood, which takes a `TieRule`: `Breslow` or `Efron`. To add
a rule, write its class, and list it in `TieRuleName` and `TIE_RULES`. A rule that counts the tied rows, as Efron's
does, also needs the rows repeated under frequency weights: see `RepeatedCox`.

Events tied with censorings matter to every curve. The events come first: a row censored at time t is at risk at t, and
survives it. `count_tied` applies that to rows counted together, and `events_first` to rows taken one at a time.
"""

import abc
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels import RiskSets, argsort, cumulative_sum


class TieRule(eqx.Module):
    """How the partial likelihood treats failures at one time. All rows are in the order of `risk.sort`."""

    @classmethod
    @abc.abstractmethod
    def of(cls, risk: RiskSets, event: Float[Array, " n"], weights: Float[Array, " n"]) -> Self:
        """Set the rule up for rows whose `event` is 1 or 0. A row of weight 0 must not count as a tie."""

    @abc.abstractmethod
    def risk_sums(
        self, risk: RiskSets, whole: Float[Array, "n k"], relative_risk: Float[Array, " n"], values: Float[Array, "n k"]
    ) -> Float[Array, "n k"]:
        """Σ `relative_risk` × `values` over the rows that each failure is compared with.

        `whole` is that sum over everyone at risk at the failure's time.
        """

    @abc.abstractmethod
    def event_weights(self, risk: RiskSets, events: Float[Array, " n"]) -> Float[Array, " n"]:
        """The weight of each failure's risk sum in the likelihood, given the failures' own weights."""

    @abc.abstractmethod
    def expected_terms(self, risk: RiskSets, means: Float[Array, "n p"]) -> Float[Array, "n p"]:
        """The mean x from which each failure's residual is taken, given the mean in each failure's risk sum."""

    @abc.abstractmethod
    def failing_together(self, risk: RiskSets, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """For each failure, Σ `values` over the rows that are taken to fail at that instant. Others' values are 0."""

    @abc.abstractmethod
    def has_own_risk_sum(self) -> Bool[Array, " n"] | bool:
        """Whether a failure's term in the score uses its own risk sum, and no other failure's."""


class Breslow(TieRule):
    """Each of several tied failures is compared with everyone at risk at their time (Breslow 1974)."""

    @classmethod
    def of(cls, risk: RiskSets, event: Float[Array, " n"], weights: Float[Array, " n"]) -> Self:
        return cls()

    def risk_sums(
        self, risk: RiskSets, whole: Float[Array, "n k"], relative_risk: Float[Array, " n"], values: Float[Array, "n k"]
    ) -> Float[Array, "n k"]:
        return whole

    def event_weights(self, risk: RiskSets, events: Float[Array, " n"]) -> Float[Array, " n"]:
        return events

    def expected_terms(self, risk: RiskSets, means: Float[Array, "n p"]) -> Float[Array, "n p"]:
        return means

    def failing_together(self, risk: RiskSets, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return risk.tied(values)

    def has_own_risk_sum(self) -> bool:
        return True


class Efron(TieRule):
    """Failure k = 0, ..., d − 1 of d tied ones sees a risk set with k/d of all d removed (Efron 1977).

    The order of the tied failures is unknown, so each takes their average weight, and the average of their means.

    Attributes:
        failed: 1 for a failure, and 0 for any other row.
        removed: k/d for a failure, and 0 for any other row.
        share: 1/d for a failure, and 0 for any other row.
    """

    failed: Float[Array, " n"]
    removed: Float[Array, " n"]
    share: Float[Array, " n"]

    @classmethod
    def of(cls, risk: RiskSets, event: Float[Array, " n"], weights: Float[Array, " n"]) -> Self:
        failed = jnp.where(weights > 0, event, 0.0)
        tied_failures = jnp.maximum(risk.tied(failed), 1)
        return cls(failed, removed=failed * risk.tied_before(failed) / tied_failures, share=failed / tied_failures)

    def risk_sums(
        self, risk: RiskSets, whole: Float[Array, "n k"], relative_risk: Float[Array, " n"], values: Float[Array, "n k"]
    ) -> Float[Array, "n k"]:
        over_tied_failures = risk.tied((self.failed * relative_risk)[:, None] * values)
        return whole - self.removed[:, None] * over_tied_failures

    def event_weights(self, risk: RiskSets, events: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.share * risk.tied(events)

    def expected_terms(self, risk: RiskSets, means: Float[Array, "n p"]) -> Float[Array, "n p"]:
        return risk.tied(self.share[:, None] * means)

    def failing_together(self, risk: RiskSets, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """One fails at a time, and it is not known which."""
        return self.share[:, None] * risk.tied(values)

    def has_own_risk_sum(self) -> Bool[Array, " n"]:
        return self.share == 1


TieRuleName = Literal["efron", "breslow"]
TIE_RULES: dict[TieRuleName, type[TieRule]] = {"efron": Efron, "breslow": Breslow}
"""The rules, by the value of the argument `ties`."""


def has_ties(event_times: Float[np.ndarray, " d"]) -> bool:
    """Whether two events share a time. If none do, all the rules agree."""
    return not np.diff(np.sort(event_times)).all()


def count_tied(
    risk: RiskSets, event: Float[Array, " n"], weights: Float[Array, "n m"]
) -> tuple[Float[Array, "n m"], Float[Array, "n m"], Float[Array, "n m"]]:
    """The weight that dies, that is censored, and that survives at each row's time, for rows in time order.

    The survivors are all who are at risk and do not die, so they include the censored. The deaths and censorings of a
    set of tied rows are counted at the first of those rows.
    """
    at_first_tied = jnp.zeros_like(weights).at[risk.first_tied]
    deaths = at_first_tied.add(weights * event[:, None])
    censored = at_first_tied.add(weights * (1 - event)[:, None])
    has_late_entry = risk.records is not None
    if has_late_entry:
        return deaths, censored, _at_risk_less_deaths(risk, event, weights)
    # The survivors are a sum and not a difference, so that they are exactly 0 when everyone left dies.
    from_here = cumulative_sum(deaths + censored, restart=risk.stratum_ends, reverse=True)
    leave_later = jnp.concatenate([from_here[1:], jnp.zeros_like(from_here[:1])])
    if risk.stratum_ends is not None:
        leave_later = jnp.where(risk.stratum_ends[:, None], 0, leave_later)
    return deaths, censored, censored + leave_later


def _at_risk_less_deaths(risk: RiskSets, event: Float[Array, " n"], weights: Float[Array, "n m"]) -> Array:
    """The survivors under late entry, when some of the rows that leave later are not yet at risk."""
    # A difference of weights leaves rounding error where no one survives. A count of rows says exactly where that is.
    weights_and_rows = jnp.hstack([weights, weights != 0])
    surviving = risk.at_risk(weights_and_rows) - risk.tied(weights_and_rows * event[:, None])
    surviving_weight, surviving_rows = jnp.split(surviving, 2, axis=1)
    return jnp.where(surviving_rows > 0.5, surviving_weight, 0)


def events_first(
    time: Float[Array, " n"], event: Float[Array, " n"], group: Int[Array, " n"] | None = None
) -> Int[Array, " n"]:
    """The order of the rows by group and then by time, with events before the censorings that they tie with."""
    # Move all the events to the front, which takes no sort. The sort by time is stable, and so keeps them ahead.
    rows = jnp.arange(len(time), dtype=jnp.int32)
    events_so_far = cumulative_sum((event == 1).astype(jnp.int32))
    place = jnp.where(event == 1, events_so_far - 1, events_so_far[-1] + rows - events_so_far)
    by_event = jnp.zeros_like(rows).at[place].set(rows)
    return by_event[argsort(time[by_event], None if group is None else group[by_event])]
