"""How each study is carried out. The `registry` finds a study's method.

sweep           Optima over a grid, by `continuation` from one case to the next
tradeoff        A Pareto front
risk            A plan under uncertainty, with the `tallies` of its draws
confidence      A safe plan, by `back_offs` on the limits or by `quantile_search` on the draws themselves
design          The next experiment
draws           The uncertain parameters' values
plans           Plans as the ensembles take them, and `plan_space` as a few numbers
"""
