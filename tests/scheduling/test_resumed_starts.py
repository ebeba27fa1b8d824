"""A search that a new lead repeats runs none of the starts that were finished."""

from contextlib import suppress

import pytest
from stack import Stack, wait_until
from stores import sql_on

import krausen
from krausen.rpc.messages.solve import request_to_message
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.solver.messages import FinishedStart, LeadSearch, ProgressBatch, Reply
from krausen_solver.worker.solve import SolveWorker

# It has many optima, so the search goes on from its best starts.
RIPPLES = krausen.loads("""
model:
  states:
    x: {initial: 0, rate: u}
  controls:
    u: {min: -3, max: 3}
objective:
  minimize: {integral: sin(5*u + t) + 0.1*(x - 1)^2}
horizon: {duration: 2, steps: 6, method: auto}
""")
# An overflow makes the store refuse, as a full disk would.
NO_ENDING = "CREATE TRIGGER full BEFORE UPDATE ON jobs WHEN NEW.ended BEGIN SELECT abs(-9223372036854775808); END"


class Line:
    """A worker's pipe that gives one command, and keeps what the worker sends."""

    def __init__(self, command):
        self._commands = [encode(command)]
        self.sent = []

    def receive(self):
        return self._commands.pop()

    def send(self, data):
        self.sent.append(decode(data, RIPPLES))

    def check_released(self):
        pass


def lead(finished, quiet_seconds=0.0):
    """The result, the iterations that were run for it, and the starts that were reported."""
    line = Line(LeadSearch(spread=False, sliced=False, finished=finished, quiet_seconds=quiet_seconds))
    with suppress(IndexError):
        SolveWorker(line, request_to_message(RIPPLES)).serve()
    (result,) = (each.value for each in line.sent if isinstance(each, Reply))
    iterations = [one for each in line.sent if isinstance(each, ProgressBatch) for one in each.iterations]
    return result, iterations, [each for each in line.sent if isinstance(each, FinishedStart)]


def test_a_lead_runs_just_what_no_earlier_one_finished():
    whole, iterations, finished = lead([], quiet_seconds=0)
    assert {"perturbed", "shifted"} & {start.shape for start in whole.starts}
    for done in (1, len(finished) // 2, len(finished) - 1, len(finished)):
        result, again, rest = lead(finished[:done])
        assert (result.objective, repr(result.starts)) == (whole.objective, repr(whole.starts))
        assert [each.fingerprint for each in rest] == [each.fingerprint for each in finished[done:]]
        assert repr(again) == repr(iterations[len(iterations) - len(again) :])
    assert again == []
    assert lead([], quiet_seconds=1e9)[2] == []


@pytest.mark.parametrize("starts", [None, 12])
def test_finished_starts_outlive_the_coordinator(tmp_path, starts):
    """With `starts` they are spread, and without it the lead runs them."""
    with Stack(tmp_path, 1, checkpoint_seconds=0) as stack, stack.client() as client, sql_on(stack.store) as db:
        db.execute(NO_ENDING)
        job = client.submit(RIPPLES, starts=starts)
        wait_until(lambda: stack.coordinator.logs("waiting for the store", job_id=job.id), "the search to end")
        stack.coordinator.kill()
        (seen,) = db.execute("SELECT sequence FROM jobs").fetchone()
        (stored,) = db.execute("SELECT count(*) FROM blobs WHERE name LIKE '%start/%'").fetchone()
        db.execute("DROP TRIGGER full")
        stack.coordinator.start()
        repeated = {each.start for update in client.watch(job.id, after=seen) for each in update.iterations}
        result = client.result(job.id)
    local = krausen.solve(RIPPLES, starts=starts)
    assert (result.objective, len(result.starts)) == (local.objective, len(local.starts))
    # The last few may have ended too late to be stored.
    assert stored > 0 and 0 not in repeated
    assert len(repeated) < len(local.starts) / 2
