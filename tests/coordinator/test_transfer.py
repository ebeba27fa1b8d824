"""Backups and copies, of a store that the last release wrote."""

import subprocess
import sys

import pytest
from session_cases import cheapest_feed
from stack import PATIENCE, Stack, clean_environment
from stores import sample_store, sql_on
from wire import GLIDE

import krausen
from krausen_coordinator.store.places import store_place
from krausen_coordinator.store.schema import TABLES
from krausen_coordinator.store.transfer import back_up, copy_store


def coordinator(*arguments):
    command = [sys.executable, "-m", "krausen_coordinator", *map(str, arguments)]
    return subprocess.run(command, env=clean_environment(), capture_output=True, timeout=PATIENCE)


def contents(store):
    with sql_on(store) as db:
        return {
            table: set(db.execute(f"SELECT {', '.join(columns)} FROM {table}").fetchall())
            for table, columns in TABLES.items()
        }


@pytest.fixture
def released(tmp_path):
    return sample_store("release-0.1.0", tmp_path / "released.db")


def test_a_released_store_moves_whole_and_is_backed_up_in_use(tmp_path, released, store):
    before = released.read_bytes()
    assert b"Copied 4 jobs and 1 sessions" in coordinator("--copy-store", released, store).stderr
    assert released.read_bytes() == before

    with Stack(tmp_path, store=store, retention=1e10) as stack, stack.client() as client:
        jobs = {job.request_id: job for job in client.list()}
        assert [job.state for job in jobs.values()] == ["queued", "cancelled", "failed", "succeeded"]
        assert client.result(jobs["done"].id).objective == pytest.approx(9)
        client.submit(krausen.loads(GLIDE), request_id="new", pool="none-yet")
        assert client.list()[0].request_id == "new"

        backup = tmp_path / "backup.db"
        backup.write_bytes(coordinator(f"--store={store}", "--backup=-").stdout)
        assert contents(backup) == contents(store)
        with pytest.raises(krausen.InputError, match="is using this store"):
            copy_store(store_place(str(store)), tmp_path / "other.db")

        stack.add_solver(max_jobs=1)
        assert client.result(jobs["waiting"].id).objective == pytest.approx(36)
        # It measured 0.2 L at 0.5 h with no solver there, and got the first plan's feed.
        session = client.resume_session(client.list_sessions()[0].id)
        session.snapshot()
        volume = 0.2 + 0.5 * cheapest_feed(0, 0)[1]
        move = session.step(1)
        while move.status == "fallback":
            move = session.step(1)
        assert move.controls["F"] == pytest.approx(cheapest_feed(1, volume)[0], rel=1e-6)


def test_a_copy_goes_only_into_an_empty_store_and_comes_back_the_same(tmp_path, released, store):
    place = store_place(str(store))
    copy_store(released, place)
    with pytest.raises(krausen.InputError, match="already has jobs"):
        copy_store(released, place)
    copy_store(place, tmp_path / "back.db")
    assert contents(tmp_path / "back.db") == contents(store)
    assert all(contents(store).values())


def test_a_backup_replaces_an_earlier_one_and_nothing_else(tmp_path, released):
    backup, notes = tmp_path / "backup.db", tmp_path / "notes.txt"
    notes.write_text("my only copy")
    for _ in range(2):
        back_up(released, backup)
    for file, cause in [
        (notes, "not an earlier"),
        (released, "not an earlier"),
        (tmp_path / "no" / "a", "no such folder"),
    ]:
        with pytest.raises(krausen.InputError, match=cause):
            back_up(released, file)
    with pytest.raises(krausen.InputError, match="no job store here"):
        back_up(tmp_path / "misspelt.db", backup)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["backup.db", "notes.txt", "released.db"]
    assert (notes.read_text(), backup.stat().st_mode & 0o777) == ("my only copy", 0o600)
    with sql_on(backup) as db:
        assert db.execute("SELECT count(*) FROM jobs").fetchone() == (4,)
