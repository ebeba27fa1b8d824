"""A problem as plain data, and the readers of the files that describe one. Nothing here imports numerics.

`model` has the records, and `reader` loads them: start with those two. `file` takes YAML apart and checks it,
`expressions` parses the formulas, and `schedules` reads files of control values. `sbml` imports SBML.
`overrides` changes a loaded problem, `dependencies` orders its equations, and `features` lists what it asks of an
algorithm.
"""
