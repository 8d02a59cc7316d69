"""Compile studies for an H100 on a machine that has none, and read their costs from the compiled programs.

`cases` lists the studies, `card` describes the GPU, and `measure` compiles a study for it. `hlo` reads XLA's text,
`traffic` counts kernels and bytes in that, and `loops` finds the trip counts that it does not state.
"""
