"""A latent-variable model from a frame: reading it, refining its grid, and judging its answer."""
