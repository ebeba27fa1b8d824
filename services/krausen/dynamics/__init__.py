"""The model's equations at work: evaluated, discretised for the solver, simulated, differentiated and at rest.

`numeric` evaluates a problem in NumPy, and `symbolic` in CasADi, where `algebraic` solves its algebraic states and
`domain_guards` forgives rounding. `breakpoints` lists the times at which something changes abruptly, among them the
`time_features` that are found in a model's `time_terms`. `tableaux` has the adaptive Runge-Kutta pairs, and
`rate_error` says why a model has no value.

- `lowering` rewrites the modelling features in a small core, and `transcription` puts that on the solver's grid.
- `simulation` integrates under given controls. It shares no integrator with the solver, so that it can check it.
- `sensitivity` integrates with derivatives, for fits and state estimators.
- `ensemble` integrates many runs at once, each with its own parameters.
- `recipes` finds when phases end and events happen, and hands the others a problem that they can take.
- `steady` finds the best steady state.
"""
