"""Replicas under load while the leader or the database fails. `make test-failover` runs this, and prints figures."""

import itertools
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from postgres import Postgres
from replicas import Replicas
from session_cases import TANK
from stack import wait_until
from wire import GLIDE

import krausen

PROBLEM = krausen.loads(GLIDE)
CLIENTS = 8
ROUNDS = 3
DEADLINE = 2.0
DATABASE_DOWN_SECONDS = 2.0
# The database itself notes each write to a job that has ended, and each ending.
WITNESS = """
    CREATE TABLE endings (id TEXT);
    CREATE FUNCTION note_ending() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO endings VALUES (NEW.id); RETURN NEW; END';
    CREATE TRIGGER witness AFTER UPDATE ON jobs FOR EACH ROW
        WHEN (NEW.ended IS NOT NULL OR OLD.ended IS NOT NULL) EXECUTE FUNCTION note_ending()
"""


class Load:
    """Clients that solve one small job after another, and one that steps a session."""

    def __init__(self, stack):
        self._stack = stack
        self._numbers = itertools.count(1)
        self.over = threading.Event()
        self.acknowledged = []
        # From each submission to its result, and of each step.
        self.waits, self.step_waits = [], []
        self.rounds = [0] * CLIENTS

    def solve_jobs(self, place):
        # Half of them dial the other replica first.
        address = ",".join(self._stack.address.split(",")[:: (-1) ** place])
        with krausen.Client(address) as client:
            while not self.over.is_set():
                target = 1 + next(self._numbers) / 1000
                began = time.monotonic()
                job = client.submit(PROBLEM, starts=1, replay=False, parameters={"target": target})
                self.acknowledged.append(job.id)
                assert client.result(job.id).objective == pytest.approx(target**2, rel=1e-6)
                self.waits.append(time.monotonic() - began)
                self.rounds[place] += 1

    def step_session(self):
        with self._stack.client() as client, client.open_session(TANK, starts=1, deadline=DEADLINE) as session:
            while not self.over.wait(0.2):
                began = time.monotonic()
                session.step(0.001 * len(self.step_waits), {"V": 0})
                self.step_waits.append(time.monotonic() - began)
            session.snapshot()
            assert session.info().steps == len(self.step_waits)

    def wait_for_everyone(self, workers):
        """Until each client has had some more results."""
        before = list(self.rounds)

        def served():
            for worker in workers:
                assert not worker.done() or worker.result()
            return all(now >= then + 5 for now, then in zip(self.rounds, before, strict=True))

        wait_until(served, "every client")


def kill(stack, leader, server):
    leader.kill()
    return leader.start


def terminate(stack, leader, server):
    assert leader.stop() == 0
    return leader.start


def freeze(stack, leader, server):
    leader.signal(signal.SIGSTOP)
    return lambda: leader.signal(signal.SIGCONT)


def cut_off(stack, leader, server):
    stack.cables[leader].cut()
    return stack.cables[leader].mend


def restart_database(stack, leader, server, *, crash=False):
    server.stop(crash=crash)
    time.sleep(DATABASE_DOWN_SECONDS)
    server.start()
    return lambda: None


def crash_database(stack, leader, server):
    return restart_database(stack, leader, server, crash=True)


@pytest.mark.parametrize(
    ("fault", "longest_wait"),
    [(terminate, 5), (kill, 5), (freeze, 15), (cut_off, 15), (restart_database, 15), (crash_database, 15)],
)
def test_no_job_is_lost_or_finished_twice(tmp_path, fault, longest_wait):
    with Postgres(fsync="on") as server, Replicas(tmp_path, server.new_database(), 2) as stack:
        with psycopg.connect(stack.store) as connection:
            connection.execute(WITNESS)
        load = Load(stack)
        with ThreadPoolExecutor(CLIENTS + 1) as threads:
            workers = [threads.submit(load.solve_jobs, place) for place in range(CLIENTS)]
            workers.append(threads.submit(load.step_session))
            try:
                wait_until(lambda: len(load.step_waits) > 2, "the session")
                load.wait_for_everyone(workers)
                load.waits.clear()
                for _ in range(ROUNDS):
                    repair = fault(stack, stack.roles()[0], server)
                    load.wait_for_everyone(workers)
                    repair()
                    stack.roles()
                    load.wait_for_everyone(workers)
            finally:
                load.over.set()
        for worker in workers:
            worker.result()

        with psycopg.connect(stack.store) as connection:
            endings = Counter(job_id for (job_id,) in connection.execute("SELECT id FROM endings"))
            (stored,) = connection.execute("SELECT count(*) FROM jobs").fetchone()
        assert all(replica.running for replica in stack.replicas)
        unexpected = [line for replica in stack.replicas for line in replica.logs() if "exception" in line]

    jobs, wait, step_wait = len(load.acknowledged), max(load.waits), max(load.step_waits)
    print(f"\n{fault.__name__}: {jobs} jobs, longest wait {wait:.1f} s, longest step {step_wait:.2f} s of {DEADLINE:g}")
    assert (endings, stored, unexpected) == (dict.fromkeys(load.acknowledged, 1), jobs, [])
    assert wait <= longest_wait
    assert step_wait <= DEADLINE + 1
