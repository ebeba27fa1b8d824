"""One tenant's flood of problems that are full of YAML aliases. `make test-flood` runs this, and prints the figures."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from stack import Stack, wait_until
from wire import GLIDE, Jobs, inflated, open_channel

import krausen

REQUESTS = 1000


def peak_megabytes(service):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) * 1024 / 1e6


@pytest.mark.parametrize("at_once", [8, REQUESTS])
def test_another_tenant_is_served_and_memory_stays_low(tmp_path, store, at_once):
    (tmp_path / "tokens").write_text("flood flood\nquiet quiet\n")
    requests = [inflated(number, terms=4400, copies=47) for number in range(REQUESTS)]
    waits = []
    with (
        Stack(tmp_path, 1, store=store, tenant_tokens_file=tmp_path / "tokens", client_token="admin") as stack,
        stack.client(token="quiet") as quiet,
        open_channel(stack.address) as channel,
    ):
        flood = Jobs(channel, "flood", patience=600)
        began = time.monotonic()
        with ThreadPoolExecutor(at_once) as threads:
            sent = [threads.submit(flood.submit, request) for request in requests]
            while not sent[-1].done():
                problem = krausen.loads(f"{GLIDE}# {len(waits)}")
                asked = time.monotonic()
                job = quiet.submit(problem, starts=1)
                waits.append(time.monotonic() - asked)
                assert quiet.result(job.id).objective == pytest.approx(4)
                time.sleep(0.1)
        assert len({each.result().id for each in sent}) == REQUESTS
        seconds = time.monotonic() - began
        wait_until(lambda: stack.coordinator.metric("krausen_tenant_jobs_total", tenant="flood") >= 3, timeout=600)
        peak = peak_megabytes(stack.coordinator)

        stack.coordinator.kill()
        began = time.monotonic()
        stack.coordinator.start()
        quiet.list(limit=1)
        restart = time.monotonic() - began

    print(
        f"\n{REQUESTS} requests of {requests[0].ByteSize() / 1000:.0f} KB, {at_once} at once, in {seconds:.0f} s: peak "
        f"{peak:.0f} MB, longest of {len(waits)} acknowledgements {max(waits):.2f} s, restart {restart:.1f} s"
    )
    assert peak < 300
    assert max(waits) < 1
