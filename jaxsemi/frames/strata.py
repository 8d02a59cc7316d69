"""The strata of a survey, and what they do to a variance (Cochran 1977, sections 5.3 and 10.3).

Stratum h has n_h sampled units, which are the fraction f_h of its population. With z for a unit's influence,

    V = Σ_h c_h Σ_i (z_hi − z̄_h)(z_hi − z̄_h)',   c_h = (1 − f_h) n_h / (n_h − 1).

A sampled unit with no row in the fit still counts, with z = 0. So a subgroup keeps the design of the whole sample.
"""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxsemi.frames.units import Units


@dataclasses.dataclass(frozen=True)
class Strata:
    """The stratum of each row of a sample, and the size of each stratum in the whole survey.

    Attributes:
        sampled: n_h.
        fractions: f_h, which is 0 without a finite-population correction.
        name: what messages call the column of strata. None if none was declared, and there is one stratum.
    """

    codes: Int[np.ndarray, " n"]
    labels: pd.Index
    sampled: Float[np.ndarray, " h"]
    fractions: Float[np.ndarray, " h"]
    name: str | None

    def take(self, rows: Bool[np.ndarray, " n"] | Int[np.ndarray, " k"]) -> "Strata":
        return dataclasses.replace(self, codes=self.codes[rows])

    @property
    def present(self) -> int:
        """How many strata have a row."""
        return int(np.count_nonzero(np.bincount(self.codes)))

    @property
    def factors(self) -> Float[np.ndarray, " h"]:
        """c_h."""
        return (1 - self.fractions) * self.sampled / np.maximum(self.sampled - 1, 1)

    def of_units(self, clusters: Int[np.ndarray, " n"] | None) -> Int[np.ndarray, " g"]:
        """The stratum of each cluster; or, without clusters, of each row."""
        if clusters is None:
            return self.codes
        codes = np.zeros(clusters.max() + 1, int)
        codes[clusters] = self.codes
        return codes

    def centred(self, units: Units, codes: Int[np.ndarray, " g"]) -> Units:
        """The terms √c_h (z − z̄_h) of units in the strata `codes`; and then those of the units with no row."""
        membership = sparse.csc_array((units.copies, codes, np.arange(len(codes) + 1)), (len(self.labels), len(codes)))
        means = membership @ units.influence / self.sampled[:, None]
        scale = np.sqrt(self.factors)[:, None]
        with_rows = membership.sum(axis=1)
        without_rows = self.sampled - with_rows
        partly_used = (with_rows > 0) & (without_rows > 0)
        terms = np.vstack([scale[codes] * (units.influence - means[codes]), -(scale * means)[partly_used]])
        return Units(terms, np.append(units.copies, without_rows[partly_used]))

    def resampled(
        self, codes: Int[np.ndarray, " g"], copies: Float[np.ndarray, " g"], resamples: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "b g"]:
        """Bootstrap multipliers for units in the strata `codes`, by Rao, Wu and Yue (1992).

        Each stratum draws n_h − 1 of its units. The multipliers then give a total exactly the variance V.
        """
        order = np.argsort(codes, kind="stable")
        counts = np.zeros((resamples, len(codes)))
        for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            n = self.sampled[codes[members[0]]]
            chances = np.append(copies[members] / n, 0)  # the last takes the rest: the units with no row
            counts[:, members] = rng.multinomial(int(n) - 1, chances, resamples)[:, :-1]
        n = self.sampled[codes]
        shrinkage = np.sqrt(1 - self.fractions[codes])
        return 1 - shrinkage + shrinkage * n / np.maximum(n - 1, 1) * counts / copies
