"""A leader and a standby on PostgreSQL. `make test-failover` has the slow faults, under load."""

import asyncio
import subprocess
import sys
import threading
from contextlib import closing

import psycopg
import pytest
from replicas import Replicas
from session_cases import TANK, cheapest_feed
from stack import PATIENCE, clean_environment, wait_until
from stores import sql_on
from wire import GLIDE

import krausen
from krausen.rpc.serving.address import Address
from krausen_coordinator.store import leadership
from krausen_coordinator.store.database import StoreError
from krausen_coordinator.store.postgres import PostgresUrl

PROBLEM = krausen.loads(GLIDE)


@pytest.fixture(scope="module")
def stack(tmp_path_factory, postgres):
    """Each test leaves both replicas running."""
    with Replicas(tmp_path_factory.mktemp("replicas"), postgres.new_database(), 1) as running:
        yield running


def test_a_standby_is_ready_relays_and_has_no_metrics_of_jobs(stack):
    leader, standby = stack.roles()
    with krausen.Client(standby.grpc) as client:
        assert client.solve(PROBLEM, starts=1).objective == pytest.approx(4)
    assert standby.samples("krausen_solvers_connected") == []
    assert leader.metric("krausen_solvers_connected") == 1
    assert "s3cret" not in leader.log_text() + standby.log_text()


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_jobs_and_sessions_go_on_under_the_next_leader(stack, ending):
    leader, standby = stack.roles()
    with stack.client() as client, client.open_session(TANK, starts=1) as session:
        session.step(0)
        waiting = client.submit(PROBLEM, pool="none-yet")
        getattr(leader, ending)()
        assert client.solve(PROBLEM, starts=1, parameters={"target": 3}).objective == pytest.approx(9)
        assert session.step(0.5, {"V": 0.2}).controls["F"] == pytest.approx(cheapest_feed(0.5, 0.2)[0], rel=1e-6)
        assert client.get(waiting.id) == waiting
    leader.start()
    assert stack.roles() == (standby, leader)


def test_a_leader_that_loses_its_connections_starts_again_from_the_store(stack):
    """A commit whose answer is lost may have happened. This job is in the store, and its leader has not heard so."""
    stack.roles()
    with stack.client() as client, sql_on(stack.store) as db:
        job = client.submit(PROBLEM, pool="none-yet")
        db.execute("UPDATE requests SET solvers = 77 WHERE job = (SELECT number FROM jobs WHERE id = ?)", (job.id,))
        others = "datname = current_database() AND pid != pg_backend_pid() AND usename = current_user"
        db.execute(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
        wait_until(lambda: client.demand().solvers_wanted >= 77, "the store to be read again")
        assert client.solve(PROBLEM, starts=1).objective == pytest.approx(4)
    assert all(replica.running for replica in stack.replicas)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda url: url.replace("db-s3cret", "wrong-s3cret"), "password authentication failed"),
        (lambda url: url + "_missing", "does not exist"),
        (lambda url: url.replace("db-s3cret", "db@s3cret"), "%40"),
        (lambda url: url.replace("postgresql", "mysql"), "starts with postgresql://"),
    ],
)
def test_a_replica_with_a_bad_url_says_why_and_shows_no_password(stack, tmp_path, spoil, cause):
    command = [sys.executable, "-m", "krausen_coordinator", "--listen=127.0.0.1:0", "--http=127.0.0.1:0"]
    environment = clean_environment(KRAUSEN_STORE=spoil(stack.store))
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, cause in run.stderr, "s3cret" in run.stderr) == (2, True, False), run.stderr


def election_on(url, port=1):
    return closing(leadership.Election(PostgresUrl(url), lambda host: Address(host, port)))


async def term_of(election):
    await election.join()
    return await election.stand_by(lambda _: None)


@pytest.mark.parametrize("frozen_within_a_transaction", [False, True])
def test_a_deposed_leader_cannot_write(postgres, monkeypatch, frozen_within_a_transaction):
    """The first leader counts no beats, and does not find out by itself that it is deposed."""
    monkeypatch.setattr(leadership, "LEASE_SECONDS", 1.5)
    url = postgres.new_database()
    thawed = threading.Event()

    def write(db, job_id):
        db.execute("INSERT INTO jobs (id, tenant, state, job, checksum) VALUES (?, '', 1, '', 0)", (job_id,))
        if job_id == "stale":
            thawed.wait(PATIENCE)

    async def scenario():
        with election_on(url, 1) as first, election_on(url, 2) as second:
            old = (await term_of(first)).database
            await old.run_durably(write, "early")
            stale = asyncio.ensure_future(old.run_durably(write, "stale")) if frozen_within_a_transaction else None
            new = await term_of(second)
            async with second.leading(new):
                thawed.set()
                with pytest.raises(StoreError, match="lost its store, or the lead"):
                    await (stale or old.run_durably(write, "stale"))
                assert (old.lost.is_set(), new.follows_crash) == (True, False)
                await new.database.run_durably(write, "late")

    asyncio.run(scenario())
    with sql_on(url) as db:
        assert db.execute("SELECT id FROM jobs ORDER BY id").fetchall() == [("early",), ("late",)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("UPDATE leadership SET version = 99", "version 99"),
        ("DROP TABLE leadership", "another program's tables"),
    ],
)
def test_a_database_that_cannot_be_used_is_refused(postgres, change, cause):
    url = postgres.new_database()

    async def join():
        with election_on(url) as election:
            await election.join()

    asyncio.run(join())
    with psycopg.connect(url) as connection:
        connection.execute(change)
    with pytest.raises(krausen.InputError, match=cause):
        asyncio.run(join())
