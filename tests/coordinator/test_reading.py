"""Problems that are costly to read. `make test-flood` measures a thousand of them."""

import asyncio
import threading
from contextlib import closing

import pytest
from stack import PATIENCE, Stack
from wire import glide, inflated, jobs_of, refusal

from krausen.rpc.v1 import jobs_pb2 as pb
from krausen_coordinator.errors import NoRoomError
from krausen_coordinator.reading import HEAVY_MEMORY, MAX_HELD_BYTES, RequestReader


def test_light_requests_pass_heavy_ones_and_tenants_take_turns():
    order, release = [], threading.Event()

    async def scenario(reader):
        def heavy(tenant, number, size=1):
            def read():
                release.wait(PATIENCE)
                order.append(f"{tenant}{number}")

            return asyncio.create_task(reader.read(tenant, HEAVY_MEMORY + 1, read, unread_bytes=size))

        reads = [*(heavy("a", number) for number in range(3)), heavy("b", 0)]
        with pytest.raises(NoRoomError):
            await heavy("a", 9, MAX_HELD_BYTES)
        await reader.read("a", 100, lambda: order.append("light"))
        release.set()
        await asyncio.gather(*reads)

    with closing(RequestReader(2**20)) as reader:
        asyncio.run(scenario(reader))
    assert order == ["light", "a0", "b0", "a1", "a2"]


def test_inflated_problems_are_checked_when_they_start_and_run_within_the_budget(tmp_path):
    spoilt, slightly = inflated(0, terms=200, copies=50), inflated(0, terms=5, copies=5)
    for request in (spoilt, slightly):
        request.solve.problem.text = request.solve.problem.text.replace("x*0.5", "y*0.5")
    with Stack(tmp_path, problem_memory=1) as stack, jobs_of(stack) as jobs:
        assert "unknown name 'y'" in refusal(jobs.SubmitJob, slightly)[1]
        heavy = [jobs.submit(request) for request in (inflated(1, 200, 50), spoilt, inflated(2, 200, 50))]
        light = jobs.submit(glide(3))
        assert heavy[0].name == "glide"
        stack.add_solver(max_jobs=2)
        first, failed, last = map(jobs.finished, heavy)
        assert jobs.finished(light).start_time.ToNanoseconds() < first.end_time.ToNanoseconds()

    assert [job.summary.objective for job in (first, last)] == pytest.approx([4, 4])
    assert (failed.failure.cause, "unknown name 'y'" in failed.failure.message) == (pb.FAILURE_CAUSE_BAD_INPUT, True)
    times = [time.ToNanoseconds() for job in (first, failed, last) for time in (job.start_time, job.end_time)]
    assert times == sorted(times)
