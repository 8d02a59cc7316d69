"""Plots. Each takes optional matplotlib axes as `ax`, and returns the axes. They need the `plot` extra."""

from jaxsemi.plot.fits import coefficients, curves, influence, mean_curves, replicate_qq, sensitivity
from jaxsemi.plot.follow_up import incidence, survival
from jaxsemi.plot.ratio_forest import ratios
from jaxsemi.plot.schoenfeld import residuals
from jaxsemi.plot.studies import bias, coverage, efficiency, power, zip_plot

__all__ = [
    "bias",
    "coefficients",
    "coverage",
    "curves",
    "efficiency",
    "incidence",
    "influence",
    "mean_curves",
    "power",
    "ratios",
    "replicate_qq",
    "residuals",
    "sensitivity",
    "survival",
    "zip_plot",
]
