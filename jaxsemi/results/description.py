"""The lines of a summary that say which rows a fit used, and how its variance was found."""

import pandas as pd

from jaxsemi.frames.sample import Sample


def describe_rows(sample: Sample) -> str:
    used = len(sample.used)
    if sample.rows_read is None:
        line = f"Rows used: {used} of {len(sample.index)}"
    else:
        line = f"Rows used: {sample.rows_read} of {len(sample.index)}, on {used} subjects"
    if sample.frequencies is not None:
        line += f", standing for {sample.observations} observations"
    if sample.weights is not None:
        line += ", with sampling weights"
    return line


def describe_variance(sample: Sample, df: int | pd.Series | None, level: float) -> str:
    line = "Variance: robust sandwich"
    if sample.clusters is not None:
        line += f", {sample.independent_units} clusters by {sample.cluster_name}"
    if isinstance(df, pd.Series):
        line += ", corrected for leverage (t)"
    elif df is not None:
        line += f", small-sample correction (t, {df} df)"
    return f"{line}; {100 * level:g}% intervals"
