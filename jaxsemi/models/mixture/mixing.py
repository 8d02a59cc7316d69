"""Read the mixing probabilities q."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table

_ROUNDING = 0.005  # per column: two printed decimals


def read_q(table: Table, names: Sequence[str]) -> Float[np.ndarray, "n p"]:
    """Rows that sum to 1 but for rounding are rescaled."""
    q = np.column_stack([table.one_number(name) for name in names])
    for name, column in zip(names, q.T, strict=True):
        table.check(name, column < -1e-12, "has a negative probability")
    total = q.sum(axis=1)
    if (off := np.abs(total - 1) > _ROUNDING * len(names) + 1e-12).any():
        raise DataError(
            f"The columns {listing(names)} must sum to 1, but sum to {total[off][0]:.4g} in row "
            f"{listing(table.index[off][:1])} ({off.sum()} row(s) in all). List a column for every population."
        )
    q = np.maximum(q, 0)
    return q if np.abs(total - 1).max() < 1e-7 else q / total[:, None]


def require_full_rank(q: Float[np.ndarray, "n p"], names: Sequence[str]) -> None:
    values = np.linalg.eigvalsh(q.T @ q)
    if (rank := int((values > 1e-10 * values[-1]).sum())) < len(names):
        raise DataError(
            f"The columns {listing(names)} have rank {rank}, too low to tell {len(names)} populations apart. The rows "
            "need more distinct mixing probabilities; or merge populations."
        )


def find_groups(q: Float[np.ndarray, "n p"]) -> Int[np.ndarray, " n"]:
    """Codes for the distinct rows, ignoring differences that arithmetic could have caused."""
    codes = np.zeros(len(q), int)
    for column in q.round(12).T:
        values, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + values)[0]
    return codes
