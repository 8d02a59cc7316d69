"""How a program runs: directly on NumPy, or compiled; and the caches that spare tracing and compiling it."""
