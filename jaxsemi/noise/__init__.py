"""Covariates that are measured with error: what every family that takes `w` and `error_sd` shares.

`measurements`, `error_size` and `validation` read those arguments from a frame. `means` is their pure form.
`linear_terms` reads a formula for a conditional score, and `spread` refuses too much error.
`replicate_checks` warns of copies and drifts, and `describing` puts the error's size into words.
"""
