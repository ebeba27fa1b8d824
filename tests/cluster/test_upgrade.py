"""An install's life: from the chart of 0.1.0, through TLS, a removal and a new install, to PostgreSQL."""

import subprocess

import pytest
from cluster_api import ENDLESS, JOBS, QUICK, QUICK_OBJECTIVE, RELEASED_CHART, eventually
from cluster_tools import cluster_tool
from control_plane import make_certificate
from tools import require_tool

from cluster.install import Install


@pytest.fixture(scope="module")
def aging(new_namespace):
    install = Install(new_namespace(), "pool.minReplicas=1", "pool.maxReplicas=1")
    install.helm_upgrade(chart=RELEASED_CHART)
    yield install
    print(install.describe())


def test_an_upgrade_to_tls_rolls_everything_under_a_running_job(aging, tmp_path):
    aging.submit("through", **ENDLESS)
    job = aging.job("through", phase="Running")
    tokens = aging.get("secrets", "krausen-tokens")["data"]
    old_solvers = set(aging.pods("solver"))
    certificate, key = make_certificate(tmp_path, "DNS:krausen-coordinator,DNS:localhost")
    files = [f"--from-file={source}" for source in (certificate, key, f"ca.crt={certificate}")]
    aging.kubectl("create", "secret", "generic", "tls", *files)

    aging.settings.append("tls.existingSecret=tls")
    aging.helm_upgrade()
    aging.tls_ca = certificate

    eventually(lambda: not old_solvers & set(aging.pods("solver")), "the solvers to be replaced")
    aging.pool(replicas=1, readyReplicas=1)
    aging.job("through", reason="Running", jobId=job["status"]["jobId"])
    assert len(aging.submissions(job)) == 1
    assert aging.get("secrets", "krausen-tokens")["data"] == tokens
    aging.delete(JOBS, "through")


def test_the_operator_serves_clean_metrics_and_no_step_failed(aging):
    aging.submit("counted", suspend=True, **QUICK)
    (pod,) = aging.pods("operator")
    counted = f'tenant_jobs{{phase="Suspended",tenant="{aging.name}"}} 1.0'
    eventually(lambda: counted in aging.metrics(pod, 9401), "the job to be counted")

    text = aging.metrics(pod, 9401)
    assert {"krausen_operator_leader 1.0", "krausen_operator_coordinator_up 1.0"} <= set(text.splitlines())
    assert 'krausen_operator_errors_total{kind="job"} 0.0' in text
    done = subprocess.run([require_tool("promtool"), "check", "metrics"], input=text, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_an_uninstall_frees_the_lease_and_the_next_install_goes_on_with_the_store(aging, timed):
    aging.submit("kept", **QUICK)
    job = aging.job("kept", phase="Complete")
    with timed("from the uninstall: the Lease is gone"):
        aging.run("helm", "uninstall", "krausen")
        eventually(lambda: aging.get("leases", "krausen-operator") is None, "the Lease to go")
    eventually(lambda: not aging.list("pods"), "the Pods to go")
    assert aging.get("leases", "krausen-operator") is None

    assert "helm test" in aging.helm_upgrade()
    aging.change(JOBS, "counted", suspend=False)
    assert aging.job("counted", phase="Complete")["status"]["objective"] == pytest.approx(QUICK_OBJECTIVE, rel=1e-5)
    assert len(aging.submissions(job)) == 1


def test_a_backup_carries_the_jobs_to_postgresql(aging):
    """The manual's steps. The Pod `mover` is a machine that reaches the database."""
    url = aging.start_database()
    aging.start_pod("mover", ["sleep", "600"])
    aging.submit("moved", pool="later", **QUICK)
    waiting = aging.job("moved", phase="Queued")["status"]["jobId"]
    aging.kubectl("wait", "--for=condition=Ready", "pod/mover", "--timeout=180s")
    run_in = [cluster_tool("kubectl"), "-n", aging.name, "exec", "-i"]

    aging.kubectl("delete", "deployment", "krausen-operator", "--cascade=foreground")
    command = [*run_in, "deploy/krausen-coordinator", "--", "krausen-coordinator", "--backup", "-"]
    backup = subprocess.run(command, input=b"", stdout=subprocess.PIPE, check=True).stdout
    aging.kubectl("delete", "deployment", "krausen-coordinator", "--cascade=foreground")
    copy = f"cat >/tmp/jobs.db && krausen-coordinator --copy-store /tmp/jobs.db {url}"
    subprocess.run([*run_in, "mover", "--", "sh", "-c", copy], input=backup, check=True)
    aging.helm_upgrade("coordinator.database.existingSecret=database")

    aging.create("SolverPool", "later", maxReplicas=1, resources={"requests": {"cpu": "50m"}})
    aging.job("moved", phase="Complete", jobId=waiting)
    with aging.client() as client:
        kept = client.result(aging.get(JOBS, "kept")["status"]["jobId"])
    assert kept.objective == pytest.approx(QUICK_OBJECTIVE, rel=1e-5)
