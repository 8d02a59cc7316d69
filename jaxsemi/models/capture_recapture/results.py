"""The result of a capture-recapture fit."""

import pandas as pd

from jaxsemi.results.fit import Fit


class CaptureFit(Fit):
    """A `Fit` whose last parameter is the population size N."""

    def population_interval(self, level: float = 0.95) -> pd.DataFrame:
        """The Wald interval for N, beside Chao's log interval, which is the one that the tables show."""
        N = self.params.iloc[-1]
        margin = (self.se * self.critical_value(level)).iloc[-1]
        wald = [N - margin, N + margin]
        chao = list(self.conf_int(level).iloc[-1])
        return pd.DataFrame([wald, chao], index=["wald", "log"], columns=["lower", "upper"])
