"""The terms of a model that read the time, and the *triggers* among them.

A sum or product of slow terms is slow. So whatever is sudden in time comes from one of a few operations, when its
operand passes quickly through the values at which the operation bends. Such an operand is a trigger. It is as a rule
far smoother than what it makes: that of the steepest `tanh((t - 5)/w)` is a straight line.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any, NamedTuple

from krausen.problem.dependencies import names_read
from krausen.problem.expressions.expression import TIME
from krausen.problem.expressions.operations import COMPARISONS, FLOAT_ARITHMETIC, OPERATIONS, Arithmetic
from krausen.problem.features import running_equations
from krausen.problem.model import Problem, default_value

# What a simulation reads in place of the time. The space keeps it apart from a model's names.
CLOCK = " clock"
# A power with an exponent up to this is no more sudden than its base, or than a product.
_LOW_POWER = 16.0
_COMPARING = ("if_less", *COMPARISONS)


class Bend(Enum):
    """Where an operation bends, in terms of its trigger."""

    # As it changes sign: `abs`, `min`, `max` and comparisons.
    SIGN = auto()
    # Ever more sharply as it nears zero: a denominator, or what is under a root or a logarithm.
    POLE = auto()
    # While it is within some tens of zero: `exp`, `tanh` and high powers.
    EDGE = auto()
    # Everywhere alike: `sin` and `cos`.
    WAVE = auto()


class Trigger(NamedTuple):
    """The index of a term, and how the operation that reads it bends."""

    term: int
    bend: Bend


@dataclass(frozen=True, eq=False)
class TimeTerm:
    """A number, a name, or an operation on earlier terms. It is `mixed` if it reads what only a run can tell."""

    owner: "TimeTerms"
    position: int
    what: float | str
    operands: tuple[int, ...]
    timed: bool
    mixed: bool
    # Under the problem's own parameters. It means nothing if the term is timed.
    value: float

    # The kinetic laws are written with Python's operators.
    def __add__(self, other: "Operand") -> "TimeTerm":
        return self.owner.apply("+", self, other)

    def __sub__(self, other: "Operand") -> "TimeTerm":
        return self.owner.apply("-", self, other)

    def __rsub__(self, other: float) -> "TimeTerm":
        return self.owner.apply("-", other, self)

    def __mul__(self, other: "Operand") -> "TimeTerm":
        return self.owner.apply("*", self, other)

    def __truediv__(self, other: "Operand") -> "TimeTerm":
        return self.owner.apply("/", self, other)

    def __neg__(self) -> "TimeTerm":
        return self.owner.apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = TimeTerm | float


class TimeTerms:
    """The equations that hold throughout a run, as one list of terms in which each comes after its operands.

    States, controls and inputs, and the terms that read them but not the time, stand at typical values. That is enough
    to find the pulse in `max(0, min(F, t - 3, 4 - t))`, and a time that is found in vain does no harm.
    """

    def __init__(self, problem: Problem) -> None:
        self.terms: list[TimeTerm] = []
        # Each comes after those that lie behind it.
        self.triggers: list[Trigger] = []
        self._known: dict[tuple[float | str, tuple[int, ...], bool], TimeTerm] = {}
        self._parameters = {each.name: index for index, each in enumerate(problem.parameters)}
        self._values = {each.name: each.value for each in problem.parameters}
        equations = running_equations(problem)
        read = names_read(equations, problem.definitions)
        # The terms that are whole equations and read the time.
        self.equations: list[int] = []
        if TIME in read:
            values = {name: self._term(name) for name in (TIME, *self._parameters)}
            values |= {name: self._stand_in(value) for name, value in _typical_values(problem).items()}
            arithmetic = {name: partial(self.apply, name) for name in OPERATIONS}
            for definition in problem.definitions:
                if definition.name in read:
                    values[definition.name] = definition.expression.evaluate(values, arithmetic, self._term)
            results = (each.evaluate(values, arithmetic, self._term) for each in equations)
            self.equations = [each.position for each in results if each.timed]
        self.behind_triggers = self.behind(trigger.term for trigger in self.triggers)
        leaves = {each.what for each in self.behind_triggers if not each.operands}
        # Where the parameters that move a trigger are among the problem's.
        self.parameters = [index for name, index in self._parameters.items() if name in leaves]
        # All the ways in which the time reaches the states.
        entering = (index for each in self.terms if each.mixed for index in each.operands if self.terms[index].timed)
        self.signals = sorted({*self.equations, *entering})
        self.behind_signals = self.behind(self.signals)

    def apply(self, operation: str, *given: Operand) -> TimeTerm:
        """The term of an operation. A new one has its triggers noted."""
        operands = [each if isinstance(each, TimeTerm) else self._term(each) for each in given]
        if any(each.mixed for each in operands) and not any(each.timed for each in operands):
            return self._stand_in(self._value(operation, operands))
        count = len(self.terms)
        term = self._term(operation, operands)
        if term.timed and len(self.terms) > count:
            self._note_triggers(operation, operands)
        return term

    def behind(self, indices: Iterable[int]) -> list[TimeTerm]:
        """These terms and all that they read, in order."""
        needed = set(indices)
        for term in reversed(self.terms):
            if term.position in needed:
                needed.update(term.operands)
        return [self.terms[index] for index in sorted(needed)]

    def evaluate(
        self,
        terms: Sequence[TimeTerm],
        time: Any,
        parameters: Any,
        arithmetic: Arithmetic,
        number: Callable[[float], Any],
    ) -> dict[int, Any]:
        """The values, in any arithmetic, of terms that `behind` gave. `parameters` are all of the problem's."""
        values: dict[int, Any] = {}
        for term in terms:
            what = term.what
            if not isinstance(what, str):
                values[term.position] = number(what)
            elif term.operands:
                values[term.position] = arithmetic[what](*[values[index] for index in term.operands])
            else:
                values[term.position] = time if what == TIME else parameters[self._parameters[what]]
        return values

    def _value(self, what: float | str, operands: Sequence[TimeTerm]) -> float:
        if not operands:
            return self._values.get(what, math.nan) if isinstance(what, str) else what
        try:
            return float(FLOAT_ARITHMETIC[str(what)](*(each.value for each in operands)))
        except (ArithmeticError, ValueError):
            return math.nan

    def _stand_in(self, value: float) -> TimeTerm:
        """A number for what only a run can tell. It is neither zero nor round, so that it cancels no other term."""
        typical = value if value and math.isfinite(value) else 1.0
        return self._term(typical * (1 - 0.01 / (math.pi + len(self.terms))), mixed=True)

    def _term(self, what: float | str, operands: Sequence[TimeTerm] = (), *, mixed: bool = False) -> TimeTerm:
        indices = tuple(each.position for each in operands)
        key = (what, indices, mixed)
        if key not in self._known:
            timed = what == TIME or any(each.timed for each in operands)
            mixed = mixed or any(each.mixed for each in operands)
            term = TimeTerm(
                self, len(self.terms), what, indices, timed=timed, mixed=mixed, value=self._value(what, operands)
            )
            self.terms.append(term)
            self._known[key] = term
        return self._known[key]

    def _note_triggers(self, operation: str, operands: Sequence[TimeTerm]) -> None:
        first = operands[0]
        last = operands[-1]
        if operation == "abs":
            self._note(first, Bend.SIGN)
        elif operation in ("min", "max") or (operation in _COMPARING and not (first.mixed or operands[1].mixed)):
            self._note(first - operands[1], Bend.SIGN)
        elif operation in ("exp", "tanh", "atan", "sinh", "cosh"):
            self._note(first, Bend.EDGE)
        elif operation in ("sin", "cos", "tan"):
            self._note(first, Bend.WAVE)
        elif operation in ("/", "log", "sqrt"):
            self._note(last, Bend.POLE)
        elif operation == "^":
            written = math.nan if isinstance(last.what, str) or last.mixed else last.what
            if not (written >= 0 and written.is_integer()):
                self._note(first, Bend.POLE)
            if not abs(written) <= _LOW_POWER:
                logarithm = last * self._term("log", [self._term("abs", [first])])
                if not last.timed:
                    low = [self._term("abs", [last]), self._term(_LOW_POWER), self._term(0.0)]
                    logarithm = self._term("if_less", [*low, logarithm])
                self._note(logarithm, Bend.EDGE)

    def _note(self, term: TimeTerm, bend: Bend) -> None:
        trigger = Trigger(term.position, bend)
        if term.timed and trigger not in self.triggers:
            self.triggers.append(trigger)


@lru_cache(maxsize=16)
def time_terms(problem: Problem) -> TimeTerms:
    """A problem's `TimeTerms`, which recent calls share."""
    return TimeTerms(problem)


def _typical_values(problem: Problem) -> Mapping[str, float]:
    return {
        **{each.name: each.initial for each in problem.states},
        **{each.name: each.guess for each in problem.algebraics},
        **{each.name: default_value(each) for each in problem.controls},
        **{each.name: max(each.values, key=abs) for each in problem.inputs},
    }
