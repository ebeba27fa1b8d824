"""What outlives a coordinator, and a full disk."""

import itertools
import resource
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest
from stack import PATIENCE, Stack, wait_until
from stores import sample_store
from wire import GLIDE, endless, glide, jobs_of, open_channel, refusal

import krausen
from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.sessions_pb2 import OpenSessionRequest
from krausen.rpc.v1.sessions_pb2_grpc import SessionServiceStub
from krausen_coordinator.jobs.queue import MOST_CRASHES
from krausen_coordinator.store.schema import MIGRATIONS


def restart(stack):
    stack.coordinator.kill()
    stack.coordinator.start()


def test_sigkill_in_a_stream_of_submissions_loses_no_acknowledged_job(stack):
    acknowledged, numbers = {}, itertools.count(1)

    def submit_until_refused(jobs):
        while True:
            number = next(numbers)
            try:
                acknowledged[number] = jobs.submit(glide(number / 100, f"stream-{number}"))
            except grpc.RpcError as error:
                return number, error.code()

    with jobs_of(stack) as jobs, ThreadPoolExecutor(4) as threads:
        submitters = [threads.submit(submit_until_refused, jobs) for _ in range(4)]
        wait_until(lambda: len(acknowledged) >= 40, "submissions")
        stack.coordinator.kill()
        cut_short = dict(submitter.result() for submitter in submitters)
    assert set(cut_short.values()) == {grpc.StatusCode.UNAVAILABLE}

    stack.coordinator.start()
    with jobs_of(stack) as jobs:
        acknowledged |= {number: jobs.submit(glide(number / 100, f"stream-{number}")) for number in cut_short}
        for number, job in acknowledged.items():
            assert jobs.finished(job).summary.objective == pytest.approx((number / 100) ** 2, abs=1e-7)
        kept = [job.id for job in jobs.ListJobs(page_size=1000).jobs if job.request_id.startswith("stream-")]
    assert sorted(kept) == sorted(job.id for job in acknowledged.values())


def test_a_watching_client_carries_on_across_a_sigkill(stack):
    problem, options = krausen.load("yeast-fed-batch"), {"steps": 40_000, "starts": 1, "replay": False}
    with stack.client() as client:
        job = client.submit(problem, slices=2, **options)
        watch = client.watch(job.id)
        before = next(update for update in watch if update.iterations)
        restart(stack)
        after = list(watch)
        result = client.result(job.id)

    assert stack.coordinator.logs("job started", job_id=job.id, resumed=True)
    sequences = [update.sequence for update in (before, *after)]
    assert sequences == sorted(sequences)
    assert any(update.iterations for update in after)
    assert after[-1].job.start_time == before.job.start_time
    assert result.objective == pytest.approx(krausen.solve(problem, **options).objective, rel=1e-7)


def test_sigterm_ends_no_job_and_a_deadline_runs_on_meanwhile(stack):
    with jobs_of(stack) as jobs:
        running, hurried = jobs.submit(endless()), endless()
        watch = jobs.WatchJob(job_id=running.id)
        seen = next(response for response in watch if response.iterations)
        hurried.deadline.FromSeconds(1)
        hurried = jobs.submit(hurried)
        assert stack.coordinator.stop() == 0
        assert refusal(lambda: watch)[0] == "UNAVAILABLE"
    assert not stack.coordinator.logs("job ended", job_id=running.id)
    wait_until(lambda: time.time_ns() > hurried.deadline_time.ToNanoseconds(), "the deadline")

    stack.coordinator.start()
    with jobs_of(stack) as jobs:
        assert jobs.finished(hurried).failure.cause == pb.FAILURE_CAUSE_DEADLINE
        assert next(jobs.WatchJob(job_id=running.id)).iterations[0] == seen.iterations[0]
        watch = jobs.WatchJob(job_id=running.id, omit_iterations=True)
        assert any(response.job.state == pb.JOB_STATE_RUNNING for response in watch)
        jobs.CancelJob(job_id=running.id)
    assert not stack.coordinator.logs(level="error")


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_refuses_submissions_and_holds_a_result_until_there_is_room(tmp_path):
    def limit_files(size):
        resource.prlimit(stack.coordinator.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Stack(tmp_path) as stack, jobs_of(stack) as jobs:
        job = jobs.submit(glide(7))
        free = stack.coordinator.metric("krausen_store_free_bytes")
        assert free == pytest.approx(shutil.disk_usage(tmp_path).free, rel=0.2)
        # The store's log is past this size already. The coordinator's own log is not.
        limit_files(20_000)
        code, message = refusal(jobs.SubmitJob, glide())
        assert code == "UNAVAILABLE"
        assert "store" in message
        with stack.client(connect_timeout=0) as client, pytest.raises(krausen.UnreachableError) as caught:
            client.submit(krausen.load("yeast-batch"))
        assert "answers, but the coordinator cannot use its store" in str(caught.value)
        assert "krausen up" not in str(caught.value)

        stack.add_solver(max_jobs=1)
        wait_until(lambda: stack.coordinator.logs("waiting for the store", job_id=job.id), "the result")
        limit_files(resource.RLIM_INFINITY)
        assert jobs.finished(job).summary.objective == pytest.approx(49)
        assert len(jobs.ListJobs().jobs) == 1


@pytest.mark.parametrize("sample", [f"version-{number + 1}" for number in range(len(MIGRATIONS))])
def test_the_store_of_every_release_still_serves(tmp_path, sample):
    sample_store(sample, tmp_path / "jobs.db")

    with Stack(tmp_path, retention=1e10) as stack, jobs_of(stack) as jobs:
        found = {job.request_id: job for job in jobs.ListJobs().jobs}
        assert list(found) == ["waiting", "dropped", "late", "done"]
        assert found["dropped"].state == pb.JOB_STATE_CANCELLED
        assert found["late"].failure.cause == pb.FAILURE_CAUSE_DEADLINE
        assert next(jobs.FetchResult(job_id=found["done"].id)).result.objective == pytest.approx(9)
        assert next(jobs.WatchJob(job_id=found["done"].id)).iterations
        assert jobs.submit(glide(3, "done")) == found["done"]
        stack.add_solver(max_jobs=1)
        assert jobs.finished(found["waiting"]).summary.objective == pytest.approx(36)


def test_a_job_under_which_coordinators_keep_dying_fails_and_its_neighbour_does_not(tmp_path):
    def running(*expected):
        with jobs_of(stack) as jobs:
            wait_until(lambda: all(jobs.get(job).state == pb.JOB_STATE_RUNNING for job in expected), "jobs to run")
            return {job.id for job in jobs.ListJobs(states=[pb.JOB_STATE_RUNNING]).jobs}

    with Stack(tmp_path) as stack:
        stack.add_solvers(2, max_jobs=1)
        with jobs_of(stack) as jobs:
            killer, neighbour = jobs.submit(endless()), jobs.submit(endless())
        running(killer, neighbour)
        assert stack.coordinator.stop() == 0
        with closing(sqlite3.connect(stack.store)) as db, db:
            db.execute("UPDATE jobs SET crashes = crashes + ?", (MOST_CRASHES - 2,))
        stack.coordinator.start()
        # An orderly stop is no crash.
        assert [line["crashes"] for line in stack.coordinator.logs("job recovered")] == [MOST_CRASHES - 2] * 2
        running(killer, neighbour)
        restart(stack)
        stack.wait_for_solvers(2)
        assert running(killer) == {killer.id}
        restart(stack)
        running(neighbour)
        with jobs_of(stack) as jobs:
            failure = jobs.get(killer).failure
            assert failure.cause == pb.FAILURE_CAUSE_CRASHES
            assert f"the coordinator died {MOST_CRASHES} times" in failure.message
            later = jobs.submit(glide(3))
            jobs.CancelJob(job_id=neighbour.id)
            assert jobs.finished(later).summary.objective == pytest.approx(9)


@pytest.mark.parametrize("work", ["job", "session"])
def test_a_stopping_coordinator_never_says_that_its_work_needs_no_solver(tmp_path, work):
    """The operator would scale the pool to 0, and the work would find no solver after the restart."""
    wanted = []

    def ask_until_refused(jobs):
        while True:
            try:
                wanted.append(jobs.GetDemand().solvers_wanted)
            except grpc.RpcError:
                return

    with Stack(tmp_path) as stack, jobs_of(stack) as jobs, ThreadPoolExecutor(4) as threads:
        if work == "job":
            jobs.submit(glide())
        else:
            with open_channel(stack.address) as channel:
                SessionServiceStub(channel).OpenSession(OpenSessionRequest(problem={"text": GLIDE}), PATIENCE)
        for _ in range(4):
            threads.submit(ask_until_refused, jobs)
        wait_until(lambda: len(wanted) >= 100, "answers")
        assert stack.coordinator.stop() == 0
    assert set(wanted) == {1}


def test_jobs_whose_checkpoints_another_release_wrote_begin_again(tmp_path):
    sample_store("version-3-checkpoints", tmp_path / "jobs.db")

    with Stack(tmp_path, 1) as stack, jobs_of(stack) as jobs:
        objectives = {job.request_id: jobs.finished(job).summary.objective for job in jobs.ListJobs().jobs}
        assert stack.coordinator.metric("krausen_checkpoint_resumes_total") == 0
    assert objectives == pytest.approx({"spread": 3**2, "sliced": 5**2})
