"""The route from a frame to a `Fit`, for a family of estimators. The built-in families take it too.

Read checked columns from a `Table`, bind them to an `Estimator` in a `Problem`, solve it, and ask it for the `Fit`.
"""

from jaxsemi.fitting.by_group import fit_by_group
from jaxsemi.fitting.padding import padded_grid
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.formulas import Terms, read_terms, variables
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import Table
from jaxsemi.results.curve import CurveFit
from jaxsemi.results.saved.left_out import left_out_when_saved

__all__ = [
    "CurveFit",
    "Problem",
    "Sample",
    "Table",
    "Terms",
    "fit_by_group",
    "left_out_when_saved",
    "padded_grid",
    "read_terms",
    "variables",
]
