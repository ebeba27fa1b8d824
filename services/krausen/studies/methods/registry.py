"""The method of each study. Each is imported only when it is needed, since most load SciPy or the compiler."""

from importlib import import_module

from krausen.problem.model import Problem
from krausen.studies.spec import StudySpec
from krausen.studies.stages import StudyMethod


def method_for(problem: Problem, spec: StudySpec) -> StudyMethod:
    method: StudyMethod = import_module(f"krausen.studies.methods.{spec.study}").METHOD(problem, spec)
    return method
