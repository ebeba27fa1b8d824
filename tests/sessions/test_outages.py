"""Sessions while their coordinator, solver or worker is killed, stopped or away."""

import os
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from session_cases import TANK, cheapest_feed, exactly
from stack import Stack, wait_until
from wire import refusal

import krausen

FILTERED = {"estimate": ["k"], "sigma": {"V": 0.01}, "starts": 1}
FAIL_ON_13 = """
import sys
if "krausen_solver.worker.__main__" in sys.orig_argv:
    from krausen.control.mpc.controller import Controller
    step = Controller.step
    def frail_step(self, time, measurements):
        assert all(each.value != 13 for each in measurements)
        return step(self, time, measurements)
    Controller.step = frail_step
"""
pytestmark = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs Linux's /proc")


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Each test leaves both services running."""
    with Stack(tmp_path_factory.mktemp("outages"), 1) as running:
        yield running


def session_worker(solver):
    """The first of its workers is for jobs."""
    children = (path.read_text().split() for path in Path(f"/proc/{solver.process.pid}/task").glob("*/children"))
    return int([pid for some in children for pid in some][-1])


def test_kills_change_no_move(stack, client):
    solver, coordinator = stack.solvers[0], stack.coordinator
    local, session = krausen.Controller(TANK, **FILTERED), client.open_session(TANK, **FILTERED)

    def same(time, asking=None):
        measured = {"V": 0.55 * time}
        with ThreadPoolExecutor(1) as thread:
            answer = thread.submit(session.step, time, measured)
            if asking:
                asking()
            assert exactly(answer.result()) == exactly(local.step(time, measured))

    def kill_coordinator_in_mid_step():
        wait_until(lambda: coordinator.metric("krausen_solver_traffic_bytes_total") > sent, "the step to go out")
        coordinator.kill()
        os.kill(worker, signal.SIGCONT)
        coordinator.start()

    same(0)
    same(0.5)
    os.kill(session_worker(solver), signal.SIGKILL)
    same(1)
    worker, sent = session_worker(solver), coordinator.metric("krausen_solver_traffic_bytes_total")
    os.kill(worker, signal.SIGSTOP)
    same(1.5, kill_coordinator_in_mid_step)
    solver.kill()
    session.apply(1.75, {"F": 0.4})
    local.apply(1.75, {"F": 0.4})
    assert coordinator.stop() == 0
    coordinator.start()
    assert client.demand().solvers_wanted == 1
    solver.start()
    same(2)
    assert (session.snapshot(), session.info().steps) == (local.snapshot(), 5)


def test_without_a_solver_the_last_plan_goes_on_and_no_measurement_is_lost(stack, client, wire_to):
    solver, coordinator = stack.solvers[0], stack.coordinator
    local, session = krausen.Controller(TANK, **FILTERED), client.open_session(TANK, deadline=1, **FILTERED)
    for controller in (local, session):
        assert controller.step(0, {"V": 0}).status == "optimal"
    missed, plan = coordinator.metric("krausen_session_missed_deadlines_total"), cheapest_feed(0, 0)

    def falls_back(step):
        time, measured = step / 2, {"V": 0.45 * plan[:step].sum()}
        move = session.step(time, measured)
        assert (move.status, move.missed_deadline, move.until) == ("fallback", True, time + 0.5)
        assert "no solver answered within 1.1 s" in move.message
        local.step(time, measured)
        local.apply(time, move.controls)
        return move, measured

    # This reply comes, but too late.
    os.kill(worker := session_worker(solver), signal.SIGSTOP)
    assert falls_back(1)[0].controls["F"] == pytest.approx(plan[1], rel=1e-6)
    os.kill(worker, signal.SIGCONT)
    assert session.snapshot()["observer"] == local.snapshot()["observer"]

    solver.kill()
    latest = local.snapshot()["reference"]["plan"]["controls"]["F"]
    assert falls_back(2)[0].controls["F"] == latest[1]
    move, measured = falls_back(3)
    assert (move.controls["F"], session.info().backlog) == (latest[2], 2)
    assert coordinator.metric("krausen_session_missed_deadlines_total") == missed + 3
    coordinator.kill()
    coordinator.start()
    with wire_to(stack) as call:
        measurements = [{"name": "V", "value": measured["V"]}]
        repeat = call("StepSession", session_id=session.id, sequence=4, time=1.5, measurements=measurements).move
    assert (repeat.message, repeat.latency_s) == (move.message, move.latency_s)

    solver.start()
    wait_until(lambda: not session.info().backlog, "the controller to catch up")
    move = session.step(2)
    assert exactly(move) == exactly(local.step(2))
    assert move.estimate.parameters["k"] == pytest.approx(0.9, rel=0.1)


@pytest.mark.parametrize("outage", [signal.SIGKILL, signal.SIGSTOP])
def test_without_a_coordinator_the_last_plan_goes_on_and_no_measurement_is_lost(stack, client, outage):
    coordinator, plan = stack.coordinator, cheapest_feed(0, 0)
    local, session = krausen.Controller(TANK, **FILTERED), client.open_session(TANK, deadline=1, **FILTERED)
    for controller in (local, session):
        assert controller.step(0, {"V": 0}).status == "optimal"

    coordinator.signal(outage)
    try:
        for step in (1, 2):
            time, measured = step / 2, {"V": 0.45 * plan[:step].sum()}
            move = session.step(time, measured)
            assert (move.status, move.missed_deadline, move.until) == ("fallback", True, time + 0.5)
            assert "the coordinator did not answer within 1 s" in move.message
            assert move.controls["F"] == pytest.approx(plan[step], rel=1e-6)
            local.step(time, measured)
            local.apply(time, move.controls)
        for controller in (local, session):
            controller.apply(1.25, {"F": 0.1})
        with pytest.raises(krausen.InputError, match=r"before 1\.25"):
            session.step(1)
    finally:
        if outage == signal.SIGKILL:
            coordinator.kill()
            coordinator.start()
        coordinator.signal(signal.SIGCONT)

    assert session.snapshot()["observer"] == local.snapshot()["observer"]
    assert session.info().steps == 3
    assert session.step(1.5).controls["F"] == pytest.approx(local.step(1.5).controls["F"], rel=1e-6)


def test_a_step_that_got_no_answer_is_made_up_for(stack, client):
    with stack.client(reconnect_timeout=0) as hasty:
        local, session = krausen.Controller(TANK, **FILTERED), hasty.open_session(TANK, **FILTERED)
        first, _ = (controller.step(0, {"V": 0}) for controller in (local, session))
        # An overflow makes the store refuse the step as a full disk would, after the controller has taken it.
        with closing(sqlite3.connect(stack.store, isolation_level=None)) as db:
            db.execute("CREATE TRIGGER full BEFORE UPDATE ON sessions BEGIN SELECT abs(-9223372036854775808); END")
            with pytest.raises(krausen.UnreachableError, match="cannot use its store"):
                session.step(0.5, {"V": 0.3})
            db.execute("DROP TRIGGER full")
        assert session.info().steps == 1
        local.step(0.5, {"V": 0.3})
        local.apply(0.5, first.controls)
        assert exactly(session.step(1, {"V": 0.6})) == exactly(local.step(1, {"V": 0.6}))


def test_a_draining_solver_hands_its_session_to_one_that_a_step_keeps_breaking(stack, client, tmp_path):
    leaving, session = stack.solvers[0], client.open_session(TANK, starts=1)
    session.step(0)
    (tmp_path / "sitecustomize.py").write_text(FAIL_ON_13)
    staying = stack.add_solver(env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"})
    assert leaving.stop() == 0
    stack.solvers[:] = [staying]
    assert session.step(0.5, {"V": 0.2}).controls["F"] == pytest.approx(cheapest_feed(0.5, 0.2)[0], rel=1e-6)
    assert session.info().solver == "solver-1"
    assert not stack.coordinator.logs("session lost its controller", session_id=session.id)

    # A step that keeps breaking its controller costs only its own measurements.
    move = session.step(1, {"V": 13})
    assert (move.status, move.missed_deadline) == ("fallback", False)
    assert "measurements are dropped" in move.message
    assert session.step(1.5, {"V": 0.9}).controls["F"] == pytest.approx(cheapest_feed(1.5, 0.9)[0], rel=1e-6)


def test_a_full_backlog_refuses_calls_and_drops_none(stack, client, wire_to):
    session = client.open_session(TANK, starts=1)
    stack.solvers[0].kill()
    # Each entry takes 14 bytes, so 74 such calls fit in 4 MiB.
    bulky = {"session_id": session.id, "controls": [{"name": "F", "value": 0.5}] * 4000}
    with wire_to(stack) as call:
        for sequence in range(1, 75):
            call("ApplyControls", sequence=sequence, **bulky)
        assert refusal(call, "ApplyControls", sequence=75, **bulky)[0] == "RESOURCE_EXHAUSTED"
        assert session.info().backlog == 74
        stack.solvers[0].start()
        wait_until(lambda: not session.info().backlog, "the controller to catch up")
        call("ApplyControls", sequence=75, **bulky)
