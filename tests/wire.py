"""The job API without the SDK, whose own checks and retries would hide what the coordinator does."""

from contextlib import contextmanager

import grpc
import pytest
from stack import PATIENCE

from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1 import problem_pb2
from krausen.rpc.v1.jobs_pb2_grpc import JobServiceStub

# The cheapest way to `target` in unit time is a constant speed, which costs target^2.
GLIDE = """
name: glide
model:
  states:
    x: {initial: 0, rate: u}
  controls:
    u: {min: -100, max: 100}
  parameters: {target: 2}
objective:
  minimize: {integral: u^2}
constraints:
  final: [x == target]
horizon: {duration: 1, steps: 4, method: euler}
"""


def glide(target=2, request_id="", deadline=None, **options):
    options = {"starts": 1, "replay": False, "parameters": {"target": target}} | options
    solve = problem_pb2.SolveRequest(problem={"text": GLIDE}, options=options)
    request = pb.SubmitJobRequest(request_id=request_id, solve=solve)
    if deadline is not None:
        request.deadline.FromMilliseconds(round(deadline * 1000))
    return request


def inflated(number, terms, copies):
    """`glide`, with one long sum that aliases repeat. Each number gives another text."""
    total = "+".join(f"x*{number + term}.5" for term in range(terms))
    lines = [f"sum: &sum {total}", *(f"copy{place}: *sum" for place in range(copies))]
    request = glide()
    expressions = "".join(f"    {line}\n" for line in lines)
    request.solve.problem.text = GLIDE.replace("objective:", f"  expressions:\n{expressions}objective:")
    return request


def yeast(**options):
    return pb.SubmitJobRequest(solve={"problem": {"example": "yeast-fed-batch"}, "options": options})


def endless():
    """Far more work than any test waits for."""
    return yeast(starts=10_000, steps=2000, slices=1)


class Jobs:
    """`jobs.GetJob(job_id=...)` calls with those fields, or with a whole request."""

    def __init__(self, channel, token):
        self._stub = JobServiceStub(channel)
        self._metadata = [("authorization", f"Bearer {token}")] if token else []

    def __getattr__(self, method):
        def call(request=None, **fields):
            request = getattr(pb, f"{method}Request")(**fields) if request is None else request
            return getattr(self._stub, method)(request, metadata=self._metadata, timeout=PATIENCE)

        return call

    def submit(self, request):
        return self.SubmitJob(request).job

    def get(self, job):
        return self.GetJob(job_id=job.id).job

    def finished(self, job):
        return list(self.WatchJob(job_id=job.id, omit_iterations=True))[-1].job


def open_channel(address):
    return grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)])


@contextmanager
def jobs_of(stack):
    with open_channel(stack.address) as channel:
        yield Jobs(channel, stack.coordinator.settings.get("client_token"))


def refusal(call, *arguments, **fields):
    """The name of the status code, and the message."""
    with pytest.raises(grpc.RpcError) as caught:
        list(call(*arguments, **fields))
    return caught.value.code().name, caught.value.details()
