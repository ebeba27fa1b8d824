"""A long run loses solvers, or its coordinator, and goes on from a checkpoint to the same optimum."""

import signal
import time

import pytest
from stack import Stack, wait_until

import krausen

YEAST = krausen.load("yeast-fed-batch")
LONG = {"steps": 196_608, "starts": 1, "replay": False}


@pytest.fixture(scope="module")
def undisturbed():
    return krausen.solve(YEAST, **LONG)


@pytest.fixture(scope="module")
def shared_stack(tmp_path_factory):
    settings = {"checkpoint_seconds": 0.2, "heartbeat_timeout": 3, "log_level": "debug"}
    with Stack(tmp_path_factory.mktemp("recovery"), **settings) as stack:
        yield stack


@pytest.fixture
def stack(shared_stack):
    shared_stack.add_solvers(2 - len(alive(shared_stack)))
    shared_stack.wait_for_solvers(2)
    return shared_stack


@pytest.fixture
def client(stack):
    with stack.client() as client:
        yield client


@pytest.fixture
def job(stack, client, undisturbed):
    """A long job on two solvers, just after its first checkpoint."""
    job = client.submit(YEAST, **LONG)
    wait_until(lambda: stack.coordinator.logs("note written", job_id=job.id, key="run/0"), "a checkpoint")
    return job


def alive(stack):
    return [solver for solver in stack.solvers if solver.running]


def lead_and_helper(stack, job):
    return sorted(alive(stack), key=lambda solver: solver.logs("job taken", job_id=job.id)[0]["timestamp"])


def check_resumed(stack, client, job, undisturbed):
    result = client.result(job.id)
    assert (result.status, result.algorithm) == ("optimal", "newton")
    assert result.objective == pytest.approx(undisturbed.objective, rel=1e-7)
    assert stack.coordinator.logs("resumed from a checkpoint", job_id=job.id)
    # A run that had begun again would show its first iteration twice.
    first = pytest.approx(undisturbed.history[0].objective, rel=1e-9)
    assert [iteration.iteration for iteration in result.history if iteration.objective == first] == [1]
    wait_until(lambda: not any(solver.metric("krausen_solver_jobs") for solver in alive(stack)), "free solvers")
    return result


def losses(stack, job):
    return [line["losses"] for line in stack.coordinator.logs("job lost a solver", job_id=job.id)]


@pytest.mark.parametrize("role", [0, 1], ids=["lead", "helper"])
def test_a_killed_solver(stack, client, job, undisturbed, role):
    recoveries = stack.coordinator.metric("krausen_recoveries_total")
    lead_and_helper(stack, job)[role].kill()
    assert check_resumed(stack, client, job, undisturbed).slices == 1
    assert stack.coordinator.metric("krausen_recoveries_total") == recoveries + 1


def test_a_frozen_solver_is_given_up_and_comes_back_empty(stack, client, job, undisturbed):
    frozen = lead_and_helper(stack, job)[1]
    frozen.signal(signal.SIGSTOP)
    try:
        client.result(job.id)
    finally:
        frozen.signal(signal.SIGCONT)
    check_resumed(stack, client, job, undisturbed)
    assert "sent nothing" in stack.coordinator.logs("job lost a solver", job_id=job.id)[0]["reason"]
    stack.wait_for_solvers(2)


def test_all_solvers_gone_and_back(stack, client, job, undisturbed):
    for solver in alive(stack):
        solver.kill()
    stack.wait_for_solvers(0)
    assert client.get(job.id).state == "running"
    assert client.demand().solvers_wanted > 1
    stack.add_solvers(2)
    check_resumed(stack, client, job, undisturbed)
    assert max(losses(stack, job)) == 1


@pytest.mark.parametrize("role", [0, 1], ids=["lead", "helper"])
def test_a_draining_solver_hands_its_slices_over(stack, client, job, undisturbed, role):
    assert lead_and_helper(stack, job)[role].stop() == 0
    result = check_resumed(stack, client, job, undisturbed)
    assert result.slices == 1
    assert losses(stack, job) == []


def test_a_restarted_coordinator(stack, client, job, undisturbed):
    stack.coordinator.kill()
    stack.coordinator.start()
    check_resumed(stack, client, job, undisturbed)


def test_a_new_lead_does_not_repeat_finished_starts(stack, client):
    options = {"steps": 4096, "starts": 24, "replay": False}
    local = krausen.solve(YEAST, **options)
    job = client.submit(YEAST, **options)
    wait_until(lambda: len(stack.coordinator.logs("note written", job_id=job.id)) >= 4, "some stored starts")
    lead_and_helper(stack, job)[0].kill()
    result = client.result(job.id)
    assert (result.objective, result.starts) == (local.objective, local.starts)
    assert losses(stack, job) == [1]
    # After a loss every start that is run is stored, so one that was run again would be stored twice.
    stored = [line["key"] for line in stack.coordinator.logs("note written", job_id=job.id)]
    assert len(stored) == len(set(stored))


def test_a_draining_lead_hands_its_starts_over(stack, client):
    job = client.submit(YEAST, steps=2000, starts=10_000, slices=1)
    wait_until(lambda: client.get(job.id).latest, "an iteration")
    lead, helper = lead_and_helper(stack, job)
    assert lead.stop() == 0
    # A lead that is given start after start is lost when its time to drain runs out.
    assert losses(stack, job) == []
    reached = client.get(job.id).latest.start
    wait_until(lambda: client.get(job.id).latest.start > reached + 2, "more starts")
    assert helper.metric("krausen_solver_jobs") == 1
    client.cancel(job.id)


def test_a_new_lead_does_not_repeat_finished_runs(stack, client):
    options = {"steps": 16_384, "starts": 3, "slices": 2, "replay": False}
    local = krausen.solve(YEAST, **options)
    # A run that ends while its job is younger than the time between checkpoints is not stored.
    for solver in alive(stack):
        solver.signal(signal.SIGSTOP)
    job, seen = client.submit(YEAST, **options), []
    time.sleep(0.5)
    for solver in alive(stack):
        solver.signal(signal.SIGCONT)
    wait_until(lambda: stack.coordinator.logs("note written", job_id=job.id, key="run/1"), "the second run")
    lead_and_helper(stack, job)[0].kill()
    result = client.result(job.id, progress=seen.append)
    assert result.objective == pytest.approx(local.objective, rel=1e-7)
    assert losses(stack, job) == [1]
    # Only the coarse grids, which a lead solves by itself, are done again.
    first = [each for each in seen if each.start == 0]
    coarse = max(each.iteration for each in first if each.phase == "coarse")
    fine = [each.iteration for each in first if each.phase != "coarse"]
    assert fine == [*range(coarse + 1, result.starts[0].iterations + 1)]
