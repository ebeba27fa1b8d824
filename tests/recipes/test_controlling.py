"""Recipes in closed loop: on a simulated plant, a linked one and the services. Every time is known in closed form."""

import json
from itertools import groupby

import numpy as np
import pytest
from records import rows
from rehearsals import Bench

import krausen
from krausen.cli.main import run
from krausen.control.operation.result import linked_result
from krausen.control.simulation.simulated_plant import PlantSettings
from krausen.control.simulation.trial import run_trial
from krausen.dynamics.recipes.automaton import automaton_of
from krausen.dynamics.recipes.course import Outset, RunSetting, follower_of
from krausen.dynamics.recipes.mesh import MeshOptions, points_along
from krausen.dynamics.recipes.plan import RecipePlan

# Sugar reaches 7 at 3/use, and 4 at 6/use and 9/use. The cheapest way to fill the tank is an even feed of 0.5.
RECIPE = """
model:
  states:
    s: {initial: 10, rate: -use}
    V: {initial: 0, max: 2.2, unit: L, rate: F}
  controls:
    F: {min: 0, max: 1, guess: 0.25}
  parameters: {use: 2}
  events:
    top_up: {when: s <= 4, times: 2, set: {s: s + 3}}
phases:
  wait: {until: s <= 7, controls: {F: 0}}
  fill: {duration: 4, steps: 4}
objective: {minimize: {integral: F^2}}
constraints: {final: [V >= 2]}
horizon: {steps: 20}
"""
INSTRUCTIONS = ["The phase wait ends, and fill begins.", *["The event top_up is due: bring s to 7."] * 2]


@pytest.fixture(scope="module")
def recipe():
    return krausen.loads(RECIPE)


def times_of(outcome):
    return [*(each.end for each in outcome.phases), *(each.time for each in outcome.events)]


def test_a_plant_that_is_the_model_runs_the_recipe_as_planned(recipe):
    trial = run_trial(recipe, krausen.ControlSettings(starts=1), PlantSettings())
    assert (trial.result.status, trial.result.objective) == ("optimal", pytest.approx(1, abs=1e-4))
    assert times_of(trial.result) == pytest.approx([1.5, 5.5, 3, 4.5], abs=1e-3)
    assert [each for move in trial.moves for each in move.instructions] == INSTRUCTIONS
    assert [name for name, _ in groupby(move.phase for move in trial.moves)] == ["wait", "fill"]


@pytest.mark.parametrize("use", [1.7, 2.5])
def test_a_phase_ends_when_the_plant_gets_there_and_not_when_it_was_planned_to(recipe, use):
    trial = run_trial(recipe, krausen.ControlSettings(starts=1), PlantSettings({"use": use}))
    # A plant that is ahead is seen at the next sample.
    assert times_of(trial.result) == pytest.approx([3 / use, 3 / use + 4, 6 / use, 9 / use], abs=0.06)
    assert trial.result.phases[0].end >= 3 / use
    assert trial.result.states["V"][-1] == pytest.approx(2, abs=1e-4)


def test_a_snapshot_goes_on_with_the_same_moves(recipe):
    controller = krausen.Controller(recipe, starts=1)
    controller.step(0.0, {"s": 10, "V": 0})
    assert controller.step(1.4, {"s": 6.9, "V": 0}).phase == "fill"
    restored = krausen.Controller.restore(recipe, json.loads(json.dumps(controller.snapshot())))
    first, second = (each.step(2.4, {"s": 3.9, "V": 0.2}) for each in (controller, restored))
    # 1.8 L are left for 3 h.
    assert first.controls == second.controls == {"F": pytest.approx(0.6, abs=1e-5)}
    assert first.instructions == second.instructions == ("The event top_up is due: bring s to 6.9.",)


def test_a_linked_plant_gets_its_orders_across_restarts_and_the_record_says_when(recipe, tmp_path, capsys):
    bench = Bench(recipe)
    batch = bench.batch(tmp_path / "run.sqlite", stops=(1.0, 1.6, 3.1))
    assert batch.alarms == []
    assert times_of(batch.truth) == pytest.approx([1.5, 5.5, 3, 4.5], abs=1e-3)
    told = rows(batch.path, "SELECT message, time FROM events WHERE message LIKE 'The %'")
    assert told == [(text, pytest.approx(at, abs=1e-3)) for text, at in zip(INSTRUCTIONS, (1.5, 3, 4.5), strict=True)]
    ((snapshot,),) = rows(batch.path, "SELECT controller FROM snapshot")
    result, _ = linked_result(krausen.Controller.restore(recipe, json.loads(snapshot)), str(batch.path), 0.02)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1, abs=1e-4))
    assert times_of(result) == pytest.approx(times_of(batch.truth), abs=1e-3)
    assert run(["record", "show", str(batch.path)]) == 0
    assert INSTRUCTIONS[0] in capsys.readouterr().out


def test_a_recipe_whose_probe_dies_takes_the_safe_state_and_ends(recipe, tmp_path):
    bench = Bench(recipe, faults=["2:V=dropout"])
    batch = bench.batch(tmp_path / "run.sqlite", coast=0.5)
    assert [kind for kind, *_ in batch.alarms] == ["reading", "safe"]
    assert (batch.truth.controls["F"][-1], batch.worst_miss) == (0, 0)
    assert rows(batch.path, "SELECT ended IS NOT NULL FROM run") == [(1,)]


def closed_loop(text):
    return run_trial(krausen.loads(text), krausen.ControlSettings(starts=1), PlantSettings()).result


def test_a_phase_may_last_far_longer_than_the_others():
    result = closed_loop(RECIPE.replace("use: 2", "use: 0.03"))
    assert (result.status, result.time[-1]) == ("optimal", pytest.approx(104, abs=0.01))


def test_a_switch_may_fall_on_a_sample():
    # An even u = 1 is cheapest, and takes x to 1 at t = 1.
    result = closed_loop("""
    model: {states: {x: {initial: 0, rate: "if(x < 1, u, 2*u)"}}, controls: {u: {min: 0, max: 5}}}
    objective: {minimize: {integral: u^2}}
    constraints: {final: [x >= 3]}
    horizon: {duration: 2, steps: 8}
    """)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2, rel=1e-4))


def test_a_step_does_not_begin_a_whole_sample_early(recipe):
    # The step from 2.5 is 0.15 away: near beside the steps' length of 1, but not beside samples 0.1 apart.
    follower = follower_of(automaton_of(recipe))
    outset = Outset(2.35, (0.0, 1.5), (0, 1), (False, False))
    plan = RecipePlan(np.zeros(1), np.full((1, 1), 0.5))
    course = follower.course(RunSetting(plan, follower.model.values, np.array([5.3, 0.4, 1.5]), outset=outset))
    assert [points_along(course, MeshOptions(period=period))[0][0].node.step for period in (0.1, 1)] == [0, 1]


def test_a_valve_keeps_to_its_values_and_its_dwell():
    text = """
    model:
      states: {level: {initial: 0, rate: valve - 0.5}}
      controls: {valve: {values: [0, 1], dwell: 1}}
    objective: {minimize: {integral: level^2}}
    horizon: {duration: 6, steps: 12}
    """
    result = closed_loop(text)
    valve = result.controls["valve"]
    switches = result.time[1:-1][valve[1:] != valve[:-1]]
    assert set(valve) == {0, 1}
    assert min(switches[1:] - switches[:-1]) > 1 - 1e-6
    assert abs(result.states["level"]).max() <= 0.5 + 1e-6


@pytest.mark.parametrize(("settings", "message"), [({"mode": "tracking"}, "tracking"), ({"window": 3}, "a window")])
def test_a_mode_that_cannot_take_a_recipe_says_so(recipe, settings, message):
    with pytest.raises(krausen.InputError, match=f"{message} cannot handle phases"):
        krausen.Controller(recipe, **settings)


def test_the_services_solve_and_control_a_recipe(tmp_path, capsys):
    (path := tmp_path / "recipe.yaml").write_text(RECIPE)
    for command in ("solve", "control"):
        assert run([command, str(path), "--workers", "2", "--starts", "2", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert result["objective"] == pytest.approx(1, abs=1e-4)
        assert [each["end"] for each in result["phases"]] == pytest.approx([1.5, 5.5], abs=1e-3)
        assert [each["after"]["s"] for each in result["events"]] == pytest.approx([7, 7], abs=1e-3)
