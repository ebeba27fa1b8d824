"""One install for several namespaces, each a tenant, and results fetched with a tenant's own rights."""

import json

import pytest
from cluster_api import ENDLESS, JOBS, QUICK, QUICK_OBJECTIVE, eventually

import krausen
from cluster.install import LONG, LONG_OBJECTIVE, OWN_NODE, Install


@pytest.fixture(scope="module")
def ales(new_namespace):
    return new_namespace()


@pytest.fixture(scope="module")
def lagers(new_namespace):
    return new_namespace()


@pytest.fixture(scope="module")
def platform(new_namespace, ales, lagers):
    install = Install(
        new_namespace(),
        f"operator.namespaces={{{ales.name},{lagers.name}}}",
        "operator.replicas=2",
        "tenants.tokenReview.enabled=true",
        "tenants.existingSecret=tenants",
        f"tenants.quotas.byTenant.{lagers.name}.maxRunning=1",
        f"tenants.quotas.byTenant.{lagers.name}.maxQueued=2",
        "coordinator.defaultDeadlineSeconds=3600",
        "pool.minReplicas=1",
    )
    install.kubectl("create", "secret", "generic", "tenants", "--from-literal=tokens=lab the-labs-own-long-token")
    install.helm_upgrade()
    yield install
    print(install.describe())


def test_one_who_may_only_create_and_get_jobs_fetches_small_and_large_results(platform, ales, tmp_path, timed):
    ales.kubectl("create", "role", "submit", "--verb=create,get", f"--resource={JOBS}")
    user = ales.as_account("brewer", tmp_path, "--role=submit")
    ales.submit("small", **QUICK)
    ales.submit("large", **LONG)
    ales.job("large", phase="Complete")
    large = ales.get("configmaps", "large-result")
    assert (list(large["data"]), "binaryData" in large) == (["summary.json"], False)

    small = json.loads(user.run("krausen", "jobs", "fetch", "ocj/small", "--json").stdout)
    with timed("a result of 65,536 steps is fetched and written"):
        user.run("krausen", "jobs", "fetch", "ocj/large", "-n", ales.name, "--out", tmp_path / "out")

    result = json.loads((tmp_path / "out/result.json").read_text())
    assert (small["objective"], result["objective"]) == pytest.approx((QUICK_OBJECTIVE, LONG_OBJECTIVE), rel=1e-5)
    assert len(result["controls"]["F"]) == 65536
    assert (tmp_path / "out/schedule.csv").exists()


def test_a_tenant_sees_only_its_own_jobs(platform, ales, lagers):
    ids = {}
    for namespace in (ales, lagers):
        namespace.submit("same-name", **QUICK)
        ids[namespace] = namespace.job("same-name", phase="Complete")["status"]["jobId"]

    with platform.client(lagers.kubectl("create", "token", "default", "--audience=krausen").strip()) as client:
        (job,) = client.list()
        assert (job.id, round((job.deadline_time - job.create_time).total_seconds())) == (ids[lagers], 3600)
        with pytest.raises(krausen.KrausenError, match="no job"):
            client.get(ids[ales])
    with platform.client("the-labs-own-long-token") as client:
        assert client.list() == ()


def test_a_quota_holds_back_only_its_tenant_whose_priorities_set_the_order(platform, ales, lagers):
    lagers.submit("hog", **ENDLESS)
    lagers.job("hog", phase="Running")
    for name, priority in (("low", -1), ("high", 1)):
        lagers.submit(name, priority=priority, **QUICK)
        lagers.job(name, phase="Queued")
    lagers.submit("surplus", **QUICK)
    assert lagers.name in lagers.job("surplus", reason="QueueFull")["status"]["message"]
    ales.submit("unhindered", **QUICK)
    ales.job("unhindered", phase="Complete")

    lagers.delete(JOBS, "hog")
    ids = {name: lagers.job(name, phase="Complete")["status"]["jobId"] for name in ("low", "high", "surplus")}
    with platform.client() as client:
        assert client.get(ids["high"]).start_time < client.get(ids["low"]).start_time


def test_the_second_operator_takes_over(platform, ales, timed):
    leader = platform.get("leases", "krausen-operator")["spec"]["holderIdentity"]
    with timed("a job is Complete after the leading operator was deleted"):
        platform.kubectl("delete", "pod", leader, "--wait=false")
        ales.submit("handed-over", **QUICK)
        ales.job("handed-over", phase="Complete")


@pytest.mark.skipif(not OWN_NODE, reason="it would take the jobs of other installs")
def test_all_namespaces_are_served_and_a_deleted_one_takes_its_running_job_with_it(platform, administrator):
    platform.helm_upgrade("operator.allNamespaces=true")
    newcomer = administrator.sibling(f"{platform.name}-new")
    newcomer.submit("doomed", **ENDLESS)
    job = newcomer.job("doomed", phase="Running")
    newcomer.kubectl("delete", "namespace", newcomer.name)
    eventually(lambda: [each.state for each in platform.submissions(job)] == ["cancelled"], "the job to be cancelled")
