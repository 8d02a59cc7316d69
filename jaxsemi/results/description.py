"""The lines of a summary that say which rows a fit used, and how its variance was found."""

import pandas as pd

from jaxsemi.frames.sample import Sample
from jaxsemi.frames.strata import Strata


def describe_rows(sample: Sample) -> str:
    used = len(sample.used)
    if sample.rows_read is None:
        line = f"Rows used: {used} of {len(sample.index)}"
    else:
        line = f"Rows used: {sample.rows_read} of {len(sample.index)}, on {used} subjects"
    if sample.frequencies is not None:
        line += f", standing for {sample.observations} observations"
    if sample.first_step is not None:
        line += ", with estimated weights"
    elif sample.weights is not None:
        line += ", with sampling weights"
    return line


def describe_weights(sample: Sample) -> list[str]:
    """A line about weights that were estimated, and none about others."""
    if sample.first_step is None or sample.weights is None:
        return []
    return [
        f"Weights: estimated by {sample.first_step.method}; from {sample.weights.min():.3g} to "
        f"{sample.weights.max():.3g}; effective sample size {sample.effective_size:.0f}"
    ]


def _describe_strata(strata: Strata) -> str:
    if strata.name is None:
        line = ", in a survey of one stratum"
    else:
        line = f", {strata.present} {'stratum' if strata.present == 1 else 'strata'} by {strata.name}"
    return f"{line}, finite population" if strata.fractions.any() else line


def _describe_sandwich(sample: Sample) -> str:
    line = "robust sandwich"
    if sample.clusters is not None:
        line += f", {sample.independent_units} clusters by {sample.cluster_name}"
    if sample.strata is not None:
        line += _describe_strata(sample.strata)
    if sample.first_step is not None:
        line += ", allowing for the estimated weights"
    return line


def describe_variance(sample: Sample | None, df: int | pd.Series | None, level: float) -> str:
    """`sample` is None if the user supplied the covariance."""
    line = "Variance: " + ("as supplied" if sample is None else _describe_sandwich(sample))
    if isinstance(df, pd.Series):
        line += ", corrected for leverage (t)"
    elif df is not None:
        line += f", small-sample correction (t, {df} df)"
    return f"{line}; {100 * level:g}% intervals"
