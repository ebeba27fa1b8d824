"""The pool reconciler, one round at a time, against an API server in memory."""

import pytest
from prometheus_client import CollectorRegistry

from krausen.rpc.messages.jobs import ConnectedSolver, Demand, PoolDemand
from krausen_operator.coordinator import CoordinatorOutage
from krausen_operator.metrics import OperatorMetrics
from krausen_operator.pools.deployment import POOL_LABEL
from krausen_operator.pools.reconciler import DELETION_COST, PoolReconciler
from krausen_operator.workloads import Workloads

DEPLOYMENT = "deployments", "krausen-solver-a"


def add_pool(api, name="a", **spec):
    kind = {"apiVersion": "krausen.dev/v1alpha1", "kind": "SolverPool"}
    spec = {"maxReplicas": 3, "cooldownSeconds": 0} | spec
    return api.create("solverpools", kind | {"metadata": {"name": name}, "spec": spec})


def add_pod(api, name, **status):
    api.create("pods", {"metadata": {"name": name, "labels": {POOL_LABEL: "a"}}, "status": status})


def wanting(count, **busy_by_name):
    return Demand(count, 0, tuple(ConnectedSolver(name, busy) for name, busy in busy_by_name.items()))


def ready_reason(api):
    return api.get("solverpools", "a")["status"]["conditions"][0]["reason"]


@pytest.fixture
def reconcile(api, kube):
    """Runs a round under a demand, and gives the replicas of each Deployment."""
    template = {"spec": {"containers": [{"name": "solver", "image": "krausen"}]}}
    api.create("podtemplates", {"metadata": {"name": "krausen-solver"}, "template": template})
    workloads = Workloads(kube)
    reconciler = PoolReconciler(kube, workloads, OperatorMetrics(CollectorRegistry()))

    def run(demand):
        for informer in (*workloads.informers, *reconciler.informers):
            informer.sync()
        for pool in reconciler.share_out(demand):
            reconciler.reconcile(pool)
        return [deployment["spec"]["replicas"] for deployment in api.list("deployments")]

    return run


def test_a_pool_owns_a_deployment_of_the_template_with_its_resources_and_placement(api, reconcile):
    pool = add_pool(api, resources={"limits": {"cpu": 2}}, placement={"nodeSelector": {"disk": "fast"}})
    assert reconcile(wanting(2)) == [2]
    deployment = api.get(*DEPLOYMENT)
    pod = deployment["spec"]["template"]["spec"]
    (solver,) = pod["containers"]
    assert (solver["image"], solver["resources"]) == ("krausen", {"limits": {"cpu": 2}})
    assert pod["nodeSelector"] == {"disk": "fast"}
    assert deployment["metadata"]["ownerReferences"][0]["uid"] == pool["metadata"]["uid"]
    assert (ready_reason(api), api.events()) == ("Scaling", [("Normal", "ScaledUp")])

    api.patch(*DEPLOYMENT, {"status": {"replicas": 2, "readyReplicas": 2}})
    for name in ("one", "two"):
        add_pod(api, name, conditions=[{"type": "Ready", "status": "True"}])
    api.calls.clear()
    reconcile(wanting(2, one=False, two=False))
    reconcile(wanting(2, one=False, two=False))
    assert (ready_reason(api), [call.name for call in api.writes()]) == ("Ready", ["a/status"])

    # Their node has died, and Kubernetes does not know yet.
    reconcile(wanting(2))
    assert (ready_reason(api), api.get("solverpools", "a")["status"]["readyReplicas"]) == ("Scaling", 0)


def test_work_that_names_a_pool_scales_only_that_one(api, reconcile):
    add_pool(api, "a")
    add_pool(api, "b")
    assert reconcile(Demand(9, 0, (), (PoolDemand("b", 5, 0), PoolDemand("gone", 4, 0)))) == [0, 3]
    assert reconcile(Demand(3, 0, (), (PoolDemand("b", 1, 0), PoolDemand("", 2, 0)))) == [2, 1]


def waiting(reason, message="", **more):
    return {
        "containerStatuses": [{"image": "x:1", "state": {"waiting": {"reason": reason, "message": message}}, **more}]
    }


@pytest.mark.parametrize(
    ("status", "reason", "words"),
    [
        ({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no cpu"}]}, "Unschedulable", "no cpu"),
        (waiting("ErrImagePull", "not found"), "ImagePullFailed", "x:1 cannot be pulled: not found"),
        (waiting("CreateContainerConfigError", "no secret"), "SolversFailing", "no secret"),
        (
            waiting("CrashLoopBackOff", lastState={"terminated": {"reason": "OOMKilled"}}),
            "OutOfMemory",
            "limits.memory",
        ),
        (
            waiting("CrashLoopBackOff", lastState={"terminated": {"exitCode": 2, "message": "a\nb"}}),
            "SolversFailing",
            "2. b",
        ),
        (waiting("ContainerCreating"), "Scaling", "yet"),
        ({"phase": "Failed", **waiting("ErrImagePull")}, "Scaling", "yet"),
    ],
)
def test_a_pool_passes_on_why_its_pod_does_not_run(api, reconcile, status, reason, words):
    add_pool(api)
    add_pod(api, "stuck", **status)
    reconcile(wanting(1))
    (ready,) = api.get("solverpools", "a")["status"]["conditions"]
    assert (ready["reason"], words in ready["message"]) == (reason, True)
    assert (("Warning", reason) in api.events()) == (reason != "Scaling")


def test_the_demand_fills_pools_in_order_less_the_solvers_that_no_pool_runs(api, reconcile):
    add_pool(api, "a")
    add_pool(api, "b")
    assert reconcile(wanting(5, laptop=True)) == [3, 1]


def test_a_busy_pod_is_marked_before_the_pool_shrinks(api, reconcile):
    add_pool(api)
    reconcile(wanting(2))
    for name in ("idle", "working"):
        add_pod(api, name)
    api.calls.clear()
    assert reconcile(wanting(1, idle=False, working=True)) == [1]
    marking, shrinking, *_ = api.writes()
    assert (marking.name, marking.body["metadata"]["annotations"]) == ("working", {DELETION_COST: "1"})
    assert shrinking.plural == "deployments"


def test_a_pool_keeps_its_size_through_a_cooldown_and_an_outage(api, reconcile):
    add_pool(api, cooldownSeconds=3600)
    assert reconcile(wanting(2)) == reconcile(wanting(0)) == [2]
    api.patch("solverpools", "a", {"spec": {"cooldownSeconds": 0}})
    assert reconcile(CoordinatorOutage("CoordinatorUnreachable", "It is away.")) == [2]
    assert ready_reason(api) == "CoordinatorUnreachable"
    assert reconcile(wanting(0)) == [0]


def test_an_edit_of_the_deployment_is_undone(api, reconcile):
    add_pool(api)
    reconcile(wanting(1))
    api.patch(*DEPLOYMENT, {"spec": {"replicas": 9}})
    assert (reconcile(wanting(1)), api.events()[-1]) == ([1], ("Warning", "DriftRepaired"))


def test_a_deployment_of_the_same_name_that_is_anothers_is_left_alone(api, reconcile):
    spec = {"replicas": 9, "selector": {"matchLabels": {"app": "other"}}, "template": {"metadata": {}}}
    api.create("deployments", {"metadata": {"name": DEPLOYMENT[1]}, "spec": spec})
    add_pool(api)
    assert (reconcile(wanting(1)), ready_reason(api)) == ([9], "DeploymentRefused")


def test_a_refused_deployment_is_not_sent_again_and_the_next_pool_covers(api, reconcile):
    add_pool(api, "a")
    add_pool(api, "b")
    api.refuse_next("POST", "deployments", 422)
    assert (reconcile(wanting(2)), reconcile(wanting(2))) == ([0], [2])
    assert (api.get(*DEPLOYMENT), ready_reason(api)) == (None, "DeploymentRefused")


def test_a_pool_that_cannot_have_a_deployment_says_why(api, reconcile):
    add_pool(api, minReplicas=4)
    assert (reconcile(wanting(1)), ready_reason(api)) == ([], "InvalidSpec")
    api.patch("solverpools", "a", {"spec": {"minReplicas": 0}})
    api.delete("podtemplates", "krausen-solver")
    assert (reconcile(wanting(1)), ready_reason(api)) == ([], "TemplateMissing")
