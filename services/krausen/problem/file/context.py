"""The context in which a problem is built: the document, for the lines of messages, and the names that it declares."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NoReturn

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, number_text, quoted
from krausen.problem.expressions.expression import PHASE_TIME, TIME, Constraint, Expression
from krausen.problem.expressions.names import check_name
from krausen.problem.expressions.parser import FUNCTIONS, parse_condition, parse_constraints, parse_expression
from krausen.problem.expressions.tokens import tokenize
from krausen.problem.file import schema
from krausen.problem.file.document import KeyPath, YamlNode
from krausen.problem.file.validation import path_label
from krausen.problem.limits import MAX_CONSTRAINTS, MAX_ENTRIES


class BuildContext:
    """A document, and the path at which each of its names is declared."""

    def __init__(self, document: YamlNode, source: str) -> None:
        self._document = document
        self._source = source
        self.declared: dict[str, KeyPath] = {}
        # The names that need no declaring.
        self.clocks = [TIME]

    @contextmanager
    def at(self, path: KeyPath) -> Iterator[int]:
        """Give an error that is raised inside the place of the entry at `path`."""
        line = self._document.line_of(path)
        try:
            yield line
        except InputError as error:
            raise InputError(f"{path_label(path)}: {error.reason}", line=error.line or line) from None

    def line_of(self, path: KeyPath) -> int:
        return self._document.line_of(path)

    def refuse(self, path: KeyPath, reason: str) -> NoReturn:
        raise InputError(f"{path_label(path)}: {reason}", line=self._document.line_of(path))

    def declare(self, model: schema.ModelSection) -> None:
        """Check the model's names, and enter them in `declared`."""
        # The document has counted these too, but not what a YAML merge or alias adds.
        for part, most in MAX_ENTRIES.items():
            count = len(getattr(model, part))
            if count > most:
                self.refuse(("model", part), f"there are {count:,}, and the limit is {most:,}. Use fewer.")
        if not model.states:
            self.refuse(("model", "states"), f"there are no states. Add one, like x: {schema.StateEntry.sample}.")
        paths = [("model", part, name) for part in MAX_ENTRIES if part != "events" for name in getattr(model, part)]
        for path in sorted(paths, key=self._document.line_of):
            name = path[-1]
            with self.at(path):
                check_name(name)
                if first := self.declared.get(name):
                    raise InputError(
                        f"the name {quoted(name)} is used twice: it is already one of the {first[1]}, "
                        f"on line {self._document.line_of(first)}. Rename one of the two."
                    )
            self.declared[name] = path

    def expression(self, text: str, path: KeyPath) -> Expression:
        """Parse the expression at `path`, and check that its names are declared."""
        with self.at(path) as line:
            expression = parse_expression(str(text), self.declared, line)
            self.check_names(expression, line)
        return expression

    def condition(self, text: str, path: KeyPath) -> Expression:
        """The same for a condition."""
        with self.at(path) as line:
            condition = parse_condition(str(text), self.declared, line)
            self.check_names(condition, line)
        return condition

    def constraints(self, entries: Sequence[str | schema.SoftConstraint], path: KeyPath) -> tuple[Constraint, ...]:
        """The same for a list of constraints."""
        found: list[Constraint] = []
        for index, entry in enumerate(entries):
            text, penalty = (entry, None) if isinstance(entry, str) else (entry.limit, entry.penalty)
            with self.at((*path, index)) as line:
                for constraint in parse_constraints(text, self.declared, line):
                    self.check_names(constraint.left, line)
                    self.check_names(constraint.right, line)
                    found.append(replace(constraint, penalty=penalty))
                if len(found) > MAX_CONSTRAINTS:
                    raise InputError(f"there are more constraints than the limit of {MAX_CONSTRAINTS:,}. Use fewer.")
        return tuple(found)

    def of_parameters(self, text: str, path: KeyPath) -> Expression:
        """The expression at `path`, which may read nothing but parameters."""
        formula = self.expression(text, path)
        for name in formula.names:
            if self.part_of(name) != "parameters":
                self.refuse(path, f"{quoted(name)} is not a parameter. Write it with numbers and parameters alone.")
        return formula

    def check_part(self, name: str, part: str, path: KeyPath) -> None:
        """Refuse a name that is not declared in this part of the model."""
        if self.part_of(name) != part:
            names = self.names_of(part)
            remedy = f"{did_you_mean(name, names)} The {part} are {listed(names) or 'none'}.".lstrip()
            self.refuse(path, f"{quoted(name)} is not one of the {part}. {remedy}")

    def check_names(self, expression: Expression, line: int) -> None:
        for name in expression.names:
            if name in self.clocks or name in self.declared:
                continue
            if name in FUNCTIONS:
                remedy = f"It is a function: write {name}(...)."
            elif name == PHASE_TIME:
                remedy = "It is the time since a phase began, and this file has no phases."
            elif name == "e":
                remedy = "For a power of e, write exp(...)."
            elif name.lower() == "time":
                remedy = f"The time is '{TIME}'."
            else:
                remedy = did_you_mean(name, [*self.declared, TIME, "pi"])
            remedy = f"{remedy} Otherwise define it" if remedy else f"The names are {listed(self.declared)}. Define it"
            reason = f"unknown name {quoted(name)}. {remedy} as a state, control, parameter or expression."
            raise InputError(reason, line=self._line_of_name(name, expression, line))

    def _line_of_name(self, name: str, expression: Expression, line: int) -> int:
        """Follow an expression that runs over several lines, word by word, to where `name` first comes."""
        start = next(token.start for token in tokenize(expression.text, self.declared) if token.text == name)
        lines = self._source.split("\n")[line - 1 :]
        if " ".join(expression.text.split()) in " ".join(lines[0].split()):
            return line
        rest = "\n".join(lines)
        position = 0
        for word in expression.text[: start + len(name)].split():
            position = rest.find(word, position)
            if position < 0:
                return line
            position += len(word)
        return line + rest.count("\n", 0, position)

    def names_of(self, part: str) -> list[str]:
        return [name for name, path in self.declared.items() if path[1] == part]

    def part_of(self, name: str) -> str | None:
        """The part of the model that declares it, such as "states"."""
        return str(self.declared[name][1]) if name in self.declared else None

    def bounds(
        self, path: KeyPath, low: float | None, high: float | None, key: str, value: float | None
    ) -> tuple[float, float]:
        """Checked bounds, infinite where there are none. `value` is the entry's `key`, and must lie within them."""
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
        if low == math.inf or high == -math.inf:
            key = "min" if low == math.inf else "max"
            fault = "no number is within this bound. For none, leave it out."
        elif low > high:
            key = "min"
            fault = f"min {number_text(low)} is above max {number_text(high)}. Swap or correct them."
        elif value is not None and not low <= value <= high:
            side = f"below min {number_text(low)}" if value < low else f"above max {number_text(high)}"
            fault = f"{key} {number_text(value)} is {side}. Move it within the bounds, or widen them."
        else:
            return low, high
        raise InputError(f"{path_label(path)}: {fault}", line=self._document.line_of((*path, key)))
