"""Regression with a mismeasured covariate: Y = m(X, Z; β) + ε and W = X + U (Garcia, dissertation, 2011, chapter II).

A fit runs through the files in this order:

- `front` reads the frame with `reading` and `labelled`, and the mean with `mean_argument`.
- `methods` chooses the estimator. `conditional_score` holds the one that needs no grid.
- For the others, `planning` chooses the grid's size and where to solve, `cost` predicts the time, and `refinement`
  solves, again more finely if need be.
- `estimators` holds their pure estimator. On the `additive` scale it builds the `working` models and the `error_law`,
  finds `starts`, and solves the `equation` of one of the `scores` or `comparators`.
- `solutions` and `indices` share the solves of the integral equation between rows.
- `diagnostics` checks the result, and `failures` and `results` put it into words. `sensitivity` varies the SD.
"""
