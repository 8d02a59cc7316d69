"""Where and how integral equations are solved. The equations themselves belong to their families in `models/`.

An equation's unknown is a function on a grid for an unseen variable (`grids`), and it differs from row to row with the
covariates. `planning` chooses a few values of the covariates at which to solve, `solve_points` solves there and
interpolates on the `scales`, and `row_sums` adds up the rows' scores in bounded memory.
"""
