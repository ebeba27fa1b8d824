"""What the chart renders, with no cluster."""

import base64
import json
import subprocess
import tomllib
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from krausen_operator.permissions import RULES, TENANT_RULES

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/krausen"
COMPONENTS = ("coordinator", "operator", "solver")


def template(rendered, component):
    if component == "solver":
        return rendered["PodTemplate/krausen-solver"]["template"]
    return rendered[f"Deployment/krausen-{component}"]["spec"]["template"]


def container(rendered, component):
    (only,) = template(rendered, component)["spec"]["containers"]
    return only


def variables(rendered, component):
    return {each["name"]: each.get("value") or each["valueFrom"] for each in container(rendered, component)["env"]}


def tokens(rendered, component):
    sources = [value for value in variables(rendered, component).values() if isinstance(value, dict)]
    return {"{name}/{key}".format(**source["secretKeyRef"]) for source in sources if "secretKeyRef" in source}


def test_lint_passes(helm):
    done = subprocess.run([helm, "lint", "--strict", CHART], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_chart_and_its_image_have_the_packages_version(render):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    chart = YAML(typ="safe").load(CHART / "Chart.yaml")

    assert (chart["version"], chart["appVersion"]) == (version, version)
    assert {container(render(), each)["image"] for each in COMPONENTS} == {f"krausen:{version}"}
    assert f"image: krausen:{version}\n" in (ROOT / "k8s/samples/plain-job.yaml").read_text()


def test_an_image_can_be_pinned_by_digest(render):
    digest = "sha256:" + "ab" * 32
    assert container(render(image={"tag": digest}), "solver")["image"] == f"krausen@{digest}"


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicas": 2}, "replicas"),
        ({"coordinator": {"replicas": 2}}, "replicas"),
        ({"pool": {"maxReplica": 2}}, "maxReplica"),
        ({"pool": {"placement": {"nodeselector": {}}}}, "nodeselector"),
        ({"pool": {"minReplicas": 5}}, r"pool.minReplicas \(5\) is above pool.maxReplicas \(4\)"),
        ({"pool": {"resources": {"limits": {"memory": "4GB"}}}}, "memory"),
        ({"coordinator": {"storage": {"size": "5"}}}, "size"),
        ({"coordinator": {"queueLimit": 0}}, "queueLimit"),
        ({"image": {"tag": 1.10}}, "tag"),
        ({"image": {"repository": "krausen:0.1.0"}}, "repository"),
        ({"networkPolicy": {"clients": [{}]}}, "clients"),
        ({"tenants": {"quotas": {"default": {"max_queued": 1}}}}, "max_queued"),
        ({"operator": {"namespaces": ["*"]}}, "namespaces"),
        ({"version": "1.19.0"}, "kubeVersion"),
    ],
    ids=str,
)
def test_a_bad_value_is_refused_by_name(render, values, named):
    with pytest.raises(ValueError, match=named):
        render(**values)


def test_a_managed_clusters_version_is_accepted(render):
    assert render(version="1.20.2-gke.100").keys() == render().keys()


def test_tokens_are_long_and_never_the_same(render):
    secrets = [render(logLevel=level)["Secret/krausen-tokens"]["data"] for level in ("info", "debug")]
    made = {base64.b64decode(text) for secret in secrets for text in secret.values()}

    assert len(made) == 4
    assert all(len(token) >= 40 for token in made)


def test_each_service_gets_only_its_own_token_from_an_existing_secret(render):
    rendered = render(tokens={"existingSecret": "mine"})

    assert not [name for name in rendered if name.startswith("Secret/")]
    assert {each: tokens(rendered, each) for each in COMPONENTS} == {
        "coordinator": {"mine/client-token", "mine/solver-token"},
        "operator": {"mine/client-token"},
        "solver": {"mine/solver-token"},
    }


def test_only_the_coordinator_sees_the_private_key(render, everything):
    rendered = render(**everything)

    assert variables(rendered, "coordinator").keys() >= {"KRAUSEN_TLS_CERT", "KRAUSEN_TLS_KEY"}
    for each in ("operator", "solver"):
        (volume,) = (volume for volume in template(rendered, each)["spec"]["volumes"] if "secret" in volume)
        (mount,) = (mount for mount in container(rendered, each)["volumeMounts"] if mount["name"] == volume["name"])
        assert volume["secret"] == {"secretName": "certificate", "items": [{"key": "ca.crt", "path": "ca.crt"}]}
        assert variables(rendered, each)["KRAUSEN_TLS_CA"] == f"{mount['mountPath']}/ca.crt"


def test_two_coordinators_never_share_the_store(render):
    spec = render()["Deployment/krausen-coordinator"]["spec"]
    assert (spec["replicas"], spec["strategy"]) == (1, {"type": "Recreate"})


def test_an_existing_claim_takes_the_place_of_the_charts(render):
    rendered = render(coordinator={"storage": {"existingClaim": "mine"}})

    assert "PersistentVolumeClaim/krausen-store" not in rendered
    assert template(rendered, "coordinator")["spec"]["volumes"][0]["persistentVolumeClaim"] == {"claimName": "mine"}


def test_values_reach_the_pods_and_the_pool_and_large_numbers_stay_whole(render, everything):
    rendered = render(**everything)
    placement = everything["pool"]["placement"]

    for each in ("coordinator", "operator"):
        assert variables(rendered, each)["KRAUSEN_RETENTION"] == "31536000"
        assert placement.items() <= template(rendered, each)["spec"].items()
    for each in COMPONENTS:
        assert container(rendered, each)["image"] == "localhost:5000/plant/krausen:1.10"
        assert template(rendered, each)["spec"]["imagePullSecrets"] == [{"name": "pull"}]
    pool = rendered["SolverPool/default"]["spec"]
    assert (repr(pool["cooldownSeconds"]), pool["placement"]) == ("1000000", placement)
    assert {each["metadata"].get("namespace") for each in rendered.values()} == {"plant", "ales", "lagers", None}


def test_labels_and_annotations_reach_every_pod_and_leave_the_selectors_alone(render, everything):
    rendered = render(**everything)
    for each in COMPONENTS:
        metadata = template(rendered, each)["metadata"]
        assert metadata["labels"].items() >= {"team": "platform", "app.kubernetes.io/component": each}.items()
        assert metadata["annotations"] == {"note": "own" if each == "operator" else "all"}


def test_a_cpu_limit_is_optional_and_may_be_a_fraction(render):
    limited = render(**{part: {"resources": {"limits": {"cpu": 1.5}}} for part in ("coordinator", "operator", "pool")})

    assert "cpu" not in container(render(), "coordinator")["resources"]["limits"]
    assert container(limited, "operator")["resources"]["limits"]["cpu"] == 1.5
    assert limited["SolverPool/default"]["spec"]["resources"]["limits"] == {"cpu": "1.5", "memory": "4Gi"}


def test_with_a_database_two_coordinators_are_spread_guarded_and_rolled(render):
    rendered = render(coordinator={"database": {"existingSecret": "postgres", "key": "uri"}})
    spec = rendered["Deployment/krausen-coordinator"]["spec"]
    (spread,) = spec["template"]["spec"]["topologySpreadConstraints"]
    budget = rendered["PodDisruptionBudget/krausen-coordinator"]["spec"]

    assert variables(rendered, "coordinator")["KRAUSEN_STORE"] == {"secretKeyRef": {"name": "postgres", "key": "uri"}}
    assert (spec["replicas"], spec["strategy"]["rollingUpdate"]["maxUnavailable"]) == (2, 0)
    assert spread["labelSelector"] == budget["selector"] == spec["selector"]
    assert rendered.keys() ^ render().keys() == {
        "PersistentVolumeClaim/krausen-store",
        "PodDisruptionBudget/krausen-coordinator",
    }


def test_tenants_quotas_and_the_default_deadline_reach_the_coordinator(render, everything):
    rendered = render(**everything)
    settings = variables(rendered, "coordinator")
    mounted = {mount["mountPath"] for mount in container(rendered, "coordinator")["volumeMounts"]}

    assert json.loads(rendered["ConfigMap/krausen-quotas"]["data"]["quotas.json"]) == {
        "default": {"max_queued": 2_000_000},
        "tenants": {"ales": {"max_running": 0, "weight": 0.5}},
    }
    assert {str(Path(settings[f"KRAUSEN_{file}_FILE"]).parent) for file in ("QUOTAS", "TENANT_TOKENS")} <= mounted
    assert (settings["KRAUSEN_DEFAULT_DEADLINE"], settings["KRAUSEN_TOKEN_NAMESPACES"]) == ("3000000", "ales,lagers")
    assert "KRAUSEN_DEFAULT_DEADLINE" not in variables(render(), "coordinator")


def test_the_operator_gets_rights_where_it_serves_and_nowhere_else(render):
    listed = render(operator={"namespaces": ["ales", "plant"]})
    everywhere = render(operator={"allNamespaces": True})
    name = "krausen-operator-plant"

    assert listed.keys() - render().keys() == {f"Role/{name}@ales", f"RoleBinding/{name}@ales"}
    assert everywhere.keys() - render().keys() == {f"ClusterRole/{name}", f"ClusterRoleBinding/{name}"}
    assert listed[f"Role/{name}@ales"]["rules"] == everywhere[f"ClusterRole/{name}"]["rules"] == list(TENANT_RULES)
    assert [variables(each, "operator")["KRAUSEN_NAMESPACES"] for each in (listed, everywhere)] == ["ales,plant", "*"]


def test_the_pool_and_the_policies_can_be_left_out(render):
    left_out = render().keys() - render(pool={"enabled": False}, networkPolicy={"enabled": False}).keys()
    assert left_out == {"SolverPool/default", *(f"NetworkPolicy/krausen-{each}" for each in COMPONENTS)}


def test_only_the_operator_has_rights_and_only_those_it_declares(render):
    rendered = render(rbac={"aggregate": False})

    assert rendered["Role/krausen-operator"]["rules"] == list(RULES)
    assert not [name for name in rendered if name.startswith("Cluster")]
    for each in ("coordinator", "solver"):
        assert template(rendered, each)["spec"]["automountServiceAccountToken"] is False


@pytest.mark.parametrize("component", [*COMPONENTS, "plain job"])
def test_pods_meet_the_restricted_profile_on_a_read_only_root(render, everything, objects, component):
    if component in COMPONENTS:
        pod = template(render(**everything), component)["spec"]
    else:
        pod = objects((ROOT / "k8s/samples/plain-job.yaml").read_text())["Job/plain"]["spec"]["template"]["spec"]
    (only,) = pod["containers"]

    assert not pod.keys() & {"hostNetwork", "hostPID", "hostIPC", "initContainers"}
    allowed = {"name", "configMap", "emptyDir", "secret", "persistentVolumeClaim"}
    assert all(volume.keys() <= allowed for volume in pod["volumes"])
    assert not any("hostPort" in port for port in only.get("ports", []))
    assert pod["securityContext"]["runAsNonRoot"] is True
    assert pod["securityContext"]["runAsUser"] != 0
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert only["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert {"name": "tmp", "mountPath": "/tmp"} in only["volumeMounts"]
    assert pod["enableServiceLinks"] is False


@pytest.mark.parametrize("component", COMPONENTS)
def test_probes_and_scrapes_go_to_the_port_that_the_service_opens(render, everything, component):
    rendered = render(**everything)
    only = container(rendered, component)
    ports = {port["name"]: port["containerPort"] for port in only["ports"]}
    service = rendered["Service/krausen-metrics"]
    monitor = rendered["ServiceMonitor/krausen-metrics"]["spec"]

    assert variables(rendered, component)["KRAUSEN_HTTP"] == f"[::]:{ports['http']}"
    assert {only[f"{kind}Probe"]["httpGet"]["port"] for kind in ("startup", "liveness", "readiness")} == {"http"}
    assert service["spec"]["selector"].items() <= template(rendered, component)["metadata"]["labels"].items()
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert [(port["name"], port["targetPort"]) for port in service["spec"]["ports"]] == [
        (monitor["endpoints"][0]["port"], "http")
    ]


def admitted(rendered, component):
    """The peers that may reach each port of a component's pods."""
    policy = rendered[f"NetworkPolicy/krausen-{component}"]["spec"]
    assert policy["podSelector"]["matchLabels"].items() <= template(rendered, component)["metadata"]["labels"].items()
    return {port["port"]: rule.get("from") for rule in policy["ingress"] for port in rule["ports"]}


def test_policies_let_in_prometheus_and_clients_and_can_be_narrowed(render):
    neighbours, cluster = {"podSelector": {}}, {"namespaceSelector": {}}
    watchers = {"namespaceSelector": {"matchLabels": {"team": "monitoring"}}}
    narrow = render(networkPolicy={"clients": [], "scrapers": [watchers]})

    assert admitted(render(), "coordinator") == {"http": [neighbours, cluster], 50051: [neighbours, cluster]}
    assert admitted(narrow, "coordinator") == {"http": [neighbours, watchers], 50051: [neighbours]}
    assert admitted(narrow, "solver") == {"http": [neighbours, watchers]}
    assert admitted(narrow, "operator") == {"http": [neighbours, watchers], "results": None}


def test_the_coordinator_may_call_only_what_it_uses(render):
    def reached(**values):
        policy = render(**values)["NetworkPolicy/krausen-coordinator"]["spec"]
        assert "Egress" in policy["policyTypes"]
        return {port["port"]: rule.get("to") for rule in policy.get("egress", ()) for port in rule["ports"]}

    database = {"coordinator": {"database": {"existingSecret": "postgres"}}}
    replicas = [{"podSelector": render()["Deployment/krausen-coordinator"]["spec"]["selector"]}]
    subnet = [{"ipBlock": {"cidr": "192.0.2.0/24"}}]

    assert reached() == {}
    assert reached(**database) == {53: None, 5432: None, 50051: replicas}
    assert reached(tenants={"tokenReview": {"enabled": True}}) == dict.fromkeys((53, 443, 6443, 8443))
    narrow = reached(**database, networkPolicy={"database": {"ports": [6432], "peers": subnet}})
    assert narrow == {53: None, 6432: subnet, 50051: replicas}


def test_solvers_reach_only_the_coordinator_and_dns(render):
    policy = render()["NetworkPolicy/krausen-solver"]["spec"]
    coordinator, dns = policy["egress"]

    assert "Egress" in policy["policyTypes"]
    assert coordinator["to"] == [{"podSelector": render()["Deployment/krausen-coordinator"]["spec"]["selector"]}]
    assert variables(render(), "solver")["KRAUSEN_COORDINATOR"].endswith(f":{coordinator['ports'][0]['port']}")
    assert {port["port"] for port in dns["ports"]} == {53}
