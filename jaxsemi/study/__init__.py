"""Monte Carlo studies. This layer knows no family.

Replicates are grouped at three sizes:

- A *chunk* runs side by side on one device, under `vmap`.
- A *task* is one call of the compiled program, in which each device loops over a few chunks.
- A *block* is what one worker is handed at a time, and what one file of a checkpoint holds. The manual and the
  files' names call that a chunk too.
"""
