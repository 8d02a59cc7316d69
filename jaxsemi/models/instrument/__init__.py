"""Regression on mismeasured covariates W = X + U, with instruments: X = m(S, Z; α) + ε and E(ε | S, Z) = 0."""
