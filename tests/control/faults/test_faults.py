"""Lying sensors and real upsets, on whole batches. `matrix.py` has many more. Limits are judged on the truth."""

import json
import math
import re
import sqlite3
from dataclasses import replace

import pytest
from plants import OPCUA, SERIAL, connected, running_plant
from records import TANK, rows
from rehearsals import NOISE, VESSEL, Bench

import krausen
from krausen.base.errors import InputError
from krausen.cli.commands.control import plant as command
from krausen.cli.main import run as krausen_command
from krausen.control.operation import startup
from krausen.control.operation.result import linked_result
from krausen.control.plant.faults import parse_fault
from krausen.control.plant.link import TagReading
from krausen.control.plant.tags.reader import load_tags, parse_tags
from krausen.control.record.assays import add_assays
from krausen.control.record.writer import RecordWriter
from krausen.control.settings import ControlSettings

# The cheapest way to 2 L is a feed of 0.5 throughout, and the tank overflows at 2.1 L.
FULL = TANK.replace("V: {initial: 0,", "V: {initial: 0, max: 2.1,").replace("steps: 8", "steps: 16")


@pytest.fixture(scope="module")
def vessel():
    return krausen.loads(VESSEL.replace("steps: 48", "steps: 36"))


@pytest.fixture(scope="module")
def tank():
    return krausen.loads(FULL)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


def feeds(batch):
    return [values["F"] for _, values in batch.writes]


@pytest.mark.parametrize(("estimator", "value"), [("none", -9999), ("none", 0.1), ("ekf", 9999), ("mhe", -9999)])
def test_a_spike_changes_no_move_and_is_not_trusted_after_a_resume(tank, path, estimator, value):
    batch = Bench(tank, [f"2:V=spike:{value}"]).batch(path, stops=[2, 2.25], estimator=estimator)
    assert feeds(batch) == pytest.approx([0.5] * 16 + [0], abs=1e-3)
    assert batch.alarms == [("reading", "V", 2, 2.25)]
    assert batch.estimates("V")[2] == pytest.approx(1, abs=1e-3)
    assert set(rows(path, f"SELECT quality FROM readings WHERE value = {value}")) == {("rejected",)}


@pytest.mark.parametrize(
    ("fault", "alarm", "estimator"),
    [("6:V=freeze", "reading", "none"), ("5:V=drift:-0.04", "drift", "ekf")],
)
def test_the_limit_is_kept_by_the_models_value_across_a_resume(vessel, path, fault, alarm, estimator):
    batch = Bench(vessel, [fault]).batch(path, stops=[8], estimator=estimator)
    assert (alarm, "V") in batch.alarmed
    assert batch.truth.states["V"][-1] == pytest.approx(2.4, rel=0.006)


def test_a_dead_probe_is_stood_in_for_and_then_the_run_is_not_optimal(vessel, path):
    bench = Bench(vessel, ["8:s=dropout"])
    with bench.running(path, coast=1.0) as run:
        bench.drive(run)
    assert [(round(time, 2), values["F"] > 0) for time, values in bench.writes if time > 7.9] == [
        *[(8, True), (8.33, True), (8.67, True)],
        *[(9, False), (12, False)],
    ]
    result, _ = linked_result(run.controller, str(path), 0.02)
    assert (result.status, "safe state was called for at t = 9 h" in result.message) == ("not_converged", True)


@pytest.mark.parametrize(
    ("fault", "poll"),
    [("1:t=spike:9999", None), ("1..1.5:t=jump:2", 300), ("1:t=jump:3", None), ("1..2:t=freeze", 300)],
)
def test_a_lying_clock_never_moves_the_records_time(tank, path, fault, poll):
    bench = Bench(tank, [fault], poll=poll)
    for until in (1.1, 3, math.inf):
        with bench.running(path) as run:
            while not run.ended and bench.simulator.time < until:
                bench.drive(run, bench.simulator.time + 1e-3)
                assert run.clock.time <= bench.simulator.time + 0.01 or bench.simulator.time == 4
    assert ("clock",) in rows(path, "SELECT kind FROM alarms")
    assert bench.writes[-1] == (pytest.approx(4), {"F": 0})
    assert bench.simulator.finish().states["V"][-1] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("fault", ["1:t=dropout", "1:F=dropout"])
@pytest.mark.parametrize("write", [True, False])
def test_a_run_that_holds_stops_the_pump_just_before_the_limit_or_only_says_so(path, fault, write):
    problem = krausen.loads(FULL.replace("F^2}", "(1 + 9*t)*F^2}").replace("guess: 0.25", "guess: 1"))
    batch = Bench(problem, [fault]).batch(path, coast=math.inf, write=write)
    assert ("safe", "") in batch.alarmed
    if write:
        assert 1.85 <= max(batch.truth.states["V"]) <= 2.1 * 1.001
    else:
        assert batch.writes == []


def test_an_operator_may_override_the_safe_state_until_a_limit_is_at_stake(tank, path):
    bench = Bench(tank, ["0.5:V=dropout"])
    with bench.running(path, coast=0.5) as run:
        bench.drive(run, 1.5)
        bench.write({"F": 1.0})
        bench.drive(run)
    # 0.5 L were in by 1 h, and 1.5 L more by 3 h. Another step would overflow.
    assert [(time, values["F"]) for time, values in bench.writes[4:]] == [(1, 0), (1.5, 1), (3, 0), (4, 0)]


@pytest.mark.parametrize("nth", [0, 1])
def test_one_false_reading_of_the_clock_raises_an_alarm_even_if_it_could_be_true(tank, path, nth):
    bench = Bench(tank, poll=600)
    with bench.running(path) as run:
        bench.drive(run, 1.1)
        read = bench.read
        errors = iter([0.2, 0] if nth == 0 else [0, 3])
        bench.read = lambda: replace(seen := read(), clock=TagReading(seen.clock.value + next(errors, 0)))
        before = run.clock.time
        run.cycle()
    assert (run.clock.time, list(run.alarms.active)) == (before, [("clock", "")])


def test_a_run_is_resumed_while_its_clock_has_leapt_back(tank, path):
    batch = Bench(tank, ["2:t=jump:-1"], poll=300).batch(path, stops=[2.1])
    assert batch.alarmed == {("clock", ""), ("clock", "offset")}
    assert batch.writes[-1] == (pytest.approx(4), {"F": 0})


def test_a_safe_state_that_would_break_a_limit_is_not_taken(path):
    leaking = FULL.replace("initial: 0, max: 2.1,", "initial: 1, min: 0.9,").replace("gain*F", "F - 0.5")
    batch = Bench(krausen.loads(leaking.replace("V >= 2", "V >= 1")), ["1:V=dropout"]).batch(path)
    assert (batch.worst_miss, batch.alarmed) == (0, {("reading", "V")})


@pytest.mark.parametrize("estimator", ["none", "ekf"])
def test_a_real_upset_is_believed_in_the_end(tank, path, estimator):
    batch = Bench(tank, upsets=["1.5:V=V-0.5"]).batch(path, estimator=estimator)
    assert batch.truth.states["V"][-1] == pytest.approx(2, rel=0.01)
    assert all(cleared is not None for *_, cleared in batch.alarms)


def test_a_level_that_slips_and_then_follows_the_model_does_not_overfill_the_vessel(vessel, path):
    batch = Bench(vessel, ["6:V=jump:-0.3"]).batch(path, stops=[8])
    assert ("drift", "V") in batch.alarmed
    assert batch.truth.states["V"][-1] == pytest.approx(2.4, rel=0.006)


def test_the_room_that_a_harvest_makes_is_used_once_the_lab_confirms_it(vessel, path):
    bench = Bench(vessel, upsets=["6:V=V-0.2"])
    with bench.running(path) as run:
        bench.drive(run, 8)
        assert ("drift", "V") in run.alarms.active
        add_assays(str(path), {"V": run.seen.readings["V"].value}, str(run.clock.time), "")
        bench.drive(run)
        assert not run.alarms.active
    # While the leap is in doubt, the feed stops at 2.2 L.
    assert 2.3 < bench.simulator.finish().states["V"][-1] <= 2.4


def test_a_thermometer_that_drifts_is_judged_on_its_span_and_not_on_its_size(path):
    text = """\
model:
  states:
    T: {initial: 300, max: 310, unit: K, rate: heat - (T - 300)}
  controls:
    heat: {min: 0, max: 20}
objective: {maximize: {integral: T}}
horizon: {duration: 8, steps: 16}
"""
    batch = Bench(krausen.loads(text), ["1.2:T=drift:-1"]).batch(path)
    assert ("drift", "T") in batch.alarmed
    assert max(batch.truth.states["T"]) < 312


@pytest.mark.parametrize(("fault", "poll", "alarm"), [("1:t=drift:0.3", 300, "speed"), ("1..3:t=jump:-0.01", None, "")])
def test_a_clock_that_gains_or_falls_just_short_raises_an_alarm(tank, path, fault, poll, alarm):
    batch = Bench(tank, [fault], poll=poll).batch(path)
    assert ("clock", alarm) in batch.alarmed
    assert feeds(batch)[-1] == 0


def test_a_leap_toward_the_limit_stops_the_pump_before_it_is_believed(tank, path):
    batch = Bench(tank, upsets=["2:V=2.05"]).batch(path)
    assert batch.worst_miss <= 0.005


@pytest.mark.parametrize("assayed", [False, True])
def test_a_weak_pump_looks_like_a_drift_until_the_lab_confirms_the_reading(tank, path, assayed):
    bench = Bench(tank, upsets=["1:gain=0.6"])
    with bench.running(path) as run:
        for time in (2.5, 3, 3.5) if assayed else ():
            bench.drive(run, time)
            add_assays(str(path), {"V": run.seen.readings["V"].value}, str(run.clock.time), "")
        bench.drive(run)
    assert ("drift", "V") in rows(path, "SELECT kind, name FROM alarms")
    # By the model, the pump may give 2.1 L and the tolerance. 0.5 L of those came before it weakened.
    by_the_model = 0.5 + 0.6 * (2.1 * 1.005 - 0.5)
    volume = bench.simulator.finish().states["V"][-1]
    assert volume > 1.1 * by_the_model if assayed else 0.5 + 0.6 * 1.5 - 1e-6 <= volume <= by_the_model


@pytest.mark.parametrize("plant", [{"noise": NOISE}, {"parameters": {"mu_max": 0.37}}])
def test_neither_noise_nor_a_slightly_wrong_model_is_a_fault(vessel, path, plant):
    assert not {kind for kind, _ in Bench(vessel, **plant).batch(path).alarmed} - {"plan"}


def test_a_read_back_that_ignores_a_write_raises_an_alarm(tank, path):
    assert ("reading", "F") in Bench(tank, ["0:F=freeze"]).batch(path).alarmed


@pytest.mark.parametrize(("text", "feed"), [(FULL, 0), (TANK, 0.5)])
def test_an_error_leaves_the_safe_state_if_a_limit_needs_it_and_says_what_is_in_force(
    path, monkeypatch, capsys, text, feed
):
    def full(record, snapshot):
        if snapshot["time"] >= 1:
            raise sqlite3.OperationalError("database or disk is full")

    bench = Bench(krausen.loads(text))
    monkeypatch.setattr(startup, "link_to", lambda _: bench)
    monkeypatch.setattr(RecordWriter, "put_snapshot", full)
    operation = startup.OperationSettings(bench.tags, str(path), {}, write=True)
    with pytest.raises(InputError, match="disk is full"):
        command.control_plant(
            bench.problem, ControlSettings(starts=1), operation, tolerance=0.02, http=None, out=None, as_json=True
        )
    assert bench.writes[-1][1]["F"] == pytest.approx(feed)
    assert re.search(rf"stays in force .*: F = {feed:g}\.", capsys.readouterr().err)


def test_what_stays_in_force_is_printed_before_the_result_can_fail(tank, path, monkeypatch, capsys):
    bench = Bench(tank)
    monkeypatch.setattr(startup, "link_to", lambda _: bench)
    monkeypatch.setattr(command, "_drive", lambda run, _: bench.drive(run, 1))
    monkeypatch.setattr(command, "present", lambda *_, **__: 1 / 0)
    operation = startup.OperationSettings(bench.tags, str(path), {}, write=True)
    with pytest.raises(ZeroDivisionError):
        command.control_plant(
            tank, ControlSettings(starts=1), operation, tolerance=0, http=None, out=None, as_json=True
        )
    assert re.search(r"stays in force .*F = 0.5\.\n.*breaks V <= 2.1 at about 4\.2", capsys.readouterr().err)


@pytest.mark.parametrize("link", [OPCUA, SERIAL])
def test_faults_and_the_heartbeat_over_a_wire(tmp_path, monkeypatch, capsys, link):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.yaml").write_text(FULL)
    if link is OPCUA:
        tags = "opcua: {url: 'opc.tcp://127.0.0.1:0', security: none}\nheartbeat: ns=2;s=alive\n"
        tags += "readings: {V: ns=2;s=V, total: ns=2;s=total}\ncontrols: {F: ns=2;s=F}\n"
    else:
        tags = "biostat: {port: none, baud: 115200, decimals: 9, timeout: 60}\nheartbeat: 'CS:2'\n"
        tags += "readings: {V: {tag: 'PV:1', scale: 1}}\ncontrols: {F: {tag: 'CS:1', scale: 1}}\n"
    (tmp_path / "real.yaml").write_text(tags)
    faults = ["--fault", "1:V=spike", "--fault", "2..2.5:V=dropout"]
    with running_plant("tank.yaml", *link, "--lockstep", "--tags", "real.yaml", "--save-tags", "tags.yaml", *faults):
        saved = load_tags("tags.yaml")
        spy = parse_tags((tmp_path / "tags.yaml").read_text().replace("heartbeat:", "#"))
        spy.readings["V"] = saved.heartbeat
        assert (
            krausen_command(["control", "tank.yaml", "--tags", "tags.yaml", "--write", "--coast", "1", "--json"]) == 0
        )
        with connected(spy) as reader:
            assert reader.read().readings["V"].value > 16
    alarms = json.loads(capsys.readouterr().out)["record"]["alarms"]
    assert [(each["time"], each["cleared_time"]) for each in alarms] == [(1, 1.25), (2, 2.5)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("V=freeze", "write TIME:NAME=KIND"),
        ("1:V=frieze", "Did you mean 'freeze'"),
        ("1:V=drift", "needs a number"),
        ("1:V=freeze:2", "takes no number"),
        ("soon:V=freeze", "soon"),
        ("1:V=jump:.inf", "not finite"),
        ("1:W=freeze", "no such tag"),
        ("9:V=freeze", "outside the batch"),
        ("2..1:V=freeze", "must end after"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(tank, text, cause):
    with pytest.raises(InputError, match=cause):
        Bench(tank, [text])


def test_a_fault_reads_negative_numbers_and_a_range():
    fault = parse_fault("0.5..2:V=drift:-1e-2")
    assert (fault.start, fault.end, fault.name, fault.kind, fault.size) == (0.5, 2, "V", "drift", -0.01)
