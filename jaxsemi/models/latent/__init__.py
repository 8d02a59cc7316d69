"""The efficient score of any model for observed columns given a latent variable (Tsiatis and Ma 2004)."""
