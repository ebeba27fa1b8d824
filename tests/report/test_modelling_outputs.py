"""What the modelling features add to a result, on its way to JSON, messages, the schedule and the report."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf.json_format import ParseDict

from krausen.base.errors import InputError
from krausen.dynamics.simulation.simulate import simulate
from krausen.optimize.result import BindingLimit, ScenarioRun, UnmetConstraint, result_to_dict
from krausen.problem.reader import loads
from krausen.report.result.outputs import write_outputs
from krausen.report.result.page import result_page
from krausen.report.result.view import RESULT_VIEW
from krausen.rpc.messages.problem import problem_from_message
from krausen.rpc.messages.result import result_from_message, result_to_message
from krausen.rpc.messages.solve import request_from_message, request_to_message
from krausen.rpc.v1 import problem_pb2

TEXT = """\
name: dosed
model:
  states:
    V: {initial: 10*dV, max: top, rate: k*F}
  controls:
    F: {hold: 2, max_move: 1, move_penalty: 3, previous: 0}
  parameters:
    dV: {value: 0.1, max: 1, optimize: true, unit: L}
    k: 1
  inputs:
    top: {times: [0, 2], values: [8, 9], interpolation: step}
  events:
    bolus: {at: [0, 2, 2.5], set: {V: "max(V + dV, 0)"}}
objective: {maximize: {final: V}}
constraints:
  path: [F <= 4, {limit: V <= 1, penalty: 2}]
scenarios: {objective: worst, cases: {nominal: {}, fast: {k: 2}}}
horizon: {duration: 4, steps: 4}
"""


@pytest.fixture
def rich(result):
    return replace(
        result,
        algebraics={"H": np.arange(4.0)},
        binding=(BindingLimit("k <= 2", "parameter", (), 0.625),),
        softened=(UnmetConstraint("菌 <= 5", 4.0, 5.5, 0.5),),
        scenarios=(ScenarioRun("<slow>", 1.25, result.states), ScenarioRun("fast", None, result.states)),
        sensitivities={"k": -3.5},
    )


def test_the_new_fields_come_back_from_json_and_from_a_message(rich):
    data = json.loads(json.dumps(result_to_dict(rich)))
    assert (data["algebraics"], data["sensitivities"]) == ({"H": [0, 1, 2, 3]}, {"k": -3.5})
    assert (data["binding"][0]["price"], data["softened"][0]["miss"]) == (0.625, 0.5)
    assert data["scenarios"][1] == {"name": "fast", "objective": None, "states": data["states"]}
    assert result_to_dict(RESULT_VIEW.from_dict(data)) == data
    assert result_to_dict(result_from_message(result_to_message(rich))) == data


def test_a_result_without_the_new_keys_is_still_read(result):
    data = result_to_dict(result)
    del data["algebraics"], data["softened"], data["scenarios"], data["sensitivities"], data["binding"][0]["price"]
    back = RESULT_VIEW.from_dict(data)
    assert (back.scenarios, back.binding[0].price) == ((), None)


def test_the_report_shows_prices_sensitivities_soft_limits_and_scenarios(problem, rich):
    page = result_page(problem, rich)
    for text in ("<td>0.625</td>", "<td>-3.5</td><td>-0.07</td>", "a miss of 0.5", "&lt;slow&gt;: 1.25"):
        assert text in page


def test_the_report_leaves_out_a_limit_that_restricts_nothing(problem, rich):
    limits = (BindingLimit("resting", "state", (), idle=True), BindingLimit("sharing", "state", ()))
    page = result_page(problem, replace(rich, binding=limits))
    assert ("resting" in page, "sharing" in page) == (False, True)


def test_the_schedule_shows_events_and_choices_and_can_be_run_again(tmp_path):
    problem = loads(TEXT)
    _, schedule, _ = write_outputs(problem, simulate(problem, {"F": 1}, parameters={"dV": 0.25}), tmp_path)
    rows = list(csv.DictReader(schedule.read_text().splitlines()))
    assert [row["chosen dV (L)"] for row in rows] == ["0.25"] * 4
    assert [row["events in step"].split(":")[0] for row in rows] == [
        "at 0 h bolus",
        "at 2 h bolus",
        "at 2.5 h bolus",
        "",
    ]
    again = simulate(problem, schedule)
    assert again.states["V"][-1] == pytest.approx(2.5 + 4 + 3 * 0.25)
    assert not [warning for warning in again.warnings if "fast" not in warning]
    schedule.write_text(schedule.read_text().replace("3,4,1,0.25", "3,4,1,0.5"))
    with pytest.raises(InputError, match=r":5: `chosen dV` changes here"):
        simulate(problem, schedule)


@pytest.mark.parametrize(("overrides", "optimized"), [({}, True), ({"k": 3}, True), ({"dV": 0.1}, False)])
def test_a_request_fixes_only_the_parameters_that_were_overridden(overrides, optimized):
    problem, _ = request_from_message(request_to_message(loads(TEXT), parameters=overrides))
    assert problem.parameters[0].optimize is optimized


def test_a_problem_as_messages_is_the_same_as_its_file():
    spec = {
        "name": "dosed",
        "model": {
            "states": [
                {"name": "V", "initial_expression": "10*dV", "max_input": "top", "rate": "k*F", "amount": "2*V"}
            ],
            "algebraics": [{"name": "H", "equation": "H == V", "guess": 1}],
            "controls": [{"name": "F", "hold": 2, "max_move": 1, "move_penalty": 3, "previous": 0}],
            "parameters": [
                {"name": "dV", "value": 0.1, "max": 1, "optimize": True, "unit": "L"},
                {"name": "k", "value": 1},
            ],
            "inputs": [{"name": "top", "times": [0, 2], "values": [8, 9], "interpolation": "step"}],
            "events": [{"name": "bolus", "at": [0, 2, 2.5], "set": [{"name": "V", "expression": "max(V + dV, 0)"}]}],
        },
        "objective": {"maximize": {"final": "V"}},
        "constraints": {"path": ["F <= 4"], "soft_path": [{"limit": "V <= 1", "penalty": 2}]},
        "scenarios": {"objective": "worst", "cases": [{"name": "nominal"}, {"name": "fast", "parameters": {"k": 2}}]},
        "horizon": {"duration": 4, "steps": 4},
    }
    text = TEXT.replace("k*F}", "k*F, amount: 2*V}\n  algebraics: {H: {equation: H == V, guess: 1}}")
    message = ParseDict({"spec": spec}, problem_pb2.Problem())
    assert problem_from_message(message) == loads(text)
    message.spec.model.states[0].max = 3
    with pytest.raises(InputError, match="'V' has both `max` and `max_input`"):
        problem_from_message(message)
