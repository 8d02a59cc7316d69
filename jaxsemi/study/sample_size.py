"""The sample size at which a test reaches some power, by simulation."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

from jaxsemi.errors import FitError
from jaxsemi.results.report import Report, Reported

_MOST_ROUNDS = 8
"""The limit on rounds of guessing, and again of confirming. It is low because every new size is compiled."""
_LONGEST_MOVE = 10
"""The most by which a guess is multiplied or divided. A power near alpha or 1 says little of how far off it is."""
_NEAR = 1.6
"""Sizes within this factor are fitted by one line. More would lower its Monte Carlo error, but the curve may bend."""
_BRACKET = (0.8, 1.25)
"""Factors on a guess, for a size on each side of it. They are equal on the log scale, and within `_NEAR`."""
_FURTHEST_EXTRAPOLATION = 2
"""The line is trusted outside its sizes only to within this factor of the guess."""
_NOISE_ALLOWED = 2
"""In Monte Carlo errors. A simulated power that falls short by no more does not refute the line's answer."""
_SMALLEST_EFFECT = 1e-9
"""Stands for an effect of 0 or less, which noise can give at a small size."""
_LEAST_MISSES = 5
"""The expected replicates that do not reject. With fewer, the power's probit is too noisy to use."""
_ROUNDING = 0.001
"""Lets 25 replicates pass at a power of 0.8, though 25 * (1 - 0.8) rounds to just under 5."""


@dataclasses.dataclass(eq=False, repr=False)
class SampleSize(Reported):
    """What `sample_size` returns.

    Attributes:
        n: where the power reaches that asked for. A discrete test's may also do so at some smaller sizes.
        n_mcse: its Monte Carlo standard error; NaN if even the smallest size allowed has that power.
        curve: `rejection`, `rejection_mcse` and `failed` at each n that was simulated. A failed fit does not reject.
        power: the power asked for.
    """

    n: int
    n_mcse: float
    curve: pd.DataFrame
    power: float

    def to_frame(self) -> pd.DataFrame:
        """The power curve."""
        return self.curve.reset_index()

    def _report(self) -> Report:
        error = "the smallest size tried" if np.isnan(self.n_mcse) else f"Monte Carlo standard error {self.n_mcse:.1f}"
        return Report.of(f"Sample size for {100 * self.power:g}% power", [f"n = {self.n:,} ({error})"], self.curve)


def check_request(power: float, alpha: float, replicates: int, sizes: range) -> None:
    if not 0 < alpha < power < 1:
        raise ValueError(f"power must lie between alpha and 1, and alpha above 0, not {power!r} and {alpha!r}.")
    if replicates * (1 - power) < _LEAST_MISSES - _ROUNDING:
        needed = _LEAST_MISSES / (1 - power)
        raise ValueError(f"A power of {power:g} cannot be told from 1 with fewer than {needed:,.0f} replicates.")
    if not (isinstance(sizes, range) and len(sizes) > 1 and sizes.step > 0):
        raise ValueError(f"sizes must be a rising range, such as range(20, 5001, 2), not {sizes!r}.")


def counting_failures(row: pd.Series, replicates: int) -> dict[str, float]:
    """A row of `Study.power`, with failed fits counted as no rejection, as they would be in the planned study."""
    failed = int(row["failed"])
    if np.isnan(row["rejection"]) and failed < replicates:
        raise ValueError("The estimator gives no test of that null at that level. It needs a standard error.")
    share = np.nan_to_num(row["rejection"]) * (1 - failed / replicates)
    return {"rejection": share, "rejection_mcse": math.sqrt(share * (1 - share) / replicates), "failed": failed}


def _probit(rejection: Float[np.ndarray, "*sizes"], replicates: int) -> Float[np.ndarray, "*sizes"]:
    """Half a replicate is added on each side, so that shares of 0 and 1 stay finite."""
    return special.ndtri((rejection * replicates + 0.5) / (replicates + 1))


def _crossing(curve: pd.DataFrame, power: float, replicates: int) -> tuple[float, float]:
    """The n at which a line in √n, fitted to the probits of power, meets the target; and its standard error.

    Both are NaN if there is no such line, or it does not rise to the target at some positive √n.
    """
    if len(curve) < 2:
        return np.nan, np.nan
    probits = _probit(curve["rejection"].to_numpy(), replicates)
    terms = np.column_stack([np.ones(len(curve)), np.sqrt(curve.index.to_numpy())])
    # Weighted least squares, by the inverse of each probit's binomial variance.
    weights = replicates * stats.norm.pdf(probits) ** 2 / (special.ndtr(probits) * special.ndtr(-probits))
    covariance = np.linalg.inv(terms.T * weights @ terms)
    intercept, slope = covariance @ (terms.T * weights @ probits)
    root_n = (special.ndtri(power) - intercept) / slope if slope > 0 else np.nan
    if not root_n > 0:
        return np.nan, np.nan
    gradient = 2 * root_n / slope * np.array([1, root_n])  # of n in the intercept and the slope, but for its sign
    return root_n**2, math.sqrt(gradient @ covariance @ gradient)


class _PowerCurve:
    """The power at the allowed sizes. Each is simulated when it is first asked for."""

    def __init__(self, simulate: Callable[[int], dict[str, float]], sizes: range, replicates: int) -> None:
        self.sizes = sizes
        self.replicates = replicates
        self.simulated: dict[int, dict[str, float]] = {}
        self._simulate = simulate

    def allowed_size(self, n: float) -> int:
        """The first at or above `n`, or else the largest."""
        position = math.ceil((n - self.sizes.start) / self.sizes.step)
        return self.sizes[min(max(position, 0), len(self.sizes) - 1)]

    def at(self, n: int) -> float:
        if n not in self.simulated:
            self.simulated[n] = self._simulate(n)
        return self.simulated[n]["rejection"]

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.simulated, orient="index").sort_index().rename_axis("n")


def _wald_factor(reached: float, power: float, alpha: float, replicates: int) -> float:
    """By what to multiply n to go from the power `reached` to `power`, if the test's statistic grows as √n."""
    critical = special.ndtri(1 - alpha / 2)
    effect = max(critical + _probit(np.array(reached), replicates), _SMALLEST_EFFECT)
    factor = ((critical + special.ndtri(power)) / effect) ** 2
    return np.clip(factor, 1 / _LONGEST_MOVE, _LONGEST_MOVE)


def _simulate_around(curve: _PowerCurve, n: float) -> pd.DataFrame:
    """Simulate `n` and a size on each side. Returns those rows of the curve, and any others that are near."""
    below, above = _BRACKET
    step = curve.sizes.step  # so that the three differ even where the allowed sizes are far apart
    bracket = [curve.allowed_size(size) for size in (n * below - step, n, n * above + step)]
    for size in bracket:
        curve.at(size)
    smallest = min(n / _NEAR, bracket[0])
    largest = max(n * _NEAR, bracket[-1])
    return curve.to_frame().loc[smallest:largest]


def _confirmed(curve: _PowerCurve, n: int, n_mcse: float, power: float) -> int:
    """The line can mislead at small n, and for a discrete test, so simulate its answer and move if need be."""
    sizes = curve.sizes
    # Where noise cannot tell neighbouring sizes apart, move only for a clear shortfall, and never down.
    is_noisy = n_mcse > sizes.step / 2
    allowance = _NOISE_ALLOWED * math.sqrt(power * (1 - power) / curve.replicates) if is_noisy else 0
    for _ in range(_MOST_ROUNDS):
        if curve.at(n) < power - allowance and n < sizes[-1]:
            n += sizes.step
        elif not is_noisy and n > sizes[0] and curve.at(n - sizes.step) >= power:
            n -= sizes.step
        else:
            break
    return n


def search(
    simulate: Callable[[int], dict[str, float]], sizes: range, start: int, power: float, alpha: float, replicates: int
) -> SampleSize:
    """Each size is compiled anew, so it tries few: a Wald test's power leads to the answer, and three sizes fix it."""
    curve = _PowerCurve(simulate, sizes, replicates)
    guess = curve.allowed_size(start)
    for _ in range(_MOST_ROUNDS):
        reached = curve.at(guess)
        if guess == sizes[0] and reached >= power:
            return SampleSize(guess, np.nan, curve.to_frame(), power)
        if guess == sizes[-1] and reached < power:
            break

        factor = _wald_factor(reached, power, alpha, replicates)
        by_wald = guess * factor
        is_far = not 1 / _NEAR < factor < _NEAR
        if is_far and curve.allowed_size(by_wald) not in curve.simulated:
            guess = curve.allowed_size(by_wald)
            continue

        nearby = _simulate_around(curve, by_wald)
        by_line, n_mcse = _crossing(nearby, power, replicates)
        if nearby.index[0] <= by_line <= nearby.index[-1]:
            n = _confirmed(curve, curve.allowed_size(by_line), n_mcse, power)
            return SampleSize(n, n_mcse, curve.to_frame(), power)
        if np.isnan(by_line):
            guess = curve.allowed_size(by_wald)
        else:
            trusted = np.clip(by_line, by_wald / _FURTHEST_EXTRAPOLATION, by_wald * _FURTHEST_EXTRAPOLATION)
            guess = curve.allowed_size(trusted)

    tried = ", ".join(f"{row['rejection']:.2f} at n = {n:,}" for n, row in sorted(curve.simulated.items()))
    raise FitError(
        f"No sample size up to {sizes[-1]:,} was found to give a power of {power:g}. The power was {tried}. Check the "
        "effect's size and the share of failed fits, or allow larger sizes or more replicates."
    )
