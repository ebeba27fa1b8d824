"""The start of a run on a linked plant, or the resumption of the one that its record holds.

All that could make that unsafe is checked before the record is changed or anything is written to the plant.
"""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.base.serialization import json_text, plain
from krausen.base.snapshots import SnapshotMismatchError
from krausen.control.end_states import end_value, fate_of, safe_value
from krausen.control.move import Move
from krausen.control.mpc.controller import Controller
from krausen.control.operation.loop import LinkedRun, RunPolicy
from krausen.control.plant.addresses import checked_url
from krausen.control.plant.connection import link_to
from krausen.control.plant.link import PlantLink, PlantSnapshot
from krausen.control.plant.tags.schema import OpcUaSection
from krausen.control.plant.tags.tag_file import TagFile, UnusableTagError, check_names
from krausen.control.plant.tags.writer import simulator_tags, with_clock
from krausen.control.record.alarms import Alarm, AlarmLimit, Alarms
from krausen.control.record.files import sole_writer
from krausen.control.record.times import date_text, seconds_in
from krausen.control.record.writer import RecordWriter, create_record
from krausen.control.settings import ControlSettings, checked_settings
from krausen.data.formats.record import check_record
from krausen.dynamics.recipes.orders import first_orders, longest_batch
from krausen.problem.model import Problem

# A batch without a clock is not resumed once this many times its longest duration has passed.
_LONG_PAST = 1.1
# By default the model stands in for a reading for this share of the batch, but for this many steps at least.
_COAST_SHARE = 0.1
_COAST_STEPS = 2


@dataclass(frozen=True)
class OperationSettings:
    """How a plant is run. Unlike the controller's settings, these may differ when a run is resumed."""

    tags: TagFile
    record: str
    limits: Mapping[str, AlarmLimit]
    write: bool = False
    # In seconds: between readings, and from 1970 to the start of a batch that has no clock.
    poll: float = 10.0
    start: float | None = None
    # Whether the tags are those of `krausen plant`, which may or may not run in lockstep.
    guessed: bool = False
    # Whether the user chose the record. One that was only found may be a rehearsal's, so it must be of the same plant.
    named: bool = True
    # For how long the model may stand in for a reading, in the problem's unit.
    coast: float | None = None


def rehearsal_tags(problem: Problem, url: str, settings: ControlSettings) -> TagFile:
    """The tags that `krausen plant` serves at this URL by default."""
    tags = simulator_tags(problem, OpcUaSection(checked_url(url), "none"), settings.measure)
    return replace(with_clock(tags, lockstep=False), origin="--opcua")


@contextmanager
def linked_run(
    problem: Problem,
    settings: ControlSettings,
    operation: OperationSettings,
    notify: Callable[[float, Move | Alarm | str], None],
) -> Iterator[tuple[LinkedRun, RecordWriter]]:
    """A run that is ready to cycle, and its record. Both the link and the record close when the block ends.

    Raises LinkError if the plant cannot be reached. Then, and on bad input, no record is made or changed.
    """
    path = operation.record
    tags = operation.tags
    _check_operation(problem, operation)
    plant_settings = checked_settings(problem, _for_plant(problem, settings, tags))
    if _holds_something(path):
        check_record(path)
    with ExitStack() as stack:
        stack.enter_context(sole_writer(path))
        record = stack.enter_context(closing(RecordWriter(path))) if _holds_something(path) else None
        controller = _restored(problem, settings, operation, record) if record else None
        link, lockstep = _connected(operation)
        stack.enter_context(closing(link))
        earlier = None
        if record is None or controller is None:
            earlier = _steady_reading(link)
            _check_running(problem, earlier)
            controller = Controller(problem, plant_settings)
            start = _start_of(controller, _steady_reading(link), operation.start)
            create_record(path, controller, asdict(settings), _address(tags), start, simulated=False)
            record = stack.enter_context(closing(RecordWriter(path)))
            verb = "Started"
        else:
            _check_in_time(controller, record, link.read())
            verb = f"Resumed the batch of {date_text(record.run['start'])}"
        alarms = Alarms(operation.limits, record.active_alarms())
        alarms.forget([*tags.readings, *tags.controls])
        policy = RunPolicy(
            write=operation.write,
            poll=operation.poll,
            coast=_coast_of(problem, operation),
            readings=tuple(tags.readings),
            lockstep=lockstep,
            heartbeat=tags.heartbeat is not None,
        )
        run = LinkedRun(controller, link, record, alarms, notify, policy)
        if earlier:
            # The time that the first plan took shows the clock's speed.
            run.clock.read(earlier, 0.0, link.read)
        run.clock.read(_steady_reading(link), 0.0, link.read)
        mode = "writing set points" if operation.write else "advising only"
        opening = f"{verb} on {_address(tags)}, {mode}."
        record.begin(operation.limits)
        with record.transaction():
            record.add_event(run.clock.time, opening)
        notify(run.clock.time, opening)
        if operation.write:
            for notice in _notices(problem, tags):
                notify(run.clock.time, notice)
            coast = f"{policy.coast:.3g} {problem.horizon.time_unit}"
            notify(run.clock.time, f"The model stands in for a lost reading for {coast}. Then the safe state is taken.")
        yield run, record


def _notices(problem: Problem, tags: TagFile) -> Iterator[str]:
    """What an operator should know before anything is written."""
    linked = [(each, tags.controls[each.name]) for each in problem.controls if each.name in tags.controls]
    for control, tag in linked:
        if tag.min > control.min or tag.max < control.max:
            yield (
                f"Plans take {control.name} from {control.min:g} to {control.max:g}, but its tag is written only from "
                f"{max(tag.min, control.min):g} to {min(tag.max, control.max):g}. Give the problem those bounds."
            )
    if by_hand := [name for name in first_orders(problem) if name not in tags.controls]:
        yield f"There is no tag for {listed(by_hand)}. Follow each instruction by hand: it counts as done at once."
    for control, tag in linked:
        yield fate_of(control)
        for value in sorted({end_value(control), safe_value(control)} - {None}, key=str):
            if value is not None and not tag.min <= value <= tag.max:
                yield f"But its tag is written only from {tag.min:g} to {tag.max:g}, so it cannot get to {value:g}."


def _coast_of(problem: Problem, operation: OperationSettings) -> float:
    horizon = problem.horizon
    default = horizon.duration * max(_COAST_SHARE, _COAST_STEPS / horizon.steps)
    return default if operation.coast is None else operation.coast


def _steady_reading(link: PlantLink) -> PlantSnapshot:
    """Of three readings, the one whose clock is in the middle. So a single false one decides nothing."""
    seen = link.read()
    if not seen.clock:
        return seen
    timed = [(each.clock.value, each) for each in (seen, link.read(), link.read()) if each.clock and each.clock.good]
    return sorted(timed, key=lambda pair: pair[0])[(len(timed) - 1) // 2][1] if timed else seen


def _holds_something(path: str) -> bool:
    return os.path.exists(path) and (not os.path.isfile(path) or os.path.getsize(path) > 0)


def _address(tags: TagFile) -> str:
    return tags.connection.url if isinstance(tags.connection, OpcUaSection) else tags.connection.port


def _check_operation(problem: Problem, operation: OperationSettings) -> None:
    tags = operation.tags
    unit = problem.horizon.time_unit
    check_names(tags, problem)
    if missing := [each.name for each in problem.controls if each.name not in tags.controls and each.min < each.max]:
        raise InputError(
            f"there is no tag for {listed(missing)}, so what is in force cannot be read back. Add it under controls, "
            "or fix it in the problem, with min equal to max.",
            origin=tags.origin,
        )
    if not 0 < operation.poll < math.inf:
        raise InputError(f"--poll cannot be {operation.poll:g}. Give a number of seconds above 0.")
    if operation.coast is not None and not operation.coast >= 0:
        raise InputError(f"--coast cannot be {operation.coast:g}. Give a time of 0 or more, in {unit}.")
    if tags.clock and operation.start is not None:
        raise InputError("this plant has a clock, which says when its batch began. Leave out --start.")
    if not tags.clock and not seconds_in(unit):
        raise InputError(f"it is not known how long a {quoted(unit)} is. Use s, min, h or d, or map the plant's clock.")


def _for_plant(problem: Problem, settings: ControlSettings, tags: TagFile) -> ControlSettings:
    """The settings, measuring what the tags read and what the lab may send.

    A state that no instrument reads may come from the lab, late, and only an estimator can use that.
    """
    offline = [each.name for each in problem.states if each.name not in tags.readings]
    measure = [*(tags.readings if settings.measure is None else settings.measure), *offline]
    estimator = "ekf" if offline and settings.estimator == "auto" else settings.estimator
    return replace(settings, measure=measure, estimator=estimator)


def _connected(operation: OperationSettings) -> tuple[PlantLink, bool]:
    """The link, and whether its plant runs in lockstep."""
    link = link_to(operation.tags)
    if operation.guessed:
        # Only a simulator in lockstep has the tag `run_until`.
        with suppress(InputError):
            in_lockstep = link_to(with_clock(operation.tags, lockstep=True))
            in_lockstep.connect()
            return in_lockstep, True
    try:
        link.connect()
    except UnusableTagError as error:
        if not operation.guessed:
            raise
        remedy = "--opcua needs `krausen plant` with the same problem and --measure. Any other plant needs --tags."
        raise InputError(f"{error.finding} {remedy}") from None
    return link, operation.tags.run_until is not None


def _restored(
    problem: Problem, settings: ControlSettings, operation: OperationSettings, record: RecordWriter
) -> Controller:
    """The controller that the record holds. Refuses a run that has ended, or that had other settings."""
    run = record.run
    remedy = "For a new batch, give another --record."
    if run["ended"] or run["simulated"]:
        fault = f"ended on {date_text(run['ended'])}" if run["ended"] else "was simulated"
        raise InputError(f"this run {fault}, so it cannot be resumed. {remedy}", origin=record.path)
    if not operation.named and run["plant"] != _address(operation.tags):
        reason = f"this run was on {run['plant']}. If that plant has moved, name this file with --record."
        raise InputError(f"{reason} {remedy}", origin=record.path)
    stored = json.loads(run["settings"])["controller"]
    given = plain(asdict(settings))
    try:
        controller = Controller.restore(problem, record.snapshot())
    except SnapshotMismatchError:
        reason = f"this is the record of {quoted(run['name'])} with another model, goal, --set or --steps."
        raise InputError(f"{reason} To resume it, give the same. {remedy}", origin=record.path) from None
    except InputError as error:
        raise InputError(error.reason, origin=record.path) from None
    changes = [f"{name} was {json_text(value)}" for name, value in stored.items() if given.get(name, value) != value]
    if operation.start not in (None, run["start"]):
        changes.append(f"start was {date_text(run['start'])}")
    if changes:
        reason = f"this run has other settings: {listed(changes)}. To resume it, give the same."
        raise InputError(f"{reason} {remedy}", origin=record.path)
    return controller


def _check_running(problem: Problem, seen: PlantSnapshot) -> None:
    """Refuse to start a run on a batch that is over."""
    if seen.clock and seen.clock.good and seen.clock.value >= longest_batch(problem):
        at = f"{seen.clock.value:g} {problem.horizon.time_unit}"
        raise InputError(f"the plant's clock is at {at}, so its batch is over. Start a new one on the plant.")


def _longest(controller: Controller) -> float:
    return longest_batch(controller.problem, controller.first_plan.time.item(-1))


def _check_in_time(controller: Controller, record: RecordWriter, seen: PlantSnapshot) -> None:
    """Without a clock, nothing shows that the vessel still holds the same batch long after that should have ended."""
    elapsed = (seen.received - record.run["start"]) / (seconds_in(controller.problem.horizon.time_unit) or math.inf)
    if not seen.clock and elapsed > _LONG_PAST * _longest(controller):
        raise InputError(
            f"this batch began on {date_text(record.run['start'])}, and its time is long past. Nothing is written: "
            "check the plant's controls by hand. For a new batch, give another --record.",
            origin=record.path,
        )


def _start_of(controller: Controller, seen: PlantSnapshot, given: float | None) -> float:
    """The date of the batch's time 0, in seconds since 1970."""
    seconds = seconds_in(controller.problem.horizon.time_unit) or 0.0
    if seen.clock:
        return seen.received - (seen.clock.value * seconds if seen.clock.good else 0.0)
    if given is not None and seen.received - given >= _longest(controller) * seconds:
        raise InputError(f"a batch that began on {date_text(given)} is over. Check --start.")
    return seen.received if given is None else given
