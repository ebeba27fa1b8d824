"""Reads the entries of a file's `model`: parameters, algebraic states, states, controls and inputs."""

import math
from collections.abc import Sequence
from itertools import pairwise

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, number_text, quoted
from krausen.problem.expressions.expression import Apply, Constraint, Expression, Relation, value_of
from krausen.problem.expressions.numbers import parse_number
from krausen.problem.expressions.parser import parse_constraints, parse_expression
from krausen.problem.expressions.tokens import tokenize
from krausen.problem.file import schema
from krausen.problem.file.context import BuildContext
from krausen.problem.file.document import KeyPath
from krausen.problem.file.schema_types import finite
from krausen.problem.limits import MAX_STEPS
from krausen.problem.model import Algebraic, Control, Horizon, Input, Parameter, State, input_at

_NOT_NUMBERS = ("true", "false", "yes", "no", "on", "off", "nan", "inf", "infinity")


def read_parameter(context: BuildContext, name: str, entry: float | schema.ParameterEntry) -> Parameter:
    if not isinstance(entry, schema.ParameterEntry):
        return Parameter(name, entry, -math.inf, math.inf)
    low, high = context.bounds(("model", "parameters", name), entry.min, entry.max, "value", entry.value)
    if entry.sd is not None and entry.sd < 0:
        context.refuse(("model", "parameters", name, "sd"), "a standard deviation cannot be negative. Correct it.")
    if entry.sd and entry.optimize:
        context.refuse(("model", "parameters", name, "sd"), "what is chosen is not uncertain. Remove sd or optimize.")
    optimize = entry.optimize and low < high
    return Parameter(name, entry.value, low, high, unit=entry.unit or None, optimize=optimize, sd=entry.sd or 0.0)


def read_algebraic(context: BuildContext, name: str, entry: schema.AlgebraicEntry) -> Algebraic:
    path = ("model", "algebraics", name)
    low, high = context.bounds(path, entry.min, entry.max, "guess", entry.guess)
    if low == high:
        context.refuse((*path, "min"), "min and max leave no room for a solution. Widen them.")
    with context.at((*path, "equation")) as line:
        compares = any(token.text == "==" for token in tokenize(entry.equation, context.declared))
        found = parse_constraints(entry.equation, context.declared, line) if compares else ()
        if len(found) != 1:
            raise InputError(f"{quoted(entry.equation)} is not an equation. Write two sides with one == between them.")
        (sides,) = found
        residual = Expression((*sides.left.postfix, *sides.right.postfix, Apply("-", 2)), sides.text, line)
        context.check_names(residual, line)
    return Algebraic(name, residual, entry.guess, low, high, entry.unit or None)


class VariableReader:
    """Reads states and controls. Each bound that names an input adds a path constraint to `moving_bounds`."""

    def __init__(self, context: BuildContext, parameters: Sequence[Parameter], inputs: Sequence[Input]) -> None:
        self._context = context
        self._parameters = {parameter.name: parameter.value for parameter in parameters}
        self._inputs = {table.name: table for table in inputs}
        self.moving_bounds: list[Constraint] = []

    def state(self, name: str, entry: schema.StateEntry) -> State:
        context = self._context
        path = ("model", "states", name)
        initial, formula = self._initial(entry.initial, (*path, "initial"))
        low, high = context.bounds(path, *self._bounds(name, entry, path), "initial", initial)
        if entry.min in self._inputs or entry.max in self._inputs:
            context.bounds(path, self._at_start(entry.min, low), self._at_start(entry.max, high), "initial", initial)
        rate = context.expression(entry.rate, (*path, "rate"))
        amount = None if entry.amount is None else context.expression(entry.amount, (*path, "amount"))
        return State(name, initial, low, high, rate, unit=entry.unit or None, initial_expression=formula, amount=amount)

    def control(self, name: str, entry: schema.ControlEntry) -> Control:
        path = ("model", "controls", name)
        low, high = self._context.bounds(path, *self._bounds(name, entry, path), "guess", entry.guess)
        values = self._values(entry, path, low, high)
        if values:
            low, high = self._context.bounds(path, values[0], values[-1], "guess", entry.guess)
        max_move = math.inf if entry.max_move is None else entry.max_move
        if entry.previous is not None and not low - max_move <= entry.previous <= high + max_move:
            self._context.refuse(
                (*path, "previous"),
                f"no move of at most {number_text(max_move)} leads from {number_text(entry.previous)} to within the "
                "bounds. Correct previous, or raise max_move.",
            )
        for key, value in (("safe", entry.safe), ("at_end", entry.at_end)):
            if isinstance(value, float) and not low <= value <= high:
                self._context.refuse(
                    (*path, key),
                    f"{number_text(value)} is outside the bounds, {number_text(low)} to {number_text(high)}, and a "
                    "controller never writes beyond them. Choose a value within them, or widen them.",
                )
        return Control(
            name=name,
            min=low,
            max=high,
            guess=entry.guess,
            unit=entry.unit or None,
            # A hold of the most steps that there can be already lasts the whole run.
            hold=min(entry.hold, MAX_STEPS),
            max_move=max_move,
            move_penalty=entry.move_penalty,
            previous=entry.previous,
            safe=entry.safe,
            at_end=entry.at_end,
            values=values,
            dwell=entry.dwell,
        )

    def _values(self, entry: schema.ControlEntry, path: KeyPath, low: float, high: float) -> tuple[float, ...]:
        context = self._context
        if entry.values is None:
            if entry.dwell:
                context.refuse((*path, "dwell"), "it is for a control with values. Add those, or use hold.")
            return ()
        values = tuple(sorted(set(entry.values)))
        if len(values) < 2:
            context.refuse((*path, "values"), "there is no choice. Give two or more values, like [0, 1].")
        if values[0] < low or values[-1] > high:
            context.refuse((*path, "values"), "some lie outside min and max. Remove those values, or the bounds.")
        for key, value in (("safe", entry.safe), ("at_end", entry.at_end)):
            if isinstance(value, float) and value not in values:
                context.refuse((*path, key), f"{number_text(value)} is not among the values. Choose one of them.")
        return values

    def _initial(self, text: str, path: KeyPath) -> tuple[float, Expression | None]:
        """An initial value, and its expression if it is not a plain number."""
        context = self._context
        with context.at(path):
            try:
                return finite(text), None
            except InputError:
                if not self._is_formula(text):
                    raise
        formula = context.of_parameters(text, path)
        value = value_of(formula, self._parameters)
        if not math.isfinite(value):
            context.refuse(path, f"{quoted(text)} has no finite value. Correct it, or the parameters that it reads.")
        return value, formula

    def _is_formula(self, text: str) -> bool:
        """Whether text that is no number was meant as an expression. `1.8 g/L` and `10-20` are mistyped numbers."""
        declared = self._context.declared
        try:
            names = parse_expression(text, declared).names
        except InputError:
            return not text[:1].isdigit() and any(name in text for name in self._parameters)
        return any(name in declared or name.lower() not in _NOT_NUMBERS for name in names)

    def _bounds(
        self, name: str, entry: schema.StateEntry | schema.ControlEntry, path: KeyPath
    ) -> tuple[float | None, float | None]:
        return self._bound(name, ">=", entry.min, (*path, "min")), self._bound(name, "<=", entry.max, (*path, "max"))

    def _bound(self, name: str, relation: Relation, text: str | None, path: KeyPath) -> float | None:
        """A bound as a number. For one that names an input, that is the input's loosest value."""
        if text is None:
            return None
        with self._context.at(path) as line:
            if table := self._inputs.get(text):
                left = Expression((name,), name, line)
                right = Expression((text,), text, line)
                self.moving_bounds.append(Constraint(f"{name} {relation} {text}", left, relation, right))
                return max(table.values) if relation == "<=" else min(table.values)
            if text in self._context.declared:
                raise InputError(
                    f"{quoted(text)} is not a number or the name of an input. "
                    f"Write {quoted(f'{name} {relation} {text}')} under constraints.path instead."
                )
            try:
                return parse_number(text)
            except InputError:
                if near := did_you_mean(text, self._inputs):
                    raise InputError(f"{quoted(text)} is not a number or the name of an input. {near}") from None
                raise

    def _at_start(self, text: str | None, otherwise: float) -> float:
        return input_at(self._inputs[text], 0.0) if text in self._inputs else otherwise


def read_input(context: BuildContext, name: str, entry: schema.InputEntry, horizon: Horizon) -> Input:
    path = ("model", "inputs", name)
    if entry.file is not None:
        context.refuse(
            (*path, "file"),
            "a problem that is given as text cannot read files. Load it from a file of its own, which brings the "
            "table along, or write out times and values.",
        )
    if entry.times is None or entry.values is None:
        lacking = "times" if entry.times is None else "values"
        context.refuse(path, f"it has no '{lacking}'. Write it like {entry.sample}, or like {{file: feed.csv}}.")
    if entry.column is not None or entry.reading:
        context.refuse(path, "column and reading are for a file, and it has none. Remove them, or add file.")
    check_times(context, entry.times, (*path, "times"))
    if len(entry.values) != len(entry.times):
        counts = f"times has {len(entry.times):,} entries and values has {len(entry.values):,}"
        context.refuse((*path, "values"), f"{counts}. Give one value for each time.")
    if entry.interpolation == "step" and horizon.duration_range:
        context.refuse(
            (*path, "interpolation"),
            "a table of steps needs a fixed duration. Fix the duration, or use linear with a short ramp.",
        )
    return Input(name, tuple(entry.times), tuple(entry.values), entry.interpolation, entry.unit or None)


def check_times(context: BuildContext, times: Sequence[float], path: KeyPath) -> None:
    if not times:
        context.refuse(path, "there are no times. Give one or more, like [0, 10, 20].")
    for index, (before, after) in enumerate(pairwise(times), 1):
        if after <= before:
            context.refuse(
                (*path, index),
                f"{number_text(after)} comes after {number_text(before)}. Give each time once, in order.",
            )
