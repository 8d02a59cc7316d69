"""Monte Carlo studies. This layer knows no family."""
