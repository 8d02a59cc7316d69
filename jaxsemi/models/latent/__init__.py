"""The efficient score of any model for observed columns given a latent variable x (Tsiatis and Ma, Biometrika 2004).

Two kinds of law appear. Those of the observed columns given x are in `jaxsemi.laws`. The working law of x itself, a
guess that affects only precision, is in `working`.

A fit runs through the files in this order:

- `front` reads the frame, and `reading` traces the user's function into a `model`.
- `planning` chooses the grid's size and where to solve, and refines both.
- `estimator` is the pure estimator. Its `search` lays the `grid` for x and finds the root of the `score`.
- `information` measures how good that score is, and `diagnosis` puts a failure or a doubt into words.
"""
