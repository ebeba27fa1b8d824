"""Tokens, TLS, health, reflection, probes, logs and metrics, on both services."""

import json
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import grpc
import pytest
from certificates import certificate
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from stack import PATIENCE, Stack, http_get, wait_until
from tools import require_tool
from wire import GLIDE, Jobs, glide, open_channel, refusal

import krausen
from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.solver_pb2_grpc import SolverServiceStub

METHODS = list(pb.DESCRIPTOR.services_by_name["JobService"].methods_by_name)


def health_of(address, service=""):
    with open_channel(address) as channel:
        return HealthStub(channel).Check(HealthCheckRequest(service=service), timeout=PATIENCE).status


@pytest.mark.parametrize("token", [None, "wrong", "client-s3cre", "client-s3cret2", "solver-s3cret"])
def test_every_job_call_needs_the_client_token(stack, token):
    with open_channel(stack.address) as channel:
        codes = {method: refusal(getattr(Jobs(channel, token), method))[0] for method in METHODS}
    assert codes == dict.fromkeys(METHODS, "UNAUTHENTICATED")


@pytest.mark.parametrize(
    ("header", "code"),
    [
        (None, "UNAUTHENTICATED"),
        ("Bearer wrong", "UNAUTHENTICATED"),
        ("Bearer client-s3cret", "UNAUTHENTICATED"),
        ("solver-s3cret", "UNAUTHENTICATED"),
        # It is let in, and then has nothing to say.
        ("bearer solver-s3cret", "INVALID_ARGUMENT"),
    ],
)
def test_only_the_solver_token_opens_a_solver_stream(stack, header, code):
    with open_channel(stack.address) as channel:
        metadata = [("authorization", header)] if header else []
        assert refusal(SolverServiceStub(channel).Serve, iter([]), metadata=metadata, timeout=PATIENCE)[0] == code


def test_a_solver_with_the_client_token_is_alive_but_never_ready(stack, jobs):
    solver = stack.add_solver(solver_token="client-s3cret", connected=False, max_jobs=1)
    wait_until(lambda: "UNAUTHENTICATED" in solver.log_text(), "the refusal")
    assert (solver.get("/livez")[0], solver.get("/readyz")[0]) == (200, 503)
    assert health_of(solver.grpc) == HealthCheckResponse.NOT_SERVING
    assert [connected.name for connected in jobs.GetDemand().solvers] == ["solver-0"]
    solver.kill()


def test_health_reflection_and_probes_need_no_token(stack):
    own_services = {stack.coordinator: {"krausen.v1.JobService", "krausen.v1.SolverService"}, stack.solvers[0]: set()}
    for service, own in own_services.items():
        assert {health_of(service.grpc, name) for name in ("", *own)} == {HealthCheckResponse.SERVING}
        with open_channel(service.grpc) as channel:
            reflected = ProtoReflectionDescriptorDatabase(channel)
            assert own | {"grpc.health.v1.Health"} <= set(reflected.get_services())
            assert all(reflected.FindFileContainingSymbol(name).service for name in reflected.get_services())
        assert [service.get(path)[0] for path in ("/livez", "/readyz", "/metrics", "/jobs.db")] == [200, 200, 200, 404]


def test_logs_are_json_lines_without_tokens(stack, jobs):
    job = jobs.finished(jobs.submit(glide(request_id='two\nlines {"event": "forged"} %s')))
    for service in (stack.coordinator, stack.solvers[0]):
        wait_until(lambda service=service: service.logs(job_id=job.id), "a line about the job")
        lines = [json.loads(line) for line in service.log_text().splitlines()]
        assert all({"event", "level", "timestamp"} <= line.keys() for line in lines)
        assert "s3cre" not in service.log_text() + service.get("/metrics")[1]
    assert stack.coordinator.logs("job submitted", request_id=job.request_id)


def test_metrics_count_what_happened_and_show_a_bounded_number_of_jobs(stack, jobs):
    counts = [
        ("krausen_jobs_total", {"outcome": "optimal"}),
        ("krausen_queue_wait_seconds_count", {}),
        ("krausen_job_duration_seconds_count", {}),
        ("krausen_rpc_duration_seconds_count", {"method": "SubmitJob", "code": "OK"}),
    ]
    metric = stack.coordinator.metric
    before = [metric(name, **labels) for name, labels in counts]
    last = [jobs.finished(jobs.submit(glide(3))) for _ in range(40)][-1]

    wait_until(lambda: metric("krausen_jobs_running") == 0, "the last job to be counted")
    assert [metric(name, **labels) - 40 for name, labels in counts] == before
    for figure in ("objective", "primal_residual", "dual_residual", "seam_gap", "iterations"):
        assert len(stack.coordinator.samples(f"krausen_job_{figure}")) == 32
    assert metric("krausen_job_objective", job_id=last.id) == pytest.approx(9)
    assert metric("krausen_job_iterations", job_id=last.id) == last.summary.iterations


def test_only_a_result_from_another_algorithm_counts_as_a_fallback(stack, jobs):
    # Without bounds IPOPT needs one iteration, and `newton` two.
    hurried = glide(max_iterations=1)
    hurried.solve.problem.text = GLIDE.replace("{min: -100, max: 100}", "{}")
    for request in (glide(), glide(algorithm="ipopt"), hurried):
        job = jobs.finished(jobs.submit(request))
    assert job.summary.algorithm == "ipopt"
    wait_until(lambda: stack.coordinator.logs("job ended", job_id=job.id), "the job to be counted")
    assert stack.coordinator.metric("krausen_fallbacks_total") == 1


def test_the_manual_lists_every_metric(stack):
    manual = (Path(__file__).parents[2] / "docs" / "runbook.md").read_text()
    exposed = stack.coordinator.get("/metrics")[1] + stack.solvers[0].get("/metrics")[1]
    listed = {name for name in re.findall(r"`(krausen_\w+)`", manual) if not name.startswith("krausen_operator_")}
    assert set(re.findall(r"# TYPE (krausen_\w+)", exposed)) == listed


def test_promtool_finds_no_fault(stack):
    for service in (stack.coordinator, stack.solvers[0]):
        command = [require_tool("promtool"), "check", "metrics"]
        check = subprocess.run(command, input=service.get("/metrics")[1], capture_output=True, text=True)
        assert (check.returncode, check.stdout + check.stderr) == (0, "")


def test_prometheus_scrapes_both_services(stack, jobs, tmp_path):
    job = jobs.finished(jobs.submit(glide(5)))
    targets = [stack.coordinator.http, stack.solvers[0].http]
    scrape = {"job_name": "krausen", "scrape_interval": "500ms", "static_configs": [{"targets": targets}]}
    (tmp_path / "config.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    flags = ["--config.file=config.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]
    log = tmp_path / "log"

    def values(query):
        status, text = http_get(address, f"/api/v1/query?query={query}")
        return [float(row["value"][1]) for row in json.loads(text)["data"]["result"]] if status == 200 else []

    with log.open("w") as output:
        prometheus = subprocess.Popen([require_tool("prometheus"), *flags], cwd=tmp_path, stderr=output)
    try:
        address = wait_until(lambda: re.search(r'"Listening on".* address=(\S+)', log.read_text()), "Prometheus")[1]
        wait_until(lambda: values("up") == [1, 1], "both scrapes")
        assert values(f'krausen_job_objective{{job_id="{job.id}"}}') == [pytest.approx(25)]
        assert values("krausen_solvers_connected") == [1]
        assert values('krausen_build_info{component="solver"}') == [1]
    finally:
        prometheus.kill()
        prometheus.wait()


def test_tls_carries_clients_and_solvers_and_nothing_else(tmp_path):
    (trusted, key), (other, _) = certificate(tmp_path, "server"), certificate(tmp_path, "other")
    with Stack(tmp_path, 1, tls_cert=trusted, tls_key=key, tls_ca=trusted, client_token="a", solver_token="b") as stack:
        with stack.client() as client:
            assert client.solve(krausen.loads(GLIDE), starts=1).objective == pytest.approx(4)
        distrusting = grpc.secure_channel(stack.address, grpc.ssl_channel_credentials(other.read_bytes()))
        for channel in (open_channel(stack.address), distrusting):
            with channel:
                assert refusal(Jobs(channel, "a").ListJobs)[0] == "UNAVAILABLE"
        assert all(line.startswith("{") for line in stack.coordinator.log_text().splitlines())


def test_a_renewed_certificate_is_served_once_its_key_has_come_too(tmp_path):
    def serves(trusted):
        with stack.client(tls_ca=trusted, connect_timeout=0) as client, suppress(krausen.UnreachableError):
            return client.list() == ()

    old, new = certificate(tmp_path, "old"), certificate(tmp_path, "new")
    served = [shutil.copy(file, tmp_path / f"served{file.suffix}") for file in old]
    with Stack(tmp_path, tls_cert=served[0], tls_key=served[1]) as stack:
        shutil.copy(new[0], served[0])
        wait_until(lambda: serves(old[0]) and stack.coordinator.logs("file not reloaded"), "the complaint")
        shutil.copy(new[1], served[1])
        wait_until(lambda: serves(new[0]), "the new certificate")
        assert not serves(old[0])
