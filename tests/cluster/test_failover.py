"""Two coordinators on PostgreSQL, under a client that never rests and a long job."""

import json
import re
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx2
import pytest
from cluster_api import QUICK, QUICK_OBJECTIVE, eventually

from cluster.install import LONG, LONG_OBJECTIVE, Install, is_ready

SIGNAL = """
import os, pathlib
for process in pathlib.Path("/proc").glob("[0-9]*"):
    if int(process.name) != os.getpid() and b"bin/krausen-coordinator" in (process / "cmdline").read_bytes():
        os.kill(int(process.name), {})
"""


@pytest.fixture(scope="module")
def replicated(new_namespace):
    install = Install(new_namespace(), "coordinator.database.existingSecret=database", "pool.minReplicas=2")
    install.start_database()
    install.helm_upgrade(wait=False)
    # The first process of a container cannot be killed or frozen from within.
    install.change("deployments", "krausen-coordinator", template={"spec": {"shareProcessNamespace": True}})
    install.wait_rolled_out("coordinator")
    install.pool(readyReplicas=2)
    token = {"name": "KRAUSEN_TOKEN", "valueFrom": {"secretKeyRef": {"name": "krausen-tokens", "key": "client-token"}}}
    install.start_pod("load", ["python", "-c", Path(__file__).with_name("load.py").read_text()], env=[token])
    install.kubectl("wait", "--for=condition=Ready", "pod/load", "--timeout=180s")
    return install


def leader_of(install):
    def leading():
        for name, pod in install.pods("coordinator").items():
            with suppress(httpx2.TimeoutException):
                if is_ready(pod) and re.search(r"^krausen_leader 1", install.metrics(name, 9400), re.MULTILINE):
                    return name

    return eventually(leading, "a leader")


def send(install, pod, number):
    install.kubectl("exec", pod, "--", "python", "-S", "-c", SIGNAL.format(int(number)))


@pytest.fixture
def under_load(replicated, times):
    """Checks that each job of the client, around the block, ends well."""

    def lines():
        log = replicated.api.get(replicated.path("pods", "load/log")).text
        assert "Traceback" not in log, log[-3000:]
        return [json.loads(line) for line in log.split("\n")[:-1] if line.startswith("{")]

    @contextmanager
    def checking(fault):
        first = len(eventually(lines, "the load"))
        yield
        last = len(lines())
        eventually(lambda: len(lines()) > last + 20, "the client to go on")
        jobs = lines()[first:]
        assert [job["objective"] for job in jobs] == pytest.approx([QUICK_OBJECTIVE] * len(jobs), rel=1e-5)
        times[f"{fault}: the longest wait for an answer"] = max(job["wait"] for job in jobs)
        times[f"{fault}: the slowest of {len(jobs)} jobs"] = max(job["seconds"] for job in jobs)

    replicated.wait_rolled_out("coordinator")
    yield checking
    print(replicated.describe())


def test_a_long_job_and_the_client_outlive_a_killed_leader(replicated, under_load):
    replicated.submit("long", **LONG)
    job = replicated.job("long", phase="Running")
    with under_load("leader killed"):
        send(replicated, leader_of(replicated), signal.SIGKILL)

    assert replicated.job("long", phase="Complete")["status"]["objective"] == pytest.approx(LONG_OBJECTIVE, rel=1e-6)
    assert len(replicated.submissions(job)) == 1


def test_the_client_outlives_the_deletion_of_the_leaders_pod(replicated, under_load):
    with under_load("leader's Pod deleted by force"):
        replicated.kill(leader_of(replicated))
        replicated.wait_rolled_out("coordinator")


def test_a_frozen_leader_is_replaced_and_wakes_as_a_standby(replicated, under_load):
    frozen = leader_of(replicated)
    with under_load("leader frozen"):
        send(replicated, frozen, signal.SIGSTOP)
        eventually(lambda: not is_ready(replicated.get("pods", frozen)), "the frozen one to leave the Service")
        successor = leader_of(replicated)
    with under_load("old leader woken"):
        send(replicated, frozen, signal.SIGCONT)
        replicated.wait_rolled_out("coordinator")
    assert leader_of(replicated) == successor != frozen


def test_the_client_outlives_a_restart_of_the_database(replicated, under_load):
    with under_load("database restarted"):
        replicated.kubectl("exec", "database", "--", "pg_ctl", "stop", "-D", "/tmp/data", "-m", "immediate", "-W")


@pytest.mark.parametrize("mistake", ["image.tag=absent", "coordinator.database.key=wrong"])
def test_a_bad_upgrade_leaves_the_old_leader_serving(replicated, under_load, mistake):
    def stuck():
        pods = replicated.pods("coordinator").values()
        states = [each["state"] for pod in pods for each in pod["status"].get("containerStatuses", ())]
        return any(
            state.get("waiting", {}).get("reason", "ContainerCreating") != "ContainerCreating" for state in states
        )

    wrong = {"stringData": {"wrong": "postgresql://krausen:wrong@database/postgres"}}
    replicated.patch("secrets", "database", wrong).raise_for_status()
    leader = leader_of(replicated)
    name = mistake.partition(".")[0]
    with under_load(f"upgrade with {mistake}"):
        replicated.helm_upgrade(mistake, wait=False)
        eventually(stuck, "the new Pod to fail")
        replicated.submit(name, **QUICK)
        replicated.job(name, phase="Complete")
        assert leader_of(replicated) == leader
        replicated.run("helm", "rollback", "krausen")
        replicated.wait_rolled_out("coordinator")
    assert leader_of(replicated) == leader


def test_a_good_upgrade_replaces_all_under_load_and_a_drain_may_take_only_one(replicated, under_load):
    before = set(replicated.pods("coordinator"))
    with under_load("rolling upgrade"):
        replicated.helm_upgrade("coordinator.queueLimit=999")
    after = list(replicated.pods("coordinator"))
    assert not before & set(after)

    def evict(pod):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        return replicated.api.post(replicated.path("pods", f"{pod}/eviction"), json=eviction)

    eventually(lambda: evict(after[0]).is_success, "the first eviction")
    assert evict(after[1]).status_code == 429
