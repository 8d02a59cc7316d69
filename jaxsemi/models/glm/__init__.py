"""Generalised linear models, with sandwich standard errors.

`front` reads a frame, with `outcomes` for its response. `estimators` solves the score of one of the `families` under one
of the `links`, from a point that `starts` finds. `results` holds the fit and its predictions.
"""
