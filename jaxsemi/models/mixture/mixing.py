"""Read the mixing probabilities q."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import as_names

_PRINTED_ERROR = 0.005  # what rounding to two decimals can do to each column
_EXACT_DECIMALS = 12  # differences beyond this many decimals could come from arithmetic alone
_ARITHMETIC_ERROR = 10.0**-_EXACT_DECIMALS
_SUMS_TO_ONE = 1e-7  # rows this near 1, as in single precision, are left as they are
_LEAST_EIGENVALUE = 1e-10  # of q'q, as a share of the largest; a smaller one would leave few digits in the fit


def population_names(q: Sequence[str]) -> list[str]:
    """The argument `q`, checked without any data."""
    if isinstance(q, pd.DataFrame | dict) or np.ndim(q) > 1:
        raise DataError("q takes the names of columns, not their values. Join the values to the frame, as df.join(q).")
    names = as_names(q)
    if not names or len(set(names)) < len(names):
        raise DataError(f"q must list one distinct column for each population, not {q!r}.")
    return names


def read_q(table: Table, names: Sequence[str]) -> Float[np.ndarray, "n p"]:
    """The columns `names`, checked. Rows that sum to 1 but for rounding are rescaled."""
    q = np.column_stack([table.one_number(name) for name in names])
    for name, column in zip(names, q.T, strict=True):
        table.check(name, column < -_ARITHMETIC_ERROR, "has a negative probability")
    total = q.sum(axis=1)
    error = np.abs(total - 1)
    off = error > _PRINTED_ERROR * len(names) + _ARITHMETIC_ERROR
    if off.any():
        raise DataError(
            f"The columns {listing(names)} must sum to 1, but sum to {total[off][0]:.4g} in row "
            f"{listing(table.index[off][:1])} ({off.sum()} row(s) in all). List a column for every population."
        )
    q = np.maximum(q, 0)
    return q if error.max() < _SUMS_TO_ONE else q / total[:, None]


def require_full_rank(q: Float[np.ndarray, "n p"], names: Sequence[str]) -> None:
    eigenvalues = np.linalg.eigvalsh(q.T @ q)
    rank = int((eigenvalues > _LEAST_EIGENVALUE * eigenvalues[-1]).sum())
    if rank < len(names):
        raise DataError(
            f"The columns {listing(names)} have rank {rank}, too low to tell {len(names)} populations apart. The rows "
            "need more distinct mixing probabilities; or merge populations."
        )


def find_groups(q: Float[np.ndarray, "n p"]) -> Int[np.ndarray, " n"]:
    """Codes for the distinct rows, ignoring differences that arithmetic could have caused."""
    codes = np.zeros(len(q), int)
    for column in q.round(_EXACT_DECIMALS).T:
        values, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + values)[0]
    return codes
