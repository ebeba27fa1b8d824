"""The binding of one run to the model: its columns, in the model's units, become samples, records and event times."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted, shell_word
from krausen.data.formats.frame import is_frame
from krausen.data.options import Reading
from krausen.data.read import find_column, read_run
from krausen.data.run import Column, Run
from krausen.data.units import IDENTITY, conversion, is_physical
from krausen.estimate.fitting.inputs import choices
from krausen.estimate.fitting.inputs.checks import check_known
from krausen.estimate.fitting.inputs.columns import check_apart, converted, drivers, is_measurement, unit_of
from krausen.estimate.fitting.spec import Initial, Recorded, RunSpec, Samples
from krausen.problem.model import Problem, State, default_value


@dataclass
class RunBinder:
    """Makes each run's `RunSpec`, and collects the notes and warnings. `hours` is the problem's unit of time."""

    problem: Problem
    hours: float
    reading: Reading
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Where the problem states no unit, the first column's serves for all runs.
    units: dict[str, str | None] = field(default_factory=dict)

    def bind(
        self,
        run: Run,
        columns: Mapping[str, Sequence[Column]],
        controls: Mapping[str, object],
        events: Mapping[str, object],
        parameters: Mapping[str, object],
        also_used: Collection[str] = (),
    ) -> RunSpec:
        """A run's specification but for its initial values, which depend on what is estimated."""
        self.notes += (note for note in run.notes if note not in run.warnings)
        self.warnings += run.warnings
        tables = {name: [self._aligned(run, name, each)] for name, each in controls.items() if is_frame(each)}
        columns = {**columns, **tables}
        samples = []
        recorded = []
        times = {}
        for name, found in columns.items():
            check_apart(name, found)
            found = [self._in_model_unit(name, column) for column in found]
            if not is_measurement(self.problem, name) and name not in drivers(self.problem):
                times[name] = self._event_times(run, found)
                continue
            self.warnings += [
                f"{column.origin}: {column.name} cannot be read on line {listed(map(str, column.unread), 6)}, "
                "so the fit goes without it there."
                for column in found
                if column.unread
            ]
            if is_measurement(self.problem, name):
                samples.append(self._samples(run, name, found))
            else:
                recorded.append(self._recorded(run, name, found))
        recorded += [
            Recorded(name, *choices.steps_of(name, value)) for name, value in controls.items() if name not in tables
        ]
        times |= {name: choices.times_of(name, value, self.hours) for name, value in events.items()}
        if samples and run.time[-1] < 0:
            raise InputError(f"the run {quoted(run.name)} ends {-run.time[-1]:.6g} h before its start. Correct that.")
        if not any(each.times for each in samples):
            states, headers = (listed(each.name for each in kind) for kind in (self.problem.states, run.columns))
            raise InputError(
                f"no column of the run {quoted(run.name)} holds values of the model. Its columns are {headers}, and "
                f"the states are {states}. Match them with --column STATE=HEADER."
            )
        used = {column.name for found in columns.values() for column in found}.union(also_used)
        pairs = [
            name if column.name == name else f"{name} from {column.name}"
            for name, found in columns.items()
            for column in found
        ]
        unused = listed(column.name for column in run.columns if column.name not in used)
        self.notes.append(f"{run.name} gives {listed(pairs, 30)}." + (f" Not used: {unused}." if unused else ""))
        return RunSpec(
            run.name,
            tuple(each for each in samples if each.times),
            tuple(each for each in recorded if each.times),
            parameters=tuple((name, choices.number(value, quoted(name))) for name, value in parameters.items()),
            events=tuple(times.items()),
        )

    def initial(
        self,
        run: RunSpec,
        given: Mapping[str, object],
        estimated: Collection[str],
        guesses: Mapping[str, float],
        *,
        several: bool,
    ) -> tuple[Initial, ...]:
        """A run's initial values. By default one run starts where the problem does, and several are estimated."""
        check_known(given, [state.name for state in self.problem.states], "a state")
        initial = []
        by_default = []
        for state in self.problem.states:
            first = _first_sample(run, state)
            read = state.initial_expression.names if state.initial_expression else ()
            derived = any(name in estimated or name in dict(run.parameters) for name in read)
            mode = given.get(state.name, "estimate" if several and first and not derived else "problem")
            if mode == "first":
                if first is None:
                    raise InputError(f"{run.name} has no sample of {quoted(state.name)} to start from. Give a number.")
                if first[0] > 0.01 * max(max(each.times) for each in run.samples):
                    moment = f"{first[0]:.4g} {self.problem.horizon.time_unit}"
                    self.warnings.append(
                        f"{run.name} starts {state.name} from a sample that was taken at {moment}. "
                        "If the run is to begin there, give --start."
                    )
                initial.append(Initial(state.name, first[1]))
            elif mode == "estimate":
                early = first and first[0] <= 0.2 * max(max(each.times) for each in run.samples)
                guess = guesses.get(state.name, first[1] if first and early else state.initial)
                initial.append(Initial(state.name, guess, estimate=True))
                if state.name not in given:
                    by_default.append(state.name)
            elif mode != "problem":
                if isinstance(mode, str) and mode.isalpha():
                    check_known([mode], ("estimate", "first", "problem"), "a number or a source of an initial value")
                initial.append(Initial(state.name, choices.number(mode, f"the initial value of {quoted(state.name)}")))
        if by_default:
            self.notes.append(f"{run.name} has its initial {listed(by_default)} estimated. See --initial.")
        return tuple(initial)

    def check_driven(self, run: RunSpec, read: Collection[str]) -> None:
        """Warn of each control that the measurements depend on, and of which the run has no record."""
        known = {each.name for each in run.recorded}
        if phases := self.problem.phases:
            known |= set.intersection(*({name for name, _ in phase.laws} for phase in phases))
        self.warnings += [
            f"{run.name} has no record of the control {control.name}, so it is held at {default_value(control):g}. "
            f"Give it with --column {control.name}=HEADER or --control {control.name}=VALUE."
            for control in self.problem.controls
            if control.name in read and control.name not in known
        ]

    def check_recipe(self, runs: Sequence[RunSpec]) -> None:
        """Warn where a recipe is not run as the data have it."""
        phases = self.problem.phases
        # The last phase lasts as long as the data do.
        self.warnings += [
            f"The phase {phase.name} is taken to last {phase.guess:g} {self.problem.horizon.time_unit}, its guess. "
            "Give it the duration that it had, or write `until: t_phase >= T` and set or estimate the parameter T."
            for phase in phases[:-1]
            if phase.is_chosen
        ]
        for control in dict.fromkeys(name for phase in phases for name, _ in phase.laws):
            lacking = [run.name for run in runs if all(each.name != control for each in run.recorded)]
            if 0 < len(lacking) < len(runs):
                self.warnings.append(
                    f"{control} follows its laws in every run, even where it was recorded, since there is no record "
                    f"of it in {listed(lacking)}. Give one, or fit those runs apart."
                )

    def _aligned(self, run: Run, name: str, table: Any) -> Column:
        """The course of a control from a Series or a DataFrame, on the run's clock."""
        check_known([name], drivers(self.problem), "a control, an input or a parameter")
        reading = replace(self.reading, where=(), sheet=(), time_column=())
        table = table.rename(name) if table.ndim == 1 else table
        own = read_run(table, reading)
        if own.start and run.start:
            own = read_run(table, replace(reading, start=run.start))
        self.notes += own.notes
        return find_column(own, name)

    def _event_times(self, run: Run, columns: Sequence[Column]) -> tuple[float, ...]:
        """The times of the rows that are neither empty nor 0, be they numbers, limits or words."""
        numbers = [column for column in columns if column not in run.marks]
        words = [mark for mark in run.marks if any(mark.name == c.name and mark.origin in c.origin for c in numbers)]
        times = [time for time, value in self._rows([*columns, *words]) if value]
        times += [cell.time / self.hours for column in columns for cell in column.censored if cell.index is None]
        return tuple(sorted(time for time in times if time >= 0))

    def _rows(self, columns: Sequence[Column]) -> list[tuple[float, float]]:
        rows = [(time / self.hours, value) for c in columns for time, value in zip(c.time, c.values, strict=True)]
        return sorted(rows, key=lambda row: row[0])

    def _samples(self, run: Run, name: str, columns: Sequence[Column]) -> Samples:
        limits = [cell for column in columns for cell in column.censored if cell.index is None]
        rows = [
            (time / self.hours, value, 0, sigma)
            for c in columns
            for time, value, sigma in zip(c.time, c.values, c.spreads or [math.nan] * len(c.time), strict=True)
        ]
        rows += [(cell.time / self.hours, cell.limit, -1 if cell.below else 1, math.nan) for cell in limits]
        kept = sorted((row for row in rows if row[0] >= 0), key=lambda row: row[0])
        if limits:
            self.notes.append(f"{run.name}: the fit keeps {name} to the limits in its censored cells.")
        if early := len(rows) - len(kept):
            self.warnings.append(f"{run.name}: samples of {name} from before time 0 ({early}) are left out.")
        if not rows:
            self.warnings.append(f"{run.name}: the column of {name} has no values.")
        times, values, sides, sigmas = zip(*kept, strict=True) if kept else ((), (), (), ())
        return Samples(name, times, values, sides if limits else (), sigmas if any(c.spreads for c in columns) else ())

    def _recorded(self, run: Run, name: str, columns: Sequence[Column]) -> Recorded:
        # Loggers write a change as two rows at one time, so the later row counts.
        rows = dict(self._rows(columns))
        first = next(iter(rows), 0.0)
        if first > 0.02 * run.time[-1] / self.hours and name not in (each.name for each in self.problem.parameters):
            self.warnings.append(
                f"{run.name}: the record of {name} begins at {first:.4g} {self.problem.horizon.time_unit}. Its first "
                f"value, {rows[first]:g}, is taken to hold from 0. If it did not, add a row, or use --control."
            )
        return Recorded(name, tuple(rows), tuple(rows.values()))

    def _in_model_unit(self, name: str, column: Column) -> Column:
        stated = unit_of(self.problem, name)
        unit = self.units[name] = stated or self.units.get(name) or column.unit
        convert = conversion(column.unit, unit)
        if convert == IDENTITY:
            return column
        if convert:
            self.notes.append(
                f"{column.origin}: {column.name} is converted from {column.unit} to {unit}, as {name} is."
            )
            return converted(column, convert, unit)
        place = "the problem" if stated else "another column"
        clash = f"{name} is in {unit} in {place}, but {column.name} is in {column.unit}"
        option = shell_word(f"{name}={column.name}*FACTOR")
        remedy = f"Give the factor that takes it to {unit}, as in --column {option}, or 1 if they are the same."
        if is_physical(unit or "") and is_physical(column.unit or ""):
            raise InputError(f"{clash}. {remedy}", origin=column.origin)
        self.warnings.append(f"{clash} in {column.origin}. Nothing is converted. {remedy}")
        return column


def _first_sample(run: RunSpec, state: State) -> tuple[float, float] | None:
    """Its time, and the mean of its replicates within the state's bounds. One below a limit counts as half of that."""
    for samples in run.samples:
        if samples.measurement == state.name:
            rows = zip(samples.times, samples.values, samples.sides or [0] * len(samples.times), strict=True)
            mean = fmean(value / 2 if side < 0 else value for time, value, side in rows if time == samples.times[0])
            return samples.times[0], min(max(mean, state.min), state.max)
    return None
