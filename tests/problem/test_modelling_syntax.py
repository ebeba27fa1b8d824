import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from krausen.base.errors import InputError
from krausen.problem.expressions.expression import value_of
from krausen.problem.file.schema import json_schema
from krausen.problem.model import Control, Input, Scenario
from krausen.problem.overrides import with_parameters
from krausen.problem.reader import loads

TEXT = """\
model:
  states:
    s: {initial: 2*s0, min: 0, max: top, rate: -k*H*s}
    V: {initial: 1, rate: F}
    X: {initial: 1, amount: V*X, rate: k*V*X}
  algebraics:
    H: {equation: H + 1 == acid, guess: 1, min: 0}
  controls:
    F: {min: 0, max: 5, hold: 4, max_move: 0.1, move_penalty: 2, previous: 0}
  parameters:
    s0: {value: 10, min: 5, max: 200, optimize: true}
    k: {value: 1, min: 0}
  inputs:
    top: {times: [0, 10, 20], values: [50, 60, 30], interpolation: step}
  expressions:
    acid: s/H + top
  events:
    bolus: {at: [12.5, 20], set: {V: V + 1}}
constraints:
  path: [{limit: 0 <= X <= 9, penalty: 100}]
scenarios:
  objective: worst
  cases:
    nominal:
    slow: {k: 0.3}
horizon: {duration: 30}
"""


def test_every_part_is_read():
    problem = loads(TEXT)
    Draft202012Validator(json_schema()).validate(YAML(typ="safe", pure=True).load(TEXT))
    assert (problem.states[0].initial, problem.states[0].max, problem.states[2].amount.text) == (20, 60, "V*X")
    assert value_of(problem.algebraics[0].residual, {"H": 5, "acid": 2}) == 4
    assert problem.controls == (Control("F", 0, 5, None, None, 4, 0.1, 2, 0),)
    assert problem.inputs == (Input("top", (0, 10, 20), (50, 60, 30), "step"),)
    assert problem.events[0].times == (12.5, 20)
    limits = [(limit.text, limit.penalty) for limit in problem.path_constraints]
    assert limits == [("0 <= X", 100), ("X <= 9", 100), ("s <= top", None)]
    assert problem.scenarios == (Scenario("nominal", ()), Scenario("slow", (("k", 0.3),)))
    assert problem.scenario_objective == "worst"


def test_an_override_fixes_a_parameter_and_moves_the_initial_values(refusal):
    problem = loads(TEXT)
    assert with_parameters(problem, {"k": 2}).parameters[0].optimize
    fixed = with_parameters(problem, {"s0": 7})
    assert (fixed.states[0].initial, fixed.parameters[0].optimize) == (14, False)
    assert "'2*s0', is 200, which is outside its bounds" in str(refusal(with_parameters, problem, {"s0": 100}))


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("2*s0", "2*s00", 3, "Did you mean 's0'?"),
        ("2*s0", "2*V", 3, "'V' is not a parameter"),
        ("2*s0", "log(-s0)", 3, "no finite value"),
        ("2*s0", "5.5*s0", 3, "initial 55 is above max 50"),
        ("max: top", "max: topp", 3, "Did you mean 'top'?"),
        ("max: top", "max: k", 3, "Write 's <= k' under constraints.path"),
        ("amount: V*X", "amount: V", 5, "Write it like V*X"),
        ("H + 1 == acid", "H + 1", 7, "one == between them"),
        ("H + 1 == acid", "s == 1", 7, "index is above 1"),
        ("hold: 4", "hold: 0.5", 9, "whole number"),
        ("max_move: 0.1", "max_move: 0", 9, "positive number"),
        ("move_penalty: 2", "move_penalty: -2", 9, "0 or more"),
        ("previous: 0", "previous: 6", 9, "raise max_move"),
        ("optimize: true", "optimize: maybe", 11, "neither true nor false"),
        ("optimize: true", "optimise: true", 11, "Did you mean 'optimize'?"),
        ("[0, 10, 20]", "[0, 10, 10]", 14, "each time once, in order"),
        ("[0, 10, 20]", "5", 14, "numbers in brackets"),
        ("[50, 60, 30]", "[50, 60]", 14, "one value for each time"),
        ("step}", "steps}", 14, "Did you mean 'step'?"),
        ("duration: 30", "duration: {max: 30}", 14, "needs a fixed duration"),
        ("[12.5, 20]", "31", 18, "outside the run"),
        ("[12.5, 20]", "[]", 18, "no times"),
        ("{V: V + 1}", "{F: 1}", 18, "The states are s, V, X"),
        ("{V: V + 1}", "{}", 18, "changes nothing"),
        (", penalty: 100", "", 20, "has no 'penalty'"),
        ("worst", "best", 22, "Write mean or worst"),
        ("{k: 0.3}", "{s0: 6}", 25, "is optimised"),
        ("{k: 0.3}", "{K: 0.3}", 25, "Did you mean 'k'?"),
        ("{k: 0.3}", "{k: -1}", 25, "below its min"),
    ],
)
def test_a_fault_is_given_with_its_file_line_and_remedy(refusal, old, new, line, words):
    assert TEXT.count(old) == 1
    message = str(refusal(loads, TEXT.replace(old, new), "run.yaml"))
    assert message.startswith(f"run.yaml:{line}: ")
    assert words in message


def test_lists_of_numbers_need_no_spaces():
    packed = TEXT.replace("[0, 10, 20]", "[0,10,20]").replace("[50, 60, 30]", "[50,6e1,30.0]")
    plain, problem = loads(TEXT), loads(packed.replace("[12.5, 20]", "[12.5,20]"))
    assert (problem.inputs, problem.events) == (plain.inputs, plain.events)


@pytest.mark.parametrize("times", ["[12,5]", "[12,5, 20]"])
def test_a_comma_that_may_be_a_decimal_one_is_refused(times):
    with pytest.raises(InputError, match="decimal point"):
        loads(TEXT.replace("[12.5, 20]", times))
