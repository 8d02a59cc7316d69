"""From checked arrays to a `Fit`: compile, run in 64 bits, and turn a failure into an error."""
