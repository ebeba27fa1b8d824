"""The watch on a plant's readings. It follows the batch by the model and the readings that it believes.

It stands before the estimator, so a rejected reading reaches neither a plan, nor the snapshot, nor a fit.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from krausen.control.move import Move, Plan
from krausen.control.mpc.controller import Controller
from krausen.control.operation.forecast import Forecaster, Setting, Situation, Values
from krausen.control.operation.probe import Probe, ProbeMemory, ProbeTraits
from krausen.control.plant.link import TagReading
from krausen.control.record.set_points import ranges_of
from krausen.dynamics.rate_error import RateError

# A plan is tried from two states over this many steps. They differ if a limit is missed by this share more from one.
_STEPS_AHEAD = 8
_THREAT = 0.005
# A control that reads back this many times its range beyond its bounds is not believed.
_WILD_RANGES = 2.0


class ReadingWatch:
    """`names` are the readings that the controller uses. `saved` is what `to_data` gave, if the record has that.

    `situation` is where the plant is by the watch.
    """

    def __init__(self, controller: Controller, names: Sequence[str], saved: Mapping[str, Any] | None) -> None:
        self._controller = controller
        self.names = names
        self.forecaster = Forecaster(controller, names)
        self.situation = Situation(**saved["situation"]) if saved else self.forecaster.planned(0.0)
        self._has_begun = bool(saved)
        # Whether the controller is given the model's values in place of the readings that it disputes.
        self._steers_by_model = bool(saved and saved["steers_by_model"])
        stored = saved["probes"] if saved else {}
        self._probes = {name: self._probe(name, ProbeMemory(**stored[name])) for name in names if name in stored}

    def to_data(self) -> dict[str, Any] | None:
        probes = {name: asdict(probe.memory) for name, probe in self._probes.items()}
        data = {"situation": self.situation._asdict(), "probes": probes, "steers_by_model": self._steers_by_model}
        return data if self._has_begun else None

    def judge(
        self, time: float, readings: Mapping[str, TagReading], course: Sequence[Setting]
    ) -> dict[str, TagReading]:
        """The readings, with those that are not believed as `rejected`. `course` is what the plant has had."""
        self._advance(time, course)
        judged = dict(readings)
        upset = False
        for name, probe in self._probes.items():
            reading = readings[name]
            if not reading.good:
                probe.miss(time)
                continue
            rival = probe.rival
            gap = probe.memory.gap
            innovation = reading.value - probe.memory.value
            if reason := probe.judge(time, reading.value):
                judged[name] = replace(reading, quality="rejected", reason=reason)
            elif rival is not None and probe.memory.gap == gap and innovation:
                upset = upset or probe.memory.believed_at == time
        # A leap of one state takes others with it.
        for name, probe in self._probes.items():
            if upset and probe.rival is not None and probe.memory.last_since == time and readings[name].good:
                probe.take_upset(time)
                judged[name] = readings[name]
        probes = self._probes.items()
        self._put({name: probe.model_value if probe.is_overruled else self._signed(probe) for name, probe in probes})
        return judged

    def judge_controls(self, read_back: Mapping[str, TagReading]) -> dict[str, TagReading]:
        """An operator may set a control beyond its bounds, but not out of all proportion to them."""
        judged = dict(read_back)
        for name, (low, high, _) in ranges_of(self._controller.problem, read_back).items():
            reading = read_back[name]
            margin = _WILD_RANGES * max(high - low, abs(low), abs(high))
            if reading.good and margin and not low - margin <= reading.value <= high + margin:
                reason = f"it reads back as {reading.value:.6g}, far outside {low:g} to {high:g}"
                judged[name] = replace(reading, quality="rejected", reason=reason)
        return judged

    def measurements(self, judged: Mapping[str, TagReading], plan: Plan | None) -> Values:
        """What to give the controller, whose last plan this is."""
        values = {name: judged[name].value for name in self.names if judged[name].good}
        if self._controller.settings.estimator == "none":
            # Its own prediction would start from the last readings of a failing instrument.
            values = {name: self.situation.states[name] for name in self.names} | values
        return values | self._stand_ins(plan)

    def _stand_ins(self, plan: Plan | None) -> Values:
        """The model's values that the controller should get in place of readings.

        Where the two differ, it gets those from which its last plan comes nearer to breaking a limit.
        """
        states = self.situation.states
        disputed = {
            name: probe.model_value for name, probe in self._probes.items() if name in states and probe.is_disputed
        }
        if not disputed:
            self._steers_by_model = False
        elif plan:
            with suppress(RateError):
                by_readings = self._worst_miss(
                    plan, states | {name: self._signed(self._probes[name]) for name in disputed}
                )
                by_model = self._worst_miss(plan, states | disputed)
                if max(by_readings, by_model) > _THREAT and abs(by_model - by_readings) > _THREAT:
                    self._steers_by_model = by_model > by_readings
                elif any(self._probes[name].is_overruled for name in disputed):
                    self._steers_by_model = True
        return disputed if self._steers_by_model else {}

    def learn(self, move: Move) -> None:
        """Take from a step what no instrument reads: the other states, and the parameters."""
        self._put({name: value for name, value in move.estimate.states.items() if name not in self._probes})
        self.situation = self.situation._replace(parameters=move.estimate.parameters | move.constants)

    def confirm(self, name: str, error: float) -> None:
        """Tell it how far a reading was from the lab's result."""
        if name in self._probes:
            self._probes[name].confirm(error)

    @property
    def drifts(self) -> dict[str, str]:
        """A message for each reading that is believed, though it has left the model."""
        messages = {}
        for name, probe in self._probes.items():
            memory = probe.memory
            if memory.drifted:
                keeps = probe.model_value != memory.value and name in self.situation.states
                messages[name] = (
                    f"{name} has stopped following the model: it reads {memory.value:.6g}, where the model has "
                    f"{memory.value - memory.gap:.6g}. Look for a drifting instrument, an upset or a wrong parameter."
                    + (" Limits are kept by both values, until an assay confirms the reading." if keeps else "")
                )
            elif probe.doubted_leap:
                messages[name] = (
                    f"{name} has leapt by {probe.doubted_leap:+.4g}, which is taken for an upset. In case it is "
                    "false, limits are also kept without that leap, until an assay confirms the reading."
                )
        return messages

    @property
    def lost_since(self) -> dict[str, float]:
        """Since when each reading has been of no use. A frozen total is left out, since the model knows it well."""
        return {
            name: probe.memory.lost_since
            for name, probe in self._probes.items()
            if probe.memory.lost_since is not None and not (probe.traits.is_total and probe.memory.frozen)
        }

    def possibilities(self, states: Values | None = None) -> list[Situation]:
        """Where the plant may be: by the readings, by the model, without a leap, and by rival readings.

        `states` are the controller's own. Then only what differs from them by more than noise is a possibility.
        """
        believed = self.situation.states if states is None else states
        by_readings = {}
        by_model = {}
        by_rivals = {}
        without_leaps = {}
        for name, probe in self._probes.items():
            memory = probe.memory
            if name not in believed:
                continue
            if memory.believed_at != self.situation.time or abs(memory.value - believed[name]) > probe.scatter:
                by_readings[name] = self._signed(probe)
            if probe.model_value != memory.value:
                by_model[name] = probe.model_value
            if probe.rival is not None:
                by_rivals[name] = probe.rival
            if probe.doubted_leap:
                without_leaps[name] = probe.model_value - probe.doubted_leap
        changes = [by_readings | each for each in (by_model, by_rivals, without_leaps) if each]
        if by_readings or states is None:
            changes.append(by_readings)
        return [self.situation._replace(states=believed | each) for each in changes]

    def _worst_miss(self, plan: Plan, states: Values) -> float:
        now = self.situation.time
        first = plan.step_at(now)
        last = min(first + _STEPS_AHEAD, len(plan.time) - 1)
        course = [
            Setting(plan.time.item(step), {name: values.item(step) for name, values in plan.controls.items()})
            for step in range(first, last)
        ]
        times = np.maximum(plan.time[first + 1 : last + 1], now)
        return float(self.forecaster.misses(self.situation._replace(states=states), course, times).max(initial=0.0))

    def _advance(self, time: float, course: Sequence[Setting]) -> None:
        forecaster = self.forecaster
        if not self._has_begun:
            self.situation = forecaster.planned(time)
            self._has_begun = True
        start = self.situation
        try:
            before = forecaster.predict(start, course, start.time).values
            after, memory = forecaster.predict(start, course, max(time, start.time))
        except RateError:
            before = after = dict.fromkeys(self.names, math.nan)
            memory = {}
        else:
            self._put(after)
        self.situation = self.situation._replace(time=max(time, start.time))
        for name in self.names:
            if name in self._probes:
                if time > start.time:
                    self._probes[name].predict(after[name] - before[name], memory.get(name, 1.0))
            else:
                expected = after[name] if math.isfinite(after[name]) else 0.0
                # A batch that is joined late may be anywhere, and so may what is computed from unknown states.
                is_known = name in memory and time < self._step
                doubt = 0.0 if is_known else 4 * forecaster.sizes[name]
                self._probes[name] = self._probe(name, ProbeMemory(expected, moved=doubt))

    @property
    def _step(self) -> float:
        return float(self._controller.first_plan.time[-1]) / self._controller.problem.horizon.steps

    def _probe(self, name: str, memory: ProbeMemory) -> Probe:
        state = next((each for each in self._controller.problem.states if each.name == name), None)
        traits = ProbeTraits(
            size=self.forecaster.sizes[name],
            span=self.forecaster.spans[name],
            step=self._step,
            low=0.0 if state and state.min >= 0 else -math.inf,
            high=0.0 if state and state.max <= 0 else math.inf,
            is_total=name in self.forecaster.totals,
            sigma=self._controller.settings.sigma.get(name),
            doubted_leaps=self.forecaster.doubted_leaps(name),
        )
        return Probe(traits, memory)

    @staticmethod
    def _signed(probe: Probe) -> float:
        """Its value, without the wrong sign that noise can give it. The model would mean nothing there."""
        return min(max(probe.memory.value, probe.traits.low), probe.traits.high)

    def _put(self, values: Values) -> None:
        states = {name: values.get(name, value) for name, value in self.situation.states.items()}
        self.situation = self.situation._replace(states=states)
