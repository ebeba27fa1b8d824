"""The control of a recipe, whose phases and events have no times until the batch gets there.

controller      Settles the recipe's automaton on each estimate, and answers with a move
snapshots       Its state as plain data
planner         The first plan, and the descent that plans the rest of the recipe again
stepped         The same for controls with `values`
drafting        A course as a `Plan`, on the times at which the plant is to be sampled
observing       The observer, whose model is the recipe as a plant runs it
ledger          The orders that the plant has had
"""
