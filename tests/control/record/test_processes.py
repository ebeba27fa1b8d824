"""`krausen control` and `krausen plant` as processes. The plant is in lockstep, so no result hangs on timing."""

import json
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import pairwise
from urllib.request import ProxyHandler, build_opener

import manual
import pytest
from plants import OPCUA, SERIAL, Cable, changed, running_plant
from records import TANK, rows

import krausen
from krausen.cli.main import run
from krausen.control.plant.tags.reader import load_tags
from krausen.control.plant.tags.writer import tags_text
from krausen.control.settings import ControlSettings
from krausen.control.simulation.simulated_plant import PlantSettings
from krausen.control.simulation.trial import run_trial
from krausen.problem.examples import example_text
from krausen.problem.overrides import with_horizon
from krausen.report.result.view import RESULT_VIEW

# The plant differs from the model, so that only feedback gets the two runs to agree.
PLANT = ("--lockstep", "--set", "n=0.6", "--save-tags", "tags.yaml", "--out", "plant")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@contextmanager
def controlling(folder, *arguments):
    command = [sys.executable, "-m", "krausen", "control", *arguments, "--write", "--starts", "1", "--json"]
    with open(folder / "log", "w") as log, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()
    assert "Traceback" not in (folder / "log").read_text()


def outcome(process, status):
    printed = json.loads(process.communicate(timeout=600)[0])
    assert process.returncode == status, printed
    return printed


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


def retag(folder, **connection):
    (folder / "tags.yaml").write_text(tags_text(changed(load_tags(folder / "tags.yaml"), **connection)))


def assert_as_in_one_process(folder, problem):
    alone = run_trial(problem, ControlSettings(starts=1), PlantSettings({"n": 0.6})).result
    linked = json.loads((folder / "plant" / "simulation.json").read_text())
    assert linked["time"] == pytest.approx(alone.time)
    assert linked["objective"] == pytest.approx(alone.objective, rel=1e-5)
    for name, values in alone.states.items():
        assert linked["states"][name] == pytest.approx(values, rel=0.005)
    return linked


def test_a_whole_batch_over_opcua_ends_as_in_one_process_and_can_be_fitted(folder, capsys):
    with (
        running_plant("yeast-fed-batch", *OPCUA, *PLANT) as ready,
        controlling(folder, "yeast-fed-batch", "--opcua", ready["address"]) as process,
    ):
        printed = outcome(process, 0)
    assert (printed["status"], printed["record"]["in_force"]["F"]) == ("optimal", 0)
    plant, result = assert_as_in_one_process(folder, krausen.load("yeast-fed-batch")), RESULT_VIEW.from_dict(printed)
    assert (result.objective, printed["states_are"]) == (pytest.approx(plant["objective"]), "measured")
    for name, values in (result.states | result.controls).items():
        assert values == pytest.approx((plant["states"] | plant["controls"])[name])
    assert run(["fit", "yeast-fed-batch", "yeast-fed-batch.sqlite", "--estimate", "n", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["n"]["value"] == pytest.approx(0.6, rel=1e-4)


def test_a_batch_over_a_pseudo_terminal_ends_as_in_one_process(folder):
    with running_plant("yeast-fed-batch", *SERIAL, *PLANT):
        retag(folder, timeout=60)
        with controlling(folder, "yeast-fed-batch", "--steps", "32", "--tags", "tags.yaml") as process:
            assert outcome(process, 0)["status"] == "optimal"
    assert_as_in_one_process(folder, with_horizon(krausen.load("yeast-fed-batch"), 32))


class TrippedCable(Cable):
    """Fails while a chosen step's set points are on their way: before the plant has one, or before it answers."""

    trip = None

    def _pass_on(self, source, target):
        if self.trip:
            step, state, answer = self.trip
            sending = f"SELECT 1 FROM set_points WHERE state = 'sending' AND step >= {step}"
            if (source.getpeername() == self._target) == answer and self.record.exists() and rows(self.record, sending):
                self.trip, self.state = None, state
        return super()._pass_on(source, target)


def test_cuts_a_kill_and_a_stop_lose_no_sample_and_break_no_limit(folder, capsys):
    text = example_text("yeast-fed-batch").replace("steps: 256", "steps: 32")
    text = text.replace("guess: 16,", "previous: 16, max_move: 1,").replace("guess: 0,", "previous: 0, max_move: 0.05,")
    (folder / "gentle.yaml").write_text(text)
    record, command = folder / "run.sqlite", ("gentle.yaml", "--tags", "tags.yaml", "--record", "run.sqlite")
    command += ("--alarm-low", "T=17.5", "--alarm-high", "V=2.2")
    readings, kept = "SELECT * FROM samples JOIN readings ON id = sample ORDER BY id, name", []

    def link_alarms(where="cleared_time IS NULL"):
        return len(rows(record, f"SELECT 1 FROM alarms WHERE kind = 'link' AND {where}"))

    with running_plant("gentle.yaml", *OPCUA, *PLANT) as ready, TrippedCable(ready["address"]) as cable:
        retag(folder, url=cable.url, timeout=120)
        cable.record, cable.trip = record, (6, "cut", False)
        with controlling(folder, *command) as process:
            wait_for(lambda: cable.state == "cut" and link_alarms(), process)
            address = re.search(r"http://127\.0\.0\.1:\d+/metrics", (folder / "log").read_text())[0]
            metrics = build_opener(ProxyHandler({})).open(address, timeout=60).read().decode()
            for line in (
                'krausen_control_alarm{kind="link",variable=""} 1.0',
                'krausen_control_alarm{kind="high",variable="V"} 1.0',
                'krausen_control_alarm{kind="low",variable="T"} 0.0',
                'krausen_control_alarms_total{kind="low",variable="T"} 1.0',
                "krausen_control_holding 1.0",
                "krausen_control_batch_time 10.0",
            ):
                assert line in metrics.splitlines()
            # Other processes can add to the record and read it, but not take it over.
            assert run(["record", "assay", "run.sqlite", "s=170", "--at", "3"]) == 0
            assert run(["record", "export", "run.sqlite", "--out", "so-far", "--format", "csv"]) == 0
            assert run(["control", *command]) == 2
            assert "another `krausen control` is writing" in capsys.readouterr().err
            cable.trip, cable.state = (14, "mute", True), "whole"
            wait_for(lambda: cable.state == "mute", process)
            process.kill()
        kept.append(rows(record, readings))
        assert rows(record, "SELECT DISTINCT step FROM set_points WHERE state = 'sending'") == [(14,)]

        cable.trip, cable.state = (22, "cut", True), "whole"
        with controlling(folder, *command) as process:
            wait_for(lambda: cable.state == "cut" and link_alarms(), process)
            process.send_signal(signal.SIGTERM)
            printed = outcome(process, 130)
        assert (printed["status"], printed["time"][-1], printed["objective"]) == ("cancelled", 42, None)
        assert re.search(r"stays in force .*T = .*F = .*may have arrived.*same command resumes", printed["message"])
        kept.append(rows(record, readings))
        assert run(["control", *command, "--starts", "1"]) == 3

        cable.state = "whole"
        with controlling(folder, *command) as process:
            assert outcome(process, 0)["status"] == "optimal"

    plant = assert_as_in_one_process(folder, krausen.load("gentle.yaml"))
    assert all(earlier == rows(record, readings)[: len(earlier)] for earlier in kept)
    recorded = dict(rows(record, "SELECT time, value FROM samples JOIN readings ON id = sample WHERE name = 'x'"))
    assert recorded == pytest.approx(dict(zip(plant["time"], plant["states"]["x"], strict=True)))
    assert (link_alarms("1"), link_alarms()) == (2, 0)
    for name, low, high, previous, move in (("T", 10, 20, 16, 1), ("F", 0, 5, 0, 0.05)):
        sent = [row[0] for row in rows(record, f"SELECT value FROM set_points WHERE name = '{name}' ORDER BY step")]
        assert sent[:-1] == pytest.approx(plant["controls"][name])
        assert low <= min(sent) <= max(sent) <= high
        assert max(abs(after - before) for before, after in pairwise([previous, *sent])) == pytest.approx(move)


def test_the_rehearsal_in_the_manual_runs_by_the_clock_until_ctrl_c(folder):
    (_, *plant), (_, *control) = manual.commands("running.md")
    url, record = plant[plant.index("--opcua") + 1], folder / "yeast-fed-batch.sqlite"
    # At the speed of life, the batch cannot end before a slow machine gets to it.
    with running_plant(*(OPCUA[1] if each == url else each for each in plant), "--speed", "1") as ready:
        with controlling(folder, *(ready["address"] if each == url else each for each in control)) as process:
            wait_for(lambda: "plan: " in (folder / "log").read_text(), process)
            wait_for(lambda: rows(record, "SELECT 1 FROM set_points WHERE state = 'written'"), process)
            process.send_signal(signal.SIGINT)
            printed = outcome(process, 130)
        assert run(["control", "single-cell-protein", "--opcua", ready["address"]]) == 2
    assert printed["record"]["in_force"] == printed["record"]["advice"]
    assert f"F = {printed['record']['advice']['F']:.6g}" in printed["message"]
    assert [file.name for file in folder.glob("*.sqlite*")] == [record.name]


def test_the_commands_on_the_page_about_records_run(folder, capsys):
    for command in manual.commands("record.md"):
        assert run([*command, "--json"]) == 0
    ran, _, shown, _, _, fitted = map(json.loads, capsys.readouterr().out.splitlines())
    assert shown["readings"]["x"] == pytest.approx(ran["objective"])
    assert [(each["kind"], each["name"]) for each in shown["alarms"]] == [("high", "x")]
    assert fitted["parameters"]["m"]["value"] == pytest.approx(0.13, rel=1e-4)
    assert (folder / "day-2" / "report.html").exists()


def test_a_bolus_is_sized_written_and_fitted_like_a_control(folder, capsys):
    # Feed costs F^2 for 4 h and a bolus dV^2, so the 2 L are shared as F = dV = 0.4.
    more = "{gain: 1, dV: {value: 0, min: 0, max: 1, optimize: true}}\n  events: {shot: {at: 1.25, set: {V: V + dV}}}"
    (folder / "shot.yaml").write_text(TANK.replace("{gain: 1}", more).replace("F^2", "F^2, final: dV^2"))
    with running_plant("shot.yaml", *OPCUA, "--lockstep", "--out", "plant") as ready:
        assert run(["control", "shot.yaml", "--opcua", ready["address"], "--write", "--starts", "1"]) == 0
    plant = json.loads((folder / "plant" / "simulation.json").read_text())
    assert (plant["parameters"]["dV"], plant["states"]["V"][-1]) == pytest.approx((0.4, 2), abs=1e-5)
    assert run(["fit", "shot.yaml", "tank.sqlite", "--estimate", "gain", "--json"]) == 0
    fitted = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert fitted["parameters"]["gain"]["value"] == pytest.approx(1, rel=1e-5)
