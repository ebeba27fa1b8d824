"""A flipped bit in the store costs its own job or session, and no other."""

import pytest
from session_cases import TANK
from stack import Stack, wait_until
from stores import sample_store, sql_on
from wire import GLIDE

import krausen

PROBLEM = krausen.loads(GLIDE)
OF_JOB = "(SELECT number FROM jobs WHERE id = ?)"
PAYLOADS = {
    "request": ("requests", "request", f"job = {OF_JOB}"),
    "description": ("jobs", "job", "id = ?"),
    "result": ("pieces", "data", f"blob = (SELECT id FROM blobs WHERE job = {OF_JOB})"),
    "state": ("session_parts", "data", "name = 'state/time' AND session = (SELECT number FROM sessions WHERE id = ?)"),
}


def flip(store, payload, owner):
    table, column, condition = PAYLOADS[payload]
    with sql_on(store) as db:
        (data,) = db.execute(f"SELECT {column} FROM {table} WHERE {condition}", (owner.id,)).fetchone()
        spoilt = data[:-1] + bytes([data[-1] ^ 1])
        db.execute(f"UPDATE {table} SET {column} = ? WHERE {condition}", (spoilt, owner.id))


def test_damage_fails_only_what_it_hits(tmp_path, store):
    with Stack(tmp_path, 1, store=store) as stack, stack.client() as client:
        done = {name: client.submit(PROBLEM, starts=1) for name in ("result", "description", "sound")}
        for job in done.values():
            client.result(job.id)
        session = client.open_session(TANK, starts=1)
        session.step(0)
        stack.solvers[0].kill()
        queued = {name: client.submit(PROBLEM, starts=1) for name in ("request", "description", "sound", "later")}
        stack.coordinator.kill()
        spoilt = [(name, job) for name, job in (*done.items(), *queued.items()) if name in PAYLOADS]
        for payload, owner in (*spoilt, ("state", session)):
            flip(store, payload, owner)
        stack.coordinator.start()
        assert client.get(queued["request"].id).state == "failed"
        flip(store, "request", queued["later"])
        stack.solvers[0].start()

        for payload, job in (*spoilt, ("request", queued["later"])):
            with pytest.raises(krausen.JobFailedError, match=f"stored {payload} is damaged"):
                client.result(job.id)
        for job in (done["sound"], queued["sound"]):
            assert client.result(job.id).objective == pytest.approx(4)
        assert len(client.list(states=["failed"])) == 5
        assert client.get(done["result"].id).summary is None
        wait_until(lambda: session.info().state == "failed", "the session to fail")
        with pytest.raises(krausen.SessionEndedError, match="stored state is damaged"):
            session.step(0.5)
        assert stack.coordinator.metric("krausen_damaged_payloads_total") == 6
        named = {line.get("job_id") for line in stack.coordinator.logs() if "damaged" in line.get("reason", "")}
        assert named >= {job.id for job in client.list(states=["failed"])}


@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        ("X'FF' || request", "request is damaged"),
        ("CAST(replace(CAST(request AS TEXT), 'horizon', 'horizom') AS BLOB)", "horizom"),
    ],
)
def test_a_request_that_was_spoilt_before_there_were_checksums_fails_alone(tmp_path, spoilt, cause):
    with sql_on(sample_store("release-0.1.0", tmp_path / "jobs.db")) as db:
        db.execute(f"UPDATE requests SET request = {spoilt} WHERE job = 4")
    with Stack(tmp_path, int(cause == "horizom"), retention=1e10) as stack, stack.client() as client:
        waiting, *_, done = client.list()
        with pytest.raises(krausen.KrausenError, match=cause):
            client.result(waiting.id)
        assert client.result(done.id).objective == pytest.approx(9)
