"""How a program runs: directly on NumPy, or compiled; and the caches that spare tracing and compiling it.

`tiers` chooses between `direct` and `compilation`. The compiler's options are in `compilation.COMPILER_OPTIONS`.
"""
