"""How many tasks a study has, and a rough guess at their cost, before anything is compiled."""

import math

from krausen.problem.model import Problem
from krausen.studies.spec import StudySpec

DESIGN_STARTS = 8
# A sweep's task has at most this many cases. Fewer would spend most of their time on the searches at their ends.
_CASES_A_TASK = 34
_CASE_SECONDS = 0.02
_SOLVE_SECONDS = 0.3
# For each state, in one draw.
_DRAW_SECONDS = 3e-6


def sweep_tasks(spec: StudySpec) -> int:
    return math.ceil(math.prod(len(axis.values) for axis in spec.vary) / _CASES_A_TASK)


def guessed_tasks(problem: Problem, spec: StudySpec) -> tuple[int, float]:
    """The tasks of a study's largest stage, and the seconds of each."""
    pool = 32 * bool(spec.fits)
    match spec.study:
        case "sweep":
            return sweep_tasks(spec), _CASES_A_TASK * _CASE_SECONDS + 2 * _SOLVE_SECONDS
        case "tradeoff":
            return spec.points, _SOLVE_SECONDS
        case "risk":
            runs = spec.draws * (2 + sum(each.sd > 0 for each in problem.parameters) if spec.sobol else 1)
            return max(math.ceil(runs * len(problem.states) * _DRAW_SECONDS), pool), 1.0
        case "design":
            return spec.starts or DESIGN_STARTS, 1.0
    return 1 + pool, 1.0
