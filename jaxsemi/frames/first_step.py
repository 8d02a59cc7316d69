"""Estimated weights meet the frame of a later fit: match the rows, and link its sample to the earlier fits'."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames import cells
from jaxsemi.frames.estimated_weights import EstimatedWeights, Weights, weighting_of
from jaxsemi.frames.pooling import places_among, pool
from jaxsemi.frames.sample import FirstStep, Sample
from jaxsemi.frames.scheme import Given, Scheme
from jaxsemi.frames.source import Source
from jaxsemi.frames.weighting import EarlierFit, Weighting

# A weight is extreme if it passes both limits. One alone is passed by a small sample, or by a rare treatment.
_MANY_TIMES_THE_MEAN = 20
_MUCH_OF_THE_VARIANCE = 0.15
"""A share of Σw², to which the variance of a weighted mean is proportional."""


def read_weights(weights: Weights, source: Source, frame: Sample) -> tuple[Given | None, Weighting | None]:
    """The column of a fit's `weights`; and, if they were estimated, how. `frame` has the labels and the fingerprint."""
    if not isinstance(weights, EstimatedWeights):
        return None if weights is None else source.named_or_given("weights", weights), None
    weighting = _on_rows_of(weighting_of(weights), frame)
    return ("estimated weights", pd.Series(weighting.values)), weighting


def _on_rows_of(weights: Weighting, frame: Sample) -> Weighting:
    """The weights of a frame's rows, or a `DataError` if it has a row that they were not estimated for."""
    places = places_among(frame, weights.frame, "The data and the frame of the estimated weights")
    if (places < 0).any():
        raise DataError(
            f"The weights were estimated for other rows: they have none for the row labels "
            f"{listing(frame.index[places < 0], 3)}. Estimate them on the whole frame, and fit it or a part of it."
        )
    return weights.taken(frame, places)


def with_first_step(sample: Sample, weights: Weighting, scheme: Scheme) -> Sample:
    """`sample`, whose frame has these `weights` and this `scheme`, with what its variance needs of the earlier fits."""
    fits = weights.fits
    places = [_places_in_frame(fit, sample) for fit in fits]
    in_frame = np.unique(np.concatenate([sample.used, *(each[each >= 0] for each in places)]))
    own = _sampled(dataclasses.replace(sample, used=in_frame, weights=None), scheme)

    samples = {"the weighted fit": own}
    for number, (fit, place) in enumerate(zip(fits, places, strict=True), 1):
        name = "the first step" if len(fits) == 1 else f"first step {number}"
        samples[name] = _sampled_as(own, fit.sample, place)
    pooled = pool(samples)
    rows_in_frame, *rows_of_fits = pooled.rows
    own_rows = rows_in_frame[np.searchsorted(in_frame, sample.used)]

    size = len(pooled.sample.used)
    spread = [_spread(fit.influence, rows, size) for fit, rows in zip(fits, rows_of_fits, strict=True)]
    first_step = FirstStep(
        whole=pooled.sample,
        rows=own_rows,
        slopes=weights.slopes[sample.used],
        influence=sparse.hstack(spread, format="csr"),
        outside=linalg.block_diag(*(fit.outside for fit in fits)),
        method=weights.method if any((each >= 0).any() for each in places) else f"{weights.method}, on other rows",
        refit=_Reweighting(weights, rows_of_fits, sample.used, own_rows),
    )
    return dataclasses.replace(sample, first_step=first_step)


def _places_in_frame(fit: EarlierFit, sample: Sample) -> Int[np.ndarray, " m"]:
    """Where the rows that an earlier fit used lie in the later fit's frame, or −1."""
    return places_among(fit.sample, sample, "The data and those of the first step")[fit.sample.used]


def _sampled(rows: Sample, scheme: Scheme) -> Sample:
    """Rows that count only in the first step need their clusters and strata too."""
    advice = "These rows helped to estimate the weights, so the first step and this fit must sample them alike."
    for name, column in scheme.columns:
        gaps = rows.used[cells.empty(column)[rows.used]]
        if len(gaps):
            cells.refuse(name, "is empty", rows.index[gaps], advice)
    if scheme.frequencies is not None:
        name, column = scheme.frequencies
        absent = rows.used[~(cells.numbers(name, column, rows.index)[rows.used] > 0)]
        if len(absent):
            cells.refuse(name, "is 0 or empty", rows.index[absent], advice)
    return scheme.applied_to(rows)


def _sampled_as(own: Sample, earlier: Sample, places: Int[np.ndarray, " m"]) -> Sample:
    """An earlier fit's sample, with the later fit's clusters and strata if it has none and they cover its rows.

    A row's influence does not depend on those, so the first step need not have declared them.
    """
    if (places < 0).any():
        if (own.clusters is not None and earlier.clusters is None) or (own.strata and not earlier.strata):
            raise DataError(
                "The first step has rows that are not in this frame, and their clusters or strata are unknown. Fit the "
                "whole frame, with the weight 0 on the rows to leave out; or give the first step the same cluster."
            )
        return earlier
    same_rows = own.take(np.searchsorted(own.used, places))
    if earlier.clusters is None:
        earlier = dataclasses.replace(
            earlier,
            clusters=same_rows.clusters,
            cluster_name=same_rows.cluster_name,
            cluster_labels=same_rows.cluster_labels,
        )
    return dataclasses.replace(earlier, strata=same_rows.strata) if earlier.strata is None else earlier


def _spread(influence: sparse.csr_array, rows: Int[np.ndarray, " m"], size: int) -> sparse.csr_array:
    """`influence` in these `rows` of a longer matrix."""
    placement = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
    return placement @ influence


@dataclasses.dataclass(frozen=True)
class _Reweighting:
    """The `refit` of a `FirstStep`.

    Attributes:
        rows_of_fits: where each earlier fit's rows lie among all that count.
        used, own_rows: where the later fit's rows lie in its frame, and among all that count.
    """

    weights: Weighting
    rows_of_fits: Sequence[Int[np.ndarray, " _"]]
    used: Int[np.ndarray, " n"]
    own_rows: Int[np.ndarray, " n"]

    def __call__(self, multipliers: Float[np.ndarray, "b m"], rng: np.random.Generator) -> Float[np.ndarray, "b m"]:
        earlier = zip(self.weights.fits, self.rows_of_fits, strict=True)
        draws = [fit.refit(multipliers[:, rows], rng) for fit, rows in earlier]
        factors = np.ones_like(multipliers)
        factors[:, self.own_rows] = self.weights.at(draws)[:, self.used] / self.weights.values[self.used]
        factors[multipliers == 0] = 1  # a row that was not drawn needs no weight
        has_failed = ~np.isfinite(np.hstack(draws)).all(axis=1)
        factors[has_failed] = np.nan
        return factors


def warn_of_extreme_weights(sample: Sample) -> None:
    weights = sample.weights
    assert weights is not None
    largest = weights.argmax()
    times_the_mean = weights[largest] * sample.observations / sample.case_weights.sum()
    share_of_variance = weights[largest] ** 2 / (sample.case_weights @ weights)
    if times_the_mean > _MANY_TIMES_THE_MEAN and share_of_variance > _MUCH_OF_THE_VARIANCE:
        warn(
            f"The estimated weights are extreme. That of row {listing(sample.index[[sample.used[largest]]])} is "
            f"{weights[largest]:.3g}, or {times_the_mean:.0f} times their mean, and the effective sample size is "
            f"{sample.effective_size:.0f} of {sample.observations}. Estimates and standard errors are then unstable. "
            "Check the model of the weights, leave out the kinds of rows that have no counterpart, or use "
            "weights.clip(upper=...)."
        )
