"""Regression with a mismeasured covariate: Y = m(X, Z; β) + ε and W = X + U (Garcia, dissertation, 2011, chapter II).

A fit runs through the files in this order:

- `front` reads the frame with `measurements`, `error_size` and `labelled`, and the mean with `mean_argument`.
- `planning` chooses the grid's size and where to solve, and refines the latter.
- `estimators` holds the pure estimator. On the `additive` scale it builds the `working` models and the `error_law`,
  finds `starts`, and solves the `equation` of one of the `scores` or `comparators`.
- `solutions` and `indices` share the solves of the integral equation between rows.
- `diagnostics` checks the result, and `failures` and `results` put it into words.
"""
