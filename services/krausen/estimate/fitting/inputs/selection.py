"""The choice of a run's samples: `--exclude` leaves stretches out, and `--every` thins a signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from krausen.base.errors import InputError
from krausen.base.messages import counted, quoted
from krausen.estimate.fitting.inputs import choices
from krausen.estimate.fitting.inputs.binding import RunBinder
from krausen.estimate.fitting.inputs.columns import measurement_called
from krausen.estimate.fitting.options import FitOptions
from krausen.estimate.fitting.spec import Exclusion, RunSpec, Samples

# Times that differ by this share are one, since units are converted and files round.
_SAME_TIME = 1e-9


class Stretch(NamedTuple):
    """One `--exclude`. `key` is NAME or RUN:NAME, where a NAME of `*` is every measurement."""

    text: str
    key: str
    start: float
    end: float


def _stretches_of(given: str | Sequence[str] | None, hours: float) -> list[Stretch]:
    """The stretches in texts like `F4:CO2@2..3.5`. The problem's unit of time lasts `hours`."""
    stretches = []
    for text in [given] if isinstance(given, str) else given or ():
        key, at, span = str(text).rpartition("@") if "@" in str(text) else (str(text), "", "..")
        first, dots, last = span.partition("..")
        what = f"--exclude {quoted(str(text))}"
        if not choices.bare(key) or (at and not span.strip()):
            raise InputError(f"{what} is not of the form RUN:NAME@FROM..TO, as in --exclude F4:CO2@2..3.5.")
        start = choices.time_of(first, what, hours) if first.strip() else -math.inf
        end = start if not dots else choices.time_of(last, what, hours) if last.strip() else math.inf
        if end < start:
            raise InputError(f"{what} ends before it starts. Write the earlier time first.")
        stretches.append(Stretch(str(text), key.strip(), start, end))
    return stretches


def _without_stretches(run: RunSpec, stretches: Sequence[tuple[str, Stretch]], unit: str, notes: list[str]) -> RunSpec:
    """The run with the samples in each stretch of a measurement set aside. One that has none of them is passed over."""
    samples = {each.measurement: each for each in run.samples}
    excluded = []
    for name, stretch in stretches:
        if own := samples.get(name):
            low, high = (end + side * _SAME_TIME * abs(end) for end, side in ((stretch.start, -1), (stretch.end, 1)))
            inside = [low <= time <= high for time in own.times]
            gone = _kept(own, inside)
            if gone.times:
                samples[name] = _kept(own, [not each for each in inside])
                start = stretch.start if stretch.start >= 0 else 0.0
                end = stretch.end if math.isfinite(stretch.end) else gone.times[-1]
                excluded.append(Exclusion(name, start, end, gone.times, gone.values))
                notes.append(
                    f"{run.name}: --exclude leaves out {counted(len(gone.times), 'sample')} of {name}, "
                    f"from {start:.6g} to {end:.6g} {unit}."
                )
    return replace(run, samples=tuple(each for each in samples.values() if each.times), excluded=tuple(excluded))


def _thinned(run: RunSpec, every: Mapping[str, object], hours: float, notes: list[str]) -> RunSpec:
    """The run with only the first sampling time in each interval of a measurement."""
    samples = []
    for each in run.samples:
        if each.measurement in every:
            what = f"--every {quoted(each.measurement)}"
            interval = choices.time_of(every[each.measurement], what, hours)
            if not interval > 1e-12:
                raise InputError(f"{what} must be a positive time, such as 0.5 or 30min.")
            firsts: dict[int, float] = {}
            kept = [firsts.setdefault(math.floor(time / interval + 1e-6), time) == time for time in each.times]
            notes.append(f"{run.name}: --every keeps {sum(kept):,} of {len(kept):,} samples of {each.measurement}.")
            each = replace(_kept(each, kept), thinned_from=len(set(each.times)))
        samples.append(each)
    return replace(run, samples=tuple(samples))


def _kept(samples: Samples, flags: Sequence[bool]) -> Samples:
    times, values, sigmas = (tuple(compress(each, flags)) for each in (samples.times, samples.values, samples.sigmas))
    return Samples(samples.measurement, times, values, tuple(compress(samples.sides, flags)), sigmas)


def selected_samples(
    runs: Sequence[RunSpec], options: FitOptions, aliases: Mapping[str, str], binder: RunBinder
) -> list[RunSpec]:
    """The runs without what is excluded, and thinned."""
    names = [run.name for run in runs]
    stretches: list[list[tuple[str, Stretch]]] = [[] for _ in runs]
    for stretch in _stretches_of(options["exclude"], binder.hours):
        name = choices.bare(stretch.key)
        meant = (
            set(aliases.values()) if name == "*" else {measurement_called(name, aliases, "none of it can be excluded")}
        )
        is_used = False
        for run, own, applies in zip(runs, stretches, choices.by_run({stretch.key: True}, names), strict=True):
            pairs = [(each.measurement, stretch) for each in run.samples if applies and each.measurement in meant]
            is_used = is_used or bool(_without_stretches(run, pairs, "", []).excluded)
            own += pairs
        if not is_used:
            binder.warnings.append(f"--exclude {quoted(stretch.text)} holds no sample, so it has no effect.")
    selected = []
    for run, own, every in zip(runs, stretches, choices.by_run(options["every"], names), strict=True):
        run = _without_stretches(run, own, binder.problem.horizon.time_unit, binder.notes)
        if not run.samples:
            raise InputError(
                f"--exclude leaves nothing of the run {quoted(run.name)}. Leave it out of the data instead."
            )
        intervals = {measurement_called(key, aliases, "it cannot be thinned"): value for key, value in every.items()}
        selected.append(_thinned(run, intervals, binder.hours, binder.notes))
    return selected
