"""Slices in this process: the implementation of `protocol`.

group           All the slices of a horizon, on one thread
slice           One slice: its memory, and the calls to its compiled code
proximal        One slice optimised on its own, for ADMM
kernels/        What writes that compiled code
arrays/         The same operations in NumPy: an interpreted slice, and a block of scenarios
scenario_group  All the blocks of scenarios, as one slice
members         An iterate with a row for each scenario
memory          Whether that will fit
"""
