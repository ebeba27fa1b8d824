"""The starts that a lead runs by itself: it reports each as it ends, and skips those that an earlier lead reported.

The search is the same for a seed, so a new lead comes to the same starts, and knows them by their fingerprints.
"""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from krausen.dynamics.transcription.grid import Grid
from krausen.optimize.multistart.executor import StartRunner
from krausen.optimize.nlp.start import Guess, StartResult
from krausen.problem.model import Problem
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.solver.messages import FinishedStart, LeadSearch
from krausen_solver.pipe import WorkerEnd
from krausen_solver.worker.slices import checked_start


class FinishedStarts:
    def __init__(self, pipe: WorkerEnd, problem: Problem, search: LeadSearch) -> None:
        self._pipe = pipe
        self._problem = problem
        self._known = dict(search.finished)
        self._quiet_until = time.monotonic() + search.quiet_seconds
        self._unreported: list[tuple[str, StartResult]] = []
        self._has_asked = False

    def result_of(self, run: Callable[[], StartResult], *inputs: object) -> StartResult:
        """What `run` gives. `inputs` are all that decides that, apart from the problem and the options."""
        fingerprint = hashlib.sha256(repr([_described(each) for each in inputs]).encode()).hexdigest()
        if fingerprint in self._known:
            return checked_start(decode(self._known[fingerprint], self._problem))
        self._has_asked = False
        result = run()
        if not self._has_asked:
            self._unreported.append((fingerprint, result))
            self.report()
        return result

    def note_sliced_run(self) -> None:
        """The start in hand is not to be reported. The coordinator keeps its runs, and knows them by their order."""
        self._has_asked = True

    def report(self) -> None:
        """Call this often."""
        if self._unreported and time.monotonic() >= self._quiet_until:
            for fingerprint, result in self._unreported:
                self._pipe.send(encode(FinishedStart(fingerprint, encode(result, self._problem))))
            self._unreported.clear()


@dataclass(frozen=True)
class RememberingRunner(StartRunner):
    """The search's runner of the starts that depend on earlier ones."""

    finished: FinishedStarts

    def solve(self, *arguments: Any, **options: Any) -> StartResult:
        run = super().solve
        return self.finished.result_of(lambda: run(*arguments, **options), "solve", *arguments, *options.values())

    def carry_on(self, *arguments: Any, **options: Any) -> StartResult:
        run = super().carry_on
        return self.finished.result_of(lambda: run(*arguments, **options), "carry on", *arguments, *options.values())


def _described(value: object) -> object:
    """A value in a form whose `repr` tells it from any other that a search would use in its place."""
    match value:
        case Guess():
            return [_described(part) for part in (value.grid, value.points, value.costates, value.barrier)]
        case StartResult():
            start = [(first.start, len(value.history)) for first in value.history[:1]]
            return [value.algorithm, start, *map(_described, (value.grid, value.points, value.costates))]
        case Grid():
            return [int(value.steps), value.scheme.method, int(value.scheme.substeps), [*map(float, value.inner)]]
        case np.ndarray():
            return hashlib.sha256(value.tobytes()).hexdigest()
        case np.generic():
            return value.item()
    return value
