"""The efficient score of any model for observed columns given a latent variable x (Tsiatis and Ma, Biometrika 2004).

Two kinds of law appear. Those of the observed columns given x are in `jaxsemi.laws`. The working law of x itself, a
guess that affects only precision, is in `working`.

A fit runs through the files in this order:

- `front` reads the frame, and `reading` traces the user's function into a `model`.
- `gaps` extends that model to rows with empty cells.
- `planning` chooses the grid's size, the rules' sizes and where to solve, and refines them. `cost` predicts the wait.
- `estimator` is the pure estimator. Its `search` lays the `grid` for x and finds the root of the `score`.
- `information`, `rule_check`, `identification` and `kinks` measure how good that score is.
- `diagnosis` puts a failure or a doubt into words, and `bad_rows` names the data that a model cannot take.
"""
