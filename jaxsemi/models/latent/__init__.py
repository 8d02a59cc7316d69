"""Any model for observed columns given a latent variable."""
