"""A member's *frame*: all its numbers in one row of memory. The kernel works on `LANES` frames at a time."""

from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property
from itertools import accumulate, pairwise

from krausen.problem.expressions.expression import Constraint, Expression
from krausen.problem.model import Problem

# The miss of a limit that has not been in force.
NO_MISS = -1e300


class Cell(IntEnum):
    """The single numbers at the start of a frame."""

    TIME = 0
    # The kernel returns when it gets there.
    UNTIL = auto()
    # The rows of the two tables of `stops` that hold now, and the time from which the moves count.
    STOP = auto()
    MOVE = auto()
    SHIFT = auto()
    # A `Halt`.
    HALT = auto()
    # The length of the next step, and how many more may be tried.
    STEP = auto()
    BUDGET = auto()
    # By how many steps those that asked for the other method outnumber the rest, and how many it takes.
    VOTES = auto()
    VOTES_NEEDED = auto()
    GUARD_POLES = auto()
    TOLERANCE = auto()
    LONGEST_STEP = auto()
    # The typical duration.
    SCALE = auto()


class Halt(IntEnum):
    """Why the kernel left a member."""

    NONE = 0
    CROSSED = auto()
    OTHER_METHOD = auto()
    FAILED = auto()


@dataclass(frozen=True)
class HardLimit:
    """A hard limit, and the mode of the phase that it is confined to."""

    constraint: Constraint
    flag: str | None = None

    @property
    def is_against_zero(self) -> bool:
        return (0.0,) in (self.constraint.left.postfix, self.constraint.right.postfix)


@dataclass(frozen=True)
class Blueprint:
    """All that a model's code is written from."""

    # It has neither amounts nor inputs. Its first states are the `moving` ones, and the rest change only in events.
    problem: Problem
    moving: int
    # The controls that a plan gives. The others come from the stops.
    planned: int
    # What is recorded at the grid points. The rate of the soft path constraints' penalties comes last, if any.
    observed: tuple[Expression, ...]
    # Those that hold throughout, beginning with the states' bounds. Then those of the end, and of given times.
    running: tuple[HardLimit, ...]
    closing: tuple[HardLimit, ...]
    # The objective at the end, with the penalties that are due there.
    final: Expression
    # For each guard its gap and its mode, and whether it is strict and whole. Timers are not among them.
    guards: tuple[tuple[Expression, str, bool, bool], ...]

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where the rest of a frame is. A limit's `misses` is its worst so far, with that one's scale and time."""
        problem = self.problem
        lengths = {
            "cells": len(Cell),
            **dict.fromkeys(("states", "sizes"), len(problem.states)),
            "forcing": len(problem.controls),
            "parameters": len(problem.parameters),
            "watched": len(self.guards),
            **dict.fromkeys(("misses", "scales", "miss_times"), len(self.running)),
        }
        edges = pairwise(accumulate(lengths.values(), initial=0))
        return {name: slice(*edge) for name, edge in zip(lengths, edges, strict=True)}

    @property
    def width(self) -> int:
        return int(self.parts["miss_times"].stop)

    @property
    def rows(self) -> dict[str, int]:
        """How many values each function gives that can be applied at an instant. See `functions`."""
        return {
            "observe": len(self.observed),
            "watch": 2 * len(self.running) + 2 * len(self.guards),
            "close": 2 * len(self.closing) + 1,
            **{f"event{index}": len(self.problem.states) for index in range(len(self.problem.events))},
        }

    @property
    def key(self) -> str:
        """All that the code depends on."""
        problem = self.problem
        limits = [
            [(x.constraint.left.postfix, x.constraint.relation, x.constraint.right.postfix, x.flag) for x in kind]
            for kind in (self.running, self.closing)
        ]
        parts = (
            [(each.name, each.rate.postfix) for each in problem.states],
            [[each.name for each in kind] for kind in (problem.controls, problem.parameters)],
            [(each.name, each.expression.postfix) for each in problem.definitions],
            [(each.name, each.residual.postfix, each.guess, each.min, each.max) for each in problem.algebraics],
            [[(name, value.postfix) for name, value in event.changes] for event in problem.events],
            [each.postfix for each in (*self.observed, self.final)],
            [(gap.postfix, *rest) for gap, *rest in self.guards],
        )
        return repr((self.moving, self.planned, parts, limits))
