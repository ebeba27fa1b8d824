import dataclasses
import inspect
import math
import typing

import numpy as np
import pytest
from google.protobuf.json_format import ParseDict

import krausen
from krausen.base.options import defaults_of
from krausen.estimate.fitting.result import Goodness
from krausen.estimate.fitting.spec import FitSpec
from krausen.jobs.kind import WHOLE_RESULT_BYTES
from krausen.jobs.registry import KINDS
from krausen.jobs.solve import KIND
from krausen.optimize.options import SearchOptions, SolveOptions
from krausen.optimize.result import Result, Status, result_to_dict
from krausen.problem.file import schema
from krausen.problem.overrides import with_horizon, with_parameters
from krausen.rpc.messages import jobs, solve
from krausen.rpc.messages import result as results
from krausen.rpc.messages.problem import problem_from_message
from krausen.rpc.v1 import fit_pb2, jobs_pb2, problem_pb2, result_pb2
from krausen.studies.options import ConfidenceOptions
from krausen_coordinator.store.blobs import PIECE_BYTES


def records_in(hint):
    if dataclasses.is_dataclass(hint):
        return [hint]
    return [record for argument in typing.get_args(hint) for record in records_in(argument)]


def assert_same_fields(record, message, only_record=(), only_message=()):
    hints = typing.get_type_hints(record)
    names = {field.name for field in dataclasses.fields(record)}
    wire = set(message.fields_by_name.keys())
    assert names - set(only_record) == wire - set(only_message), f"edit {message.full_name}, and run `make proto`"
    for name in names & wire:
        field = message.fields_by_name[name]
        if type(None) in typing.get_args(hints[name]) and not field.is_repeated:
            assert field.has_presence, f"{field.full_name} can be None, so it must be optional"
        if field.message_type:
            for inner in records_in(hints[name]):
                assert_same_fields(inner, field.message_type, only_record, only_message)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (Result, result_pb2.Result),
        (FitSpec, fit_pb2.FitSpec),
        (jobs.JobUpdate, jobs_pb2.WatchJobResponse),
        (jobs.Demand, jobs_pb2.GetDemandResponse),
    ],
)
def test_every_field_has_a_place_on_the_wire(record, message):
    assert_same_fields(record, message.DESCRIPTOR)


def test_every_key_of_a_problem_file_has_a_place_in_the_spec():
    # The file has names as keys. Where a key takes two kinds of value, the message has a field for each.
    twins = {"free_duration", "initial_expression", "at_end_value", "min_input", "max_input", "soft_path", "soft_final"}
    twins |= {"soft_constraints", "at_expression", "at_regular", "contents", "kept"}
    # No request may name a file of the coordinator's.
    local = {"version", "name", "file", "column", "reading", "with_", "except_"}
    assert_same_fields(schema.ProblemFile, problem_pb2.ProblemSpec.DESCRIPTOR, local, {"name", *twins})


@pytest.mark.parametrize(
    ("words", "enum", "prefix"),
    [
        (Status, result_pb2.ResultStatus, "RESULT_STATUS_"),
        (typing.Literal[*(kind.name for kind in KINDS.values())], jobs_pb2.JobKind, "JOB_KIND_"),
        (typing.get_type_hints(Goodness)["verdict"], fit_pb2.FitVerdict, "FIT_VERDICT_"),
        (jobs.JobState, jobs_pb2.JobState, "JOB_STATE_"),
        (typing.get_type_hints(jobs.Failure)["cause"], jobs_pb2.FailureCause, "FAILURE_CAUSE_"),
    ],
)
def test_every_word_has_an_enum_value(words, enum, prefix):
    assert {prefix + word.upper() for word in (*typing.get_args(words), "unspecified")} == set(enum.keys())


def test_every_option_of_solve_has_a_place_on_the_wire_and_the_same_default():
    parameters = inspect.signature(krausen.solve).parameters
    defaults = {name: entry.default for name, entry in parameters.items() if name not in ("problem", "progress")}
    # Those that ask for a safe plan travel as a study.
    assert {name: defaults.pop(name) for name in defaults_of(ConfidenceOptions)} == defaults_of(ConfidenceOptions)
    assert defaults == defaults_of(SolveOptions)
    assert defaults.keys() == typing.get_type_hints(SolveOptions).keys()
    assert defaults.keys() == set(problem_pb2.SolveOptions.DESCRIPTOR.fields_by_name.keys())


def test_options_and_earlier_overrides_arrive(tank):
    changed = with_horizon(with_parameters(tank, {"price": 3}), method="euler")
    given = {"algorithm": "ipopt", "slices": 2, "starts": 3, "seed": 2**62, "replay": False, "max_iterations": 7}
    message = solve.request_to_message(changed, steps=np.int64(6), substeps=2, **given)
    problem, options = solve.request_from_message(problem_pb2.SolveRequest.FromString(message.SerializeToString()))
    assert options == SearchOptions(**{**dataclasses.asdict(options), **given})
    assert (problem.horizon.steps, problem.horizon.method, problem.horizon.substeps) == (6, "euler", 2)
    assert (problem.name, problem.origin, problem.parameters[0].value) == ("tank", "runs/tank.yaml", 3)
    assert not solve.request_to_message(tank, slices=None).options.HasField("slices")


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"slices": -1}, {"algorithm": "newten"}, {"parameters": {"prize": 1.0}}, {"method": ""}]
)
def test_a_bad_option_is_refused_at_both_ends_in_the_local_words(tank, options):
    with pytest.raises(krausen.InputError) as local:
        krausen.solve(tank, **options)
    with pytest.raises(krausen.InputError) as sender:
        solve.request_to_message(tank, **options)
    with pytest.raises(krausen.InputError) as receiver:
        problem = {"text": tank.source, "origin": tank.origin}
        solve.request_from_message(problem_pb2.SolveRequest(problem=problem, options=options))
    assert str(sender.value) == str(receiver.value) == str(local.value)


def test_a_change_that_would_not_travel_is_refused(tank):
    longer = dataclasses.replace(tank, horizon=dataclasses.replace(tank.horizon, duration=9.0))
    with pytest.raises(krausen.InputError, match="not the one that was read"):
        solve.request_to_message(longer)
    with pytest.raises(TypeError, match="no option 'step'"):
        solve.request_to_message(tank, step=4)


SPEC = {
    "name": "Gärung 🍺",
    "model": {
        "states": [
            {"name": "µ", "initial": 0, "rate": "no - 𝛼", "max": "Infinity"},
            {"name": "a", "initial": 1e-9, "rate": "0"},
        ],
        "controls": [{"name": "no", "min": 0, "unit": "L/h"}, {"name": "idle"}],
        "parameters": [{"name": "k", "value": 0.1, "max": 1}],
        "expressions": [{"name": "𝛼", "expression": "min(k, µ)"}],
    },
    "objective": {"maximize": {"final": "µ"}},
    "constraints": {"path": ["µ <= 2"]},
    "horizon": {"free_duration": {"min": 1, "max": 9}, "steps": 5},
}


def test_a_spec_is_read_like_a_file():
    problem = problem_from_message(ParseDict({"spec": SPEC}, problem_pb2.Problem()))
    assert problem.name == "Gärung 🍺"
    assert [(state.name, state.initial, state.max) for state in problem.states] == [
        ("µ", 0, math.inf),
        ("a", 1e-9, math.inf),
    ]
    assert [(control.name, control.min) for control in problem.controls] == [("no", 0), ("idle", -math.inf)]
    assert (problem.parameters[0].value, problem.definitions[0].name) == (0.1, "𝛼")
    assert (problem.objective.sense, problem.path_constraints[0].text) == ("maximize", "µ <= 2")
    assert (problem.horizon.duration_range, problem.horizon.steps, problem.horizon.method) == ((1, 9), 5, "auto")


def test_a_bad_spec_is_refused_like_a_file():
    with pytest.raises(krausen.InputError) as local:
        krausen.loads("{model: {states: {x: {initial: 1, rate: y}}}, horizon: {duration: 1}}")
    spec = {"model": {"states": [{"name": "x", "initial": 1, "rate": "y"}]}, "horizon": {"duration": 1}}
    with pytest.raises(krausen.InputError) as remote:
        problem_from_message(problem_pb2.Problem(spec=spec))
    assert (remote.value.reason, remote.value.line) == (local.value.reason, None)

    spec["model"]["states"] *= 2
    with pytest.raises(krausen.InputError, match="is repeated among the states"):
        problem_from_message(problem_pb2.Problem(spec=spec))


def test_no_field_opens_a_file(tank, tmp_path):
    file = tmp_path / "tank.yaml"
    file.write_text(tank.source)
    for fields in ({"text": file}, {"example": file}, {"example": file.with_suffix("")}, {"origin": file}):
        with pytest.raises(krausen.InputError):
            problem_from_message(problem_pb2.Problem(**{name: str(path) for name, path in fields.items()}))
    assert problem_from_message(problem_pb2.Problem(example="yeast-batch")) == krausen.load("yeast-batch")


def over_the_wire(result):
    data = results.serialized_result(result, results.result_head(result))
    if len(data) <= WHOLE_RESULT_BYTES:
        stream = [KIND.whole_result(data)]
    else:
        pieces = (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))
        stream = [jobs_pb2.FetchResultResponse(chunk=piece) for piece in pieces]
    assert all(message.ByteSize() < 4 * 2**20 for message in stream)
    return results.result_from_message(KIND.fetched_result(stream)), len(stream)


@pytest.mark.parametrize(("target", "status"), [(2, "optimal"), (5, "infeasible")])
def test_a_result_comes_back_as_it_was(tank, target, status):
    result = krausen.solve(krausen.loads(tank.source.replace(">= 2", f">= {target}")), starts=2)
    copy, messages = over_the_wire(result)
    assert (copy.status, messages) == (status, 1)
    assert result_to_dict(copy) == result_to_dict(result)
    assert (copy.binding, copy.unmet, copy.starts) == (result.binding, result.unmet, result.starts)


def test_a_large_result_comes_in_chunks_with_its_order_and_odd_numbers(tank):
    values = np.random.default_rng(0).random(300_000)
    values[:3] = math.nan, math.inf, -0.0
    states = {"z": values, "a": values[::-1], "empty": values[:0]}
    result = dataclasses.replace(krausen.solve(tank, starts=1), states=states, objective=0.0, spread=None, replay=None)
    copy, messages = over_the_wire(result)
    assert (messages, list(copy.states)) == (5, ["z", "a", "empty"])
    assert all(copy.states[name].tobytes() == states[name].tobytes() for name in states)
    assert (copy.objective, copy.spread, copy.replay) == (0.0, None, None)
