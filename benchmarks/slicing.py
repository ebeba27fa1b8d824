"""Where more solvers pay: each slice's work and the coordinator's share, and a projection to more pods.

The projection follows the critical path. An operation takes as long as its slowest slice, plus a round trip, plus the
coordinator's work on each message. Nothing in it is fitted to the runs on two solvers, against which it is checked.
"""

import json
import os
import statistics
import time
import urllib.request
from collections.abc import Callable, Sequence
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

import krausen
from benchmarks.figures import machine, options_of, store, table
from benchmarks.large_models import fed_batch
from benchmarks.worker import ONE_THREAD
from krausen.jobs.kind import SolveWork
from krausen.optimize.algorithms.runs import run_loaded
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.nlp.iterates import clear_inactive_rows
from krausen.optimize.options import SearchOptions, checked_options
from krausen.optimize.protocol import cut, cut_by_work, join
from krausen.optimize.slices.arrays.scenario_block import ScenarioBlock
from krausen.optimize.slices.group import LocalGroup
from krausen.optimize.slices.scenario_group import ScenarioGroup, ScenarioIterates, block_rows
from krausen.optimize.slices.slice import Slice
from krausen.problem.overrides import with_horizon
from krausen.sdk.local_stack import LocalStack, local_stack
from krausen_coordinator.engine.runners.sizing import iteration_seconds, size_solve

# The last stands for a stiff model, which has much work in each step and few numbers to move.
STIFF = "park-ramirez, radau x 32"
CASES = (("yeast-fed-batch", 65_536), ("ethanol-cascade", 16_384), (STIFF, 4096), ("1024 scenarios", 64))
BREAK_EVEN = [("yeast-fed-batch", 2**power) for power in (14, 15, 16, 17, 18)]
BREAK_EVEN += [("ethanol-cascade", 2**power) for power in (10, 12, 14)] + [(STIFF, 256), (STIFF, 4096)]
BREAK_EVEN += [("256 scenarios", 64), ("1024 scenarios", 64)]
PODS = (8, 32, 128)
ROUND_TRIP = 0.2e-3


class CriticalPath(NamedTuple):
    """The seconds of one solve in one process, as if its slices had worked side by side."""

    slices: int
    operations: int
    # Of all slices together, and of the slowest in each operation.
    work: float
    slowest: float
    # The line search and the seams.
    coordinator: float
    # What the lead does alone: the coarse grids, the scales, the prices and the result.
    lead: float
    # The bytes of the trajectories that would travel, and of the result.
    moved: int
    result: int


class Costs(NamedTuple):
    """What the services add, in seconds."""

    job: float
    operation: float
    message: float
    byte: float


class _Stopwatch:
    """Stands in for a slice, and notes how long each of its operations takes."""

    def __init__(self, make: Callable[[], Slice | ScenarioBlock]) -> None:
        self.seconds: list[float] = []
        self._slice = self._timed(make)

    def __getattr__(self, name: str) -> Callable:
        return lambda *arguments: self._timed(getattr(self._slice, name), *arguments)

    def _timed(self, call: Callable, *arguments: object) -> object:
        began = time.perf_counter()
        answer = call(*arguments)
        self.seconds.append(time.perf_counter() - began)
        return answer


def _options(problem: krausen.Problem, slices: int) -> SearchOptions:
    return checked_options(
        problem, algorithm="newton", slices=slices, starts=1, seed=0, replay=False, max_iterations=None
    )


def chosen(problem: krausen.Problem, pods: int) -> int:
    """How many of them the coordinator gives the job."""
    return min(pods, size_solve(SolveWork(problem, _options(problem, 1), choose_slices=True)).solvers)


def path_of(problem: krausen.Problem, count: int) -> CriticalPath:
    options = _options(problem, 1 if problem.scenarios else count)
    operations = []
    driving = [0.0]
    spared = [0.0]
    moved = [0]

    class TimedExecutor(LocalExecutor):
        def drive(self, grid, first, settings, report):
            by_scenario = settings.cuts_by_scenario(grid)
            return (self._in_blocks if by_scenario else self._in_slices)(grid, first, settings, report)

        def _in_blocks(self, grid, first, settings, report):
            iterates = ScenarioIterates(grid, elastic=settings.elastic)
            whole = iterates.unstacked(first)
            began = time.perf_counter()
            watches = [
                _Stopwatch(lambda rows=rows: ScenarioBlock(grid, rows, whole.part(rows), elastic=settings.elastic))
                for rows in block_rows(grid, count)
            ]
            group = ScenarioGroup(lambda call: [call(watch) for watch in watches], grid.steps)
            run = run_loaded(group, grid, settings, report, remote=True)
            last = join([watch.read() for watch in watches])
            driving[0] += time.perf_counter() - began
            for seconds in zip(*(watch.seconds for watch in watches), strict=True):
                operations.append([sum(seconds[own.start : own.stop]) for own in cut(len(watches), count)])
            moved[0] += 2 * last.points.nbytes * (count - 1) // count
            return run, iterates.stacked(last)

        def _in_slices(self, grid, first, settings, report):
            began = time.perf_counter()
            group = LocalGroup(count)
            group._slices = watches = [
                _Stopwatch(lambda steps=steps: Slice(grid, steps, first.part(steps), elastic=settings.elastic))
                for steps in cut_by_work(grid.steps, count)
            ]
            run = run_loaded(group, grid, settings, report, remote=True)
            parts = [watch.read() for watch in watches]
            driving[0] += (ended := time.perf_counter()) - began
            operations.extend(zip(*(watch.seconds for watch in watches), strict=True))
            # A first iterate travels without its multipliers, and the lead's own part stays where it is.
            last = join(parts)
            outward = grid.layout.size + grid.layout.state_count
            for part in parts[1:]:
                clear_inactive_rows(grid.layout, part.points, elastic=settings.elastic)
                moved[0] += 8 * len(part.points) * (outward + int(part.points.any(axis=0).sum()))
            spared[0] += time.perf_counter() - ended
            return run, last

    began = time.perf_counter()
    result = Multistart(problem, options, TimedExecutor(problem, options, None), None).run()
    whole = time.perf_counter() - began
    work = sum(map(sum, operations))
    assert result.status == "optimal", result.message
    tables = result.states, result.costates, result.controls, *(each.states for each in result.scenarios)
    size = sum(values.nbytes for series in tables for values in series.values())
    slowest = sum(map(max, operations))
    return CriticalPath(
        slices=count,
        operations=len(operations),
        work=work,
        slowest=slowest,
        coordinator=driving[0] - work,
        lead=whole - driving[0] - spared[0],
        moved=moved[0],
        result=size,
    )


def projected(path: CriticalPath, costs: Costs, round_trip: float) -> float:
    messages = path.operations * (round_trip + costs.operation + path.slices * costs.message)
    alone = costs.job + path.lead + costs.byte * (path.moved + path.result)
    return alone + path.slowest + path.coordinator + messages


def elapsed(solve: Callable, problem: krausen.Problem, rounds: int, **options: object) -> float:
    def once() -> float:
        began = time.perf_counter()
        solve(problem, starts=1, replay=False, **options)
        return time.perf_counter() - began

    return statistics.median([once() for _ in range(rounds + 1)][1:])


def costs_of(one: LocalStack, two: LocalStack, rounds: int) -> Costs:
    """From a small job whole and in two slices, and from the delivery of a large result."""
    small = krausen.load("yeast-fed-batch")
    rounds = 20 * rounds
    path = path_of(small, 2)

    def sliced(stack: LocalStack) -> tuple[float, float]:
        with stack.client() as client:
            elapsed(client.solve, small, 1, slices=2)
            before = _processor_seconds(stack)
            seconds = elapsed(client.solve, small, rounds, slices=2)
        return seconds, (_processor_seconds(stack) - before) / (rounds + 1)

    # A second solver costs the coordinator one more message in each operation.
    (on_one, coordinating_one) = sliced(one)
    (_, coordinating_two) = sliced(two)
    message = max(coordinating_two - coordinating_one, 0.0) / path.operations
    with one.client() as client:
        whole = elapsed(client.solve, small, rounds, slices=1)
        large = sized("yeast-fed-batch", 32_768)
        delivery = _around(client.solve, large) - _around(krausen.solve, large)
    operation = (on_one - whole - path.coordinator) / path.operations - message
    job = whole - elapsed(krausen.solve, small, rounds)
    return Costs(job, max(operation, 0.0), message, max(delivery - job, 0.0) / path_of(large, 1).result)


def _around(solve: Callable, problem: krausen.Problem) -> float:
    """The seconds that a call takes besides solving."""

    def once() -> float:
        began = time.perf_counter()
        timings = solve(problem, starts=1, slices=1, replay=False).timings
        return time.perf_counter() - began - timings.solve_s

    return statistics.median(once() for _ in range(15))


def _processor_seconds(stack: LocalStack) -> float:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{stack.http}/metrics") as response:
        families = {family.name: family for family in text_string_to_metric_families(response.read().decode())}
    return families["process_cpu_seconds"].samples[0].value


def sized(name: str, steps: int) -> krausen.Problem:
    if name.endswith(" scenarios"):
        return krausen.loads(json.dumps(fed_batch(int(name.split()[0])).document()))
    if name == STIFF:
        return with_horizon(krausen.load("park-ramirez"), steps, "radau", 32)
    return with_horizon(krausen.load(name), steps)


def main(arguments: Sequence[str] = ()) -> None:
    options = options_of(arguments)
    os.environ.update(ONE_THREAD)
    print(f"{machine()}. One start.\n")
    with local_stack(1) as one, local_stack(2) as two, one.client() as first, two.client() as second:
        costs = costs_of(one, two, options.rounds)
        rows = []
        for name, steps in (case for case in BREAK_EVEN if case[1] <= options.most_steps):
            problem = sized(name, steps)
            local = elapsed(krausen.solve, problem, options.rounds)
            alone = elapsed(first.solve, problem, options.rounds, slices=1)
            shared = elapsed(second.solve, problem, options.rounds, slices=2)
            path = _typical(problem, 2, 3)
            iteration = 1e3 * iteration_seconds(problem)
            rows.append((name, steps, iteration, local, alone, shared, alone / shared, projected(path, costs, 0.0)))
    print(
        f"The services add {1e3 * costs.job:.1f} ms a job, {1e3 * costs.operation:.2f} ms an operation, "
        f"{1e3 * costs.message:.2f} ms a message and {1e9 * costs.byte:.1f} ms a megabyte.\n"
    )
    header = (
        "Problem",
        "Steps",
        "Planned iteration ms",
        "In process s",
        "One solver s",
        "Two solvers s",
        "Gain",
        "Two, by the model s",
    )
    table(header, rows)

    paths = {(name, steps): _paths_by_pods(sized(name, steps)) for name, steps in CASES if steps <= options.most_steps}
    table(
        (
            "Problem",
            "Steps",
            "Slices",
            "Operations",
            "All slices s",
            "Slowest slice s",
            "Coordinator s",
            "Lead alone s",
        ),
        ((*case, *path[:6]) for case, by_pods in paths.items() for path in dict.fromkeys(by_pods.values())),
    )
    print("A projection, not a measurement: the speed-up over one solver.\n")
    gains = [
        (*case, *(projected(path[1], costs, ROUND_TRIP) / projected(path[x], costs, ROUND_TRIP) for x in PODS))
        for case, path in paths.items()
    ]
    table(("Problem", "Steps", *(f"{pods} pods" for pods in PODS)), gains)
    store(options.out, "slicing", {"costs": costs._asdict(), "measured": rows, "projected": gains})


def _paths_by_pods(problem: krausen.Problem) -> dict[int, CriticalPath]:
    counts = {pods: chosen(problem, pods) for pods in (1, *PODS)}
    paths = {count: _typical(problem, count, 3) for count in set(counts.values())}
    return {pods: paths[count] for pods, count in counts.items()}


def _typical(problem: krausen.Problem, count: int, rounds: int) -> CriticalPath:
    return sorted((path_of(problem, count) for _ in range(rounds)), key=lambda path: path.work)[rounds // 2]
