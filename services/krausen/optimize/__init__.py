"""Optimal control: the best controls for a problem, by direct multiple shooting and by the methods it is compared with.

Each of these imports only from those below it.

    solve           The entry point
    stepped         The search for controls with `values`
    recipes         The search for a problem with phases, switches or events that move
    multistart/     The global search: first guesses, the choice among optima, and refinement of the integration
    algorithms/     The local methods, each of which takes one guess to one optimum
    analysis/       What an answer says: its active set, sensitivities and violations, and whether it is accurate
    nlp/            The nonlinear program as one start sees it: its scales, its variables by name, and its records
    slices/         A stretch of the horizon in compiled code: its derivatives and its Riccati recursion
    interior_point/ The primal-dual interior-point method
    protocol        The operations through which that method reaches slices, here or on other machines
    options, registry, result   What a user gives and gets

docs/solver.md has the mathematics. In the code, start with `protocol` and `interior_point.iteration`.
"""
