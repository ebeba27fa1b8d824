"""Optimal control of fermentation. The names listed here are the public interface; all else may change."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from krausen.base.errors import InputError, KrausenError
    from krausen.control.move import Move, Plan
    from krausen.control.mpc.controller import Controller
    from krausen.control.settings import ControlSettings
    from krausen.data.options import Reading
    from krausen.data.read import read_run
    from krausen.data.run import Censored, Column, Run
    from krausen.data.sheet import TableLayout
    from krausen.dynamics.ensemble.simulate import Ensemble, LimitMisses, simulate_many
    from krausen.dynamics.simulation.simulate import Simulation, simulate
    from krausen.dynamics.simulation.violations import Violation
    from krausen.dynamics.steady.result import SteadyState
    from krausen.dynamics.steady.search import steady_state
    from krausen.estimate.fitting.fit import fit
    from krausen.estimate.fitting.fitted_file import fitted_problem
    from krausen.estimate.fitting.result import (
        Comparison,
        Fit,
        FitStart,
        FittedRun,
        Goodness,
        ParameterEstimate,
        ProfileInterval,
        Sigma,
    )
    from krausen.estimate.fitting.spec import Exclusion, Recorded
    from krausen.estimate.state import Estimator, make_estimator, restore_estimator
    from krausen.estimate.state.records import Estimate, Measurement
    from krausen.optimize.result import (
        BindingLimit,
        Confidence,
        Iteration,
        Replay,
        Result,
        ScenarioRun,
        Start,
        Timings,
        UnmetConstraint,
    )
    from krausen.optimize.solve import solve
    from krausen.problem.model import Problem
    from krausen.problem.reader import load, loads
    from krausen.problem.timetable import EventRun, PhaseRun
    from krausen.report.views import load_result
    from krausen.rpc.errors import (
        AuthenticationError,
        JobCancelledError,
        JobDeadlineError,
        JobFailedError,
        JobNotFoundError,
        QueueFullError,
        ServiceError,
        SessionEndedError,
        UnreachableError,
    )
    from krausen.rpc.messages.jobs import Demand, Job, JobUpdate
    from krausen.rpc.messages.sessions import SessionInfo
    from krausen.sdk.client import AsyncClient, Client
    from krausen.sdk.session import AsyncSession, Session
    from krausen.studies.functions import design, risk, sweep, tradeoff
    from krausen.studies.result import (
        Chance,
        Design,
        Distribution,
        FrontPoint,
        Risk,
        SobolIndices,
        Study,
        Sweep,
        SweepCase,
        Tradeoff,
    )

    __version__: str

__all__ = [
    "AsyncClient",
    "AsyncSession",
    "AuthenticationError",
    "BindingLimit",
    "Censored",
    "Chance",
    "Client",
    "Column",
    "Comparison",
    "Confidence",
    "ControlSettings",
    "Controller",
    "Demand",
    "Design",
    "Distribution",
    "Ensemble",
    "Estimate",
    "Estimator",
    "EventRun",
    "Exclusion",
    "Fit",
    "FitStart",
    "FittedRun",
    "FrontPoint",
    "Goodness",
    "InputError",
    "Iteration",
    "Job",
    "JobCancelledError",
    "JobDeadlineError",
    "JobFailedError",
    "JobNotFoundError",
    "JobUpdate",
    "KrausenError",
    "LimitMisses",
    "Measurement",
    "Move",
    "ParameterEstimate",
    "PhaseRun",
    "Plan",
    "Problem",
    "ProfileInterval",
    "QueueFullError",
    "Reading",
    "Recorded",
    "Replay",
    "Result",
    "Risk",
    "Run",
    "ScenarioRun",
    "ServiceError",
    "Session",
    "SessionEndedError",
    "SessionInfo",
    "Sigma",
    "Simulation",
    "SobolIndices",
    "Start",
    "SteadyState",
    "Study",
    "Sweep",
    "SweepCase",
    "TableLayout",
    "Timings",
    "Tradeoff",
    "UnmetConstraint",
    "UnreachableError",
    "Violation",
    "design",
    "fit",
    "fitted_problem",
    "load",
    "load_result",
    "loads",
    "make_estimator",
    "read_run",
    "restore_estimator",
    "risk",
    "simulate",
    "simulate_many",
    "solve",
    "steady_state",
    "sweep",
    "tradeoff",
]

# Each name is imported on first use, so that a command pays only for the libraries that it needs.
_HOMES = {
    "AsyncClient": "sdk.client",
    "AsyncSession": "sdk.session",
    "AuthenticationError": "rpc.errors",
    "BindingLimit": "optimize.result",
    "Censored": "data.run",
    "Chance": "studies.result",
    "Client": "sdk.client",
    "Column": "data.run",
    "Comparison": "estimate.fitting.result",
    "Confidence": "optimize.result",
    "ControlSettings": "control.settings",
    "Controller": "control.mpc.controller",
    "Demand": "rpc.messages.jobs",
    "Design": "studies.result",
    "Distribution": "studies.result",
    "Ensemble": "dynamics.ensemble.simulate",
    "Estimate": "estimate.state.records",
    "Estimator": "estimate.state",
    "EventRun": "problem.timetable",
    "Exclusion": "estimate.fitting.spec",
    "Fit": "estimate.fitting.result",
    "FitStart": "estimate.fitting.result",
    "FittedRun": "estimate.fitting.result",
    "FrontPoint": "studies.result",
    "Goodness": "estimate.fitting.result",
    "InputError": "base.errors",
    "Iteration": "optimize.result",
    "Job": "rpc.messages.jobs",
    "JobCancelledError": "rpc.errors",
    "JobDeadlineError": "rpc.errors",
    "JobFailedError": "rpc.errors",
    "JobNotFoundError": "rpc.errors",
    "JobUpdate": "rpc.messages.jobs",
    "KrausenError": "base.errors",
    "LimitMisses": "dynamics.ensemble.simulate",
    "Measurement": "estimate.state.records",
    "Move": "control.move",
    "ParameterEstimate": "estimate.fitting.result",
    "PhaseRun": "problem.timetable",
    "Plan": "control.move",
    "Problem": "problem.model",
    "ProfileInterval": "estimate.fitting.result",
    "QueueFullError": "rpc.errors",
    "Reading": "data.options",
    "Recorded": "estimate.fitting.spec",
    "Replay": "optimize.result",
    "Result": "optimize.result",
    "Risk": "studies.result",
    "Run": "data.run",
    "ScenarioRun": "optimize.result",
    "ServiceError": "rpc.errors",
    "Session": "sdk.session",
    "SessionEndedError": "rpc.errors",
    "SessionInfo": "rpc.messages.sessions",
    "Sigma": "estimate.fitting.result",
    "Simulation": "dynamics.simulation.simulate",
    "SobolIndices": "studies.result",
    "Start": "optimize.result",
    "SteadyState": "dynamics.steady.result",
    "Study": "studies.result",
    "Sweep": "studies.result",
    "SweepCase": "studies.result",
    "TableLayout": "data.sheet",
    "Timings": "optimize.result",
    "Tradeoff": "studies.result",
    "UnmetConstraint": "optimize.result",
    "UnreachableError": "rpc.errors",
    "Violation": "dynamics.simulation.violations",
    "design": "studies.functions",
    "fit": "estimate.fitting.fit",
    "fitted_problem": "estimate.fitting.fitted_file",
    "load": "problem.reader",
    "load_result": "report.views",
    "loads": "problem.reader",
    "make_estimator": "estimate.state",
    "read_run": "data.read",
    "restore_estimator": "estimate.state",
    "risk": "studies.functions",
    "simulate": "dynamics.simulation.simulate",
    "simulate_many": "dynamics.ensemble.simulate",
    "solve": "optimize.solve",
    "steady_state": "dynamics.steady.search",
    "sweep": "studies.functions",
    "tradeoff": "studies.functions",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("krausen")
        if name not in _HOMES:
            raise AttributeError(f"module 'krausen' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"krausen.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return __all__
