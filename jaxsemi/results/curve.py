"""Fits whose parameters are points on probability curves."""

import pandas as pd

from jaxsemi.results.fit import Fit, Side


class CurveFit(Fit):
    """A `Fit` of probabilities by time. `cov` and `influence` are computed when first read."""

    def conf_int(self, level: float = 0.95, *, side: Side = "both") -> pd.DataFrame:
        """Pointwise Wald intervals, cut to [0, 1]."""
        return super().conf_int(level, side=side).clip(0, 1)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and pointwise intervals."""
        return super().to_frame(level)[["estimate", "se", "lower", "upper"]]
