"""A long curve, or the curves of many profiles, solved a piece at a time so that memory stays bounded.

A position is the place of one number in the estimator's flat result. With several profiles, the numbers run time by
time, and within a time profile by profile.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Data, Options
from jaxsemi.engine.batches import ENTRIES_AT_ONCE, estimates_at_once
from jaxsemi.engine.by_profile import ByProfile
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.limits import check_joint_size, check_leverage_curve
from jaxsemi.engine.selection import Selected, take
from jaxsemi.engine.solution import Solution, with_numbers
from jaxsemi.engine.wrapper import overrides
from jaxsemi.fitting import long_curves
from jaxsemi.fitting.complex_samples import for_complex_sample
from jaxsemi.fitting.padding import padded_grid
from jaxsemi.fitting.solving import run_fit, run_refits
from jaxsemi.frames.sample import Sample
from jaxsemi.results.uncertainty import Positions
from jaxsemi_kernels import Status

# A reverse pass works on every profile of its piece, and each piece refits the model. These balance the two costs.
_PASSES_PER_FIT = 16
"""A piece takes as many profiles as have about this many points together, and at least one."""
_MOST_PROFILES = 8
"""In one piece, however few points each has."""


def _profiles(estimator: Estimator) -> int:
    return estimator.profile_count if isinstance(estimator, ByProfile) else 1


def _selected(estimator: Estimator, positions: Positions) -> Selected:
    """The estimator of the numbers at `positions` alone, which computes only the profiles that they need."""
    if not isinstance(estimator, ByProfile):
        return Selected(estimator, padded_grid(positions))
    times, profiles = np.divmod(positions, estimator.profile_count)
    wanted, places = np.unique(profiles, return_inverse=True)
    if len(wanted) > 2:  # one curve and the difference of two are common enough for programs of their own
        wanted = padded_grid(wanted)
    return Selected(estimator.of_profiles(wanted), padded_grid(times * len(wanted) + places))


class Job(NamedTuple):
    """An estimator on checked data, of which the first `outputs` numbers count."""

    estimator: Estimator
    data: Data
    sample: Sample
    outputs: int | None
    leverage: bool

    def solve(self, joint: bool, nuisance: bool) -> Solution:
        """As `Problem.solve`."""
        if self.outputs is not None and self.leverage:
            check_leverage_curve(self._rows, self.outputs)
        if self.outputs is not None and (joint or self._holds_every_point):
            check_joint_size(self._rows, self.outputs)
        if joint or self.outputs is None or not self._is_too_large_at_once(self.outputs):
            return self._whole(joint, nuisance)
        return self._standard_errors(np.arange(self.outputs), nuisance)

    def solve_at(self, positions: Positions) -> Solution:
        """The solution for some of the numbers, with their covariance and influence values."""
        count = len(positions)
        if self.estimator.own_variance:
            check_joint_size(self._rows, self.outputs or count)
            return take(self._whole(joint=True, nuisance=False), positions)
        pieces = self._pieces(positions)
        if len(pieces) == 1 or self.leverage or self.estimator.outside_estimates:
            return self._piece(positions, joint=True, nuisance=False)
        # Otherwise the covariance follows from the influence values, which can be found a piece at a time.
        estimate = np.empty(count)
        rows = len(self.sample.used)
        influence = np.empty((rows, count), order="F")
        for piece in pieces:
            part = self._piece(positions[piece], joint=True, nuisance=False)
            estimate[piece] = part.estimate
            influence[:, piece] = part.influence[:rows]
        cov = self.sample.covariance(influence)
        return with_numbers(part, estimate=estimate, standard_error=np.sqrt(np.diag(cov)), cov=cov, influence=influence)

    def refit(
        self, part: str | None, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator
    ) -> Float[np.ndarray, "b p"]:
        """The numbers, or those of the nuisance fit `part`, under each row of multipliers of the case weights."""

        def refits(estimator: Estimator) -> np.ndarray:
            return run_refits(estimator, self.data, self.sample, part, multipliers, rng)

        profiles = _profiles(self.estimator)
        size = max(1, ENTRIES_AT_ONCE // multipliers.size)
        if not isinstance(self.estimator, ByProfile) or profiles <= size:
            return refits(self.estimator)[:, : self.outputs]
        # The last piece repeats the last profile, so that all the pieces share one program.
        padded_count = math.ceil(profiles / size) * size
        pieces = np.arange(padded_count).clip(max=profiles - 1).reshape(-1, size)
        draws = [refits(self.estimator.of_profiles(piece)).reshape(len(multipliers), -1, size) for piece in pieces]
        by_time = np.concatenate(draws, axis=2)[:, :, :profiles]
        return by_time.reshape(len(multipliers), -1)[:, : self.outputs]

    @property
    def _rows(self) -> int:
        """Those that have influence."""
        return len(self.sample.whole.used)

    @property
    def _holds_every_point(self) -> bool:
        """Whether it needs the influence values of the whole curve at once, even for its standard errors."""
        return self.estimator.own_variance and not self.sample.is_simple

    def _needs_influence(self, outputs: int | None) -> bool:
        """Whether the standard errors of so many numbers can be had only from their influence values."""
        return not self.sample.is_simple and not long_curves.suits(self.estimator, self.sample, outputs)

    def _is_too_large_at_once(self, outputs: int) -> bool:
        if self.estimator.own_variance:
            return False
        if self.leverage or self._needs_influence(outputs):
            return len(self._pieces(np.arange(outputs))) > 1
        by_reverse_passes = not overrides(self.estimator, "infer")
        return by_reverse_passes and _profiles(self.estimator) > 1 and not self._is_little_work(outputs)

    def _is_little_work(self, outputs: int) -> bool:
        return self._rows * _profiles(self.estimator) * outputs <= ENTRIES_AT_ONCE

    def _pieces(self, positions: Positions) -> list[Positions]:
        """Split `positions` into pieces, with each profile's points together. A piece indexes `positions`."""
        size = estimates_at_once(self._rows)
        profiles = positions % _profiles(self.estimator)
        if profiles.min() < profiles.max() and not self._is_little_work(len(positions)):
            points = int(np.bincount(profiles).max())
            profiles_per_piece = int(np.clip(_PASSES_PER_FIT // points, 1, _MOST_PROFILES))
            size = min(size, points * profiles_per_piece)
        if len(positions) <= size:
            return [np.arange(len(positions))]
        return np.split(np.argsort(profiles, kind="stable"), range(size, len(positions), size))

    def _whole(self, joint: bool, nuisance: bool) -> Solution:
        return self._run(self.estimator, self.outputs, joint, nuisance)

    def _piece(self, positions: Positions, joint: bool, nuisance: bool) -> Solution:
        return self._run(_selected(self.estimator, positions), len(positions), joint, nuisance)

    def _run(self, estimator: Estimator, outputs: int | None, joint: bool, nuisance: bool) -> Solution:
        """Every solution comes from here, so every one has the variance of the sample."""
        if self.sample.is_simple:
            return run_fit(estimator, self.data, self.sample, outputs, joint, nuisance, self.leverage)
        keeps_influence = joint or self.leverage
        if outputs is not None and not keeps_influence and not self._needs_influence(outputs):
            return long_curves.LongCurve(estimator, self.data, self.sample, outputs).solve(nuisance)
        simple = run_fit(estimator, self.data, self.sample, outputs, True, nuisance, self.leverage)
        solution = for_complex_sample(simple, self.estimator, self.sample)
        if keeps_influence:
            return solution
        return with_numbers(solution, cov=np.zeros((0, 0)), influence=np.zeros((0, 0)))

    def _standard_errors(self, positions: Positions, nuisance: bool) -> Solution:
        """A solution without covariance, found a piece at a time.

        A piece whose points are undefined is `SINGULAR`, but the whole is so only if every piece is. Any other failure
        of a piece is returned at once.
        """
        estimate, se, df = np.full((3, len(positions)), np.nan)
        representative = None  # the first piece that converges, which gives the status, diagnostics and nuisance fits
        for piece in self._pieces(positions):
            searching = representative is None or not representative.converged
            part = self._piece(positions[piece], joint=False, nuisance=nuisance and searching)
            if part.status not in (Status.CONVERGED, Status.SINGULAR):
                return part
            if searching:
                representative = part
            estimate[piece] = part.estimate
            se[piece] = part.standard_error
            if part.df is not None:
                df[piece] = part.df
        empty = np.zeros((0, 0))
        fields: Options = {"cov": empty, "influence": empty, "leverage": None, "df": df if self.leverage else None}
        return with_numbers(representative or part, estimate=estimate, standard_error=se, **fields)
