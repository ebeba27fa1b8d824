"""Studies: questions that take many solves or simulations. Each goes in `stages` of independent tasks.

functions       `krausen.sweep`, `tradeoff`, `risk` and `design`, and the safe plan of `solve`
methods/        How each study is carried out
specify         From the user's `options` to a `spec`, and `checks` of that
stages          What the methods share with whoever runs them, in this process or on the services
spec, result    What goes in and what comes out, as plain data
"""
