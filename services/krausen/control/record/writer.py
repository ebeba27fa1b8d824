"""The record's writer: it makes the file, stores what a controller does, and reads back what a resumed run needs."""

import json
import math
import os
import sqlite3
import time as clock
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

from krausen.base.serialization import json_text, plain
from krausen.base.sqlite_files import is_on_network
from krausen.control.move import Move
from krausen.control.mpc.controller import Controller
from krausen.control.plant.link import TagReading
from krausen.control.record.alarms import Alarm, AlarmKey, AlarmKind, AlarmLimit
from krausen.control.record.files import storable
from krausen.control.record.set_points import ControlSource, SetPoint, SetPointState
from krausen.control.time_grid import longest_duration
from krausen.data.formats.record import APPLICATION_ID, SCHEMA_VERSION, check_record, connect, explaining_errors
from krausen.dynamics.recipes.orders import first_orders, ordered
from krausen.estimate.state.records import Measurement

# All plans together would grow with the square of the steps. A grid of up to this many steps keeps them all.
_STEPS_WITH_ALL_PLANS = 256
# A finer grid keeps as many points in all, though never fewer plans than this.
_FEWEST_PLANS = 8
# Of the JSON in the table `watch`. That table is optional, so that records without it are of the same schema.
_WATCH_VERSION = 1


def create_record(
    path: str, controller: Controller, settings: Mapping[str, Any], plant: str, start: float, *, simulated: bool
) -> None:
    """Make a new record, whole or not at all.

    `settings` are as the user gave them, and `start` is the date of the batch's time 0.
    """
    problem = controller.problem
    target = Path(os.path.realpath(path))
    horizon = problem.horizon
    draft = target.with_name(f".{target.name}.{os.urandom(6).hex()}.tmp")
    described = {
        "controller": settings,
        "estimator": controller.settings.estimator,
        "steps": horizon.steps,
        "parameters": {each.name: each.value for each in problem.parameters},
    }
    run = {
        "name": storable(problem.name),
        "problem": storable(problem.source),
        "settings": json_text(plain(described)),
        "plant": storable(plant),
        "simulated": simulated,
        "time_unit": horizon.time_unit,
        "longest": longest_duration(ordered(problem).horizon),
        "start": start,
        "krausen": version("krausen"),
    }
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA_VERSION};"
    schema = (Path(__file__).parent / "schema.sql").read_text(encoding="utf-8")
    with explaining_errors(path, "write"):
        try:
            with closing(sqlite3.connect(draft)) as database, database:
                database.executescript(f"BEGIN; {marks}\n{schema}")
                _insert(database, "run", run)
                database.executemany("INSERT INTO variables VALUES (?, ?, ?, ?, NULL, NULL)", _variables(controller))
                database.execute("INSERT INTO plans VALUES (0, ?)", [json_text(plain(controller.first_plan))])
                database.execute("INSERT INTO snapshot VALUES (1, ?)", [json_text(controller.snapshot())])
            # The log of a record that was deleted would be played into this one.
            for ending in ("-wal", "-shm", "-journal"):
                Path(f"{target}{ending}").unlink(missing_ok=True)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def _variables(controller: Controller) -> list[tuple[str, str, str | None, bool]]:
    """The rows of the table `variables`: name, role, unit, and whether it is measured."""
    problem = controller.problem
    measure = controller.settings.measure
    measured = [each.name for each in problem.states] if measure is None else measure
    named = [
        *((each.name, "state", each.unit) for each in problem.states),
        *((each.name, "expression", each.unit) for each in problem.algebraics),
        *((each.name, "expression", None) for each in problem.definitions),
        *((each.name, "control", each.unit) for each in problem.controls),
        *((each.name, "constant" if each.optimize else "parameter", each.unit) for each in problem.parameters),
        *((name, "constant", None) for name in first_orders(problem)),
    ]
    return [(name, role, unit, name in measured) for name, role, unit in named]


class RecordWriter:
    """An open record, for the holder of `sole_writer`.

    What is done in `transaction` is on the disk when that ends. A method `add_...` appends rows, and `put_...` replaces
    them.
    """

    def __init__(self, path: str) -> None:
        check_record(path)
        self.path = path
        with explaining_errors(path, "write"):
            self._database = connect(path)
        self.run: sqlite3.Row = self._rows("SELECT * FROM run")[0]
        steps: int = json.loads(self.run["settings"])["steps"]
        # One plan is kept of every so many steps.
        self._plan_stride = math.ceil(min((steps / _STEPS_WITH_ALL_PLANS) ** 2, max(steps / _FEWEST_PLANS, 1)))

    def begin(self, limits: Mapping[str, AlarmLimit]) -> None:
        """Store the alarm limits, and get ready to write. Before this, nothing in the file is changed."""
        with explaining_errors(self.path, "write"):
            # With a log, readers never hold a step up. It is copied into the file at once, so a copy of that is whole.
            journal = "DELETE" if is_on_network(self.path) else "WAL"
            self._database.executescript(f"PRAGMA journal_mode = {journal}; PRAGMA wal_autocheckpoint = 1")
        with self.transaction():
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS watch (id INTEGER PRIMARY KEY CHECK (id = 1), state TEXT NOT NULL)"
            )
            self._database.execute("UPDATE variables SET low = NULL, high = NULL")
            rows = [(limit.low, limit.high, name) for name, limit in limits.items()]
            self._database.executemany("UPDATE variables SET low = ?, high = ? WHERE name = ?", rows)

    def close(self) -> None:
        with suppress(sqlite3.Error):
            # At rest it is one plain file, unless someone is reading it just now.
            self._database.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._database.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with explaining_errors(self.path, "write"), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield

    def add_sample(self, time: float, readings: Mapping[str, TagReading]) -> None:
        sample = self._insert("samples", time=time, wall=clock.time())
        rows = [(sample, name, each.value, each.quality) for name, each in readings.items()]
        self._database.executemany("INSERT INTO readings VALUES (?, ?, ?, ?)", rows)

    def add_controls(self, time: float, values: Mapping[str, float], source: ControlSource) -> None:
        for name, value in values.items():
            self._insert("controls", time=time, name=name, value=value, source=source)

    def add_step(self, move: Move, batch_end: float, assays: Mapping[int, Measurement]) -> int:
        """Store a step, and return its id. `assays` are those that it was given, by their ids."""
        estimate = move.estimate
        sentences = [move.message, *move.estimate.warnings]
        sentences += [f"{each.measurement.name} is rejected: {each.reason}." for each in estimate.rejected]
        times = {"time": move.time, "wall": clock.time(), "until": move.until, "batch_end": batch_end}
        step = self._insert("steps", **times, status=move.status, message=" ".join(sentences), latency_s=move.latency_s)
        for instruction in move.instructions:
            self.add_event(move.time, instruction)
        for name, value in (estimate.states | estimate.parameters).items():
            self._insert("estimates", step=step, name=name, value=value, std_error=estimate.std_errors.get(name))
        if move.status in ("optimal", "softened"):
            # Each group of steps keeps its newest.
            self._database.execute("DELETE FROM plans WHERE step >= ?", [step - (step - 1) % self._plan_stride])
            self._insert("plans", step=step, plan=json_text(plain(move.plan)))
        self._database.executemany("UPDATE assays SET step = ? WHERE id = ?", [(step, number) for number in assays])
        # An estimator may turn against a measurement some steps later.
        self._database.executemany(
            "UPDATE assays SET rejected = ? WHERE name = ? AND value = ? AND abs(time - ?) < 1e-6 AND step",
            [(r.reason, r.measurement.name, r.measurement.value, r.measurement.time) for r in estimate.rejected],
        )
        return step

    def add_ramp_step(self, time: float, batch_end: float) -> int:
        """Store a step after the batch that only moves controls toward rest, and return its id."""
        times = {"time": time, "wall": clock.time(), "until": time, "batch_end": batch_end}
        return self._insert("steps", **times, status="finished", message="Ramping to rest.", latency_s=0.0)

    def add_safe_step(self, time: float, batch_end: float, reason: str) -> int:
        """Store that the safe state is taken, as a step that the controller has no part in, and return its id."""
        times = {"time": time, "wall": clock.time(), "until": time, "batch_end": batch_end}
        return self._insert("steps", **times, status="safe", message=storable(reason), latency_s=0.0)

    def put_watch(self, state: Mapping[str, Any]) -> None:
        text = json_text(plain({"format_version": _WATCH_VERSION, **state}))
        self._database.execute("REPLACE INTO watch VALUES (1, ?)", [text])

    def put_set_points(self, set_points: Iterable[SetPoint]) -> None:
        self._database.executemany("REPLACE INTO set_points VALUES (?, ?, ?, ?, ?, ?, ?)", set_points)

    def put_snapshot(self, snapshot: Mapping[str, Any]) -> None:
        self._database.execute("UPDATE snapshot SET controller = ?", [json_text(snapshot)])

    def put_alarms(self, time: float, changes: Iterable[Alarm]) -> None:
        for (kind, name), message, raised in changes:
            if raised:
                self._insert("alarms", time=time, wall=clock.time(), kind=kind, name=name, message=storable(message))
            else:
                self._database.execute(
                    "UPDATE alarms SET cleared_time = ?, cleared_wall = ? "
                    "WHERE kind = ? AND name = ? AND cleared_time IS NULL",
                    (time, clock.time(), kind, name),
                )

    def add_event(self, time: float, message: str) -> None:
        self._insert("events", time=time, wall=clock.time(), message=storable(message))

    def end(self) -> None:
        self._database.execute("UPDATE run SET ended = ?", [clock.time()])

    def snapshot(self) -> Any:
        """The controller's snapshot, or None if it cannot be read, which a restore then refuses."""
        with suppress(ValueError, IndexError):
            return json.loads(self._rows("SELECT controller FROM snapshot")[0][0])

    def watch(self) -> dict[str, Any]:
        """What `put_watch` stored. It is empty if there is nothing that this Krausen can read."""
        if self._rows("SELECT 1 FROM sqlite_master WHERE name = 'watch'"):
            with suppress(ValueError, IndexError, KeyError, TypeError):
                state: dict[str, Any] = json.loads(self._rows("SELECT state FROM watch")[0][0])
                if state["format_version"] == _WATCH_VERSION:
                    return state
        return {}

    def sampled_span(self) -> list[sqlite3.Row]:
        """The time and the date at which the first and the last of the samples' times were first seen."""
        ends = "(SELECT min(time) FROM samples), (SELECT max(time) FROM samples)"
        return self._rows(f"SELECT time, min(wall) FROM samples WHERE time IN ({ends}) GROUP BY time ORDER BY time")

    def reading_near(self, name: str, time: float, within: float) -> float | None:
        """The good reading that is nearest to a time."""
        rows = self._rows(
            "SELECT value FROM readings JOIN samples ON id = sample WHERE name = ?1 AND quality = 'good' "
            "AND abs(time - ?2) <= ?3 ORDER BY abs(time - ?2) LIMIT 1",
            (name, time, within),
        )
        return float(rows[0][0]) if rows else None

    def last_time(self) -> float | None:
        rows = self._rows("SELECT time FROM samples ORDER BY id DESC LIMIT 1")
        return float(rows[0][0]) if rows else None

    def last_step(self) -> sqlite3.Row | None:
        """The controller's last."""
        return next(iter(self._rows("SELECT * FROM steps WHERE status != 'safe' ORDER BY id DESC LIMIT 1")), None)

    def paces(self) -> list[float]:
        """The seconds that a unit of the batch's time took, from each step to the next."""
        steps = pairwise(self._rows("SELECT time, wall FROM steps WHERE status != 'safe' ORDER BY id"))
        return [
            abs(new["wall"] - old["wall"]) / (new["time"] - old["time"])
            for old, new in steps
            if new["time"] > old["time"]
        ]

    def last_set_points(self) -> list[SetPoint]:
        rows = self._rows("SELECT * FROM set_points WHERE step = (SELECT max(id) FROM steps)")
        return [SetPoint(*row)._replace(state=SetPointState(row["state"])) for row in rows]

    def controls(self) -> list[sqlite3.Row]:
        """The time, name and value of every change of a control in force."""
        return self._rows("SELECT time, name, value FROM controls ORDER BY id")

    def active_alarms(self) -> dict[AlarmKey, str]:
        rows = self._rows("SELECT kind, name, message FROM alarms WHERE cleared_time IS NULL ORDER BY id")
        return {(AlarmKind(kind), name): message for kind, name, message in rows}

    def waiting_assays(self, time: float) -> dict[int, Measurement]:
        """The assays that were drawn by `time` and that no step has had, by their ids."""
        rows = self._rows("SELECT id, name, value, time FROM assays WHERE step IS NULL AND NOT withdrawn ORDER BY id")
        return {number: Measurement(name, value, taken) for number, name, value, taken in rows if taken <= time}

    def _rows(self, query: str, values: tuple[object, ...] = ()) -> list[sqlite3.Row]:
        with explaining_errors(self.path, "read"):
            return self._database.execute(query, values).fetchall()

    def _insert(self, table: str, **values: object) -> int:
        return _insert(self._database, table, values)


def _insert(database: sqlite3.Connection, table: str, values: Mapping[str, object]) -> int:
    """Add a row, and return its id."""
    statement = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({', '.join(['?'] * len(values))})"
    return database.execute(statement, list(values.values())).lastrowid or 0
