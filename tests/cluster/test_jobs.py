import json
from pathlib import Path

import pytest
from cluster_api import ENDLESS, JOBS, PUSH, QUICK, QUICK_OBJECTIVE, SAMPLES, eventually, from_config_map, holding

from cluster.install import IMAGE
from krausen.problem.examples import example_text


def test_a_sample_scales_the_pool_from_zero_and_back_and_its_profile_is_fetched(cluster):
    cluster.change("solverpools", "default", minReplicas=0, maxReplicas=2, cooldownSeconds=1)
    eventually(lambda: not cluster.pods("solver"), "an empty pool")

    cluster.kubectl("apply", "-f", SAMPLES / "fed-batch.yaml")
    cluster.kubectl("wait", "--for=condition=Complete", "ocj/fed-batch", "--timeout=120s")

    job = cluster.job("fed-batch")
    assert job["status"]["objective"] == pytest.approx(38.190831, rel=1e-5)
    assert set(holding(job)) == {"Submitted", "Complete", "Finished"}
    row = cluster.kubectl("get", "ocj", "fed-batch", "--no-headers").split()
    assert (row[1], row[2], row[4][:6]) == ("Complete", "Optimal", "38.190")
    assert [len(cluster.event("fed-batch", reason)) for reason in ("Submitted", "Optimal")] == [1, 1]
    assert any(event["message"].startswith("From 0 ") for event in cluster.event("default", "ScaledUp"))
    cluster.pool(desiredReplicas=0, replicas=0)
    eventually(lambda: not cluster.pods("solver"), "the solver to end")
    assert "finalizers" not in cluster.job("fed-batch")["metadata"]

    # Version 0.1.0 documented this way.
    command = ["krausen", "jobs", "fetch", job["status"]["jobId"], "--json"]
    result = json.loads(cluster.kubectl("exec", "deploy/krausen-operator", "--", *command))
    assert result["objective"] == job["status"]["objective"]
    assert len(result["controls"]["F"]) == 256


def test_the_other_samples_reach_their_optima(cluster, one_solver):
    cluster.kubectl("apply", *(f"--filename={SAMPLES / name}.yaml" for name in ("batch", "start-up")))
    plain = (SAMPLES / "plain-job.yaml").read_text().replace("krausen:0.1.0", IMAGE).replace('cpu: "1"', "cpu: 10m")
    cluster.kubectl("apply", "-f", "-", text=plain)

    assert cluster.job("batch", phase="Complete")["status"]["objective"] == pytest.approx(QUICK_OBJECTIVE, rel=1e-5)
    # It has many local optima, from 42.9 to 43.1 hours.
    assert 42.8 < cluster.job("start-up", phase="Complete")["status"]["objective"] < 43.1
    cluster.kubectl("wait", "--for=condition=Complete", "job/plain", "--timeout=120s")
    (line,) = (line for line in cluster.kubectl("logs", "job/plain").splitlines() if line.startswith("{"))
    assert json.loads(line)["objective"] == pytest.approx(38.190831, rel=1e-5)


def test_the_image_works_without_root_on_a_read_only_file_system(cluster):
    script = Path(__file__).with_name("inside_image.py").read_text()
    cluster.start_pod("proof", ["python", "-c", script])
    assert "ok: the operator starts" in cluster.output_of("proof")


def test_overrides_survive_yaml_1_1(cluster, one_solver):
    cluster.write_config_map("push", problem=PUSH)
    manifest = """
        apiVersion: krausen.dev/v1alpha1
        kind: OptimalControlJob
        metadata: {name: norway}
        spec:
          problem: {configMapKeyRef: {name: push, key: problem}}
          parameters: [n=2, y = 30, on=1e-1]
    """
    cluster.kubectl("apply", "-f", "-", text=manifest)

    assert cluster.job("norway", phase="Complete")["status"]["objective"] == pytest.approx(32.1, rel=1e-6)


def test_a_result_that_is_not_optimal_fails_the_job(cluster, one_solver):
    cluster.submit("too-far", problem={"text": PUSH + "constraints: {final: [x >= 4]}\n"}, options={"starts": 1})

    job = cluster.job("too-far", phase="Failed", reason="Infeasible")
    assert set(holding(job)) == {"Submitted", "Failed", "Finished"}


def test_a_running_job_shows_progress_reports_edits_and_is_cancelled_by_deletion(cluster, one_solver):
    cluster.write_config_map("long", problem=example_text("yeast-batch"))
    cluster.submit("long", **ENDLESS | {"problem": from_config_map("long")})
    first = eventually(lambda: cluster.job("long", phase="Running")["status"].get("progress"), "progress")

    cluster.change(JOBS, "long", parameters=["n=0.6"])
    assert holding(cluster.job("long"))["EditIgnored"]["reason"] == "SpecEdited"
    assert cluster.event("long", "EditIgnored")[0]["type"] == "Warning"
    cluster.change(JOBS, "long", parameters=None, ttlSecondsAfterFinished=500)
    assert "EditIgnored" not in holding(cluster.job("long"))
    cluster.write_config_map("long", problem=PUSH)
    edit = eventually(lambda: holding(cluster.job("long")).get("EditIgnored"), "the edit to be seen")
    assert edit["reason"] == "ConfigMapEdited"
    eventually(lambda: cluster.job("long")["status"]["progress"] != first, "more progress")

    job = cluster.job("long")
    cluster.kubectl("delete", "ocj", "long")
    assert [known.state for known in cluster.submissions(job)] == ["cancelled"]


def test_a_suspended_job_waits_and_a_running_one_starts_afresh(cluster, one_solver):
    job = cluster.submit("paused", suspend=True, **ENDLESS)
    assert set(holding(cluster.job("paused", phase="Suspended"))) == {"Suspended"}
    assert cluster.submissions(job) == []

    cluster.change(JOBS, "paused", suspend=False)
    cluster.job("paused", phase="Running")
    cluster.change(JOBS, "paused", suspend=True)
    cluster.job("paused", phase="Suspended", interruptions=1)
    assert [known.state for known in cluster.submissions(job)] == ["cancelled"]

    cluster.change(JOBS, "paused", suspend=False, options={"starts": 1, "steps": None})
    assert cluster.job("paused", phase="Complete")["status"]["objective"] == pytest.approx(QUICK_OBJECTIVE, rel=1e-5)


def test_deadlines_end_jobs_and_a_ttl_removes_them(cluster, one_solver):
    cluster.submit("overdue", activeDeadlineSeconds=2, **ENDLESS)
    cluster.submit("never-started", problem=from_config_map("absent"), activeDeadlineSeconds=2)
    fleeting = cluster.submit("fleeting", ttlSecondsAfterFinished=1, **QUICK)

    for name in ("overdue", "never-started"):
        cluster.job(name, phase="Failed", reason="DeadlineExceeded")
    eventually(lambda: cluster.get(JOBS, "fleeting") is None, "the TTL")
    assert [known.state for known in cluster.submissions(fleeting)] == ["succeeded"]


def test_what_another_client_does_to_a_job_shows(cluster, one_solver):
    ids = {}
    for name in ("cancelled", "forgotten"):
        cluster.submit(name, **ENDLESS)
        ids[name] = eventually(lambda name=name: cluster.job(name)["status"].get("jobId"), "an id")
    with cluster.client() as client:
        client.cancel(ids["cancelled"])
        client.delete(ids["forgotten"])

    cluster.job("cancelled", phase="Failed", reason="Cancelled")
    assert cluster.submissions(cluster.job("forgotten", phase="Failed", reason="Lost")) == []
