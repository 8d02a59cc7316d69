"""Saved fits: one versioned file that holds a result's numbers, and neither its data nor any code."""
