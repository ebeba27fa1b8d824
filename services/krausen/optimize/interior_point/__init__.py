"""The primal-dual interior-point method of Wächter and Biegler (2006), over any group of slices.

    iteration       The loop, the barrier update and the inertia correction
    line_search     The filter line search, and a search along rollouts for models with kinks
    valley          Steps within a trust radius, where a line search crawls
    seams           The reduced Newton system that links the slices
    speculative     Fewer round trips to slices on other machines
    convergence     The tolerances, and the records of how a run went

It needs no derivatives and no compiler, since the slices have those. So the coordinator can run it.
"""
