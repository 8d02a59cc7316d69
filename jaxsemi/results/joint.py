"""Several fits as one, with the covariance between them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.errors import listing, warn
from jaxsemi.frames.pooling import Pooled, pool
from jaxsemi.results.cross_covariance import by_leverage, joint_covariance
from jaxsemi.results.fit import F, Fit, Joined, least_df, zero_se_units
from jaxsemi.results.joint_problem import JointProblem, count_shared
from jaxsemi.results.scales import Scale


def joint(fits: Mapping[Label, Fit]) -> Fit:
    """Several fits as one `Fit`, to compare or combine their parameters. Each keeps its own covariance.

    The covariance between two fits comes from their influence values, matched by row label and by cluster label. So
    they may use the same rows, some of the same, or different ones. Labels that leave the matching open, as after
    `reset_index` on a subset, are a `DataError`.

    Args:
        fits: by name, such as `{"men": fit1, "women": fit2}`. The parameters are then `men.age`, `women.age` and so
            on. Curves of one quantity give a `CurveFit`, indexed by time and curve.
    """
    _check_fits(fits)
    members = list(fits.values())
    pooled = pool({label: fit.problem.sample for label, fit in fits.items()})
    _warn_of_outside_estimates(fits)
    kind, names, fields = members[0]._joined(fits) or Joined(Fit, _prefixed_names(fits), {})  # noqa: SLF001
    if names.has_duplicates:
        raise ValueError(f"Two parameters would both be named {listing(names[names.duplicated()], 1)}. Rename a fit.")
    methods = [f"{label}: {_describe(fit)}" for label, fit in fits.items()]
    return side_by_side(
        members,
        pooled,
        names,
        kind,
        method="Joint fit",
        scales=_scales(members, names),
        notes=[*methods, _describe_overlap(pooled)],
        problem=JointProblem([fit.problem for fit in members], pooled.sample, pooled.whole_rows or pooled.rows),
        **fields,
    )


def side_by_side(fits: Sequence[Fit], pooled: Pooled, index: pd.Index, kind: type[F], **fields: Any) -> F:
    """The numbers of fits whose rows are already matched, as one fit."""
    return kind(
        params=pd.Series(np.concatenate([fit.params for fit in fits]), index, name="estimate"),
        se=pd.Series(np.concatenate([fit.se for fit in fits]), index, name="se"),
        df=_degrees_of_freedom(fits, index),
        _joint=functools.partial(joint_covariance, fits, pooled),
        _zero_se_units=np.concatenate([zero_se_units(fit) for fit in fits]),
        **fields,
    )


def _degrees_of_freedom(fits: Sequence[Fit], index: pd.Index) -> Any:
    """By leverage if every fit has that correction; otherwise the fewest of any fit."""
    if by_leverage(fits):
        return pd.Series(np.concatenate([fit.df for fit in fits]), index, name="df")
    return min((least_df(fit) for fit in fits if fit.df is not None), default=None)


def _check_fits(fits: object) -> None:
    if not isinstance(fits, Mapping):
        raise TypeError(f'joint takes fits by name, as in {{"men": fit1, "women": fit2}}, not a {type(fits).__name__}.')
    if not fits:
        raise ValueError("joint needs at least one fit.")
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"joint takes a Fit under each name, but {label!r} is a {type(fit).__name__}.")
        if fit.problem.is_joint:
            raise ValueError(f"{label!r} comes from a joint fit already. Pass all the fits in one call.")


def _warn_of_outside_estimates(fits: Mapping[Label, Fit]) -> None:
    labels = [label for label, fit in fits.items() if fit.problem.outside_estimates]
    if len(labels) > 1:
        warn(
            f"The fits {listing(labels)} each use an estimate from an outside study, and those are taken to be "
            "independent. If it is the same study, the covariance between the fits lacks its share."
        )


def _prefixed_names(fits: Mapping[Label, Fit]) -> pd.Index:
    return pd.Index([_prefixed(label, name) for label, fit in fits.items() for name in fit.params.index])


def _prefixed(fit_label: Label, name: Label) -> str:
    """`men.age` for a name, and `men(5.0)` or `men(5.0, carrier)` for a point of a curve."""
    if isinstance(name, str):
        return f"{fit_label}.{name}"
    parts = name if isinstance(name, tuple) else (name,)
    return f"{fit_label}({', '.join(map(str, parts))})"


def _scales(fits: Sequence[Fit], names: pd.Index) -> dict[Label, Scale]:
    """The fits' scales for confidence limits, under the parameters' new names."""
    scales = {}
    start = 0
    for fit in fits:
        for name, scale in fit.scales.items():
            scales[names[start + fit.params.index.get_loc(name)]] = scale
        start += len(fit.params)
    return scales


def _describe(fit: Fit) -> str:
    return fit.method if fit.problem.sample.first_step is None else f"{fit.method}, with estimated weights"


def _describe_overlap(pooled: Pooled) -> str:
    line = f"In more than one fit: {count_shared(pooled.rows)} rows"
    clusters = pooled.sample.clusters
    if clusters is not None:
        line += f", {count_shared([clusters[rows] for rows in pooled.rows])} clusters"
    return line
