import pytest
from cluster_api import ENDLESS, JOBS, QUICK, QUICK_OBJECTIVE, eventually

from cluster.install import LONG, LONG_OBJECTIVE, OWN_NODE


def test_a_job_outlives_the_deletion_of_its_solver(cluster, one_solver):
    (victim,) = cluster.pods("solver")
    cluster.submit("sturdy", **LONG)
    job_id = eventually(lambda: cluster.job("sturdy")["status"].get("jobId"), "an id")
    with cluster.client() as client:
        eventually(lambda: client.get(job_id).latest, "an iteration")
        cluster.kill(victim)
        assert not client.get(job_id).done

    job = cluster.job("sturdy", phase="Complete", jobId=job_id)
    assert job["status"]["objective"] == pytest.approx(LONG_OBJECTIVE, rel=1e-6)
    assert victim not in cluster.pods("solver")


def test_a_killed_operator_carries_on_with_the_same_job(cluster, one_solver):
    cluster.submit("steady", **ENDLESS)
    job = cluster.job("steady", phase="Running")
    cluster.kill(*cluster.pods("operator"))
    cluster.wait_rolled_out("operator")

    cluster.change(JOBS, "steady", ttlSecondsAfterFinished=500)
    cluster.job("steady", phase="Running", jobId=job["status"]["jobId"])
    assert [known.state for known in cluster.submissions(job)] == ["running"]


def test_an_operator_that_died_while_submitting_never_submits_twice(cluster, one_solver):
    names = ("accepted", "never-sent", "expired")
    for name in names:
        cluster.submit(name, **QUICK)
    ids = {name: cluster.job(name, phase="Complete")["status"]["jobId"] for name in names}
    cluster.scale("operator", 0)

    # Put each back to the moment at which the intent was written, but the coordinator's answer was not.
    unanswered = dict.fromkeys(("jobId", "objective", "completionTime", "result")) | {
        "phase": "Pending",
        "reason": "Submitting",
    }
    for name in names:
        long_ago = {"submission": {"time": "2020-01-01T00:00:00Z"}} if name == "expired" else {}
        cluster.patch(JOBS, f"{name}/status", {"status": unanswered | long_ago}).raise_for_status()
    with cluster.client() as client:
        client.delete(ids["never-sent"])
        client.delete(ids["expired"])
    cluster.scale("operator", 1)

    assert len(cluster.submissions(cluster.job("accepted", phase="Complete", jobId=ids["accepted"]))) == 1
    assert len(cluster.submissions(cluster.job("never-sent", phase="Complete"))) == 1
    assert cluster.submissions(cluster.job("expired", phase="Failed", reason="Lost")) == []


def test_while_the_coordinator_is_down_jobs_can_be_deleted_and_the_pool_keeps_its_size(cluster, one_solver):
    cluster.submit("doomed", **ENDLESS)
    doomed = cluster.job("doomed", phase="Running")
    cluster.change("solverpools", "default", minReplicas=0, cooldownSeconds=0)
    solvers = set(cluster.pods("solver"))

    cluster.scale("coordinator", 0)
    cluster.job("doomed", phase="Running", reason="CoordinatorUnreachable")
    cluster.delete(JOBS, "doomed")
    cluster.event("doomed", "CancelDeferred")
    cluster.submit("patient", **QUICK)
    cluster.job("patient", phase="Pending", reason="CoordinatorUnreachable")
    cluster.pool(reason="CoordinatorUnreachable", desiredReplicas=1)
    assert set(cluster.pods("solver")) == solvers

    cluster.change("solverpools", "default", minReplicas=1)
    cluster.scale("coordinator", 1)
    assert cluster.job("patient", phase="Complete")["status"]["objective"] == pytest.approx(QUICK_OBJECTIVE, rel=1e-5)
    assert [known.state for known in cluster.submissions(doomed)] == ["cancelled"]


@pytest.mark.skipif(not OWN_NODE, reason="it would drain a node that others use")
def test_a_job_outlives_a_drain_and_no_status_pretends_meanwhile(cluster, one_solver, timed):
    cluster.submit("drained", **LONG)
    cluster.job("drained", phase="Running")
    try:
        with timed("a drained node: OperatorStopped, and Ready 0"):
            cluster.kubectl("drain", "node", "--delete-emptydir-data", "--force", "--skip-wait-for-delete-timeout=1")
            cluster.job("drained", reason="OperatorStopped")
            cluster.pool(reason="OperatorStopped", readyReplicas=0)
    finally:
        cluster.kubectl("uncordon", "node")
    assert cluster.job("drained", phase="Complete")["status"]["objective"] == pytest.approx(LONG_OBJECTIVE, rel=1e-6)
