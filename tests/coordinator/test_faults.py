"""A bug in the coordinator's own handling of a job ends that job, and no other."""

import asyncio
from collections import Counter
from contextlib import closing

import pytest
from prometheus_client import CollectorRegistry
from wire import glide

from krausen.rpc.v1 import jobs_pb2 as pb
from krausen_coordinator.jobs import outcomes
from krausen_coordinator.jobs.live import LiveJob
from krausen_coordinator.jobs.queue import JobQueue
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.reading import RequestReader
from krausen_coordinator.store import blobs, jobs
from krausen_coordinator.store.sqlite import open_database
from krausen_coordinator.tenants.callers import CALLER
from krausen_coordinator.tenants.quotas import Quota, Quotas


class InstantEngine:
    def on_room(self, callback):
        pass

    on_helping = on_room
    slots_held = Counter

    def try_start(self, *_):
        return asyncio.create_task(asyncio.sleep(0))


def bug(*_):
    raise ZeroDivisionError


@pytest.fixture(autouse=True)
def every_run_succeeds(monkeypatch):
    def succeeded(_run):
        return outcomes.JobOutcome(pb.JOB_STATE_SUCCEEDED, "optimal", result=b"result")

    monkeypatch.setattr(outcomes, "of_run", succeeded)


async def stored_job(path):
    async with open_database(path) as database, asyncio.timeout(30):
        with closing(RequestReader(2**20)) as reader:
            metrics = CoordinatorMetrics(CollectorRegistry())
            queue = JobQueue(database, InstantEngine(), metrics, reader=reader, quotas=Quotas(Quota(10, 10)))
            CALLER.set("")
            job = await queue.submit(glide())
        dispatch = asyncio.create_task(queue.dispatch())
        while queue.live(job.id):
            await asyncio.sleep(0.01)
        await asyncio.sleep(0)
        if not dispatch.cancel():
            dispatch.result()
        return (await database.run(jobs.find, job.id)).job


@pytest.mark.parametrize("place", [(InstantEngine, "try_start"), (LiveJob, "_save_progress"), (blobs, "write")])
def test_an_unexpected_error_fails_the_job(tmp_path, monkeypatch, place):
    monkeypatch.setattr(*place, bug)
    job = asyncio.run(stored_job(tmp_path / "jobs.db"))
    assert (job.state, job.failure.cause) == (pb.JOB_STATE_FAILED, pb.FAILURE_CAUSE_INTERNAL)
    assert "ZeroDivisionError" in job.failure.message


def test_a_job_that_cannot_even_be_failed_brings_about_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "save", bug)
    with pytest.raises(ZeroDivisionError):
        asyncio.run(stored_job(tmp_path / "jobs.db"))
