"""A life table from outside the study, against which time lost is measured."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError
from jaxsemi.frames.arguments import read_grid


def _in_order_of_age(table: pd.Series) -> tuple[Float[np.ndarray, " a"], Float[np.ndarray, " a"]]:
    """The ages, and the chance of being alive or the number alive at each."""
    ages = read_grid(table.index, "The life table's ages")
    if len(ages) < len(table):
        raise DataError("A life table needs one survival probability per age, but some age is repeated.")
    order = np.argsort(ages)
    alive = table.to_numpy(float)[order]
    if not (alive >= 0).all() or (np.diff(alive) > 0).any():
        raise DataError("A life table needs one survival probability per age, and they must not rise or be empty.")
    return ages[order], alive


def years_lived(table: pd.Series, start: float, stop: float, given_alive: bool) -> float:
    """The area between two ages under the table's survival curve, whose points are joined by straight lines."""
    ages, alive = _in_order_of_age(table)
    if start < ages[0] or stop > ages[-1]:
        raise DataError(f"The life table covers the ages {ages[0]:g} to {ages[-1]:g}, not {start:g} to {stop:g}.")
    counts_survivors = alive[0] > 1
    if counts_survivors and ages[0] > 0 and not given_alive:
        raise DataError("A life table of survivors must begin at age 0. Otherwise give survival probabilities.")
    chances = alive / alive[0] if counts_survivors else alive

    grid = np.concatenate([[start], ages[(ages > start) & (ages < stop)], [stop]])
    survival = np.interp(grid, ages, chances)
    area = np.trapezoid(survival, grid)
    if not given_alive:
        return float(area)
    if survival[0] == 0:
        raise DataError(f"The life table has no one alive at age {start:g}.")
    return float(area / survival[0])
