"""Slices whose algebra runs in NumPy, on the interpreter's derivatives. They take the same steps as `kernels` do.

time_slice      A stretch of the horizon, with its Riccati recursion
scenario_block  Some of the scenarios over the whole horizon, condensed onto what they share
points          What those two have in common: the iterate, and all that is done point by point
rows            The interior-point algebra of bounds and constraints

The arrays are indexed by grid point, member and entry. `dynamics.transcription.unstacking` says what a member is.
"""
