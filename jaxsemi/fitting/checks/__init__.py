"""Checks of the assumptions on which a standard error rests."""
