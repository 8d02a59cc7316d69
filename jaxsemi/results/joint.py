"""Several fits as one, with the covariance between them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.wrapper import overrides
from jaxsemi.errors import FitError, listing, warn
from jaxsemi.frames.pooling import Pooled, pool
from jaxsemi.frames.sample import Sample
from jaxsemi.results.bootstrap import transformed
from jaxsemi.results.cross_covariance import by_leverage, joint_covariance
from jaxsemi.results.curve import CurveFit, RatioCurve
from jaxsemi.results.fit import F, Fit, least_df, zero_se_units


def joint(fits: Mapping[Label, Fit]) -> Fit:
    """Several fits as one `Fit`, to compare or combine their parameters. Each keeps its own covariance.

    The covariance between two fits comes from their influence values, matched by row label and by cluster label. So
    they may use the same rows, some of the same, or different ones. Labels that leave the matching open, as after
    `reset_index` on a subset, are a `DataError`.

    Args:
        fits: by name, such as `{"men": fit1, "women": fit2}`. The parameters are then `men.age`, `women.age` and so
            on. Curves of one quantity give a `CurveFit`, indexed by time and curve.
    """
    fits = _checked(fits)
    pooled, each = pool({name: fit.problem.sample for name, fit in fits.items()}), list(fits.values())
    if len(outside := [name for name, fit in fits.items() if fit.problem.estimator.outside_estimates]) > 1:
        warn(
            f"The fits {listing(outside)} each use an estimate from an outside study, and those are taken to be "
            "independent. If it is the same study, the covariance between the fits lacks its share."
        )
    kind, index, fields = _as_curves(fits) or (Fit, _names(fits), {})
    if index.has_duplicates:
        raise ValueError(f"Two parameters would both be named {listing(index[index.duplicated()], 1)}. Rename a fit.")
    starts = np.cumsum([0, *(len(fit.params) for fit in each)])
    scales = {
        index[start + fit.params.index.get_loc(name)]: scale
        for fit, start in zip(each, starts, strict=False)
        for name, scale in fit.scales.items()
    }
    return side_by_side(
        each,
        pooled,
        index,
        kind,
        method="Joint fit",
        scales=scales,
        notes=[*(f"{name}: {fit.method}" for name, fit in fits.items()), _overlap(pooled)],
        problem=_Together([fit.problem for fit in each], pooled.sample, pooled.rows),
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


def _checked(fits: Any) -> dict[Label, Fit]:
    if not isinstance(fits, Mapping):
        raise TypeError(f'joint takes fits by name, as in {{"men": fit1, "women": fit2}}, not a {type(fits).__name__}.')
    if not fits:
        raise ValueError("joint needs at least one fit.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"joint takes a Fit under each name, but {name!r} is a {type(fit).__name__}.")
        if isinstance(fit.problem, _Together):
            raise ValueError(f"{name!r} comes from a joint fit already. Pass all the fits in one call.")
    return dict(fits)


def _names(fits: Mapping[Label, Fit]) -> pd.Index:
    """`men.age` for a name, and `men(5.0)` or `men(5.0, carrier)` for a point of a curve."""

    def name(label: Label, own: Any) -> str:
        if isinstance(own, str):
            return f"{label}.{own}"
        return f"{label}({', '.join(map(str, own)) if isinstance(own, tuple) else own})"

    return pd.Index([name(label, own) for label, fit in fits.items() for own in fit.params.index])


def _as_curves(fits: Mapping[Label, Any]) -> tuple[type[Fit], pd.Index, Options] | None:
    """The class, index and fields of the result, if all the fits are curves of one quantity."""
    first = next(iter(fits.values()))
    if not all(
        isinstance(fit, CurveFit) and (fit.quantity, fit.bounds) == (first.quantity, first.bounds)
        for fit in fits.values()
    ):
        return None
    points = [
        (own[0], f"{label}.{own[1]}") if isinstance(own, tuple) else (own, label)
        for label, fit in fits.items()
        for own in fit.params.index
    ]
    index = pd.MultiIndex.from_tuples(points, names=[first.params.index.names[0], "curve"])
    kind = RatioCurve if isinstance(first, RatioCurve) else CurveFit
    return kind, index, {"quantity": first.quantity, "bounds": first.bounds}


def _in_several(codes: Sequence[Int[np.ndarray, " n"]]) -> int:
    return int(np.sum(np.bincount(np.concatenate([np.unique(own) for own in codes])) > 1))


def _overlap(pooled: Pooled) -> str:
    clusters, note = pooled.sample.clusters, f"In more than one fit: {_in_several(pooled.rows)} rows"
    return note if clusters is None else f"{note}, {_in_several([clusters[rows] for rows in pooled.rows])} clusters"


def _unpickle(fields: bytes) -> "_Together":
    return _Together(**cloudpickle.loads(fields))


@dataclasses.dataclass(frozen=True)
class _Together:
    """The fits' problems, which the bootstrap refits on one resample of the pooled rows or clusters."""

    problems: list[Any]
    sample: Sample
    rows: list[Int[np.ndarray, " n"]]
    transforms: tuple[Callable[[Any], Any], ...] = ()

    def __reduce__(self) -> tuple:
        """A fit should pickle even when a transform is a lambda."""
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def then(self, transform: Callable[[Any], Any]) -> "_Together":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def refit(self, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator) -> Float[np.ndarray, "b p"]:
        parts, clusters = list(zip(self.problems, self.rows, strict=True)), self.sample.clusters
        totals = [
            rows if clusters is None else clusters[rows]
            for problem, rows in parts
            if overrides(problem.estimator, "resample_scale")
        ]
        if totals and _in_several(totals):
            raise FitError(
                "Two of the fits estimate a total, such as N, from the same rows or clusters. Resampling cannot give "
                "the covariance of those, so use the joint fit's own standard errors."
            )
        draws = [problem.refit(multipliers[:, rows], rng) for problem, rows in parts]
        return transformed(np.concatenate(draws, axis=1), self.transforms)
