"""Regression on a mismeasured covariate W = X + U, with an instrument: X = m(S, Z; α) + ε and E(ε | S, Z) = 0."""
