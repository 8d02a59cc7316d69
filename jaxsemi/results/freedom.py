"""Degrees of freedom for any contrast of a fit, or of fits that were joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.engine.freedom import Leverage, degrees_of_freedom
from jaxsemi.frames.sample import Sample


class _Part(NamedTuple):
    """One fit's leverages, the place of each of its units, and the slopes of the reported numbers in its own."""

    leverage: Leverage
    units: Int[np.ndarray, " g"]
    slopes: Float[np.ndarray, "k j"]


def _copies(sample: Sample) -> Float[np.ndarray, " g"]:
    repeated = sample.clusters is None and sample.frequencies is not None
    return np.asarray(sample.frequencies) if repeated else np.ones(sample.independent_units)


class Freedom(NamedTuple):
    """How the variance is shared among the independent units, of which there are `copies`."""

    parts: list[_Part]
    copies: Float[np.ndarray, " g"]

    @classmethod
    def of(cls, leverage: Leverage, sample: Sample) -> "Freedom":
        units = slice(len(copies := _copies(sample)))
        real = leverage._replace(of_roots=leverage.of_roots[units], share=leverage.share[units], copies=copies)
        return cls([_Part(real, np.arange(len(copies)), np.eye(len(leverage.rest)))], copies)

    @classmethod
    def pooled(cls, each: Sequence["Freedom"], places: Sequence[Int[np.ndarray, " _"]], sample: Sample) -> "Freedom":
        """Of fits side by side, whose units have these `places` among those of `sample`."""
        edges = np.cumsum([0, *(len(freedom.parts[0].slopes) for freedom in each)])
        parts = [
            _Part(part.leverage, place[part.units], np.pad(part.slopes, [(start, edges[-1] - stop), (0, 0)]))
            for freedom, place, start, stop in zip(each, places, edges, edges[1:], strict=False)
            for part in freedom.parts
        ]
        return cls(parts, _copies(sample))

    def take(self, positions: Int[np.ndarray, " c"]) -> "Freedom":
        return self._replace(parts=[part._replace(slopes=part.slopes[positions]) for part in self.parts])

    def then(self, jacobian: Float[np.ndarray, "c k"] | sparse.csr_array) -> "Freedom":
        return self._replace(parts=[part._replace(slopes=jacobian @ part.slopes) for part in self.parts])

    @property
    def df(self) -> Float[np.ndarray, " k"]:
        count = len(self.parts[0].slopes)
        size = estimates_at_once(len(self.copies))
        if count > size:
            return np.concatenate(
                [self.take(piece).df for piece in np.split(np.arange(count), range(size, count, size))]
            )
        shares = np.zeros((len(self.copies), count))
        for part in self.parts:
            shares[part.units] += part.leverage.shares(part.slopes)
        return degrees_of_freedom(shares, self.copies)

    def df_together(self, contrasts: Float[np.ndarray, "c k"], cov: Float[np.ndarray, "c c"]) -> float:
        """The harmonic mean over uncorrelated contrasts that span these."""
        se = np.sqrt(np.diag(cov))
        directions = np.linalg.eigh(cov / np.outer(se, se))[1].T / se
        return float(1 / np.mean(1 / self.then(directions @ contrasts).df))
