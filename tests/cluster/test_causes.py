"""What stands in a job's way shows in its status and in an Event, or else in `helm test`."""

from cluster_api import ENDLESS, POOLS, QUICK, eventually

from cluster.install import IMAGE


def message_of(job):
    return job["status"]["message"]


def test_helm_test_passes_and_leaves_no_job(cluster):
    passed, output = cluster.helm_test()
    assert passed and "ok: a job was solved" in output, output
    eventually(lambda: not cluster.list("optimalcontroljobs"), "the test's job to go")


def test_the_scheduler_s_reason_is_passed_on_and_the_job_runs_when_the_pool_is_corrected(cluster, timed):
    cluster.create("SolverPool", "huge", maxReplicas=1, resources={"requests": {"cpu": 4000}})
    with timed("from the job's creation: Unschedulable"):
        cluster.submit("big", pool="huge", **QUICK)
        assert "Insufficient cpu" in message_of(cluster.job("big", phase="Queued", reason="Unschedulable"))
        for name in ("big", "huge"):
            assert "Insufficient cpu" in cluster.event(name, "Unschedulable")[0]["message"]

    cluster.change(POOLS, "huge", resources=None)
    cluster.job("big", phase="Complete")


def test_a_quota_that_refuses_solvers_is_passed_on(cluster, timed):
    cluster.kubectl("create", "quota", "tight", "--hard=requests.cpu=1")
    try:
        cluster.create("SolverPool", "dear", maxReplicas=1, resources={"requests": {"cpu": 1}})
        with timed("from the job's creation: a quota refuses its solver"):
            cluster.submit("refused", pool="dear", **QUICK)
            assert "quota: tight" in message_of(cluster.job("refused", reason="SolversFailing"))
            cluster.event("refused", "SolversFailing")
    finally:
        cluster.kubectl("delete", "quota", "tight")


def test_a_solver_s_image_that_cannot_be_pulled_is_passed_on(cluster, timed):
    def set_image(image):
        patch = f'[{{"op": "replace", "path": "/template/spec/containers/0/image", "value": "{image}"}}]'
        cluster.kubectl("patch", "podtemplate", "krausen-solver", "--type=json", "-p", patch)

    set_image(f"{IMAGE}-absent")
    try:
        cluster.create("SolverPool", "fresh", maxReplicas=1)
        with timed("from the job's creation: ImagePullFailed"):
            cluster.submit("imageless", pool="fresh", **QUICK)
            assert f"{IMAGE}-absent" in message_of(cluster.job("imageless", reason="ImagePullFailed"))
            cluster.event("imageless", "ImagePullFailed")
    finally:
        set_image(IMAGE)


def test_a_kill_for_memory_makes_an_event(cluster, timed):
    def events():
        return cluster.list("events", fieldSelector="reason=OutOfMemory")

    resources = {"requests": {"cpu": "50m"}, "limits": {"memory": "256Mi"}}
    cluster.create("SolverPool", "small", minReplicas=1, maxReplicas=1, resources=resources)
    cluster.pool("small", readyReplicas=1)
    with timed("from the job's creation: its worker is killed, and the Event OutOfMemory"):
        cluster.submit(
            "greedy", pool="small", problem={"example": "yeast-fed-batch"}, options={"steps": 120_000, "starts": 1}
        )
        # It is the job's where the kernel kills the worker alone, and the pool's where it kills the container.
        assert "lack of memory" in eventually(events, "the Event")[0]["message"]
    cluster.job("greedy", phase="Failed", reason="SolversCrashed")


def test_a_job_whose_solvers_are_gone_is_not_running(cluster, one_solver, timed):
    cluster.submit("orphan", **ENDLESS)
    cluster.job("orphan", phase="Running")
    with timed("from the loss of its solvers: the job is Queued, and the pool has none ready"):
        cluster.change(POOLS, "default", minReplicas=0, maxReplicas=0)
        cluster.pool(desiredReplicas=0)
        cluster.kill(*cluster.pods("solver"))
        cluster.job("orphan", phase="Queued", reason="PoolEmpty")
        cluster.pool(readyReplicas=0)
    cluster.change(POOLS, "default", maxReplicas=1)
    cluster.job("orphan", phase="Running")


def test_a_coordinator_that_cannot_start_is_explained(cluster, timed):
    cluster.submit("patient", suspend=True, **QUICK)
    try:
        with timed("from the change of its image: the coordinator cannot be pulled"):
            cluster.kubectl("set", "image", "deploy/krausen-coordinator", f"coordinator={IMAGE}-absent")
            cluster.pool(reason="CoordinatorUnreachable")
            cluster.change("optimalcontroljobs", "patient", suspend=False)
            eventually(lambda: "cannot be pulled" in message_of(cluster.job("patient")), "the cause")
    finally:
        cluster.kubectl("set", "image", "deploy/krausen-coordinator", f"coordinator={IMAGE}")
    cluster.job("patient", phase="Complete")


def test_helm_test_says_why_the_operator_does_not_run(cluster, timed):
    cluster.kubectl("set", "image", "deploy/krausen-operator", f"operator={IMAGE}-absent")
    try:
        with timed("helm test finds that the operator cannot be pulled"):
            passed, output = cluster.helm_test()
        assert not passed and f"{IMAGE}-absent cannot be pulled" in output, output
    finally:
        cluster.kubectl("set", "image", "deploy/krausen-operator", f"operator={IMAGE}")
