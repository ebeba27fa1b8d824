"""The schema of a problem file: the one source of both the reader's checks and the published JSON Schema.

A section is a plain dataclass, and its docstring is published. Only `json_schema` imports pydantic, which takes longer
than a small solve.
"""

# ruff: noqa: RUF009  (`key` and `collection` return dataclass fields)

from dataclasses import dataclass
from typing import Any

from krausen.problem import limits
from krausen.problem.file.schema_types import (
    VERSION,
    Bound,
    Duration,
    EndState,
    FileSection,
    Flag,
    Formula,
    Interpolation,
    MethodName,
    Number,
    Positive,
    Steps,
    Substeps,
    Summary,
    Text,
    Version,
    Weight,
    collection,
    key,
)

_UNIT = "A label for reports. Nothing is converted."


@dataclass(kw_only=True)
class StateEntry(FileSection):
    """A quantity that changes by a differential equation."""

    sample = "{initial: 1.8, min: 0, rate: mu*x}"

    initial: Formula = key("The value at time 0: a number, or an expression of parameters.")
    rate: Formula = key("The derivative with respect to time: of the amount, if there is one.")
    amount: Formula | None = key("The conserved amount, such as V*X, whose derivative is the rate.", None)
    min: Formula | None = key("The lower bound, held at every grid point: a number, or the name of an input.", None)
    max: Formula | None = key("The upper bound, held at every grid point: a number, or the name of an input.", None)
    unit: Text | None = key(_UNIT, None)


@dataclass(kw_only=True)
class AlgebraicEntry(FileSection):
    """A quantity that an equation fixes at every instant."""

    sample = "{equation: H + Na == Kw/H, guess: 1e-7, min: 0}"

    equation: Formula = key("Two expressions with == between them.")
    guess: Number = key("A value near the solution at time 0.")
    min: Bound | None = key("The solution that is meant is above this.", None)
    max: Bound | None = key("The solution that is meant is below this.", None)
    unit: Text | None = key(_UNIT, None)


@dataclass(kw_only=True)
class InputEntry(FileSection):
    """A known function of time. Its first and last values hold beyond the ends of the table."""

    sample = "{times: [0, 10, 20], values: [50, 30, 30]}"

    times: list[Number] | None = key("The times, in increasing order. Required unless there is a file.", None)
    values: list[Number] | None = key("One value for each time.", None)
    file: Text | None = key("A table to take the times and values from, relative to the problem file.", None)
    column: Text | None = key("The file's column. By default, the one that is named like the input.", None)
    reading: dict[str, Text] = collection("Options for reading the file, such as date_order: dmy.", dict)
    interpolation: Interpolation = key("Straight lines, or each value held from its own time on.", "linear")
    unit: Text | None = key(_UNIT, None)


@dataclass(kw_only=True)
class RegularTimes(FileSection):
    """Times at equal intervals."""

    sample = "{from: 3, every: 1, to: 13}"

    from_: Number = key("The first time.", written="from")
    every: Positive = key("The interval.")
    to: Number | None = key("The last time that may be among them. By default, the end of the run.", None)


@dataclass(kw_only=True)
class BolusEntry(FileSection):
    """A volume that is mixed in. It dilutes every other state."""

    sample = "{to: V, volume: 0.1, with: {s: 600}}"

    to: Text = key("The state that is the volume.")
    volume: Formula = key("How much is added.")
    with_: dict[str, Formula] = collection("Concentrations in what is added. The others are 0.", dict, written="with")
    except_: list[Text] = collection("States that keep their values.", list, written="except")


@dataclass(kw_only=True)
class EventEntry(FileSection):
    """A jump of some states, such as a bolus or a sample. It needs at or when, and set or add."""

    sample = "{at: [12.5, 20], set: {V: V + 0.1}}"

    at: Formula | list[Number] | RegularTimes | None = key(
        "A time, an expression of parameters, several times in increasing order, or regular times.", None
    )
    when: Formula | None = key("A condition. The event happens each time that it turns true.", None)
    times: Steps | None = key("With when: it happens at most this often.", None)
    at_start: Flag = key("With when: whether it happens at time 0 if the condition holds then.", True)
    persistent: Flag = key("With when: whether it happens even if an event just before it undoes the condition.", True)
    set: dict[str, Formula] = collection("The new values of states, all computed from those before the jump.", dict)
    add: BolusEntry | None = key("A volume to mix in.", None)


@dataclass(kw_only=True)
class ControlEntry(FileSection):
    """An input that the solver chooses. It is constant on each step."""

    sample = "{min: 0, max: 5, guess: 0.1}"

    min: Formula | None = key("The lower bound: a number, or the name of an input.", None)
    max: Formula | None = key(
        "The upper bound: a number, or the name of an input. Equal to min, it fixes the control.", None
    )
    guess: Number | None = key("The first guess.", None)
    hold: Steps = key("The number of steps for which each value is kept.", 1)
    max_move: Positive | None = key("The largest change from one value to the next.", None)
    move_penalty: Weight = key("Each change costs this times its square.", 0.0)
    previous: Number | None = key("The value before time 0. With it, the first value is a change too.", None)
    safe: Number | None = key("What a controller sets when it cannot go on. By default, as at_end.", None)
    at_end: EndState | None = key("What a controller sets after the batch: hold, zero or a value.", None)
    values: list[Number] | None = key("The only values that it may take, such as [0, 1].", None)
    dwell: Weight = key("With values: the least time for which each is kept.", 0.0)
    unit: Text | None = key(_UNIT, None)


@dataclass(kw_only=True)
class ParameterEntry(FileSection):
    """A constant of the model."""

    sample = "0.4, or {value: 0.4, min: 0.1, max: 1}"

    value: Number = key("The value.")
    min: Bound | None = key("The least value that it may be given.", None)
    max: Bound | None = key("The greatest value that it may be given.", None)
    optimize: Flag = key("Whether a solve chooses it within its bounds, starting from the value.", False)
    sd: Number | None = key("Its standard deviation, if it is uncertain. Studies draw it within its bounds.", None)
    unit: Text | None = key(_UNIT, None)


@dataclass(kw_only=True)
class ModelSection(FileSection):
    """The differential equations. Every name is used once, across all the parts."""

    sample = "{states: {x: {initial: 1.8, rate: mu*x}}, parameters: {mu: 0.4}}"

    states: dict[str, StateEntry] = key("The states, by name.")
    algebraics: dict[str, AlgebraicEntry] = collection("The algebraic states, by name.", dict)
    controls: dict[str, ControlEntry | None] = collection("The controls, by name.", dict)
    parameters: dict[str, Number | ParameterEntry] = collection("The parameters, by name.", dict)
    inputs: dict[str, InputEntry] = collection("Tables in time, by name.", dict)
    expressions: dict[str, Formula] = collection("Named expressions, in any order.", dict)
    events: dict[str, EventEntry] = collection("Jumps, by name. Those at one time happen in this order.", dict)


@dataclass(kw_only=True)
class Goal(FileSection):
    """The sum of a final value and an integral. Either may be left out."""

    sample = "{final: x*V}, or {integral: -0.1*F}"

    final: Formula | None = key("An expression at the end, where t is the duration.", None)
    integral: Formula | None = key("An expression that is integrated over the whole duration.", None)


@dataclass(kw_only=True)
class ObjectiveSection(FileSection):
    """One of maximize and minimize."""

    sample = "{maximize: {final: x*V}}"

    maximize: Goal | None = key("What to make as large as possible.", None)
    minimize: Goal | None = key("What to make as small as possible.", None)


@dataclass(kw_only=True)
class SoftConstraint(FileSection):
    """A limit that may be broken, at a cost."""

    sample = "s <= 25, or {limit: s <= 25, penalty: 100}"

    limit: Formula = key("A comparison by <=, >= or ==.")
    penalty: Positive = key("A miss m costs penalty*(m + m^2/2): for a path constraint, per unit of time.")


@dataclass(kw_only=True)
class SteadyStateSection(FileSection):
    """A target for the end of the run: the steady state that is best for one of maximize and minimize."""

    sample = "{maximize: D*p, within: 0.01}"

    maximize: Formula | None = key("What the steady state makes as large as possible.", None)
    minimize: Formula | None = key("What the steady state makes as small as possible.", None)
    within: Positive = key("Each state ends within this share of its steady value.", 0.01)


@dataclass(kw_only=True)
class TimedEntry(FileSection):
    """A limit that holds at one time, after any events there."""

    sample = "{time: 21, limit: x >= 1.5}"

    time: Number = key("The time. The run must last this long.")
    limit: Formula = key("A comparison by <=, >= or ==.")


@dataclass(kw_only=True)
class ConstraintsSection(FileSection):
    """Comparisons by <=, >= or ==."""

    sample = "{path: [s <= 25], final: [V == 4]}"

    path: list[Formula | SoftConstraint] = collection("Constraints that hold at every grid point.", list)
    final: list[Formula | SoftConstraint] = collection("Constraints that hold at the end.", list)
    at: list[TimedEntry] = collection("Constraints that hold at given times.", list)
    steady_state: SteadyStateSection | None = key("A steady state that the run must end near.", None)


@dataclass(kw_only=True)
class FreeDuration(FileSection):
    """A duration that the solver chooses. It needs a max or a guess."""

    sample = "64, or {min: 1, max: 200, guess: 50}"

    min: Bound | None = key("The shortest duration, 0 or more.", None)
    max: Bound | None = key("The longest duration.", None)
    guess: Number | None = key("The first guess.", None)


@dataclass(kw_only=True)
class PhaseEntry(FileSection):
    """A stretch of the run. It needs a duration, or until."""

    sample = "{until: s <= 0.02, controls: {F: 0}}"

    duration: Duration | FreeDuration | None = key(
        "A fixed length, or a range from which the solver chooses. With until, the shortest and the longest.", None
    )
    until: Formula | None = key("A condition that ends the phase when it first holds.", None)
    controls: dict[str, Formula] = collection("Laws, which may read t_phase. Other controls are chosen.", dict)
    parameters: dict[str, Formula] = collection("Values that parameters have within this phase.", dict)
    constraints: list[Formula | SoftConstraint] = collection("Constraints that hold within this phase.", list)
    steps: Steps | None = key("The number of equal intervals. By default, the horizon's.", None)


@dataclass(kw_only=True)
class HorizonSection(FileSection):
    """The length of the run, and its time grid."""

    sample = "{duration: 64, steps: 256}"

    duration: Duration | FreeDuration | None = key(
        "A fixed length, or a range from which the solver chooses. It is required, unless there are phases.", None
    )
    steps: Steps = key("The number of equal intervals. Controls are constant on each.", 100)
    method: MethodName = key("The integration rule. auto picks one and refines it.", "auto")
    substeps: Substeps = key("Integration steps in each interval. With auto, the least that it uses.", 1)
    time_unit: Text = key("The unit of the duration, of t and of every rate.", "h")


@dataclass(kw_only=True)
class ScenariosSection(FileSection):
    """Several sets of parameters. One profile keeps the limits in all of them."""

    sample = "{objective: mean, cases: {nominal: {}, slow: {mu_max: 0.3}}}"

    objective: Summary = key("Whether the mean or the worst of the objectives is optimised.", "mean")
    cases: dict[str, dict[str, Number] | None] = key("For each scenario, by name, the parameters that differ.")


@dataclass(kw_only=True)
class ProblemFile(FileSection):
    """A model of a fermentation, and a goal for it."""

    sample = "{model: {states: {x: {initial: 1.8, rate: 0.4*x}}}, horizon: {duration: 10}}"

    version: Version = key("The version of the file format.", VERSION)
    name: Text | None = key("The title of results and reports. By default, the name of the file.", None)
    description: Text | None = key("Free text for the report.", None)
    model: ModelSection = key("The variables, their equations and the constants.")
    objective: ObjectiveSection | None = key("The goal. A simulation needs none.", None)
    constraints: ConstraintsSection | None = key("Limits beyond the bounds of states and controls.", None)
    scenarios: ScenariosSection | None = key("Sets of parameters that one profile has to serve.", None)
    phases: dict[str, PhaseEntry] = collection("The phases of a recipe, by name, in the order in which they run.", dict)
    horizon: HorizonSection | None = key("The duration and the time grid. It is required without phases.", None)


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a problem file."""
    from pydantic import TypeAdapter

    schema = TypeAdapter(ProblemFile).json_schema()
    schema["title"] = "Krausen problem"
    schema["properties"]["$schema"] = {"type": "string", "description": "Where an editor finds this schema."}
    model = schema["$defs"]["ModelSection"]["properties"]
    for part, most in limits.MAX_ENTRIES.items():
        model[part]["maxProperties"] = most
    model["states"]["minProperties"] = 1
    schema["anyOf"] = [
        {"required": ["phases"]},
        {"required": ["horizon"], "properties": {"horizon": {"type": "object", "required": ["duration"]}}},
    ]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
