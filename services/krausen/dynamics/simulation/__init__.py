"""Simulation under given controls, with an adaptive integrator. It also replays every optimum, as a check.

`simulate` is the way in. `controls` puts what was given on a grid, the `integrator` goes from one breakpoint to the
next, `events` makes the jumps, `violations` watches the limits, and `peaks` finds where it misses them most,
by `peak_rules`.
`moves` judges the controls' changes, and `outputs` adds the algebraic states and the named expressions.
`recipes` has what is particular to a recipe, and `record` the result.
`observed` judges a measured run the same way, and `inspection` a problem that is not run.
"""
