"""Curves for several profiles, which can be found a few profiles at a time."""

import abc
from typing import Self

import numpy as np
from jaxtyping import Int

from jaxsemi.engine.estimator import Estimator


class ByProfile(Estimator):
    """An estimator whose numbers run time by time, and within a time profile by profile."""

    @property
    @abc.abstractmethod
    def profile_count(self) -> int: ...

    @abc.abstractmethod
    def of_profiles(self, chosen: Int[np.ndarray, " j"]) -> Self:
        """The curves of some of the profiles. The fields must be NumPy arrays."""
