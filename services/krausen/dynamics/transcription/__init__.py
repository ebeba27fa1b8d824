"""Direct transcription: the optimal control problem as a nonlinear programme on a grid, by multiple shooting.

The variables are the controls and the states at the grid points, and each step is integrated from its own start (Bock
and Plitt 1984). `limits` lists the bounds and constraints, and `layout` gives everything its place in the vectors.
`grid` adds the scales and one of the `schemes`, and `scaled` has the symbolic model. `steps` writes the code of one
step, which `rollout` chains into a simulation and `linearisation` differentiates.

`equations` is what that code depends on, and `tiers` says when it is worth compiling. Until then `interpreted` takes
the same steps. `unstacking` sees stacked scenarios as copies of one, whose code is in `member_kernel`.
"""
