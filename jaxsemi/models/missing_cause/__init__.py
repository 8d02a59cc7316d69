"""Regression for competing risks whose causes may be unknown: Cox's on a hazard, and Fine and Gray's on an incidence.

"Lu" in this folder is Kaifeng Lu's dissertation, "Estimation of Regression Coefficients in the Competing Risks Model
with Missing Cause of Failure". The notation follows it:

    δ  1 for a failure of any cause, and 0 if censored
    R  1 if the cause is known, or the row is censored
    D  1 if the cause is known to be that of interest, which Lu calls cause 2
    W  what is seen of every failure: its time, covariates and auxiliary variables
    π  P(R = 1 | W) among failures, the `missing_model`
    ρ  P(D = 1 | R = 1, W) among failures, the `cause_model`
"""
