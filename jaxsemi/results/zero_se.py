"""A standard error of 0 from a few units that happen not to vary, as in a group of three with no event.

The sandwich sees no spread there, but the estimate is far from certain. A fit keeps, for each estimate, how few units
lie behind such a 0, or infinity. That count passes to every result that depends on the estimate.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, special

Values = Float[np.ndarray, " k"]
_ROUNDING = 1e-12  # relative to an estimate, or to the range of a probability

REASON = "a standard error of 0 that comes from too few rows or clusters to be believed"


def is_zero(estimate: Values, se: Values) -> Bool[np.ndarray, " k"]:
    return se <= _ROUNDING * np.abs(estimate)


def passed_on(units: Float[np.ndarray, " p"], jacobian: sparse.csr_array) -> Values:
    """The count of each result of a function: the least among the estimates that it depends on."""
    least = np.full(jacobian.shape[0], np.inf)
    results, estimates = jacobian.nonzero()
    np.minimum.at(least, results, units[estimates])
    return least


def binomial_limits(estimate: Values, units: Values, critical: Values) -> Float[np.ndarray, "2 k"]:
    """Clopper and Pearson's limits for a probability of 0 or 1, which all of so many units share; otherwise NaN."""
    # The probability at which all the units would have the event just as often as the test's tail allows.
    least_plausible = special.ndtr(-critical) ** (1 / units)
    at_zero = estimate <= _ROUNDING
    at_one = estimate >= 1 - _ROUNDING
    lower = np.select([at_zero, at_one], [0, least_plausible], np.nan)
    upper = np.select([at_zero, at_one], [1 - least_plausible, 1], np.nan)
    return np.array([lower, upper])
