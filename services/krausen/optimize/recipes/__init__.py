"""The solve of a recipe, whose marks the solver may move but not reorder. See `dynamics.recipes` first.

search          Descents from many plans, and the refinement of the best
descent         One local optimisation, which goes from one order of the marks to the next
draws           The plans that it starts from
refinement      More points, until a simulation bears the answer out
outcome         The result that a user reads
"""
