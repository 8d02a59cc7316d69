"""Equation, root, influence, covariance: the pure level."""
