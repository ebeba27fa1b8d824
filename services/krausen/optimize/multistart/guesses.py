"""The first guesses of a multistart: the file's own, and then seeded random ones of several shapes.

The *usual* shapes are those of a feed. The *varied* ones know nothing of fermentation, and cover all that the controls
can do. Most are simulated, so their states obey the model. Those of a `line` or an `off-path` guess do not, which
suits a model that is unstable, or a target that no simple profile comes near.

A control is described by its *rest*, the value at which it is most nearly off, and its *reach*, how far it may go from
there.
"""

import math
import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.limits import final_targets
from krausen.dynamics.transcription.rollout import Profile, Rollout, roll_out_all
from krausen.optimize.nlp.scaling import scaled_to
from krausen.optimize.nlp.start import Guess
from krausen.optimize.nlp.trajectory import auxiliary_values
from krausen.problem.model import Control, Parameter


class _Kind(NamedTuple):
    """How a start is drawn: as the most promising of some draws of a shape, and with which first barrier parameter."""

    shape: str
    draws: int
    # None is the usual one. It converges soonest, but first pulls every profile towards the middle of its range.
    barrier: float | None = None


# With this first barrier parameter, a start stays near its guess.
NEAR_BARRIER = 1e-5
_USUAL = ("exponential", "late", "constant", "early")
# The starts after the first go round this list. A choice among many draws finds a narrow basin that simulates well,
# and a single draw one that does not. Most draws of a usual shape overfill the tank or starve the cells.
_KINDS = (
    *(_Kind(shape, 8) for shape in _USUAL),
    _Kind("line", 8),
    _Kind("bang-bang", 32),
    _Kind("levels", 1, NEAR_BARRIER),
    _Kind("off-path", 8),
    _Kind("space-filling", 8),
    _Kind("bang-bang", 1, NEAR_BARRIER),
    _Kind("line", 8),
    _Kind("off-path", 1),
)
# A simulation that grows this many times beyond the initial states is that of an unstable model.
_BLOWN_UP = 1e10
# Where the file gives no guess, these fractions of a control's reach are tried.
_LADDER = (0.5, 0.15, 0.05, 0.015, 5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 0.99)
# How far an unbounded control with no guess is taken to reach.
_BLIND_REACH = 1e3
# The fraction of its scale by which a control that is guessed to be zero, between its bounds, is moved off that.
_OFF_CENTRE = 1e-2
# A varied profile has up to this many stretches, and stays this share of a control's range away from its ends.
_MAX_STRETCHES = 8
_MARGIN = 0.02
# A free duration is drawn from its range, but no further than this factor from its guess.
_DURATION_FACTOR = 10


def shape_of(start: int) -> str:
    """The name of a start's shape, as the result reports it."""
    return _kind_of(start).shape


def _kind_of(start: int) -> _Kind:
    return _KINDS[(start - 1) % len(_KINDS)] if start else _Kind("guess", 0)


def first_guess(grid: Grid, start: int, seed: int) -> Guess:
    """The guess of one start, on its own scales. It depends on nothing but the arguments."""
    shape, draws, barrier = _kind_of(start)
    random = np.random.default_rng([seed, start])
    profiles: Iterable[Profile]
    if start:
        draw = _usual_profile if shape in _USUAL else _varied_profile
        profiles = (draw(grid, start, random) for _ in range(draws))
    else:
        profiles = _stated_profiles(grid)
    chosen = _most_promising(roll_out_all(grid, profiles))
    points = chosen.points
    states = slice(grid.layout.first_model_state, None)
    unstable = np.abs(points[:, states]).max() > _BLOWN_UP * max(np.abs(points[0, states]).max(), 1)
    if chosen.first_failed_step is not None or unstable:
        # What leads up to a blow-up is no guide. The solver can start from states that do not obey the model.
        points[:, states] = points[0, states]
    if shape in ("line", "off-path") or unstable:
        _leave_the_path(grid, points, None if shape in ("guess", "line") else random)
        barrier = None
    for variable, value, _ in auxiliary_values(grid, points):
        points[:, variable] = value
    fallback = grid.scales.variables.copy()
    if not points[0, states].all():
        fallback[states] = _sizes_under_small_controls(grid)[states]
    grid = scaled_to(grid, points, fallback, trust_controls=True)
    for variable, control in enumerate(controls_of(grid)):
        if control.min < 0 < control.max and not points[:, variable].any():
            # By symmetry, zero is often a stationary point that is no minimum, and Newton's method would stay there.
            points[:, variable] = min(_OFF_CENTRE * grid.scales.variables[variable], control.max / 2)
    return Guess(grid, points, barrier=barrier)


def controls_of(grid: Grid) -> list[Control]:
    return [grid.layout.problem.controls[index] for index in grid.layout.controls]


def _constant(grid: Grid, levels: list[float]) -> Profile:
    controls = np.broadcast_to(levels, (grid.steps, len(levels)))
    return Profile(controls, grid.problem.horizon.duration, tuple(each.value for each in _optimised(grid)))


def _optimised(grid: Grid) -> list[Parameter]:
    return [grid.layout.problem.parameters[index] for index in grid.layout.optimised]


def with_holds(grid: Grid, profile: Profile) -> Profile:
    """Make each control keep its value over the steps at which it may not change."""
    for column, control in enumerate(controls_of(grid)):
        if control.name in grid.layout.core.deciding_steps:
            profile.controls[:, column] = profile.controls[grid.layout.core.deciding_steps[control.name], column]
    return profile


def reach_of(control: Control) -> tuple[float, float]:
    """The control's rest and its reach, which is negative if it goes downward."""
    if math.isfinite(control.max - control.min) and not control.min < 0 < control.max:
        if control.min >= 0:
            return control.min, control.max - control.min
        return control.max, control.min - control.max
    rest = min(max(0.0, control.min), control.max)
    furthest = 30 * abs((control.guess or rest) - rest) or max(_BLIND_REACH, abs(rest))
    if control.max > rest:
        return rest, min(control.max - rest, furthest)
    return rest, max(control.min - rest, -furthest)


def is_feed_like(control: Control) -> bool:
    """Its useful values span orders of magnitude, unlike those of a temperature or a pH."""
    rest, reach = reach_of(control)
    return abs(rest) < 0.1 * abs(reach)


def _stated_profiles(grid: Grid) -> list[Profile]:
    """The candidates for start 0: the file's guesses, and a ladder of constant levels where it has none."""

    def level(control: Control, fraction: float) -> float:
        rest, reach = reach_of(control)
        if control.guess is not None:
            return control.guess
        if control.min < 0 < control.max:
            return 0.0
        return rest + reach * (fraction if is_feed_like(control) else 0.5)

    controls = controls_of(grid)
    fractions = _LADDER if any(control.guess is None for control in controls) else _LADDER[:1]
    ladder = dict.fromkeys(tuple(level(control, fraction) for control in controls) for fraction in fractions)
    return [_constant(grid, list(levels)) for levels in ladder]


def _usual_profile(grid: Grid, start: int, random: np.random.Generator) -> Profile:
    """A candidate for a start of a usual shape."""
    horizon = grid.problem.horizon
    progress = (np.arange(grid.steps) + 0.5) / grid.steps
    controls = np.empty((grid.steps, len(grid.layout.controls)))
    for column, control in enumerate(controls_of(grid)):
        rest, reach = reach_of(control)
        if control.name in grid.layout.core.auxiliaries:
            values = np.zeros(grid.steps)
        elif is_feed_like(control):
            sign = random.choice([-1, 1]) if control.min < rest < control.max else 1
            decades = 3 if abs(reach) < _BLIND_REACH else 7
            peak = sign * reach * 10 ** -random.uniform(0, decades)
            values = rest + peak * _shape(shape_of(start), progress, random)
        else:
            first, last = rest + reach * random.uniform(size=2)
            values = first + (last - first) * _shape(shape_of(start), progress, random)
        controls[:, column] = np.clip(values, control.min, control.max)
    duration = horizon.duration
    if horizon.duration_range:
        duration = float(np.clip(duration * 2 ** random.uniform(-1, 1), *horizon.duration_range))
    return with_holds(grid, Profile(controls, duration, _drawn_parameters(grid, random)))


def _shape(shape: str, progress: Floats, random: np.random.Generator) -> Floats:
    """A profile whose peak is one."""
    if shape == "exponential":
        return np.exp(random.uniform(2, 8) * (progress - 1))
    if shape == "late":
        return np.where(progress > random.uniform(0.3, 0.85), 1.0, 0.0)
    if shape == "early":
        return np.where(progress < random.uniform(0.15, 0.7), 1.0, 0.0)
    return np.ones_like(progress)


def _varied_profile(grid: Grid, start: int, random: np.random.Generator) -> Profile:
    """A candidate for a start of a varied shape."""
    shape = shape_of(start)
    progress = grid.progress[:-1, 0]
    controls = np.zeros((grid.steps, len(grid.layout.controls)))
    for column, control in enumerate(controls_of(grid)):
        if control.name in grid.layout.core.auxiliaries:
            continue
        count = int(random.integers(2, _MAX_STRETCHES + 1))
        stretches = np.searchsorted(np.sort(random.uniform(size=count - 1)), progress)
        if shape == "bang-bang":
            shares = (stretches + random.integers(2)) % 2
        elif shape == "levels":
            shares = random.uniform(size=count)[stretches]
        elif shape == "space-filling":
            shares = np.interp(progress, np.linspace(0, 1, count), _latin(count, random))
        else:
            shares = np.full(grid.steps, random.uniform(0.25, 0.75))
        controls[:, column] = level_at(control, shares, random)
    horizon = grid.problem.horizon
    duration = horizon.duration
    # The first line takes the file's word for how long the way to the targets is.
    if horizon.duration_range and start != len(_USUAL) + 1:
        shortest, longest = np.clip([duration / _DURATION_FACTOR, duration * _DURATION_FACTOR], *horizon.duration_range)
        share = random.uniform() if _kind_of(start).draws > 1 else _spread(start, random)
        duration = float(shortest + (longest - shortest) * share)
    return with_holds(grid, Profile(controls, duration, _drawn_parameters(grid, random)))


def level_at(control: Control, shares: Floats, random: np.random.Generator) -> Floats:
    """The control at these shares of its range. Of a feed's range, or an open one, it takes a random part."""
    rest, reach = reach_of(control)
    low = control.min
    high = control.max
    if not math.isfinite(high - low) or (is_feed_like(control) and random.uniform() < 0.5):
        part = abs(reach) * 10 ** -random.uniform(0, 2 if math.isfinite(high - low) else 4)
        low = max(low, rest - part)
        high = min(high, rest + part)
    return low + (high - low) * (_MARGIN + (1 - 2 * _MARGIN) * shares)


def _latin(count: int, random: np.random.Generator) -> Floats:
    """A Latin hypercube sample of the unit interval: one value in each of `count` equal parts, in a random order."""
    return (random.permutation(count) + random.uniform(size=count)) / count


def _spread(start: int, random: np.random.Generator) -> float:
    """A share that fills the unit interval evenly over the starts, by steps of the golden ratio."""
    return (start * (math.sqrt(5) - 1) / 2 + random.uniform(0, 0.1)) % 1


def _drawn_parameters(grid: Grid, random: np.random.Generator) -> tuple[float, ...]:
    return tuple(
        random.uniform(each.min, each.max) if math.isfinite(each.max - each.min) else each.value
        for each in _optimised(grid)
    )


def _leave_the_path(grid: Grid, points: Floats, random: np.random.Generator | None) -> None:
    """Put the states on straight lines from their initial values to their targets, with `random` bends in them.

    A state without a target stays where it began, unless that is zero and gives no size. Then its line goes to where
    the simulation ends.
    """
    layout = grid.layout
    progress = grid.progress[:, 0]
    targets = dict(final_targets(layout.core))
    for variable, state in enumerate(layout.problem.states, layout.first_model_state):
        first = points[0, variable]
        last = targets.get(state.name, first or points[-1, variable])
        values = first + (last - first) * progress
        if random is not None:
            knots = np.linspace(0, 1, int(random.integers(3, _MAX_STRETCHES + 1)))
            bends = np.interp(progress, knots, np.append(0, random.normal(size=len(knots) - 1)))
            stays_positive = (state.min >= 0 or points[:, variable].min() >= 0) and min(first, last) >= 0
            values = values * np.exp(bends / 2) if stays_positive else values + bends * max(abs(first), abs(last))
        points[1:, variable] = np.clip(values, state.min, state.max)[1:]


def _most_promising(rollouts: Iterable[Rollout]) -> Rollout:
    """The rollout with the best blend of reaching the end, keeping the limits and a low cost."""

    def badness(rollout: Rollout, cost_size: float) -> float:
        failed = 0 if rollout.first_failed_step is None else 1e3 / (1 + rollout.first_failed_step / len(rollout.points))
        violated = sum(
            math.log1p(min(violation, sys.float_info.max)) for violation in rollout.violations.tolist() if violation > 0
        )
        return failed + 3 * violated + (1e3 if math.isnan(rollout.cost) else rollout.cost / cost_size)

    # Two at a time, since a long horizon's rollouts are large.
    waiting = iter(rollouts)
    best = next(waiting)
    for rival in waiting:
        size = abs(best.cost) + abs(rival.cost)
        size = size if 0 < size < math.inf else 1.0
        best = min(best, rival, key=lambda rollout: badness(rollout, size))
    return best


def _sizes_under_small_controls(grid: Grid) -> Floats:
    """Sizes for states that a guess leaves at zero: those under controls a tenth of their scale from rest."""
    levels = []
    for control, scale in zip(controls_of(grid), grid.scales.variables.tolist(), strict=False):
        rest, reach = reach_of(control)
        levels.append(rest + math.copysign(min(0.1 * scale, abs(reach)), reach))
    (rollout,) = roll_out_all(grid, [_constant(grid, levels)])
    sizes = np.abs(rollout.points).max(axis=0)
    known = (sizes > 0) & (rollout.first_failed_step is None)
    return np.where(known, np.minimum(sizes, grid.scales.variables), grid.scales.variables)
