"""`TagFile`: a checked tag file as immutable data, and the check of its names against a problem."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.control.plant.tags.schema import BiostatSection, OpcUaSection
from krausen.dynamics.recipes.orders import first_orders
from krausen.problem.model import Problem


@dataclass(frozen=True)
class Tag:
    """Where a name is in the plant.

    The model's value is `scale * raw + offset`. `min` and `max` are in the model's unit.
    """

    name: str
    address: str
    scale: float = 1.0
    offset: float = 0.0
    min: float = -math.inf
    max: float = math.inf
    stale_after: float = math.inf
    line: int | None = field(default=None, compare=False)

    def to_model(self, raw: float) -> float:
        return self.scale * raw + self.offset

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale


@dataclass(frozen=True)
class TagFile:
    """Where a plant is, and the tag of each name. `clock` has the batch's time, and `run_until` a simulator's limit."""

    connection: OpcUaSection | BiostatSection
    readings: dict[str, Tag]
    controls: dict[str, Tag]
    clock: Tag | None = None
    run_until: Tag | None = None
    origin: str = field(default="<tags>", compare=False)
    heartbeat: Tag | None = None

    @property
    def read(self) -> list[Tag]:
        """What a snapshot holds, in the order in which it is read."""
        return [*filter(None, [self.clock]), *self.readings.values(), *self.controls.values()]

    @property
    def written(self) -> list[Tag]:
        return [*self.controls.values(), *filter(None, [self.run_until, self.heartbeat])]

    def error(self, tag: Tag, reason: str) -> InputError:
        return InputError(f"{quoted(tag.name)}: {reason}", origin=self.origin, line=tag.line)


class UnusableTagError(InputError):
    """The plant has no number under a tag. `finding` is the message without its remedy."""

    def __init__(self, tags: TagFile, tag: Tag, fault: str) -> None:
        self.finding = f"{quoted(tag.name)}: {quoted(tag.address)} {fault}."
        super().__init__(f"{self.finding} Check the tag.", origin=tags.origin, line=tag.line)


def readable_names(problem: Problem) -> list[str]:
    return [each.name for group in (problem.states, problem.algebraics, problem.definitions) for each in group]


def check_names(tags: TagFile, problem: Problem) -> None:
    """Refuses a name that the problem does not have. The file may leave names out."""
    settable = [*(each.name for each in problem.controls), *(each.name for each in problem.parameters if each.optimize)]
    _check(tags, tags.readings.values(), readable_names(problem), "state or expression")
    _check(tags, tags.controls.values(), [*settable, *first_orders(problem)], "control")


def _check(tags: TagFile, entries: Iterable[Tag], known: list[str], kind: str) -> None:
    for tag in entries:
        if tag.name not in known:
            remedy = did_you_mean(tag.name, known) or f"It has {listed(known) or 'none'}."
            raise tags.error(tag, f"the problem has no such {kind}. {remedy}")
