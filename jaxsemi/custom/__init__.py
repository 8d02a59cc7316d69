"""A user's own equation or estimator, from a frame to a `Fit`."""
