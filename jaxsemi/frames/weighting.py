"""Weights as a function of the parameters α of earlier fits, and the algebra of those."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cloudpickle
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.pooling import places_among
from jaxsemi.frames.sample import Refit, Sample

Draws = Sequence[Float[np.ndarray, "b _"]]
"""For each earlier fit, its parameters in each resample."""
Values = Float[np.ndarray, "*b rows"]


class EarlierFit(NamedTuple):
    """A fit whose parameters α some weights depend on.

    Attributes:
        sample: the rows that have influence on α.
        outside: terms whose cross-product is the part of α's covariance that comes from other studies.
        refit: α under multipliers of the case weights of those rows.
    """

    method: str
    sample: Sample
    influence: sparse.csr_array
    outside: Float[np.ndarray, "e q"]
    refit: Refit


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """A weight for each row of a frame, which is NaN where there is none.

    Attributes:
        frame: its labels and its fingerprint.
        slopes: ∂ log w/∂α, with the parameters of the `fits` side by side.
        at: the weights at other values of α.
    """

    frame: Sample
    values: Float[np.ndarray, " rows"]
    slopes: sparse.csr_array
    fits: tuple[EarlierFit, ...]
    at: Callable[[Draws], Values]

    @classmethod
    def known(cls, frame: Sample, values: Float[np.ndarray, " rows"]) -> "Weighting":
        return cls(frame, values, sparse.csr_array((len(values), 0)), (), lambda _: values)

    def __reduce__(self) -> tuple:
        """A fit should pickle, though its weights hold functions."""
        return unpickle_weighting, (cloudpickle.dumps(vars(self)),)

    @property
    def method(self) -> str:
        return " and ".join(dict.fromkeys(fit.method for fit in self.fits))

    def taken(self, frame: Sample, places: Int[np.ndarray, " k"]) -> "Weighting":
        """The weights of another frame, whose rows have these places in its own. The place −1 gives NaN."""
        if np.array_equal(places, np.arange(len(self.values))):
            return dataclasses.replace(self, frame=frame)
        taken = self._mapped(lambda values: np.where(places >= 0, values[..., places], np.nan), self.slopes[places])
        return dataclasses.replace(taken, frame=frame)

    def times(self, other: "Weighting") -> "Weighting":
        """The product, on the rows of the longer frame. The other may be a part of it."""
        if len(other.values) > len(self.values):
            return other.times(self)
        factor = other.on_all_of(self.frame)
        own_fits = len(self.fits)
        return Weighting(
            self.frame,
            _product(self.values, factor.values),
            sparse.hstack([self.slopes, factor.slopes], format="csr"),
            self.fits + factor.fits,
            lambda draws: _product(self.at(draws[:own_fits]), factor.at(draws[own_fits:])),
        )

    def reciprocal(self) -> "Weighting":
        return self._mapped(_reciprocal, -self.slopes)

    def clipped(self, least: float, most: float) -> "Weighting":
        """A weight of 0 stays 0."""

        def clip(values: Values) -> Values:
            return np.where(values > 0, values.clip(least, most), values)

        is_free = clip(self.values) == self.values
        return self._mapped(clip, sparse.diags_array(is_free.astype(float), format="csr") @ self.slopes)

    def _mapped(self, function: Callable[[Values], Values], slopes: sparse.csr_array) -> "Weighting":
        at = self.at
        return Weighting(self.frame, function(self.values), slopes, self.fits, lambda draws: function(at(draws)))

    def on_all_of(self, frame: Sample) -> "Weighting":
        """The weights of a frame that holds all its rows, with NaN for the others."""
        if frame is self.frame:
            return self
        places = places_among(frame, self.frame, "The frames of the two weights")
        others = np.delete(np.arange(len(self.values)), places[places >= 0])
        if len(others):
            raise DataError(
                f"The two weights are of different rows: only one has the labels "
                f"{listing(self.frame.index[others], 3)}. Estimate both on one frame, or one of them on a part of it."
            )
        return self.taken(frame, places)


def unpickle_weighting(fields: bytes) -> Weighting:
    return Weighting(**cloudpickle.loads(fields))


def _product(first: Values, second: Values) -> Values:
    """A row that one factor leaves out needs no value of the other."""
    with np.errstate(invalid="ignore"):
        return np.where((first == 0) | (second == 0), 0, first * second)


def _reciprocal(values: Values) -> Values:
    with np.errstate(divide="ignore"):
        return 1 / values
