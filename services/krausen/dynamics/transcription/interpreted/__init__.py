"""The scaled model without a compiler: CasADi interprets its functions, and NumPy and BLAS do the algebra.

It is ready at once, and its cost grows gently with the model's size. `tiers` says when it is used.

functions       The model's functions, evaluated at many points in one call
stages          What the integration methods share: stages, and the chain rule through them
explicit        Euler's method and RK4
radau           Radau IIA
stepper         Steps of the grid, with exact derivatives
walks           What the rollout kernel does: simulations, and sizes
gradient        The Lagrangian's gradient by the parameters

An array's first index is a point of the grid, or a trajectory. Its second is a member: see `unstacking`.
"""
