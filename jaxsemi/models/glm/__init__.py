"""Generalised linear models, with sandwich standard errors.

front, outcomes        reading a frame
links, families        the quasi-likelihood of one row
estimators, starts     the root of its score
standardised           mean outcomes with a column set to one value for all
propensity             matching a propensity model to the outcome's rows
results                the fit, and what follows from it
"""
