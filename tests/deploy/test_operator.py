"""The operator as a process, with only the chart's rights on a real API server. tests/cluster runs it in a Pod."""

import json
from pathlib import Path
from typing import NamedTuple

import httpx2
import pytest
from cluster_api import CHART, JOBS, POOLS, PUSH, QUICK, SAMPLES, Namespace, eventually, from_config_map, holding
from control_plane import as_in_a_pod, control_plane
from stack import Service, Stack, wait_until

import krausen
from krausen.jobs.archive import read_archive
from krausen_operator.kube.client import LEASES, ApiError, KubeClient
from krausen_operator.kube.leader_election import LEASE_NAME, LeaderElector

BROKEN = PUSH.replace("n + y", "n + yy")


class LocalInstall(NamedTuple):
    home: Namespace
    tenant: Namespace
    stack: Stack
    operator: Service
    folder: Path

    def operator_calls(self):
        calls = map(json.loads, (self.folder / "audit.log").read_text().split("\n")[:-1])
        return [call for call in calls if call["user"]["username"].endswith(":krausen-operator")]


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    with control_plane(folder) as default, Stack(folder / "stack", 1, client_token="a", solver_token="b") as stack:
        default.apply_crds()
        home = default.sibling("brewery")
        tenant = default.sibling("ales")
        home.run("helm", "install", "krausen", CHART, "--set", "operator.namespaces={ales}")
        settings = {"server": stack.address, "token": "a", "namespaces": "ales", "service_account": folder}
        settings |= {"http": "127.0.0.1:0", "results": "127.0.0.1:0"}
        environment = as_in_a_pod(home, home.kubectl("create", "token", "krausen-operator"), folder)
        operator = Service("krausen_operator", folder / "operator.log", settings, environment)
        try:
            yield LocalInstall(home, tenant, stack, operator.start(), folder)
        finally:
            operator.kill()


@pytest.fixture
def kube(install, tmp_path, monkeypatch):
    """An administrator's client, in a namespace where no operator runs."""
    scratch = install.home.sibling(f"scratch-{len(install.home.api.get('/api/v1/namespaces').json()['items'])}")
    token = scratch.api.headers["Authorization"].removeprefix("Bearer ")
    for name, value in as_in_a_pod(scratch, token, tmp_path).items():
        monkeypatch.setenv(name, value)
    return KubeClient(tmp_path)


def test_an_editor_of_a_namespace_gets_all_that_a_local_solve_writes(install, tmp_path):
    user = install.tenant.as_account("brewer", tmp_path, "--clusterrole=edit")
    eventually(
        lambda: user.run("kubectl", "auth", "can-i", "create", "ocj", check=False).returncode == 0, "aggregation"
    )
    user.kubectl("apply", "-f", SAMPLES / "fed-batch.yaml")
    user.run("krausen", "jobs", "fetch", "ocj/fed-batch", "-n", "ales", "--out", tmp_path / "out")

    stored = install.tenant.get("configmaps", "fed-batch-result")["data"]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"result.json", "schedule.csv", "report.html"}
    assert json.loads((tmp_path / "out/result.json").read_text())["objective"] == pytest.approx(38.190831, rel=1e-5)
    assert stored["schedule.csv"].encode() == (tmp_path / "out/schedule.csv").read_bytes()
    with install.stack.client() as client:
        assert client.get(json.loads(stored["summary.json"])["job_id"]).tenant == "ales"

    for arguments, cause in (
        (["ocj/absent"], "there is no ocj/absent in the namespace ales"),
        (["ocj/fed-batch", "-n", "brewery"], "forbidden"),
        (["pod/fed-batch"], "ocj/NAME"),
        (["ocj/fed-batch", "--context", "absent"], "kubeconfig"),
    ):
        refused = user.run("krausen", "jobs", "fetch", *arguments, check=False)
        assert refused.returncode and cause in refused.stderr and "Traceback" not in refused.stderr

    user.kubectl("delete", "ocj", "fed-batch")
    eventually(lambda: install.tenant.get("configmaps", "fed-batch-result") is None, "the result to follow its job")


def test_a_viewer_reads_jobs_and_nobody_but_the_operator_writes_a_status(install):
    def can(role, *action):
        account = f"--as=system:serviceaccount:ales:{role}"
        return install.tenant.run("kubectl", "auth", "can-i", account, *action, check=False).returncode == 0

    for role in ("view", "admin"):
        install.tenant.kubectl("create", "rolebinding", role, f"--clusterrole={role}", f"--serviceaccount=ales:{role}")
    eventually(lambda: can("view", "list", "fitjobs") and can("admin", "create", "fitjobs"), "aggregation")
    assert not can("view", "create", "fitjobs")
    assert not can("admin", "update", "fitjobs", "--subresource=status")


def test_the_results_port_answers_only_to_the_key_of_a_job_that_exists(install):
    def fetched(name, key):
        address = install.operator.logs("listening")[0]["results"]
        url = f"http://{address}/ales/{JOBS}/{name}"
        return httpx2.get(url, headers={"Krausen-Access-Key": key} if key else {}, trust_env=False)

    install.tenant.submit("keyed", problem={"text": PUSH})
    install.tenant.submit("held", problem={"text": PUSH}, suspend=True)
    key = install.tenant.job("keyed", phase="Complete")["status"]["result"]["accessKey"]

    archive = fetched("keyed", key).content
    assert read_archive(archive).result.objective == pytest.approx(3, rel=1e-6)
    for damaged in (archive[:-30], archive[:80] + bytes([archive[80] ^ 1]) + archive[81:]):
        with pytest.raises(krausen.InputError, match="damaged"):
            read_archive(damaged)
    tries = [("keyed", "wrong"), ("keyed", ""), ("held", ""), ("held", key)]
    assert [fetched(*each).status_code for each in tries] == [404] * 4
    install.tenant.delete(JOBS, "keyed")
    assert fetched("keyed", key).status_code == 404


def test_a_tenants_job_is_cancelled_without_a_finalizer_and_its_pool_gets_no_solvers(install):
    install.tenant.create("SolverPool", "mine", minReplicas=1, maxReplicas=1)
    install.tenant.submit("waiting", pool="mine", **QUICK)
    job = install.tenant.job("waiting", reason="PoolMissing")
    assert "brewery" in install.tenant.pool("mine", "WrongNamespace")["status"]["conditions"][0]["message"]
    assert "finalizers" not in job["metadata"]

    install.tenant.delete(JOBS, "waiting")
    with install.stack.client() as client:
        wait_until(lambda: client.get(job["status"]["jobId"]).state == "cancelled")


def test_mistakes_show_their_causes_and_then_cost_no_writes(install):
    cluster = install.home
    cluster.write_config_map("broken", problem=BROKEN)
    cases = {
        "bad-text": ({"problem": {"text": BROKEN}}, "InvalidProblem", "spec.problem.text:"),
        "bad-file": ({"problem": from_config_map("broken")}, "InvalidProblem", "broken/problem:"),
        "bad-example": ({"problem": {"example": "yeast-bach"}}, "InvalidProblem", "yeast-batch"),
        "bad-name": (QUICK | {"parameters": ["nn=1"]}, "InvalidProblem", "unknown parameter"),
        "bad-number": (QUICK | {"parameters": ["n=half"]}, "InvalidProblem", "half"),
        "twice": (QUICK | {"parameters": ["n=1", "n =2"]}, "InvalidProblem", "twice"),
        "bad-option": (QUICK | {"options": {"algorithm": "newtn"}}, "InvalidProblem", "unknown algorithm"),
        "no-map": ({"problem": from_config_map("late")}, "ConfigMapMissing", "no ConfigMap"),
        "no-key": ({"problem": from_config_map("broken", "problme")}, "ConfigMapMissing", "has no key"),
    }
    for name, (spec, _, _) in cases.items():
        cluster.submit(name, **spec)
    for name, (_, reason, cause) in cases.items():
        assert cause in cluster.job(name, reason=reason)["status"]["message"]
        assert [event["type"] for event in cluster.event(name, reason)] == ["Warning"]
    assert "yy" in cluster.kubectl("describe", "ocj", "bad-text").partition("Events:")[2]
    assert "late" in cluster.kubectl("describe", "ocj", "no-map").partition("Events:")[2]

    def calls(resource, name):
        subjects = (call.get("objectRef", {}) for call in install.operator_calls())
        return sum((subject.get("resource"), subject.get("name")) == (resource, name) for subject in subjects)

    eventually(lambda: calls("configmaps", "late") >= 3, "the operator to try again")
    assert {name: calls(JOBS, name) for name in cases} == dict.fromkeys(cases, 1)

    # None of them has started, so each can be put right in place.
    cluster.change(JOBS, "bad-text", problem={"text": PUSH})
    cluster.write_config_map("late", problem=PUSH)
    cluster.write_config_map("broken", problem=PUSH)
    for name in ("bad-text", "no-map", "bad-file"):
        job = cluster.job(name, phase="Complete")
        assert job["status"]["objective"] == pytest.approx(3, rel=1e-6)
        assert set(holding(job)) == {"Submitted", "Complete", "Finished"}
    # The pauses between tries double, so more than this would take longer than any test may wait.
    assert calls("configmaps", "late") < 15


def test_a_fit_job_takes_a_campaign_from_a_config_map(install):
    folder = CHART.parents[1] / "examples" / "campaign"
    install.tenant.write_config_map("lab", **{path.name: path.read_text(encoding="utf-8") for path in folder.iterdir()})
    options = {"runsBy": "Reactor", "perRun": ["qs_max"], "columns": ["x=Biomass", "s=Glucose", "F=Feed"], "starts": 1}
    options |= {"sigma": ["s=Glucose SD"], "exclude": ["R2:CO2@5..6.5"], "every": ["CO2=12min"]}
    install.tenant.create(
        "FitJob",
        "campaign",
        problem=from_config_map("lab", "yeast.yaml"),
        runs=[{"files": [from_config_map("lab", key) for key in ("assays.csv", "online.csv")]}],
        runTable=from_config_map("lab", "runs.csv"),
        options=options | {"correlatedErrors": True},
    )

    found = install.tenant.fit("campaign", phase="Complete")["status"]["parameters"]
    # The files were simulated with these.
    assert [found[f"R{k}:qs_max"]["value"] for k in (1, 2, 3)] == pytest.approx([0.8, 0.9, 0.85], abs=0.03)
    install.tenant.delete("fitjobs", "campaign")


def test_helm_upgrades_a_pool_that_kubectl_has_patched(install):
    home = install.home
    for patched, value in ((9, 4), (8, 6)):
        home.kubectl("patch", "spool", "default", "--type=merge", "-p", json.dumps({"spec": {"maxReplicas": patched}}))
        assert home.pool()["spec"]["maxReplicas"] == patched
        home.run("helm", "upgrade", "krausen", CHART, "--reuse-values", "--set", f"pool.maxReplicas={value}")
        assert home.get(POOLS, "default")["spec"]["maxReplicas"] == value


def test_the_rights_were_enough_and_an_uninstall_frees_the_lease(install):
    assert [call["requestURI"] for call in install.operator_calls() if call["responseStatus"]["code"] == 403] == []
    assert install.operator.logs("reconcile failed") == []
    assert install.home.get("leases", LEASE_NAME)["spec"]["holderIdentity"]

    install.home.run("helm", "uninstall", "krausen")
    eventually(lambda: install.home.get("leases", LEASE_NAME) is None, "the Lease to go")


def test_a_silent_holder_stops_before_another_takes_over(kube):
    now = 0
    first, second = (LeaderElector(kube, name, clock=lambda: now) for name in ("first", "second"))
    first.claim()
    held = []
    for now in (0, 19, 21, 30, 31):  # noqa: B007
        second.claim()
        held.append((first.held, second.held))
    assert held == [(True, False), (True, False), (False, False), (False, False), (False, True)]

    first.claim()
    first.release()
    assert kube.get(LEASES, LEASE_NAME)["spec"]["holderIdentity"] == "second"


def test_a_renewed_lease_is_kept_and_a_released_one_passes_on_at_once(kube):
    now = 0
    first, second = (LeaderElector(kube, name, clock=lambda: now) for name in ("first", "second"))
    for now in (0, 19, 38, 57):  # noqa: B007
        first.claim()
        second.claim()
        assert (first.held, second.held, second.in_touch) == (True, False, True)

    first.release()
    first.claim()
    second.claim()
    assert (first.held, second.held) == (False, True)


def test_a_replaced_token_is_used(kube, tmp_path):
    assert kube.get(LEASES, LEASE_NAME) is None
    (tmp_path / "token").write_text("expired")
    with pytest.raises(ApiError) as refusal:
        kube.get(LEASES, LEASE_NAME)
    assert refusal.value.code == 401
