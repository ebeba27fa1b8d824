"""The store's transactions. Each test runs on SQLite and on PostgreSQL."""

import asyncio
import random
from pathlib import Path

import pytest
from stores import database_on, sql_on
from wire import glide

from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.result_pb2 import Iteration
from krausen.rpc.v1.sessions_pb2 import SESSION_STATE_CLOSED, SESSION_STATE_OPEN, Session
from krausen_coordinator.store import blobs, jobs, sessions
from krausen_coordinator.store.checkpoints import JobCheckpoints
from krausen_coordinator.store.checksums import DamagedError
from krausen_coordinator.store.database import StoreError
from krausen_coordinator.store.schema import TABLES

LARGE = random.Random(0).randbytes(5 * 2**20 + 17)
NEEDS = jobs.JobNeeds(glide().ByteSize(), memory=2**33, solvers=7, large=True)
ALL = 2**63 - 1


def add_job(db, job_id="a", **fields):
    return jobs.insert(db, pb.Job(id=job_id, **{"state": pb.JOB_STATE_QUEUED} | fields), glide(), NEEDS)


def count(db, table):
    return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def play(store, scenario):
    async def run():
        async with database_on(store) as database:
            await scenario(database, await database.run(add_job))

    asyncio.run(run())


def test_a_checkpoint_of_any_size_replaces_the_last(store):
    async def scenario(database, job):
        memory = JobCheckpoints(database, job)
        for value in (LARGE, b"", b"short", LARGE[::-1]):
            await memory.put("result", value)
            assert await memory.get("result") == value
        assert await database.run(blobs.find, job, blobs.RESULT) is None
        await database.run(blobs.delete, job, "memory/result")
        assert await memory.get("result") is None
        assert await database.run(count, "pieces") == 0

    play(store, scenario)


def test_other_work_gets_in_during_a_long_write_and_one_cut_short_leaves_the_old_value(store):
    async def scenario(database, job):
        memory = JobCheckpoints(database, job)
        await memory.put("checkpoint", b"old")
        writing = asyncio.create_task(memory.put("checkpoint", LARGE * 4))
        while await database.run(count, "pieces") < 3:
            pass
        writing.cancel()
        assert await memory.get("checkpoint") == b"old"
        await database.run(jobs.requeue)
        assert await database.run(count, "pieces") == 1

    play(store, scenario)


def test_an_ending_drops_the_checkpoints_and_expiry_all_the_rest(store):
    async def scenario(database, job):
        await JobCheckpoints(database, job).put("checkpoint", b"half way")
        await blobs.write(database, job, blobs.RESULT, b"there")
        ended = pb.Job(id="a", state=pb.JOB_STATE_SUCCEEDED, end_time={"seconds": 1_800_000_000})
        await database.run(jobs.save, job, ended, [Iteration(iteration=1)])
        assert await database.run(lambda db: db.execute("SELECT name FROM blobs").fetchall()) == [("result",)]
        assert await database.run(jobs.delete_ended, 1_799_999_999.5) == []
        assert await database.run(jobs.delete_ended, 1_800_000_000.5) == ["a"]
        assert {await database.run(count, table) for table in TABLES} == {0}

    play(store, scenario)


def test_only_a_durable_transaction_waits_for_the_disk(store):
    query, answers = (
        ("PRAGMA synchronous", (2, 1)) if isinstance(store, Path) else ("SHOW synchronous_commit", ("on", "off"))
    )

    def setting(db):
        return db.execute(query).fetchone()[0]

    async def scenario(database, _job):
        assert (await database.run_durably(setting), await database.run(setting)) == answers

    play(store, scenario)


def test_a_transaction_that_fails_has_no_effect_and_the_next_one_works(store):
    def add_and_fail(db):
        add_job(db, "b")
        db.execute("SELECT * FROM missing")

    async def scenario(database, _job):
        with pytest.raises(StoreError, match="missing"):
            await database.run_durably(add_and_fail)
        assert await database.run(count, "jobs") == 1
        assert not database.lost.is_set()

    play(store, scenario)


def test_request_ids_and_pages_are_each_tenants_own(store):
    odd = "50% o'clock? \0 \\ 語"

    async def scenario(database, _job):
        for job_id, tenant in zip("bcd", ["ale", "lager", ""], strict=True):
            await database.run(add_job, job_id, tenant=tenant, request_id=odd)
        await database.run(add_job, "e", tenant="ale", state=pb.JOB_STATE_RUNNING)
        found = await database.run(jobs.by_request_id, "lager", odd)
        assert (found.job.id, found.job.request_id) == ("c", odd)
        assert await database.run(jobs.by_request_id, "stout", odd) is None
        assert await database.run(jobs.find, odd) is None

        async def ids(states, tenant, before=ALL, size=9):
            page, rest = await database.run(jobs.page, before, states, tenant, size)
            return "".join(job.id for job in page), rest

        assert await ids([], None) == ("edcba", None)
        assert await ids([pb.JOB_STATE_QUEUED], "ale") == ("b", None)
        first, rest = await ids([], "ale", size=1)
        assert (first, await ids([], "ale", rest)) == ("e", ("b", None))

    play(store, scenario)


def test_a_restart_requeues_jobs_with_their_needs_and_never_reuses_a_sequence_number(store, monkeypatch):
    monkeypatch.setattr(jobs, "ITERATIONS_KEPT", 3)
    running = pb.Job(id="a", state=pb.JOB_STATE_RUNNING)

    async def scenario(database, job):
        for crashed, numbers in ((True, [1, 2]), (False, [3, 4])):
            await database.run(jobs.save, job, running, [Iteration(iteration=number) for number in numbers])
            (found,) = await database.run(jobs.requeue, crashed=crashed)
            assert (found.stored.job.state, found.needs, found.crashes) == (pb.JOB_STATE_QUEUED, NEEDS, 1)
        news = await database.run(jobs.news, "a", 0)
        assert ([each.iteration for each in news.iterations], news.sequence) == ([2, 3, 4], 2 * 2**32 + 4)

    play(store, scenario)


def test_a_session_keeps_its_latest_parts_and_its_backlog_until_it_ends(store):
    session = Session(id="s", tenant="ale", request_id="batch", state=SESSION_STATE_OPEN)
    missed = sessions.MissedCall(2, b"step", None)

    async def scenario(database, _job):
        number = await database.run(sessions.insert, session, b"request")
        await database.run(sessions.save, number, session, {"state/a": b"1", "state/b": b"2", "answer": b"3"})
        await database.run(sessions.save, number, session, {"state/a": b"4", "answer": b""}, missed)
        assert await database.run(sessions.state, number) == {"a": b"4", "b": b"2"}
        assert await database.run(sessions.state, number, ["b"]) == {"b": b"2"}
        assert await database.run(sessions.part, number, sessions.ANSWER) == b""
        assert await database.run(sessions.backlog, number) == [missed]
        assert await database.run(sessions.unended) == [await database.run(sessions.by_request_id, "ale", "batch")]
        assert await database.run(sessions.page, ALL, [], "lager", 9) == []
        await database.run(
            sessions.save, number, Session(id="s", state=SESSION_STATE_CLOSED, end_time={"seconds": 9}), {}
        )
        assert (await database.run(count, "session_parts"), await database.run(count, "session_backlog")) == (1, 0)

    play(store, scenario)


def test_no_flipped_bit_in_a_request_or_a_result_goes_unnoticed(store):
    rng = random.Random(1)

    async def scenario(database, job):
        await blobs.write(database, job, blobs.RESULT, rng.randbytes(500))
        blob = await database.run(blobs.find, job, blobs.RESULT)
        readers = {
            ("requests", "request"): lambda: database.run(jobs.request_of, job),
            ("pieces", "data"): lambda: blobs.read(database, blob),
        }
        with sql_on(store) as db:
            for (table, column), read in readers.items():
                (sound,) = db.execute(f"SELECT {column} FROM {table}").fetchone()
                flips = [int.from_bytes(sound) ^ 1 << rng.randrange(8 * len(sound)) for _ in range(20)]
                for spoilt in (b"", sound[:-1], *(each.to_bytes(len(sound)) for each in flips)):
                    db.execute(f"UPDATE {table} SET {column} = ?", (spoilt,))
                    with pytest.raises(DamagedError):
                        await read()
                db.execute(f"UPDATE {table} SET {column} = ?", (sound,))
                assert await read()
            db.execute("DELETE FROM pieces")
        with pytest.raises(DamagedError):
            await blobs.read(database, blob)

    play(store, scenario)


def test_a_copy_takes_every_column(store):
    async def scenario(database, _job):
        for table, columns in TABLES.items():
            described = await database.run(lambda db, table=table: db.execute(f"SELECT * FROM {table}").description)
            assert {column[0] for column in described} == set(columns)

    play(store, scenario)
