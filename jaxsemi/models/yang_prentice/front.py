"""The Yang-Prentice model from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.engine.augmentation import Augmented
from jaxsemi.errors import DataError, listing, suggestion, warn
from jaxsemi.extend import CurveFit, Problem, Sample, Table, padded_grid
from jaxsemi.fitting.augmentation import baseline_terms, fit_augmented
from jaxsemi.frames.arguments import read_non_negative
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import curve_times, read_event, read_time
from jaxsemi.models.yang_prentice.estimators import Curves, Model, TwoArmData, YangPrentice, outcomes_of
from jaxsemi.results.curve import RatioCurve
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

Curve = TypeVar("Curve", bound=CurveFit)

# Times count as coarse when one holds over this share of the events, as with about 30 distinct times. That shrinks the
# estimates by about a tenth.
_COARSE_SHARE = 0.03
# In a small trial even a pair of tied events exceeds that share, so this many at one time never give a warning.
_HARMLESS_TIES = 2

_NAMES = {"full": ["log_hr_short", "log_hr_long"], "equal": ["log_hr"], "proportional-odds": ["log_hr_short"]}
_TITLES = {
    "full": "short- and long-term hazard ratios",
    "equal": "equal ratios",
    "proportional-odds": "proportional odds",
}
_NEXT_STEP = (
    "The data do not determine both ratios; the long-term one needs follow-up until many controls have failed. Fit "
    'model="equal" or model="proportional-odds", or shrink both towards 0 with ridge=0.16.'
)
_ADVICE = dict.fromkeys(set(Status) - {Status.CONVERGED}, _NEXT_STEP)


class YangPrenticeFit(Fit):
    """A `Fit` of log hazard ratios, with the model's tests and curves."""

    def test_no_effect(self) -> HypothesisTest:
        """The Wald test that both arms have the same survival."""
        return self.wald_test()

    def test_proportional_hazards(self) -> HypothesisTest:
        """The Wald test that the two ratios are equal."""
        if len(self.params) != 2:
            raise ValueError('The test of proportional hazards needs model="full".')
        return self.wald_test({"log_hr_short": 1, "log_hr_long": -1})

    def hazard_ratio(self, times: Numbers = None) -> RatioCurve:
        """The hazard ratio over time. `bands()` gives its limits, which are found on the log scale."""
        grid = self._checked_times(times)
        return self._curves("hazard ratio", grid, pd.Index(grid, name="time"), RatioCurve, survival=False)

    def survival(self, times: Numbers = None) -> CurveFit:
        """The fitted survival curves, by time and arm."""
        grid = self._checked_times(times)
        index = pd.MultiIndex.from_product([grid, self.diagnostics["arms"]], names=["time", "arm"])
        return self._curves("survival", grid, index, CurveFit, survival=True)

    def _checked_times(self, times: Numbers) -> Float[np.ndarray, " t"]:
        """The times asked for; by default, those of the events while both arms are followed."""
        exits, events, _ = map(np.asarray, outcomes_of(self.problem.data))
        end = self.diagnostics["follow_up_ends"]
        grid = curve_times(times, exits[(events == 1) & (exits <= end)])
        if grid.max() > end:
            warn(f"Both arms are followed only until {end:g}. After that the curves rest on the model alone.")
        return grid

    def _curves(
        self, quantity: str, grid: Float[np.ndarray, " t"], index: pd.Index, kind: type[Curve], *, survival: bool
    ) -> Curve:
        estimator = Curves(cast(YangPrentice | Augmented, self.problem.estimator), padded_grid(grid), survival)
        problem = dataclasses.replace(self.problem, estimator=estimator, outputs=len(index))
        exits, _, _ = outcomes_of(problem.data)
        ends = {"follow_up_ends": float(np.max(exits))}  # the model carries an arm's curve as far as the other's rows
        solution = problem.solve(joint=False)
        return problem.fit(f"Yang-Prentice {quantity}", index, solution, kind, len(self.params), diagnostics=ends)


@eager("jaxsemi.YangPrentice")
@former_names(df="data")
def yang_prentice(
    data: Frame,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    arm: str,
    control: Label,
    augment: str | Sequence[str] | None = None,
    allocation: float | None = None,
    model: Model = "full",
    ridge: float = 0.0,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> YangPrenticeFit:
    """Compare two arms by a hazard ratio that moves from a short-term to a long-term value, so curves may cross.

    Args:
        arm: column with two labels.
        control: the label of the control arm. The model is not symmetric in the arms.
        augment: baseline columns, or a formula in them, that sharpen the estimate in a randomised trial.
        allocation: the known chance of the treatment arm. The default is estimated.
        model: "full", "equal" (one ratio) or "proportional-odds" (a long-term ratio of 1).
        ridge: shrink the log ratios towards 0, as a normal prior of this precision would.

    The other arguments are those of `cox`.
    """
    table = Table(
        data, [time, event, arm], weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing
    )
    read_non_negative(ridge, "ridge", covariates=1)  # only to check it
    table, baseline = baseline_terms(table, augment, allocation, [time, event, arm])
    sample = table.sample
    treated, arms = _read_arm(table, arm, control)
    # The penalty grows in step with the weights, so that their scale does not matter.
    penalty = ridge * sample.case_weights.sum() / sample.observations
    estimator = YangPrentice(model, ridge=np.asarray(penalty))
    exits = read_time(table, time)
    events = read_event(table, event, event_label)
    for code, label in enumerate(arms):
        if not events[treated == code].any():
            raise DataError(f"Column {event!r} has no events in the arm {label!r}.")
    sample.require_more_than(len(_NAMES[model]))

    problem = Problem(estimator, TwoArmData(exits, events, treated), sample, small_sample, _ADVICE)
    title = f"Yang-Prentice model, {_TITLES[model]}" + (f", ridge {ridge:g}" if ridge else "")
    if baseline is None:
        fit = problem.fit(title, _NAMES[model], problem.solve(), YangPrenticeFit)
    else:
        fit = fit_augmented(problem, title, _NAMES[model], treated, baseline, allocation, YangPrenticeFit)
    end = min(exits[treated == code].max() for code in (0, 1))
    for each in (fit, *fit.nuisance.values()):
        each.diagnostics |= {"events": sample.count(events), "arms": arms, "follow_up_ends": float(end)}
        each.notes.insert(0, f"Arm {arms[1]!r} against the control {arms[0]!r}; events: {sample.count(events)}")
    _warn_of_coarse_times(exits, events, sample)
    return fit


def _warn_of_coarse_times(exits: Float[np.ndarray, " n"], events: Float[np.ndarray, " n"], sample: Sample) -> None:
    copies = 1 if sample.frequencies is None else sample.frequencies
    events_by_time = np.bincount(pd.factorize(exits)[0], events * copies)
    most = events_by_time.max()
    total = events_by_time.sum()
    if most > max(_HARMLESS_TIES, _COARSE_SHARE * total):
        warn(
            f"The times are coarse: one of them holds {most / total:.0%} of the events. That shrinks the "
            "estimates towards 0, by about a tenth with 30 distinct times and a third with 10."
        )


def _read_arm(table: Table, name: str, control: Label) -> tuple[Float[np.ndarray, " n"], list[Label]]:
    """1 for the treated, and the labels of control and treatment."""
    codes, index = table.labels(name)
    labels = index.tolist()
    if len(labels) != 2:
        raise DataError(f"Column {name!r} must have two arms, but has {listing(labels)}. Keep the rows of two.")
    if control not in labels:
        raise DataError(f"Column {name!r} has no arm {control!r}. {suggestion(control, labels)}")
    position = labels.index(control)
    return (codes != position).astype(float), [labels[position], labels[1 - position]]
