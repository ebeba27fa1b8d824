"""A coordinator with no solver, so that jobs stay where they are put."""

import pytest
from stack import Stack, wait_until
from wire import glide, jobs_of, refusal

from krausen.rpc.v1 import jobs_pb2 as pb

LIMIT = 16


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack"), queue_limit=LIMIT) as running:
        yield running


def test_a_full_queue_refuses_new_jobs_but_not_a_repeat(stack, jobs):
    queued = [jobs.submit(glide(request_id=f"full-{number}")) for number in range(LIMIT)]
    code, message = refusal(jobs.SubmitJob, glide())
    assert code == "RESOURCE_EXHAUSTED"
    assert f"limit of {LIMIT}" in message
    assert jobs.submit(glide(request_id="full-0")) == queued[0]
    counts = {"solvers_wanted": LIMIT, "queue_depth": LIMIT}
    assert jobs.GetDemand() == pb.GetDemandResponse(**counts, pools=[counts])
    assert stack.coordinator.metric("krausen_queue_depth") == LIMIT

    jobs.CancelJob(job_id=queued[0].id)
    assert jobs.submit(glide()).state == pb.JOB_STATE_QUEUED


def test_a_deadline_ends_a_queued_job(jobs):
    job = jobs.finished(jobs.submit(glide(deadline=0.1)))
    assert (job.state, job.failure.cause) == (pb.JOB_STATE_FAILED, pb.FAILURE_CAUSE_DEADLINE)
    assert job.failure.message == "the job's deadline of 0.1 s passed while it waited for a solver."
    assert not job.HasField("start_time")


def test_pages_do_not_shift_when_jobs_come_and_go(jobs):
    ids = [jobs.submit(glide()).id for _ in range(7)][::-1]
    queued = {"page_size": 3, "states": [pb.JOB_STATE_QUEUED]}
    first = jobs.ListJobs(**queued)
    jobs.submit(glide())
    jobs.DeleteJob(job_id=ids[2])
    jobs.CancelJob(job_id=ids[3])
    second = jobs.ListJobs(page_token=first.next_page_token, **queued)

    assert [job.id for job in first.jobs] == ids[:3]
    assert [job.id for job in second.jobs] == ids[4:]
    assert not second.next_page_token


@pytest.mark.parametrize(
    "fields", [{"page_size": -1}, {"page_token": "abc"}, {"page_token": "9" * 30}, {"states": [0]}, {"states": [77]}]
)
def test_a_bad_listing_names_its_field(jobs, fields):
    code, message = refusal(jobs.ListJobs, **fields)
    assert code == "INVALID_ARGUMENT"
    assert message.startswith(*fields)


def test_large_problems_fill_the_queue_by_their_size(jobs):
    request = glide()
    request.solve.problem.text += "# " + "語" * 1_500_000
    for _ in range(64 * 2**20 // request.ByteSize()):
        jobs.submit(request)
    assert refusal(jobs.SubmitJob, request) == (
        "RESOURCE_EXHAUSTED",
        "the queue is full, with 64 MiB of problems. Try later.",
    )
    assert jobs.submit(glide()).state == pb.JOB_STATE_QUEUED


def test_retention_removes_only_jobs_that_have_ended(tmp_path):
    with Stack(tmp_path, retention=1) as stack, jobs_of(stack) as jobs:
        waiting, ended = jobs.submit(glide()), jobs.submit(glide(request_id="once"))
        jobs.CancelJob(job_id=ended.id)
        wait_until(lambda: stack.coordinator.logs("job expired", job_id=ended.id), "the job to expire")
        assert list(jobs.ListJobs().jobs) == [waiting]
        assert jobs.submit(glide(request_id="once")).id != ended.id
