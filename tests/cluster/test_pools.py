from cluster_api import eventually

import krausen

DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"
# No node has this label, so these Pods cost no processes.
NOWHERE = {"nodeSelector": {"vessel": "none"}}


def test_pools_share_the_demand_of_sdk_jobs_and_keep_their_size_for_the_cooldown(cluster, one_solver):
    resources = {"requests": {"cpu": 2, "memory": "1Gi"}}
    placement = NOWHERE | {"tolerations": [{"key": "spot", "operator": "Exists"}]}
    cluster.create("SolverPool", "extra", maxReplicas=2, cooldownSeconds=3600, resources=resources, placement=placement)
    cluster.create("SolverPool", "last", maxReplicas=50, cooldownSeconds=0, placement=NOWHERE)

    with cluster.client() as client:
        job = client.submit(krausen.load("yeast-batch"), slices=6, starts=10_000)
        cluster.pool("extra", "Unschedulable", desiredReplicas=2)
        cluster.pool("last", "Unschedulable", desiredReplicas=3)
        client.cancel(job.id)

    cluster.pool("last", desiredReplicas=0)
    cluster.pool("extra", "Unschedulable", desiredReplicas=2, replicas=2)
    pod = cluster.list("pods", labelSelector="krausen.dev/pool=extra")[0]["spec"]
    assert pod["containers"][0]["resources"] == {"requests": {"cpu": "2", "memory": "1Gi"}}
    assert {"key": "spot", "operator": "Exists"} in pod["tolerations"]
    assert pod["securityContext"]["runAsNonRoot"]


def test_an_idle_pod_goes_before_a_busy_one(cluster, one_solver):
    cluster.change("solverpools", "default", minReplicas=2, maxReplicas=2)
    cluster.pool(readyReplicas=2)
    with cluster.client() as client:
        # IPOPT's iterations are slow, and it cannot be shared out.
        job = client.submit(krausen.load("yeast-batch"), algorithm="ipopt", starts=1, steps=30_000)
        (busy,) = eventually(lambda: [one.name for one in client.demand().solvers if one.busy], "a busy solver")
        cluster.change("solverpools", "default", minReplicas=0, cooldownSeconds=0)
        cluster.pool(desiredReplicas=1, replicas=1)
        cluster.change("solverpools", "default", minReplicas=1)

        assert cluster.pods("solver")[busy]["metadata"]["annotations"][DELETION_COST] == "1"
        eventually(lambda: set(cluster.pods("solver")) == {busy}, "the idle solver to go")
        client.cancel(job.id)
    cluster.kill(busy)


def test_drift_is_undone(cluster):
    cluster.create("SolverPool", "tended", minReplicas=1, maxReplicas=1, placement=NOWHERE)
    cluster.pool("tended", "Unschedulable", replicas=1)
    name = "krausen-solver-tended"
    original = cluster.get("deployments", name)

    def restored():
        now = cluster.get("deployments", name)
        kept = ("labels", "ownerReferences")
        same = now and all(now["metadata"].get(key) == original["metadata"][key] for key in kept)
        return same and now["spec"] == original["spec"]

    for change in (
        {"spec": {"replicas": 3}},
        {"spec": {"paused": True, "template": {"spec": {"hostname": "added"}}}},
        {"metadata": {"labels": None, "ownerReferences": None}},
    ):
        cluster.patch("deployments", name, change).raise_for_status()
        eventually(restored, f"{change} to be undone")
    cluster.api.delete(cluster.path("deployments", name)).raise_for_status()
    eventually(restored, "the Deployment to be made again")
    cluster.event("tended", "DriftRepaired")

    cluster.kubectl("rollout", "restart", f"deployment/{name}")
    cluster.change("solverpools", "tended", cooldownSeconds=7)
    cluster.pool("tended", "Unschedulable")
    template = cluster.get("deployments", name)["spec"]["template"]
    assert "kubectl.kubernetes.io/restartedAt" in template["metadata"]["annotations"]

    cluster.delete("solverpools", "tended")
    eventually(lambda: cluster.get("deployments", name) is None, "the Deployment to follow its pool")


def test_a_pool_that_cannot_work_says_why(cluster):
    cluster.kubectl("create", "deployment", "krausen-solver-taken", "--image=other", "--replicas=0")
    cases = {
        "greedy": ({"resources": {"requests": {"cpu": 2}, "limits": {"cpu": 1}}}, "DeploymentRefused", "cpu limit"),
        "wordy": ({"resources": {"requests": {"cpu": "lots"}}}, "DeploymentRefused", "quantities"),
        "taken": ({}, "DeploymentRefused", "not this pool's"),
        "lowly": ({"minReplicas": 1, "placement": {"priorityClassName": "absent"}}, "SolversFailing", "absent"),
    }
    for name, (spec, _, _) in cases.items():
        cluster.create("SolverPool", name, maxReplicas=1, **spec)

    for name, (_, reason, cause) in cases.items():
        assert cause in cluster.pool(name, reason)["status"]["conditions"][0]["message"]
        assert len(cluster.event(name, reason)) == 1
    assert cluster.get("deployments", "krausen-solver-taken")["metadata"]["generation"] == 1
    cluster.change("solverpools", "greedy", resources=None)
    cluster.pool("greedy")
