"""Censored mixtures from a data frame."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.errors import DataError, FitError, check_choice, listing, warn, whole_number
from jaxsemi.extend import Problem, Sample, Table, padded_grid
from jaxsemi.fitting.augmentation import baseline_terms
from jaxsemi.fitting.padding import padded_size
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import curve_times, read_entry, read_event, read_time
from jaxsemi.models.mixture.augmenting import describe_augmentation, refuse_outcomes_and_q
from jaxsemi.models.mixture.estimators import GROUPED, METHODS, Mixture, MixtureData, check_method_suits
from jaxsemi.models.mixture.follow_up import SMALL_GROUP, follow_up_ends, warn_of_late_entry, warn_past_follow_up
from jaxsemi.models.mixture.mixing import find_groups, population_names, read_q, require_full_rank
from jaxsemi.models.mixture.resampling import (
    DEFAULT_BOOTSTRAPS,
    DRAWS_PER_WEIGHT,
    LARGEST_SEED,
    RESAMPLED,
    ResampledMethod,
    ResampledMixture,
)
from jaxsemi.models.mixture.results import MixtureFit
from jaxsemi.models.mixture.strata import StratifiedMixture
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

# A small group biases F in proportion to its rows. Past this share of rows in small groups, "auto" takes the recursion.
_SMALL_SHARE = 0.05
# The grouped methods may hold rows × groups numbers. This bounds their memory, though a few groups are always allowed.
_MOST_CELLS = 25_000_000
_FEW_GROUPS = 20

_TITLES = {
    "km": "Kaplan-Meier regression",
    "recursion": "recursion for continuous q",
    "type1": "type I NPMLE",
    "type1-weighted": "weighted type I NPMLE",
    "type2": "type II NPMLE, which is inconsistent; for comparison only",
    "cox": "proportional hazards by EM",
    "rblce": "resampled linear combination; for comparison only",
    "rbqif": "resampled quadratic inference; for comparison only",
    "resampled-mean": "plain mean of resampled fits",
    "ipw": "inverse probability weighting",
    "aipw": "augmented inverse probability weighting",
    "imp": "imputation",
}
_ADVICE = {
    Status.SINGULAR: "Too few rows are still followed, or still free of the event, at these times. Use earlier ones.",
    Status.NO_ROOT: 'The EM algorithm did not settle; a population may have no events. Try method="auto".',
    Status.NOT_FINITE: 'A group of q is too rare for this method. Try method="auto".',
}


@eager("jaxsemi.Mixture")
@former_names(df="data")
def mixture(
    data: Frame,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    q: Sequence[str],
    times: Numbers = None,
    method: str = "auto",
    censoring: Literal["pooled", "group"] = "pooled",
    past_follow_up: Literal["flat", "drop"] = "flat",
    strata: str | None = None,
    per_family: bool = False,
    resamples: int = 3,
    bootstraps: int | None = None,
    seed: int = 0,
    entry: str | None = None,
    augment: str | Sequence[str] | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> MixtureFit | StratifiedMixture:
    """The distribution of an event time in each of several populations, when membership is known only in probability.

    Args:
        q: columns with each row's chance of belonging to each population. They name the curves.
        times: where to read the curves. The default is the distinct event times, thinned evenly to 500.
        method: "auto" ("km", or "recursion" if groups of equal q are small); "ipw-", "aipw-" or "imp-" followed
            by "ols", "wls" or "eff"; "type1", "type1-weighted", "type2", "cox"; "rblce", "rbqif", "resampled-mean".
        censoring: whether IPW uses one censoring curve, or one per group.
        past_follow_up: after a group's last time, hold its curve "flat" or "drop" the group.
        strata: a column; each of its levels gets a fit of its own.
        per_family: weight each row by 1 over the size of its family.
        resamples: R of the resampling methods.
        bootstraps: their B. The default is 400, or 20 p R if that is more.
        seed: for their draws.
        entry: column of times at which rows enter the study, for "km", "type1" and "recursion". A row is at risk on
            (entry, time], and q is still its chances at time 0.
        augment: columns, or a formula, of covariates that are independent of q. They narrow the limits as far as they
            predict the event time. The plain fit is then `nuisance["unadjusted"]`.
        cluster: the family of each row.

    The other arguments are those of `cox`.

    Returns:
        A `MixtureFit`; with `strata`, a mapping of those by stratum, which has `permutation_test`.
    """
    names = _check_arguments(method, q, strata, per_family, cluster)
    columns = [time, event, entry, strata, *names]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    refuse_outcomes_and_q(table, augment, [time, event, *names])
    table, baseline = baseline_terms(table, augment, None, [])
    exits = read_time(table, time)
    events = read_event(table, event, event_label)
    mixing = read_q(table, names)
    if times is None and not events.any():
        raise DataError(f"Column {event!r} has no events, so there is no curve to estimate.")
    grid = curve_times(times, exits[events == 1])
    groups = find_groups(mixing)
    stratum_codes, stratum_labels = (np.zeros(len(table), int), [None]) if strata is None else table.labels(strata)
    sample = _per_family(table.sample) if per_family else table.sample

    rows = MixtureData(exits, events, mixing, groups, entry=read_entry(table, entry, exits))
    if baseline is not None:
        rows = rows._replace(baseline=baseline.matrix)
    chosen = _choose_method(method, censoring, rows, groups * len(stratum_labels) + stratum_codes, table.sample)
    check_method_suits(chosen, has_entry=entry is not None, is_augmented=baseline is not None)
    group_count = int(groups.max()) + 1
    estimator: Mixture | ResampledMixture
    if chosen in RESAMPLED:
        rows = rows._replace(family=_family_codes(np.asarray(sample.clusters), exits, events, mixing))
        if bootstraps is None:
            bootstraps = max(DEFAULT_BOOTSTRAPS, DRAWS_PER_WEIGHT * len(names) * resamples)
        estimator = ResampledMixture(
            padded_grid(grid),
            cast(ResampledMethod, chosen),
            groups=group_count,
            families=padded_size(sample.independent_units),
            resamples=resamples,
            bootstraps=bootstraps,
            seed=np.asarray(whole_number("seed", seed, 0, LARGEST_SEED)),
        )
    elif chosen in GROUPED:
        estimator = Mixture(
            padded_grid(grid), chosen, censoring=censoring, past_follow_up=past_follow_up, groups=group_count
        )
    else:
        rows = rows._replace(group=None)
        estimator = Mixture(padded_grid(grid), chosen, censoring=censoring, past_follow_up=past_follow_up)
    problem = Problem(estimator, rows, sample, small_sample, _ADVICE, outputs=len(grid) * len(names))

    index = pd.MultiIndex.from_product([grid, names], names=[time, "population"])
    fit_of = partial(_fit, index=index, covariates=[] if baseline is None else baseline.names)
    if strata is None:
        return fit_of(problem)
    return _fit_strata(problem, fit_of, strata, stratum_codes, stratum_labels)


def _check_arguments(
    method: str, q: Sequence[str], strata: str | None, per_family: bool, cluster: Cluster
) -> list[str]:
    """Check the arguments that need no data, and return the names of the populations."""
    check_choice("method", method, ["auto", *METHODS, *RESAMPLED])
    names = population_names(q)
    if cluster is None and (per_family or method in RESAMPLED):
        raise ValueError("per_family and the resampling methods need the families. Pass cluster.")
    if isinstance(strata, list):
        raise DataError(f"strata is one column. For the combinations of {listing(strata)}, make a column of those.")
    return names


def _per_family(sample: Sample) -> Sample:
    """The sample with each row's weight divided by the size of its family."""
    families = np.asarray(sample.clusters)
    members = np.bincount(families, sample.frequencies)[families]
    return dataclasses.replace(sample, weights=(1 if sample.weights is None else sample.weights) / members)


def _choose_method(method: str, censoring: str, data: MixtureData, cells: Int[np.ndarray, " n"], sample: Sample) -> str:
    """The method to use, once checked against the groups. `cells` are codes for the rows' q and stratum together."""
    too_many = _has_too_many_groups(data)
    too_small = _has_small_groups(data, cells, sample)
    if method == "auto":
        return "recursion" if too_many or too_small else "km"
    if method not in (*GROUPED, *RESAMPLED):
        return method
    if too_many:
        raise DataError(
            f'q has {_count_groups(data):,} distinct rows, too many for {method!r}. Use method="recursion".'
        )
    uses_group_curves = not (method.startswith("ipw") and censoring == "pooled")
    if too_small and uses_group_curves and _is_censored_before_last_event(data):
        warn(
            f"Over {_SMALL_SHARE:.0%} of the rows are in groups of fewer than {SMALL_GROUP} with equal q. Censoring "
            'in such groups biases this method. Consider method="recursion".'
        )
    return method


def _count_groups(data: MixtureData) -> int:
    return int(np.asarray(data.group).max()) + 1


def _has_too_many_groups(data: MixtureData) -> bool:
    groups = _count_groups(data)
    return groups > _FEW_GROUPS and np.size(data.time) * groups > _MOST_CELLS


def _has_small_groups(data: MixtureData, cells: Int[np.ndarray, " n"], sample: Sample) -> bool:
    """Whether small groups matter. With only as many groups as populations, the recursion would give the same fit."""
    codes, _ = pd.factorize(cells)
    in_small_group = np.bincount(codes, sample.frequencies)[codes] < SMALL_GROUP
    populations = np.shape(data.q)[1]
    return sample.count(in_small_group) > _SMALL_SHARE * sample.observations and _count_groups(data) > populations


def _is_censored_before_last_event(data: MixtureData) -> bool:
    exits = np.asarray(data.time)
    events = np.asarray(data.event)
    return bool(exits[events == 0].min(initial=np.inf) < exits[events == 1].max(initial=0))


def _family_codes(
    clusters: Int[np.ndarray, " n"],
    time: Float[np.ndarray, " n"],
    event: Float[np.ndarray, " n"],
    q: Float[np.ndarray, "n p"],
) -> Int[np.ndarray, " n"]:
    """Number the families by what they hold, so that the draws depend on neither row order nor labels."""
    ranks = pd.DataFrame(np.column_stack([time, event, q])).rank(method="dense")
    hashes = pd.util.hash_pandas_object(ranks, index=False).groupby(clusters).sum().to_numpy()
    rank_of_family = np.argsort(np.argsort(hashes))
    return rank_of_family[clusters]


def _title(method: str) -> str:
    without_weighting = method if method in _TITLES else method.partition("-")[0]
    return f"Censored mixture, {_TITLES[without_weighting]} ({method})"


def _fit_strata(
    pooled: Problem,
    fit_of: Callable[[Problem], MixtureFit],
    column: str,
    codes: Int[np.ndarray, " n"],
    labels: Sequence[Label],
) -> StratifiedMixture:
    fits = {}
    for code in sorted(range(len(labels)), key=lambda code: str(labels[code])):
        rows = codes == code
        data = jax.tree.map(operator.itemgetter(rows), pooled.data)
        try:
            problem = dataclasses.replace(pooled, data=data, sample=pooled.sample.take(rows))
            fits[labels[code]] = fit_of(problem)
        except (DataError, FitError) as error:
            raise type(error)(f"In the stratum {listing([labels[code]])} of column {column!r}: {error}") from None
    return StratifiedMixture(fits, pooled, codes)


def _fit(problem: Problem, index: pd.MultiIndex, covariates: Sequence[str]) -> MixtureFit:
    """The fit of one stratum, or of all the rows. `covariates` names the terms that augment it, if any do."""
    data = problem.data
    sample = problem.sample
    estimator = cast(Mixture | ResampledMixture, problem.estimator)
    populations = index.unique(1)
    require_full_rank(data.q, populations)
    products = len(covariates) * (math.comb(len(populations) + 1, 2) - 1)  # the terms of the augmentation
    sample.require_more_than(len(populations) + products)
    if isinstance(estimator, Mixture):
        # Fixed here, so that refits and derived quantities clip at the same limit.
        estimator = dataclasses.replace(estimator, units=np.asarray(float(sample.independent_units)))
        problem = dataclasses.replace(problem, estimator=estimator)
    solution = problem.solve(joint=False)

    end = follow_up_ends(data)
    diagnostics = {"method": estimator.method, "events": sample.count(data.event), "follow_up_ends": end}
    notes = [f"Events: {diagnostics['events']}"]
    if isinstance(estimator, ResampledMixture):
        notes.append(f"{estimator.resamples} resamples; standard errors from {estimator.bootstraps} family bootstraps")
    title = _title(estimator.method) + (", augmented" if covariates else "")
    fit = problem.fit(title, index, solution, MixtureFit, len(populations), diagnostics=diagnostics, notes=notes)
    for name, part in solution.nuisance.items():
        fit.nuisance[name] = problem.fit(f"Log hazard ratios against {populations[0]}", populations[1:], part)
    if covariates:
        describe_augmentation(fit, covariates)

    warn_of_late_entry(data, sample)
    warn_past_follow_up(index.unique(0).max(), end, _after_follow_up(estimator))
    undefined = fit.cdf.index[fit.cdf.isna().any(axis=1)]
    if undefined.size:
        warn(f"From time {undefined.min():g} too few rows remain to tell the populations apart, so the curves are NaN.")
    return fit


def _after_follow_up(estimator: Mixture | ResampledMixture) -> str:
    """What the estimator does with a group once its follow-up has ended."""
    if isinstance(estimator, Mixture):
        if estimator.method in GROUPED and estimator.past_follow_up == "drop":
            return "the group is left out"
        if estimator.method.startswith("ipw") and estimator.censoring == "pooled":
            return "only its events may count, which overstates its risk"
    return "its curve is held flat"
