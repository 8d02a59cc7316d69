"""What the plots need of particular families' fits. This layer cannot import their classes."""

from typing import Protocol

import pandas as pd

from jaxsemi.aliases import Label, Numbers
from jaxsemi.results.curve import CurveFit
from jaxsemi.results.fit import Fit


class _HasParams(Protocol):
    @property
    def params(self) -> pd.Series: ...


class FollowUpFit(_HasParams, Protocol):
    """The result of `kaplan_meier`, or of `aalen_johansen`."""

    def steps(self, level: float) -> dict[Label, pd.DataFrame]:
        """Each curve's `estimate`, `lower`, `upper` and `censored`, indexed by time."""

    def at_risk(self, times: Numbers) -> pd.Series | pd.DataFrame:
        """The numbers at risk at these times, with a column for each group, if there are groups."""


class IncidenceFit(FollowUpFit, Protocol):
    """The result of `aalen_johansen`. Its `steps` are by group and cause."""

    @property
    def causes(self) -> pd.Index: ...


class ResidualsFit(_HasParams, Protocol):
    """The result of `cox`."""

    def smoothed_residuals(self, term: str) -> CurveFit: ...


class MeanCurveFit(Protocol):
    """The result of `measurement_error`."""

    def mean_curve(self, x: Numbers, z: Numbers) -> Fit: ...
