"""The unknowns of a fit, and the scale on which they are searched."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats

_DECADE = math.log(10)
# How many e-folds from its scale an unknown without a bound may go. Beyond that, its square would overflow.
_FURTHEST = 100.0
# As a fraction of its guess, a value that is zero for all purposes.
VANISHED = 1e-4


class Unknown(NamedTuple):
    """A parameter, which with `run` is that run's own, or a run's initial value of a state."""

    name: str
    run: str | None
    guess: float
    min: float
    max: float
    # A size to go by where the guess is zero.
    typical: float = 0.0
    is_initial: bool = False

    @property
    def label(self) -> str:
        return self.name if self.run is None else f"the {'initial ' * self.is_initial}{self.name} of {self.run}"


class SearchSpace:
    """The *positions* that the search works on: the inverse hyperbolic sine of each value over its scale.

    That is logarithmic over many decades, and yet able to reach zero and pass it.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self._scales = np.array([_scale(unknown) for unknown in unknowns])
        self._min = np.array([each.min for each in unknowns])
        self._max = np.array([each.max for each in unknowns])
        self._drawn = np.array([not unknown.is_initial for unknown in unknowns])
        # The runs' own values of one parameter are drawn together, or some run would always have a senseless one.
        names = [(unknown.name, unknown.is_initial and unknown.run) for unknown in unknowns]
        self._first_alike = np.array([names.index(name) for name in names], dtype=np.intp)
        self._guesses = np.array([unknown.guess for unknown in unknowns])
        self.guess = self.position(self._guesses)
        self.low = self.position(self._min)
        self.high = self.position(self._max)

    def position(self, values: Floats) -> Floats:
        return np.asarray(np.clip(np.arcsinh(values / self._scales), -_FURTHEST, _FURTHEST))

    def values(self, position: Floats) -> Floats:
        """A position on a bound gives that bound exactly."""
        values: Floats = np.minimum(np.maximum(self._scales * np.sinh(position), self._min), self._max)
        if not ((position <= self.low) | (position >= self.high)).any():
            return values
        values = np.where((position <= self.low) & (self.low > -_FURTHEST), self._min, values)
        return np.where((position >= self.high) & (self.high < _FURTHEST), self._max, values)

    def jacobian(self, position: Floats) -> Floats:
        """The derivative of each value by its position."""
        return np.asarray(self._scales * np.cosh(position))

    def stop_short_of_zero(self, position: Floats) -> bool:
        """Bound those that have all but reached zero where they are. Says whether there are any."""
        near = (np.abs(self.values(position)) < VANISHED * np.abs(self._guesses)) & (self.low <= 0) & (self.high >= 0)
        rising = near & (position > 0) & (self._guesses > 0)
        falling = near & (position < 0) & (self._guesses < 0)
        self.low = np.where(rising, position, self.low)
        self.high = np.where(falling, position, self.high)
        self._min = np.where(rising, self._scales * np.sinh(position), self._min)
        self._max = np.where(falling, self._scales * np.sinh(position), self._max)
        return bool((rising | falling).any())

    def draw(self, random: np.random.Generator, decades: float, *, whole_range: bool) -> Floats:
        """Parameters within `decades` of their guesses or, with `whole_range`, anywhere between bounds that they have.

        One without a bound keeps its sign. Initial values keep their guesses, which come from the data.
        """
        guess = self.values(self.guess)
        ends = np.sort([self.position(guess * 10.0**power) for power in (-decades, decades)], axis=0)
        ends = np.clip(np.where(guess == 0, [[-decades * _DECADE], [decades * _DECADE]], ends), self.low, self.high)
        if whole_range:
            ends = np.where(np.isfinite([self._min, self._max]), [self.low, self.high], ends)
        return np.where(
            self._drawn, ends[0] + (ends[1] - ends[0]) * random.random(len(guess))[self._first_alike], self.guess
        )


def _scale(unknown: Unknown) -> float:
    """The size below which an unknown's position is linear in its value."""
    size = max(abs(unknown.guess), 0.01 * unknown.typical)
    if not size:
        width = unknown.max - unknown.min
        return 0.01 * width if math.isfinite(width) else 0.1
    if unknown.min < 0 < unknown.max or unknown.is_initial:
        return size
    # On one side of zero, the scale is logarithmic down to the nearer bound.
    return max(min(abs(unknown.min), abs(unknown.max)), 1e-20 * size) if unknown.min and unknown.max else 0.03 * size
