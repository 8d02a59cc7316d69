"""Proportional hazards within each population of a censored mixture, each on a smooth baseline of its own.

front, terms      from a frame to a fit; and each population's formula
spline            a baseline hazard and its integral
estimator         the likelihood, and the pure estimator that maximises it
risks, results    curves for a profile or averaged over the rows; and the fit that reports them
checks            the warnings of weak separation, of too few knots, and of risk before follow-up
"""
