"""The sample size at which a test reaches some power, by simulation."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxsemi.errors import FitError
from jaxsemi.results.report import Report, Reported

_MOST_ROUNDS, _LONGEST_MOVE = 8, 10
_SPREAD, _NEAR = (0.8, 1, 1.25), 1.6  # factors on the latest guess: the sizes to simulate, and those to read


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


def share_of_all(row: pd.Series, replicates: int) -> dict[str, float]:
    """A row of `Study.power`, with failed fits counted as no rejection, as they would be in the planned study."""
    failed = int(row["failed"])
    if np.isnan(row["rejection"]) and failed < replicates:
        raise ValueError("The estimator gives no test of that null at that level. It needs a standard error.")
    share = np.nan_to_num(row["rejection"]) * (1 - failed / replicates)
    return {"rejection": share, "rejection_mcse": math.sqrt(share * (1 - share) / replicates), "failed": failed}


def _probit(rejection: np.ndarray, replicates: int) -> np.ndarray:
    return special.ndtri((rejection * replicates + 0.5) / (replicates + 1))


def _crossing(curve: pd.DataFrame, power: float, replicates: int) -> tuple[float, float]:
    """Where a line in √n, fitted to the probits of power, meets the target; and its standard error. NaN if it falls."""
    z, root = _probit(curve["rejection"].to_numpy(), replicates), np.sqrt(curve.index.to_numpy())
    weights = replicates * stats.norm.pdf(z) ** 2 / (special.ndtr(z) * special.ndtr(-z))
    terms = np.column_stack([np.ones(len(z)), root])
    cov = np.linalg.inv(terms.T * weights @ terms)
    intercept, slope = cov @ (terms.T * weights @ z)
    at = (special.ndtri(power) - intercept) / slope if slope > 0 else np.nan
    gradient = 2 * at / slope * np.array([1, at])
    return (at**2, math.sqrt(gradient @ cov @ gradient)) if at > 0 else (np.nan, np.nan)


def search(
    simulate: Callable[[int], dict[str, float]], sizes: range, start: int, power: float, alpha: float, replicates: int
) -> SampleSize:
    """Each size is compiled anew, so it tries few: a Wald test's power leads to the answer, and three sizes fix it."""
    seen: dict[int, dict[str, float]] = {}

    def allowed(n: float) -> int:
        return sizes[min(max(math.ceil((n - sizes.start) / sizes.step), 0), len(sizes) - 1)]

    def power_at(n: int) -> float:
        if n not in seen:
            seen[n] = simulate(n)
        return seen[n]["rejection"]

    def curve() -> pd.DataFrame:
        return pd.DataFrame.from_dict(seen, orient="index").sort_index().rename_axis("n")

    def confirmed(n: int, error: float) -> int:
        """The line can mislead at small n, and for a discrete test, so simulate its answer and move if need be."""
        noise = 2 * math.sqrt(power * (1 - power) / replicates) * (error > sizes.step / 2)
        for _ in range(_MOST_ROUNDS):
            if power_at(n) < power - noise and n < sizes[-1]:
                n += sizes.step
            elif not noise and n > sizes[0] and power_at(n - sizes.step) >= power:
                n -= sizes.step
            else:
                break
        return n

    guess, critical = allowed(start), special.ndtri(1 - alpha / 2)
    for _ in range(_MOST_ROUNDS):
        reached = power_at(guess)
        if guess == sizes[0] and reached >= power:
            return SampleSize(guess, np.nan, curve(), power)
        if guess == sizes[-1] and reached < power:
            break
        effect = max(critical + _probit(np.array(reached), replicates), 1e-9)
        move = np.clip(((critical + special.ndtri(power)) / effect) ** 2, 1 / _LONGEST_MOVE, _LONGEST_MOVE)
        following = guess * move
        if 1 / _NEAR < move < _NEAR or allowed(following) in seen:
            around = {
                allowed(following * factor + step)
                for factor, step in zip(_SPREAD, (-sizes.step, 0, sizes.step), strict=True)
            }
            for n in sorted(around):
                power_at(n)
            near = curve().loc[min(following / _NEAR, *around) : max(following * _NEAR, *around)]
            answer, error = _crossing(near, power, replicates) if len(near) > 1 else (np.nan, np.nan)
            if near.index[0] <= answer <= near.index[-1]:
                return SampleSize(confirmed(allowed(answer), error), error, curve(), power)
            following = following if np.isnan(answer) else np.clip(answer, following / 2, following * 2)
        guess = allowed(following)
    tried = ", ".join(f"{row['rejection']:.2f} at n = {n:,}" for n, row in sorted(seen.items()))
    raise FitError(
        f"No sample size up to {sizes[-1]:,} was found to give a power of {power:g}. The power was {tried}. Check the "
        "effect's size and the share of failed fits, or allow larger sizes or more replicates."
    )
