"""The documented installs, upgrades and removals, on a real API server. No Pod runs here: tests/cluster does that."""

import json

import pytest
from cluster_api import CHART, POOLS, QUICK, RELEASED_CHART, ROOT, eventually
from control_plane import as_in_a_pod, control_plane
from stack import Stack

import krausen

K8S = ROOT / "k8s"
KINDS = "deployments,services,podtemplates,networkpolicies,roles,solverpools,persistentvolumeclaims,secrets"


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("control-plane")) as default:
        yield default


def present(namespace):
    listed = namespace.kubectl("get", KINDS, "-l", "app.kubernetes.io/name=krausen", "-o", "json")
    return {f"{item['kind']}/{item['metadata']['name']}": item for item in json.loads(listed)["items"]}


def kept(namespace):
    found = present(namespace)
    return found["Secret/krausen-tokens"]["data"], found["PersistentVolumeClaim/krausen-store"]["metadata"]["uid"]


def test_a_release_of_0_1_0_upgrades_with_its_values_its_patched_pool_and_its_resources(plane):
    old = plane.sibling("old")
    old.run("helm", "install", "krausen", RELEASED_CHART, "--set", "pool.cooldownSeconds=7,coordinator.queueLimit=9")
    first = kept(old)
    old.kubectl("patch", "solverpool", "default", "--type=merge", "-p", '{"spec": {"maxReplicas": 9}}')
    job = old.submit("stored", **QUICK)
    old.create("SolverPool", "upside-down", minReplicas=5, maxReplicas=2)

    old.apply_crds()
    old.run("helm", "upgrade", "krausen", CHART, "--reuse-values")

    assert kept(old) == first
    assert old.get(POOLS, "default")["spec"].items() >= {"maxReplicas": 9, "cooldownSeconds": 7}.items()
    assert old.get("optimalcontroljobs", "stored")["spec"] == job["spec"]
    assert "Service/krausen-results" in present(old)
    # One that the new rule refuses can still be put right.
    old.change(POOLS, "upside-down", minReplicas=1)
    old.run("helm", "rollback", "krausen", "--force-conflicts")
    assert kept(old) == first


def test_kustomize_installs_and_leaves_the_volume(plane):
    namespace = plane.sibling("krausen")
    namespace.kubectl("apply", "-k", K8S / "setup")
    namespace.kubectl("apply", "-k", K8S / "services")
    namespace.kubectl("apply", "--dry-run=server", "-f", K8S / "samples")
    assert present(namespace).keys() >= {"Deployment/krausen-operator", "SolverPool/default"}

    namespace.kubectl("delete", "-k", K8S / "services")
    assert present(namespace).keys() == {"PersistentVolumeClaim/krausen-store"}


def test_tokens_and_the_volume_outlive_a_move_to_postgresql_a_rollback_and_a_reinstall(plane, everything):
    plant = plane.sibling("plant")
    for tenant in everything["operator"]["namespaces"]:
        plane.sibling(tenant)
    plant.apply_crds()
    plant.run("helm", "install", "krausen", CHART)
    first = kept(plant)
    values = {key: value for key, value in everything.items() if key != "monitoring"}
    values["pool"] = values["pool"] | {"resources": {"limits": {"cpu": 1.5}}}
    upgrade = plant.run("helm", "upgrade", "krausen", CHART, "-f-", text=json.dumps(values))
    # The API server warns of a Pod template that the namespace's profile would refuse.
    assert "PodSecurity" not in upgrade.stderr
    assert kept(plant) == first
    plant.run("helm", "rollback", "krausen")
    assert kept(plant) == first

    second = plant.run("helm", "install", "second", CHART, check=False)
    assert "exists and cannot be imported" in second.stderr

    plant.run("helm", "uninstall", "krausen")
    assert present(plant).keys() == {"Secret/krausen-tokens", "PersistentVolumeClaim/krausen-store"}
    plant.run("helm", "install", "krausen", CHART)
    assert kept(plant) == first


@pytest.mark.parametrize(
    ("values", "warned"),
    [
        ({}, False),
        ({"operator": {"allNamespaces": True}}, True),
        ({"tenants": {"existingSecret": "tenants"}, "networkPolicy": {"scrapers": []}}, False),
        ({"tenants": {"existingSecret": "tenants"}, "networkPolicy": {"scrapers": [], "enabled": False}}, True),
    ],
)
def test_the_notes_say_when_tenants_can_read_the_metrics(plane, values, warned):
    notes = plane.run("helm", "install", "krausen", CHART, "--dry-run=client", "-f-", text=json.dumps(values)).stdout
    assert ("Any pod may read the metrics" in notes) == warned


@pytest.fixture(scope="module")
def bare(plane):
    """A namespace that no operator serves."""
    plane.apply_crds()
    namespace = plane.sibling("bare")
    # The API server takes a moment to start using a changed definition.
    probe = {"apiVersion": "krausen.dev/v1alpha1", "kind": "SolverPool", "metadata": {"name": "probe"}}
    probe["spec"] = {"minReplicas": 1, "maxReplicas": 0}
    eventually(lambda: namespace.api.post(namespace.path(POOLS), json=probe, params={"dryRun": "All"}).is_error, "CEL")
    return namespace


@pytest.mark.parametrize(
    ("kind", "spec", "cause"),
    [
        ("SolverPool", {"minReplicas": 5, "maxReplicas": 2}, "minReplicas must not be above maxReplicas"),
        ("FitJob", {"problem": {"text": ""}, "runs": [{"files": [{"text": ""}], "validation": True}]}, "at least one"),
        ("OptimalControlJob", {"problem": {}}, "at least 1 properties"),
        ("OptimalControlJob", {"problem": {"example": "yeast-batch", "text": "a"}}, "spec.problem"),
        ("OptimalControlJob", QUICK | {"parameters": {"false": 0.52}}, "must be of type array"),
        ("OptimalControlJob", QUICK | {"parameters": ["n"]}, "should match"),
        ("OptimalControlJob", QUICK | {"options": {"steps": 0}}, "greater than or equal to 1"),
        ("OptimalControlJob", QUICK | {"priority": 1001}, "less than or equal to 1000"),
        ("OptimalControlJob", QUICK | {"pool": "Big Ones"}, "spec.pool"),
    ],
)
def test_the_api_server_refuses_what_is_malformed(bare, kind, spec, cause):
    with pytest.raises(AssertionError, match=cause):
        bare.create(kind, "malformed", **spec)


def test_a_status_is_never_blank(bare):
    bare.submit("unseen", **QUICK)
    bare.create("SolverPool", "unseen", maxReplicas=1)

    assert bare.kubectl("get", "ocj", "unseen", "--no-headers").split()[1:3] == ["Pending", "AwaitingOperator"]
    assert "AwaitingOperator" in bare.kubectl("get", "spool", "unseen")


def test_the_api_server_says_which_tenant_a_token_is_of(bare, tmp_path):
    """A coordinator with the chart's account and rights, and tokens that the API server has made."""
    home, stouts, porters = (bare.sibling(name) for name in ("reviewing", "stouts", "porters"))
    home.run("helm", "install", "krausen", CHART, "--set", "tenants.tokenReview.enabled=true")

    def token_of(namespace, account, *flags):
        namespace.kubectl("create", "serviceaccount", account)
        return namespace.kubectl("create", "token", account, *flags).strip()

    departed = token_of(stouts, "departed", "--audience=krausen")
    stouts.delete("serviceaccounts", "departed")
    brewer, colleague = (token_of(stouts, name, "--audience=krausen") for name in ("brewer", "colleague"))
    neighbour = token_of(porters, "brewer", "--audience=krausen")
    refused = [
        departed,
        token_of(stouts, "for-kubernetes"),
        token_of(stouts, "for-another-service", "--audience=vault"),
        token_of(bare, "unlisted", "--audience=krausen"),
        f"{brewer.rpartition('.')[0]}.{neighbour.rpartition('.')[2]}",
    ]
    environment = as_in_a_pod(home, home.kubectl("create", "token", "krausen-coordinator"), tmp_path)
    settings = {"token_review": True, "token_namespaces": "stouts,porters", "service_account": tmp_path}

    with Stack(tmp_path, env=environment, **settings) as stack:

        def seen_with(token):
            with stack.client(token=token, connect_timeout=0) as client:
                return [(job.id, job.tenant) for job in client.list()]

        with stack.client(token=brewer) as client:
            job = client.submit(krausen.load("yeast-batch"))
        assert (seen_with(colleague), seen_with(neighbour)) == ([(job.id, "stouts")], [])
        for token in refused:
            with pytest.raises(krausen.AuthenticationError):
                seen_with(token)

        # The coordinator's own token is read for each review. This account may not make one.
        (tmp_path / "token").write_text(token_of(home, "powerless"))
        with pytest.raises(krausen.UnreachableError, match="cannot ask Kubernetes"):
            seen_with(token_of(stouts, "newcomer", "--audience=krausen"))
        assert "create tokenreviews" in stack.coordinator.logs("token not reviewed")[0]["reason"]
        assert not any(token in stack.coordinator.log_text() for token in (brewer, *refused))
