"""A simulated fermenter that runs by the clock on the wall, or in lockstep with whoever drives it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.control.boluses import bolus_times
from krausen.control.move import Plan
from krausen.control.plant.faults import FaultInjector, SensorFault
from krausen.control.plant.tags.tag_file import Tag, TagFile
from krausen.control.simulation.simulated_plant import PlantSettings, SimulatedPlant
from krausen.control.time_grid import longest_duration
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT
from krausen.dynamics.recipes.automaton import phases_of
from krausen.dynamics.recipes.orders import PHASE_NUMBER, first_orders, ordered
from krausen.dynamics.simulation.controls import as_schedule, control_grid
from krausen.dynamics.simulation.simulate import Simulation
from krausen.problem.expressions.expression import value_of
from krausen.problem.model import Problem


class Simulator:
    """A simulated plant behind tags, whose values go in and out as the tags hold them.

    `speed` is how many times faster than life it runs. If the tags have `run_until`, it is in *lockstep*: the clock
    stops at the time written there, and `speed` may be infinite.
    """

    def __init__(
        self, problem: Problem, settings: PlantSettings, tags: TagFile, speed: float, faults: Sequence[SensorFault] = ()
    ) -> None:
        horizon = ordered(problem).horizon
        self._boluses = bolus_times(problem)
        if not speed > 0 or (math.isinf(speed) and not tags.run_until):
            raise InputError(f"the speed cannot be {speed:g}. Give a number above 0, such as 60 for an hour a minute.")
        seconds = SECONDS_PER_UNIT.get(horizon.time_unit.lower())
        if seconds is None and math.isfinite(speed):
            raise InputError(f"it is not known how long a {quoted(horizon.time_unit)} is. Use s, min, h or d.")
        self.tags = tags
        # The batch's time per second.
        self._rate = speed / (seconds or 1.0)
        self.end = longest_duration(horizon)
        # How often it should be brought up to date, in seconds.
        self.tick = min(max(horizon.duration / horizon.steps / self._rate, 0.05), 0.5)
        grid, guesses, _ = control_grid(ordered(problem), as_schedule(ordered(problem), None, None), keep_steps=False)
        self._in_force = {
            each.name: float(guess) if each.previous is None else each.previous
            for each, guess in zip(problem.controls, guesses[0], strict=False)
        }
        self._in_force |= {name: value_of(law, {}) for name, law in phases_of(problem)[0].laws if not law.names}
        constants = {each.name: each.value for each in problem.parameters if each.optimize}
        controls = {name: np.full(len(grid) - 1, value) for name, value in self._in_force.items()}
        self._plant = SimulatedPlant(
            problem, settings, Plan(grid, states={}, costates={}, controls=controls, constants=constants)
        )
        self._in_force |= {name: constants[name] for name in self._boluses} | first_orders(problem)
        self._bounds = {each.name: (each.min, each.max) for each in problem.controls}
        self._bounds |= {each.name: (each.min, each.max) for each in problem.parameters}
        self._bounds |= dict.fromkeys(first_orders(problem), (0.0, math.inf))
        if problem.phases:
            self._bounds[PHASE_NUMBER] = 1.0, len(problem.phases)
        for tag in tags.controls.values():
            if tag.name not in self._in_force:
                raise tags.error(tag, "a constant is settled when the simulator starts. Give it with --set.")
        self._measured = {each.name: each.value for each in self._plant.read()}
        # How far the model has been integrated, what the clock shows, and how far that may run.
        self.time = 0.0
        self._clock = 0.0
        self._until = 0.0 if tags.run_until else math.inf
        self._updated_at: float | None = None
        self._heartbeat = 0.0
        self._faults = FaultInjector(problem, tags, faults)

    def catch_up(self) -> None:
        """Integrate up to the present. The first call starts the batch. Raises RateError if it cannot."""
        now = time.monotonic()
        passed = 0.0 if self._updated_at is None else now - self._updated_at
        self._updated_at = now
        due = math.inf if math.isinf(self._rate) else self._clock + passed * self._rate
        self._clock = max(self._clock, min(due, self._until, self.end))
        self.time = self._plant.wait_until(self._clock)
        self._measured |= {each.name: each.value for each in self._plant.read()}
        self._plant.readings.clear()

    def raw_values(self) -> dict[Tag, float]:
        tags = self.tags
        values = {tag: self._measured[name] for name, tag in tags.readings.items()}
        values |= {tag: self._in_force[name] for name, tag in tags.controls.items()}
        values |= {tag: value for tag, value in ((tags.clock, self._clock), (tags.run_until, self._until)) if tag}
        values |= {tags.heartbeat: self._heartbeat} if tags.heartbeat else {}
        return {tag: tag.to_raw(value) for tag, value in self._faults.shown(self._clock, values).items()}

    def accepts(self, tag: Tag, raw: float) -> bool:
        value = tag.to_model(raw)
        is_control = tag not in (self.tags.run_until, self.tags.heartbeat)
        low, high = self._bounds[tag.name] if is_control else (0.0, math.inf)
        # Scaling loses the last digits.
        rounding = 1e-12 * max(abs(value), abs(tag.offset))
        return math.isfinite(value) and low - rounding <= value <= high + rounding

    def write(self, raws: Mapping[Tag, float]) -> None:
        """Take values that it `accepts`. They hold from this moment on."""
        self.catch_up()
        for tag, raw in raws.items():
            if tag is self.tags.run_until:
                self._until = tag.to_model(raw)
            elif tag is self.tags.heartbeat:
                self._heartbeat = raw
            else:
                self._in_force[tag.name] = float(np.clip(tag.to_model(raw), *self._bounds[tag.name]))
        self._plant.write(self._in_force, {})
        self.catch_up()

    def finish(self) -> Simulation | None:
        """What it has done, unless the batch has not begun. Call it once, at the end."""
        if not self.time > 0:
            return None
        run = self._plant.finish()
        boluses = {name: self._in_force[name] for name in self._boluses}
        return replace(run, parameters=run.parameters | boluses)
