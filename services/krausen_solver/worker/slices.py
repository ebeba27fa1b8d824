"""`SliceSet`: the neighbouring slices that one slot holds, and the checks on what reaches their compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.schemes import EXPLICIT_RULES
from krausen.optimize.nlp.iterates import clear_inactive_rows
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.protocol import Iterate, join
from krausen.optimize.slices.group import slice_of
from krausen.optimize.slices.slice import Slice
from krausen.rpc.solver.messages import CallSlices, ChainSlices, LoadSlices


class SliceSet:
    def __init__(self, load: LoadSlices, part: Iterate) -> None:
        """`part` covers all the stretches. `Slice` checks the shape of its share."""
        _check_grid(load.grid)
        self._layout = load.grid.layout
        self._elastic = load.elastic
        offset = load.stretches[0].start
        if len(part.points) != load.stretches[-1].stop - offset + 1:
            raise ValueError("the iterate does not fit the slices")
        self._by_scenario = load.by_scenario
        make: Callable[..., Any] = slice_of
        if load.by_scenario:
            from krausen.optimize.slices.arrays.scenario_block import ScenarioBlock

            make = ScenarioBlock
        self._slices = [
            make(load.grid, steps, part.part(range(steps.start - offset, steps.stop - offset)), elastic=load.elastic)
            for steps in load.stretches
        ]

    def read(self, *, finished: bool = False) -> Iterate:
        iterate = join([part.read() for part in self._slices])
        if finished and not self._by_scenario:
            # Columns of zeros do not travel.
            clear_inactive_rows(self._layout, iterate.points, elastic=self._elastic)
        return iterate

    def call(self, command: CallSlices) -> list[Any]:
        return [
            _method(part, command.operation)(*given)
            for part, given in zip(self._slices, command.arguments, strict=True)
        ]

    def chain(self, command: ChainSlices) -> tuple[list[Any], Any]:
        carried = command.carried
        answers = []
        for part in self._slices:
            answer, carried = _method(part, command.operation)(*command.arguments, carried)
            answers.append(answer)
        return answers, carried


def _method(part: object, name: str) -> Any:
    if name.startswith("_") or name not in vars(Slice):
        raise ValueError(f"a slice has no operation {name!r}")
    return getattr(part, name)


def checked_start(start: StartResult) -> StartResult:
    """A search hands a start's points to compiled code, which trusts their shape."""
    _check_grid(start.grid)
    layout = start.grid.layout
    rows = start.grid.steps + 1
    _check_floats("points", start.points, rows, layout.size)
    _check_floats("costates", start.costates, rows, layout.state_count)
    return start


def _check_grid(grid: Grid) -> None:
    layout = grid.layout
    scheme = grid.scheme
    kinks = grid.layout.slots.kink_widths
    if scheme.method not in (*EXPLICIT_RULES, "radau") or type(scheme.substeps) is not int or scheme.substeps < 1:
        raise ValueError(f"{scheme} is not a scheme")
    _check_floats("scales of the variables", grid.scales.variables, layout.size)
    _check_floats("scales of the limits", grid.scales.limits, len(layout.limits))
    _check_floats("scales of the kinks", grid.scales.kinks, kinks.stop - kinks.start)


def _check_floats(name: str, array: Any, *shape: int) -> None:
    if not isinstance(array, np.ndarray) or array.dtype != np.float64 or array.shape != shape:
        raise ValueError(f"the {name} are not an array of shape {shape}")
