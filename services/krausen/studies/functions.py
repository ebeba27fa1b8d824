"""Studies in this process. `progress` hears how many tasks are done and known, and may raise to stop the study."""

from collections.abc import Mapping, Sequence
from typing import Any

from krausen.base.options import options_among
from krausen.base.presentable import with_provenance
from krausen.problem.model import Problem
from krausen.studies.methods.registry import method_for
from krausen.studies.options import DEFAULT_DRAWS, DEFAULT_PIECES, DEFAULT_POINTS, RECORDS, FitSource
from krausen.studies.result import Design, Risk, Sweep, Tradeoff
from krausen.studies.spec import StudyName, StudySpec
from krausen.studies.specify import specify_study
from krausen.studies.stages import StudyProgress, run_stages


def sweep(
    problem: Problem,
    vary: Mapping[str, Any] | Sequence[str] | str | None = None,
    *,
    steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    progress: StudyProgress | None = None,
) -> Sweep:
    """Find the optimum at each point of a grid.

    `vary` maps a parameter, a state (its initial value) or "duration" to a list of values, or to text such as "1:5:9"
    for nine values from 1 to 5. A case without an optimum is a row that says why.
    """
    found: Sweep = _run("sweep", locals())
    return found


def tradeoff(
    problem: Problem,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    points: int = DEFAULT_POINTS,
    steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    progress: StudyProgress | None = None,
) -> Tradeoff:
    """Find evenly spaced points of the Pareto front between the objective and an expression at the end of the run."""
    found: Tradeoff = _run("tradeoff", locals())
    return found


def risk(
    problem: Problem,
    controls: Any = None,
    *,
    fit: FitSource = None,
    draws: int = DEFAULT_DRAWS,
    sobol: bool = False,
    steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    progress: StudyProgress | None = None,
) -> Risk:
    """Judge a plan under uncertain parameters: those with an `sd`, and those of a `fit` or of the folder that has one.

    `controls` are as for `simulate`. Without them, the optimum is judged.
    """
    found: Risk = _run("risk", locals())
    return found


def design(
    problem: Problem,
    *,
    estimate: str | Sequence[str] | None = None,
    measure: str | Sequence[str] | None = None,
    sigma: Mapping[str, float | str] | None = None,
    samples: int = 10,
    pieces: int = DEFAULT_PIECES,
    fit: FitSource | Sequence[FitSource] = None,
    steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    progress: StudyProgress | None = None,
) -> Design:
    """Choose the sampling times and the controls of the run that best determines `estimate`, within the limits.

    Each sample measures all of `measure`. `fit` is an earlier fit or several, to which the run adds.
    """
    found: Design = _run("design", locals())
    return found


def safe_plan(problem: Problem, options: Mapping[str, Any], confidence: float | None, fit: FitSource) -> Any:
    """`krausen.solve` with a confidence."""
    return run_study(*specify_study("confidence", problem, {**options, "confidence": confidence, "fit": fit}))


def run_study(problem: Problem, spec: StudySpec, progress: StudyProgress | None = None) -> Any:
    """Carry out a specified study. A coordinator runs the same stages as a job."""
    return with_provenance(run_stages(method_for(problem, spec), progress), problem)


def _run(study: StudyName, arguments: Mapping[str, Any]) -> Any:
    options = options_among(RECORDS[study], arguments)
    return run_study(*specify_study(study, arguments["problem"], options), arguments["progress"])
