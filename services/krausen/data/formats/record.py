"""The SQLite record of a controlled run: opens it safely, and reads it as measurements.

Any other SQLite file is refused by its header, before SQLite can touch it. A record's names and times are known, so
nothing is guessed. `control.record` writes it.
"""

import math
import os
import sqlite3
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC
from pathlib import Path

from krausen.base.errors import InputError
from krausen.base.messages import counted
from krausen.base.sqlite_files import is_on_network, sqlite_uri
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT, Heading
from krausen.data.series import Series
from krausen.data.shape.reshape import MeasuredColumn
from krausen.data.sheet import TableLayout
from krausen.data.time.axis import TimeAxis

SQLITE_MARK = b"SQLite format 3\0"
APPLICATION_ID = int.from_bytes(b"KrRn")
# docs/record.md has the tables. A change to them raises this, and keeps every older record readable.
SCHEMA_VERSION = 1
_BUSY_TIMEOUT_SECONDS = 30


def check_record(origin: str) -> None:
    """Refuse a file that is not a record that this Krausen reads.

    Not for a record that this process has open: closing a file drops the locks that SQLite holds on it.
    """
    if not os.path.isfile(origin):
        fault = "this is not a file" if os.path.exists(origin) else "there is no such file"
        raise InputError(f"{fault}. Give the record that `krausen control` wrote.", origin=origin)
    with explaining_errors(origin, "read"), open(origin, "rb") as file:
        header = file.read(100)
    if not header.startswith(SQLITE_MARK) or int.from_bytes(header[68:72]) != APPLICATION_ID:
        kind = "a database of another kind, and " if header.startswith(SQLITE_MARK) else ""
        raise InputError(f"this is {kind}not the record of a run. It is left as it is. Check the path.", origin=origin)
    _check_version(int.from_bytes(header[60:64]), origin)


def connect(origin: str, mode: str = "mode=rw") -> sqlite3.Connection:
    """A connection to a checked record. Each commit is on the disk when it returns."""
    if os.path.exists(f"{os.path.realpath(origin)}-wal") and is_on_network(origin):
        _fold_in_log(origin)
    database = sqlite3.connect(sqlite_uri(Path(origin).absolute(), mode), _BUSY_TIMEOUT_SECONDS, uri=True)
    try:
        database.isolation_level = None
        database.row_factory = sqlite3.Row
        _check_version(database.execute("PRAGMA user_version").fetchone()[0], origin)
        database.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA trusted_schema = OFF")
    except BaseException:
        database.close()
        raise
    return database


def _fold_in_log(origin: str) -> None:
    """End the write-ahead log of a record on a share, or refuse the record if the log is in use.

    A log's users share memory, which two computers cannot. An exclusive lock does without that memory.
    """
    with closing(sqlite3.connect(sqlite_uri(Path(origin).absolute(), "mode=rw"), 0, uri=True)) as database:
        try:
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE")
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            raise InputError(
                "this record is in use on another computer, and opening it over the network could damage it. "
                "Run this command on that computer, or wait until the run has stopped.",
                origin=origin,
            ) from None


@contextmanager
def read_snapshot(origin: str) -> Iterator[sqlite3.Connection]:
    """A read transaction, which sees the record as of one moment. A controller that is writing it is not held up."""
    check_record(origin)
    with explaining_errors(origin, "read"):
        try:
            database = connect(origin)
        except sqlite3.OperationalError:
            if os.access(Path(origin).parent, os.W_OK) or os.path.exists(f"{origin}-wal"):
                raise
            # The copy of a live record wants a log beside it, which a read-only folder cannot take.
            database = connect(origin, "immutable=1")
        with closing(database):
            database.executescript("PRAGMA query_only = ON; BEGIN")
            yield database


@contextmanager
def explaining_errors(origin: str, action: str) -> Iterator[None]:
    """Turn an error of SQLite or of the file system inside the block into an InputError with a remedy."""
    try:
        yield
    except (sqlite3.DatabaseError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            raise InputError(f"this record is damaged ({cause}). Use a copy of it.", origin=origin) from None
        remedy = "Check the permissions and the free space, and close any program that is editing it."
        raise InputError(f"cannot {action} the record ({cause}). {remedy}", origin=origin) from None


def _check_version(version: int, origin: str) -> None:
    if version > SCHEMA_VERSION:
        reason = f"this record has schema version {version}, and this Krausen reads up to {SCHEMA_VERSION}."
        raise InputError(f"{reason} It is left as it is. Upgrade Krausen.", origin=origin)


# Good readings, assays, and the controls in force. Of a control's changes at one time, the last counts.
_POINTS = """
SELECT time, name, value FROM (
    SELECT DISTINCT time, name, value, 0 AS kind FROM readings JOIN samples ON samples.id = sample
    WHERE quality = 'good' AND name NOT IN (SELECT name FROM variables WHERE role IN ('control', 'constant'))
    UNION ALL SELECT time, name, value, 1 FROM controls WHERE id IN (SELECT max(id) FROM controls GROUP BY time, name)
    UNION ALL SELECT time, name, value, 2 FROM assays WHERE NOT withdrawn
) WHERE time BETWEEN ? AND ? ORDER BY time, kind
"""
_COUNT_OF_BAD_READINGS = "SELECT count(*) FROM readings WHERE quality != 'good'"

Rows = list[tuple[float, dict[str, float]]]


def measured_rows(database: sqlite3.Connection, since: float = -math.inf, until: float = math.inf) -> Rows:
    """A row for each time, and one more for each further value of a name at that time."""
    rows: Rows = []
    first = 0
    seen = Counter[str]()
    for time, name, value in database.execute(_POINTS, (since, until)):
        if not rows or rows[-1][0] != time:
            first = len(rows)
            seen = Counter()
        if first + seen[name] == len(rows):
            rows.append((time, {}))
        rows[first + seen[name]][1][name] = value
        seen[name] += 1
    return rows


def record_series(origin: str, notes: list[str]) -> Series:
    """A record's readings, assays and controls, as one series."""
    with read_snapshot(origin) as database:
        start, unit = database.execute("SELECT start, time_unit FROM run").fetchone()
        variables = database.execute("SELECT name, unit, role FROM variables ORDER BY rowid").fetchall()
        last = database.execute("SELECT time, wall FROM samples ORDER BY id DESC").fetchone()
        rows = measured_rows(database)
        (bad_readings,) = database.execute(_COUNT_OF_BAD_READINGS).fetchone()
    if not rows:
        raise InputError("this record has no reading and no assay yet.", origin=origin)
    seconds = SECONDS_PER_UNIT.get(unit.lower(), 3600)
    notes.append(f"{origin}: a run's record. It gives its readings, its assays and the controls that were in force.")
    if bad_readings:
        notes.append(f"{origin}: {counted(bad_readings, 'reading')} of bad, stale or uncertain quality are left out.")
    columns = []
    for name, own_unit, role in variables:
        values = array("d", (row.get(name, math.nan) for _, row in rows))
        if present := [value for value in values if value == value]:
            if role == "constant":
                # A bolus is revised until it is given, and then keeps the size that it had.
                values = array("d", [present[-1], *[math.nan] * (len(rows) - 1)])
            columns.append(MeasuredColumn(Heading(name, own_unit), values, {}, ()))
    # The dates of a simulation that ran faster than life say nothing about its batch.
    dated = last and math.isclose(last["wall"] - start, last["time"] * seconds, rel_tol=0.01, abs_tol=60)
    layout = TableLayout(origin, "the record of a controlled run")
    hours = array("d", (time * (seconds / 3600) for time, _ in rows))
    return Series(origin, TimeAxis(hours, (), start, UTC) if dated else TimeAxis(hours, ()), columns, layout=layout)
