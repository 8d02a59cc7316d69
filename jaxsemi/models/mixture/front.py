"""Censored mixtures from a data frame."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import DataError, FitError, check_choice, listing, warn, whole_number
from jaxsemi.extend import Problem, Sample, Table, padded_grid
from jaxsemi.fitting.padding import padded_size
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import curve_times, read_event, read_time
from jaxsemi.models.mixture.estimators import GROUPED, METHODS, Mixture, MixtureData
from jaxsemi.models.mixture.follow_up import SMALL_GROUP, follow_up_ends, warn_past_follow_up
from jaxsemi.models.mixture.mixing import find_groups, read_q, require_full_rank
from jaxsemi.models.mixture.resampling import DRAWS_PER_WEIGHT, RESAMPLED, ResampledMixture
from jaxsemi.models.mixture.results import MixtureFit
from jaxsemi.models.mixture.strata import StratifiedMixture
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_SMALL_SHARE = 0.05
_MOST_CELLS = 25_000_000  # rows times groups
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
def mixture(
    df: Frame,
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
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> Any:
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
        cluster: the family of each row.

    The other arguments are those of `cox`.

    Returns:
        A `MixtureFit`; with `strata`, a mapping of those by stratum, which has `permutation_test`.
    """
    names = _check_arguments(method, q, strata, per_family, cluster)
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    table = Table(df, [time, event, strata, *names], **sampling)
    exits, events, mixing = read_time(table, time), read_event(table, event, event_label), read_q(table, names)
    if times is None and not events.any():
        raise DataError(f"Column {event!r} has no events, so there is no curve to estimate.")
    grid, groups = curve_times(times, exits[events == 1]), find_groups(mixing)
    codes, labels = (np.zeros(len(table), int), [None]) if strata is None else table.labels(strata)
    sample = _per_family(table.sample) if per_family else table.sample

    data = MixtureData(exits, events, mixing, groups)
    chosen = _choose_method(method, censoring, data, groups * len(labels) + codes, table.sample)
    size = int(groups.max()) + 1 if chosen in (*GROUPED, *RESAMPLED) else None
    estimator: Estimator
    if chosen in RESAMPLED:
        data = data._replace(family=_family_codes(sample.clusters, exits, events, mixing))
        draws = max(400, DRAWS_PER_WEIGHT * len(names) * resamples) if bootstraps is None else bootstraps
        estimator = _resampled(grid, chosen, sample, seed, groups=size, resamples=resamples, bootstraps=draws)
    else:
        data = data._replace(group=None if size is None else groups)
        estimator = Mixture(padded_grid(grid), chosen, censoring=censoring, past_follow_up=past_follow_up, groups=size)
    pooled = Problem(estimator, data, sample, small_sample, _ADVICE, len(grid) * len(names))

    title = f"Censored mixture, {_TITLES.get(chosen) or _TITLES[chosen.partition('-')[0]]} ({chosen})"
    index = pd.MultiIndex.from_product([grid, names], names=[time, "population"])
    return _fit(pooled, title, index) if strata is None else _fit_strata(pooled, title, index, strata, codes, labels)


def _check_arguments(
    method: str, q: Sequence[str], strata: str | None, per_family: bool, cluster: ColumnOrValues
) -> list[str]:
    """The names of the populations."""
    check_choice("method", method, ["auto", *METHODS, *RESAMPLED])
    if isinstance(q, pd.DataFrame | dict) or np.ndim(q) > 1:
        raise DataError("q takes the names of columns, not their values. Join the values to the frame, as df.join(q).")
    names = as_names(q)
    if not names or len(set(names)) < len(names):
        raise DataError(f"q must list one distinct column for each population, not {q!r}.")
    if cluster is None and (per_family or method in RESAMPLED):
        raise ValueError("per_family and the resampling methods need the families. Pass cluster.")
    if isinstance(strata, list):
        raise DataError(f"strata is one column. For the combinations of {listing(strata)}, make a column of those.")
    return names


def _per_family(sample: Sample) -> Sample:
    families = np.asarray(sample.clusters)
    members = np.bincount(families, sample.frequencies)[families]
    return dataclasses.replace(sample, weights=(1 if sample.weights is None else sample.weights) / members)


def _choose_method(method: str, censoring: str, data: MixtureData, cells: np.ndarray, sample: Sample) -> str:
    """`cells` marks the rows that share both q and a stratum."""
    exits, events, mixing, groups = map(np.asarray, data[:4])
    cells = pd.factorize(cells)[0]
    small = np.bincount(cells, sample.frequencies)[cells] < SMALL_GROUP
    sparse = sample.count(small) > _SMALL_SHARE * sample.observations and groups.max() >= mixing.shape[1]
    chosen = method if method != "auto" else "recursion" if sparse or _too_many(groups) else "km"
    grouped = chosen in (*GROUPED, *RESAMPLED)
    if grouped and _too_many(groups):
        raise DataError(f'q has {groups.max() + 1:,} distinct rows, too many for {method!r}. Use method="recursion".')
    censored_early = exits[events == 0].min(initial=np.inf) < exits[events == 1].max(initial=0)
    if sparse and grouped and censored_early and not (chosen.startswith("ipw") and censoring == "pooled"):
        warn(
            f"Over {_SMALL_SHARE:.0%} of the rows are in groups of fewer than {SMALL_GROUP} with equal q. Censoring "
            'in such groups biases this method. Consider method="recursion".'
        )
    return chosen


def _resampled(grid: np.ndarray, method: Any, sample: Sample, seed: int, **settings: Any) -> ResampledMixture:
    key, families = np.asarray(whole_number("seed", seed, 0, 2**63 - 1)), padded_size(sample.independent_units)
    return ResampledMixture(padded_grid(grid), method, families=families, seed=key, **settings)


def _fit_strata(
    pooled: Problem, title: str, index: pd.MultiIndex, column: str, codes: np.ndarray, labels: Sequence[Label]
) -> StratifiedMixture:
    fits = {}
    for code in sorted(range(len(labels)), key=lambda code: str(labels[code])):
        rows = codes == code
        data = jax.tree.map(operator.itemgetter(rows), pooled.data)
        try:
            fits[labels[code]] = _fit(
                dataclasses.replace(pooled, data=data, sample=pooled.sample.take(rows)), title, index
            )
        except (DataError, FitError) as error:
            raise type(error)(f"In the stratum {listing([labels[code]])} of column {column!r}: {error}") from None
    return StratifiedMixture(fits, pooled, codes)


def _too_many(groups: np.ndarray) -> bool:
    return groups.max() >= 20 and len(groups) * (groups.max() + 1) > _MOST_CELLS


def _family_codes(clusters: Any, time: np.ndarray, event: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Number the families by what they hold, so that the draws depend on neither row order nor labels."""
    ranks = pd.DataFrame(np.column_stack([time, event, q])).rank(method="dense")
    contents = pd.util.hash_pandas_object(ranks, index=False).groupby(clusters).sum().to_numpy()
    return np.argsort(np.argsort(contents))[clusters]


def _after_follow_up(estimator: Any) -> str:
    if estimator.method in GROUPED and estimator.past_follow_up == "drop":
        return "the group is left out"
    if estimator.method.startswith("ipw") and estimator.censoring == "pooled":
        return "only its events may count, which overstates its risk"
    return "its curve is held flat"


def _fit(problem: Problem, title: str, index: pd.MultiIndex) -> MixtureFit:
    data, sample, estimator = problem.data, problem.sample, problem.estimator
    times, names = index.unique(0), index.unique(1)
    require_full_rank(data.q, names)
    sample.require_more_than(len(names))
    if isinstance(estimator, Mixture):
        estimator = dataclasses.replace(estimator, units=np.asarray(float(sample.independent_units)))
        problem = dataclasses.replace(problem, estimator=estimator)
    solution, end = problem.solve(joint=False), follow_up_ends(data)
    diagnostics = {"method": estimator.method, "events": sample.count(data.event), "follow_up_ends": end}  # type: ignore[attr-defined]
    notes = [f"Events: {diagnostics['events']}"]
    if isinstance(estimator, ResampledMixture):
        notes.append(f"{estimator.resamples} resamples; standard errors from {estimator.bootstraps} family bootstraps")
    fit = problem.fit(title, index, solution, MixtureFit, len(names), diagnostics=diagnostics, notes=notes)
    for name, part in solution.nuisance.items():
        fit.nuisance[name] = problem.fit(f"Log hazard ratios against {names[0]}", names[1:], part)

    warn_past_follow_up(times.max(), end, _after_follow_up(estimator))
    if (undefined := fit.cdf.index[fit.cdf.isna().any(axis=1)]).size:
        warn(f"From time {undefined.min():g} too few rows remain to tell the populations apart, so the curves are NaN.")
    return fit
