"""The weights of a two-phase sample, such as a case-cohort study."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxsemi.aliases import ColumnOrValues, Frame
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import EstimatedWeights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.groups import crossed_labels
from jaxsemi.frames.table import Table
from jaxsemi.frames.weighting import Draws, EarlierFit, Weighting


@former_names(df="data")
def two_phase(
    data: Frame, *, sampled: str, by: str | Sequence[str] | None = None, freq_weights: ColumnOrValues = None
) -> EstimatedWeights:
    """Weights for a sample drawn from a cohort: 1 over the sampled share of the row's cell, and 0 if not sampled.

    Pass them as the `weights` of a fit to the whole cohort. Its columns may be empty on the rows not sampled.

    Args:
        sampled: the column that is 1, or True, for the rows of the second phase.
        by: the columns whose combinations are the cells within which rows were drawn, such as the outcome.
        freq_weights: how many identical rows each row stands for.
    """
    names = as_names(by)
    if sampled in names:
        raise DataError(f"by lists what the sampling depended on, and cannot hold {sampled!r} itself.")
    table = Table(data, [sampled, *names], freq_weights=freq_weights)
    sample = table.sample
    is_sampled = _read_sampled(table, sampled)
    cells, labels = crossed_labels(table, names)
    in_cell = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))

    sizes = sample.copies @ in_cell
    drawn = (sample.copies * is_sampled) @ in_cell
    _check_cells(sizes, drawn, labels)
    shares = drawn / sizes

    # A share is a weighted mean, and log w = −log(share).
    residuals = np.sqrt(sample.copies) * (is_sampled - shares[cells]) / sizes[cells]
    influence = sparse.diags_array(residuals, format="csr") @ in_cell
    refit = functools.partial(_resampled_shares, sample.copies, is_sampled, in_cell)
    fit = EarlierFit("two-phase sampling", sample, influence, np.zeros((0, len(labels))), refit)

    cell_of_row = np.zeros(len(sample.index), int)
    cell_of_row[sample.used] = cells
    has_weight = np.zeros(len(sample.index), bool)
    has_weight[sample.used] = is_sampled
    rows = np.flatnonzero(has_weight)
    slopes = sparse.csr_array(
        (-1 / shares[cell_of_row[rows]], (rows, cell_of_row[rows])), (len(has_weight), len(labels))
    )
    at = functools.partial(_weights_at, cell_of_row, has_weight)
    return EstimatedWeights(Weighting(sample, at([shares]), slopes, (fit,), at))


def _read_sampled(table: Table, name: str) -> Bool[np.ndarray, " n"]:
    if not table.one_number(name).any():
        raise DataError(f"Column {name!r} is 0 in every row, so no row was sampled.")
    is_sampled = table.binary(name, "a sampled row") == 1
    if is_sampled.all():
        warn(f"Column {name!r} is 1 in every row, so every weight is 1. Pass the whole cohort, not only the sample.")
    return is_sampled


def _check_cells(sizes: Float[np.ndarray, " c"], drawn: Float[np.ndarray, " c"], labels: pd.Index) -> None:
    if (drawn == 0).any():
        raise DataError(
            f"No row was sampled in the cells {listing(labels[drawn == 0])} of {labels.name}, so nothing stands for "
            "their rows. Merge them with similar cells, or leave their rows out of the frame."
        )
    lone = (drawn == 1) & (sizes > 1)
    if lone.any():
        warn(
            f"Only one row was sampled in the cells {listing(labels[lone])} of {labels.name}, so standard errors leave "
            "out the noise of drawing it. Merge them with similar cells."
        )


def _resampled_shares(
    copies: Float[np.ndarray, " n"],
    is_sampled: Bool[np.ndarray, " n"],
    in_cell: sparse.csr_array,
    multipliers: Float[np.ndarray, "b n"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "b c"]:
    """A resample fails if it has rows of some cell, but none that was sampled."""
    sizes = (multipliers * copies) @ in_cell
    drawn = (multipliers * copies * is_sampled) @ in_cell
    shares = np.divide(drawn, sizes, out=np.ones_like(sizes), where=sizes > 0)
    return np.where(shares > 0, shares, np.nan)


def _weights_at(
    cells: Int[np.ndarray, " rows"], is_sampled: Bool[np.ndarray, " rows"], draws: Draws
) -> Float[np.ndarray, "*b rows"]:
    (shares,) = draws
    return is_sampled / shares[..., cells]
