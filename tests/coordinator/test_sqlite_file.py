"""The file of a store in SQLite."""

import asyncio
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from krausen import InputError
from krausen.rpc.v1 import jobs_pb2 as pb
from krausen_coordinator.store import blobs, jobs
from krausen_coordinator.store.schema import MIGRATIONS
from krausen_coordinator.store.sqlite import open_database, open_store

LARGE = random.Random(0).randbytes(5 * 2**20 + 17)
NEXT_RELEASE = (*MIGRATIONS, "ALTER TABLE jobs ADD COLUMN owner TEXT DEFAULT 'nobody'")


def add_job(db):
    return jobs.insert(db, pb.Job(id="a", state=pb.JOB_STATE_QUEUED), pb.SubmitJobRequest(), jobs.JobNeeds(0, 0))


def count(db, table):
    return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def store(path, migrations=MIGRATIONS):
    with open_store(path, migrations) as db:
        add_job(db)


def text_file(path):
    path.write_text("name: my-only-copy\n")


def other_database(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE jobs (title)")


def newer_store(path):
    store(path, NEXT_RELEASE)


def newer_store_after_a_crash(path):
    """Its version is only in the write-ahead log."""
    source = path.with_name("source")
    with open_store(source) as db:
        db.execute("PRAGMA user_version = 99")
        for suffix in ("", "-wal"):
            shutil.copy(f"{source}{suffix}", f"{path}{suffix}")


def truncated_store(path):
    store(path)
    path.write_bytes(path.read_bytes()[:10_000])


def overwritten_store(path):
    store(path)
    data = path.read_bytes()
    path.write_bytes(data[:8192] + b"\xff" * 4096 + data[12288:])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (text_file, "not a Krausen job store"),
        (other_database, "not a Krausen job store"),
        (newer_store, "newer release"),
        (newer_store_after_a_crash, "version 99"),
        (truncated_store, "damaged"),
        (overwritten_store, "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(tmp_path, make, cause):
    path = tmp_path / "jobs?#%.db"
    make(path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause) as caught, open_store(path):
        pass
    assert str(path) in str(caught.value)
    assert {file: file.read_bytes() for file in before} == before


def test_a_store_has_one_user_under_any_name(tmp_path):
    path, alias = tmp_path / "new" / "jobs.db", tmp_path / "alias.db"
    alias.symlink_to(path)
    with open_store(path), pytest.raises(InputError, match="another coordinator"), open_store(alias):
        pass
    with open_store(alias) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_migration_keeps_the_jobs_and_one_that_fails_changes_nothing(tmp_path):
    path = tmp_path / "jobs.db"
    store(path)
    with pytest.raises(InputError, match="no such table"), open_store(path, (*NEXT_RELEASE, "DROP TABLE missing")):
        pass
    with open_store(path) as db:
        assert count(db, "jobs") == 1
    for _ in range(2):
        with open_store(path, NEXT_RELEASE) as db:
            assert db.execute("SELECT id, owner FROM jobs").fetchall() == [("a", "nobody")]


def with_database(path, scenario):
    async def run():
        async with open_database(path) as database:
            await scenario(database, await database.run(add_job))

    asyncio.run(run())


def test_a_blob_may_be_larger_than_sqlite_allows_a_value_to_be_and_expiry_gives_its_space_back(tmp_path):
    async def scenario(database, job):
        await database.run(lambda db: db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 2 * 2**20))
        await blobs.write(database, job, blobs.RESULT, LARGE)
        await database.run(jobs.save, job, pb.Job(id="a", state=pb.JOB_STATE_SUCCEEDED, end_time={"seconds": 100}))
        assert await blobs.read(database, await database.run(blobs.find, job, blobs.RESULT)) == LARGE
        await database.run(jobs.delete_ended, 101)
        await database.shrink()

    with_database(tmp_path / "jobs.db", scenario)
    assert (tmp_path / "jobs.db").stat().st_size < 120_000
