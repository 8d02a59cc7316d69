"""Designs for `Latent`."""
