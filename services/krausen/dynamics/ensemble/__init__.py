"""Ensembles: many runs of one plan, each with its own parameters. A run is a *member*, and has a SIMD lane to itself.

    simulate        `simulate_many`, and the `PlanSimulator` that studies call again and again
    course          Takes all members from mark to mark: the automaton's logic, in NumPy
    model           A problem, lowered and compiled
    stops           The tables that say where a member must stop, and what holds from there
    kernel          Writes the loops over members, stops and steps
    methods         Writes one explicit or implicit step
    watch           Writes the search within a step for the limits' worst misses, and for crossed guards
    frame           A member's numbers in memory
    functions       The model's functions, as the kernel calls them

Members share nothing but the code, so a member's result does not depend on who else is in the ensemble.
"""
