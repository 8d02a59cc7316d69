"""Notice a learner that predicts a row from that row's own outcome.

Nothing says which column a user's learner is meant to predict. But if the predictions follow a column closely, and
still do after that column is shuffled in every fold, then they are read from it and not learned.
"""

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import warn
from jaxsemi.models.cross_fitting.folds import Folds
from jaxsemi.models.cross_fitting.training import Arrays, Trainer

_SUSPICIOUS = 0.9
"""The share of a column's variance that predictions must reproduce to be worth one more training."""
_LEAKED = 0.7
"""The share that they must still reproduce of the shuffled column. An honest learner reproduces none."""
_LEAST_ROWS = 20
"""In a smaller fold, that share could arise by chance."""


def _reproduced(column: Float[np.ndarray, " n"], predictions: Float[np.ndarray, " n"]) -> float:
    """R², with the predictions as they are and not rescaled. It is 0 for a constant column."""
    known = ~np.isnan(column)
    if known.sum() < _LEAST_ROWS or np.ptp(column[known]) == 0:
        return 0.0
    return float(1 - np.mean((column - predictions)[known] ** 2) / np.var(column[known]))


def warn_of_leaks(trainer: Trainer, predictions: Float[np.ndarray, " n"], columns: Arrays, folds: Folds) -> None:
    """`columns` are those of the frame that the equation reads."""
    for name, column in columns.items():
        may_be_read = trainer.features is None or name in trainer.features
        if not may_be_read or column.ndim > 1 or _reproduced(column, predictions) < _SUSPICIOUS:
            continue
        known = ~np.isnan(column)
        shuffled = column.copy()
        shuffled[known] = np.random.default_rng(0).permutation(column[known])
        if _reproduced(shuffled[folds.codes == 0], trainer.predict(0, {name: shuffled})) > _LEAKED:
            warn(
                f"The learner {trainer.name!r} copies column {name!r} from the rows that it predicts: its predictions "
                "follow that column even when it is shuffled. If that is its outcome, the fit is not valid. Leave it "
                "out of the learner's features."
            )
