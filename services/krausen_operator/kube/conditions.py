"""Status conditions, and the timestamps and messages that go into a status."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from krausen_operator.resources.common import Condition

_LONGEST_MESSAGE = 1000
# A status is stored and sent to every watcher, so it stays small.
_MOST_SENTENCES = 10


class ConditionUpdate(NamedTuple):
    """What a reconciler says of a condition. `updated_conditions` adds the transition time and the generation."""

    type: str
    holds: bool
    reason: str
    message: str


def updated_conditions(
    updates: Iterable[ConditionUpdate], before: list[Condition] | None, generation: int, now: datetime
) -> list[Condition]:
    """A condition keeps its transition time for as long as its status stays the same."""
    since = {(known.type, known.status == "True"): known.last_transition_time for known in before or ()}
    return [
        Condition(
            type=update.type,
            status="True" if update.holds else "False",
            reason=update.reason,
            message=shortened(update.message) or None,
            last_transition_time=since.get((update.type, update.holds), timestamp(now)),
            observed_generation=generation,
        )
        for update in updates
    ]


def find_condition(conditions: list[Condition] | None, condition_type: str) -> Condition | None:
    return next((known for known in conditions or () if known.type == condition_type), None)


def timestamp(moment: datetime) -> str:
    """In RFC 3339 to the second, as the API server stores a time."""
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds_since(stamp: str, now: datetime) -> float:
    return (now - datetime.fromisoformat(stamp)).total_seconds()


def shortened(message: str) -> str:
    return message if len(message) <= _LONGEST_MESSAGE else message[: _LONGEST_MESSAGE - 1] + "…"


def few_sentences(sentences: Sequence[str]) -> list[str] | None:
    if len(sentences) > _MOST_SENTENCES:
        more = len(sentences) - _MOST_SENTENCES + 1
        sentences = [*sentences[: _MOST_SENTENCES - 1], f"There are {more} more, which `krausen jobs fetch` gives."]
    return [shortened(sentence) for sentence in sentences] or None
