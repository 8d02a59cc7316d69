"""The size of an error, as a summary states it."""

import numpy as np
from jaxtyping import Float

from jaxsemi.noise.error_size import ErrorSize


def describe_size(size: ErrorSize, source: str, has_se: bool) -> str:
    """`source` says where the size came from, such as "given"."""
    if size.by_row is not None:
        return f"SD {size.by_row.min():.4g} to {size.by_row.max():.4g} ({source})"
    if size.cov is not None:
        sd = np.sqrt(np.diag(size.cov))
        correlations = (size.cov / np.outer(sd, sd))[np.triu_indices(len(sd), 1)]
        return f"SD {_in_words(sd, 4)}, correlation {_in_words(correlations, 3)} ({source})"
    assert size.sd is not None
    return f"SD {_in_words(size.sd, 4)} ({source}{', with a standard error' if has_se else ''})"


def _in_words(values: Float[np.ndarray, " m"], digits: int) -> str:
    *others, last = (f"{value:.{digits}g}" for value in values)
    return f"{', '.join(others)} and {last}" if others else last
