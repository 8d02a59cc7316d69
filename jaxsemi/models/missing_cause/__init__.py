"""Cause-specific Cox regression when some causes of failure are unknown (Lu)."""
