"""Covariates that are measured with error: what every family that takes `w` and `error_sd` shares.

`measurements` and `error_size` read those arguments from a frame. `means` is their pure form.
"""
