"""Closed-population capture-recapture, with a covariate that is measured with error at each capture."""
