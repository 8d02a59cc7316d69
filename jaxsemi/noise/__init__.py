"""Covariates that are measured with error: what every family that takes `w` and `error_sd` shares.

`measurements`, `error_size` and `validation` read those arguments from a frame. `means` is their pure form.
`linear_terms` reads a formula for a conditional score, and `spread` refuses too much error.
`describing` puts its size into words.
"""
