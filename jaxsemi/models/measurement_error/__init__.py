"""Regression with a mismeasured covariate: Y = m(X, Z; β) + ε and W = X + U (Garcia, chapter II)."""
