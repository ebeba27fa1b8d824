"""A record in a few lines, for the terminal and for the page."""

from collections.abc import Mapping

from krausen.control.record.contents import Row

_MOST_LINES = 12


def values_text(values: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name} = {'bad' if value is None else f'{value:.6g}'}" for name, value in values.items())


def record_facts(overview: Row) -> list[tuple[str, str]]:
    reached = f"{overview['time']:.6g} {overview['time_unit']}"
    steps = [f"{count:,} {status}" for status, count in overview["steps"].items() if status != "finished"]
    standing = [
        f"Raised at {each['time']:.6g} {overview['time_unit']}: {each['message']}"
        for each in overview["alarms"]
        if each["cleared_time"] is None
    ]
    facts = [
        ("Plant", overview["plant"]),
        ("Batch began", overview["start"]),
        ("Reached", f"{reached}, on {overview['last_sample']}" if overview["last_sample"] else ""),
        ("Samples", f"{overview['samples']:,}"),
        ("Steps", ", ".join(steps)),
        ("Last read", values_text(overview["readings"])),
        ("Last estimated", values_text(overview["estimates"])),
        ("Last advised", values_text(overview["advice"])),
        ("In force", values_text(overview["in_force"])),
        (
            "Alarms",
            f"{len(overview['alarms']):,} raised, {len(standing):,} not cleared" if overview["alarms"] else "none",
        ),
        *(("Warning", message) for message in standing),
    ]
    return [fact for fact in facts if fact[1]]


def assay_facts(overview: Row) -> list[tuple[str, str]]:
    facts = []
    for each in overview["assays"]:
        result = f"{each['name']} = {each['value']:g} at {each['time']:.6g} {overview['time_unit']}"
        facts.append((f"Assay {each['assay']}", f"{result}, {each['state']}. {each['note']}".strip()))
    if len(facts) <= _MOST_LINES:
        return facts
    return [("Assays", f"the last {_MOST_LINES} of {len(facts):,}. --json has them all."), *facts[-_MOST_LINES:]]


def event_facts(overview: Row) -> list[tuple[str, str]]:
    """The last starts, stops and instructions of a recipe."""
    events = overview["events"][-_MOST_LINES:]
    return [(f"At {each['time']:.6g} {overview['time_unit']}", each["message"]) for each in events]
