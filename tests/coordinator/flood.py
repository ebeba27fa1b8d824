"""One tenant's flood of problems that are full of YAML aliases. `make test-flood` runs this, and prints the figures."""

import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from stack import Stack, clean_environment, wait_until
from wire import GLIDE, inflated, open_channel

import krausen
from krausen.rpc.v1.jobs_pb2_grpc import JobServiceStub

REQUESTS = 1000


def peak_megabytes(service):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) * 1024 / 1e6


def send_flood(address, at_once):
    """In a process of its own, so that it does not delay the other tenant's client. It gives the jobs' ids."""
    room = threading.Semaphore(at_once)
    requests = [costly(number) for number in range(REQUESTS)]
    calls = []
    with open_channel(address) as channel:
        submit = JobServiceStub(channel).SubmitJob
        for request in requests:
            room.acquire()
            calls.append(submit.future(request, metadata=[("authorization", "Bearer flood")], timeout=600))
            calls[-1].add_done_callback(lambda _: room.release())
        return {call.result().job.id for call in calls}


def costly(number):
    """With an algebraic state, whose order of solving the library remembers."""
    request = inflated(number, terms=4500, copies=47)
    algebraic = "  algebraics:\n    z: {equation: z == x, guess: 0}\n  parameters:"
    request.solve.problem.text = request.solve.problem.text.replace("  parameters:", algebraic)
    return request


@pytest.mark.parametrize("at_once", [8, REQUESTS])
def test_another_tenant_is_served_and_memory_stays_low(tmp_path, store, at_once):
    (tmp_path / "tokens").write_text("flood flood\nquiet quiet\n")
    waits = []
    answers = []
    with (
        Stack(tmp_path, 1, store=store, tenant_tokens_file=tmp_path / "tokens", client_token="admin") as stack,
        stack.client(token="quiet") as quiet,
    ):
        began = time.monotonic()
        command = [sys.executable, __file__, stack.address, str(at_once)]
        with subprocess.Popen(command, env=clean_environment(PYTHONPATH=str(Path(__file__).parents[1]))) as flood:
            while flood.poll() is None:
                problem = krausen.loads(f"{GLIDE}# {len(waits)}")
                asked = time.monotonic()
                job = quiet.submit(problem, starts=1)
                waits.append(time.monotonic() - asked)
                assert quiet.result(job.id).objective == pytest.approx(4)
                answers.append(time.monotonic() - asked)
                time.sleep(0.1)
        assert flood.returncode == 0
        seconds = time.monotonic() - began
        solved = {"tenant": "flood", "outcome": "optimal"}
        wait_until(lambda: stack.coordinator.metric("krausen_tenant_jobs_total", **solved) >= 5, timeout=300)
        peak = peak_megabytes(stack.coordinator)

        stack.coordinator.kill()
        began = time.monotonic()
        stack.coordinator.start()
        quiet.list(limit=1)
        restart = time.monotonic() - began

    print(
        f"\n{REQUESTS} requests of {costly(0).ByteSize() / 1000:.0f} KB, {at_once} at once, in {seconds:.0f} s: peak "
        f"{peak:.0f} MB, longest of {len(waits)} acknowledgements {max(waits):.2f} s, "
        f"slowest result after the first {max(answers[1:]):.1f} s, restart {restart:.1f} s"
    )
    assert peak < 300
    assert max(waits) < 1


if __name__ == "__main__":
    assert len(send_flood(sys.argv[1], int(sys.argv[2]))) == REQUESTS
