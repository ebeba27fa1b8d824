"""The end-to-end test, on the cluster that KUBECONFIG names. It makes namespaces of its own, and removes them."""

import os
import secrets
import subprocess
import time
from contextlib import contextmanager

import httpx2
import pytest
from cluster_api import FITS, JOBS, PATIENCE, POOLS, STUDIES, Namespace, eventually
from cluster_tools import cluster_tool
from control_plane import TETHER

from cluster.install import IMAGE, Install

_TIMES = {}


def pytest_terminal_summary(terminalreporter):
    if _TIMES:
        terminalreporter.section("seconds")
    for what, seconds in _TIMES.items():
        terminalreporter.line(f"{seconds:6.1f}  {what}")


@pytest.fixture(scope="session")
def times():
    """Seconds by what took them, for the summary. No test fails by them."""
    return _TIMES


@pytest.fixture(scope="session")
def timed(times):
    @contextmanager
    def timing(what):
        began = time.monotonic()
        yield
        times[what] = time.monotonic() - began

    return timing


@pytest.fixture(scope="session")
def administrator(tmp_path_factory):
    if not (IMAGE and os.environ.get("KUBECONFIG")):
        pytest.exit("These tests are run by `make test-cluster`.", returncode=2)
    # kubectl knows every way to log in.
    socket = tmp_path_factory.mktemp("proxy") / "socket"
    command = [*TETHER, cluster_tool("kubectl"), "proxy", f"--unix-socket={socket}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as proxy:
        try:
            proxy.stdout.readline()
            transport = httpx2.HTTPTransport(uds=str(socket))
            with httpx2.Client(base_url="http://localhost", transport=transport, timeout=PATIENCE) as api:
                default = Namespace(api, os.environ["KUBECONFIG"], "default")
                default.apply_crds()
                yield default
        finally:
            proxy.kill()


@pytest.fixture(scope="module")
def new_namespace(administrator):
    made = []

    def make():
        made.append(administrator.sibling(f"krausen-test-{secrets.token_hex(3)}"))
        return made[-1]

    yield make
    for namespace in made:
        remove(namespace)


def remove(namespace):
    namespace.run("helm", "uninstall", "krausen", "--ignore-not-found")
    for plural in (JOBS, FITS, STUDIES):
        for job in namespace.list(plural):
            namespace.patch(plural, job["metadata"]["name"], {"metadata": {"finalizers": None}})
    namespace.api.delete(f"/api/v1/namespaces/{namespace.name}")


@pytest.fixture(scope="session")
def installed(administrator):
    install = Install(administrator.sibling(f"krausen-test-{secrets.token_hex(3)}"))
    try:
        install.helm_upgrade()
        yield install
    finally:
        remove(install)


@pytest.fixture
def cluster(installed):
    """The shared install. Each test finds it running, with no jobs, and only the default pool."""
    yield installed
    print(installed.describe())
    for component in ("coordinator", "operator"):
        installed.scale(component, 1)
    installed.api.delete(installed.path(JOBS))
    installed.api.delete(installed.path(FITS))
    installed.api.delete(installed.path(STUDIES))
    installed.api.delete(installed.path(POOLS), params={"fieldSelector": "metadata.name!=default"})
    eventually(lambda: not installed.list(JOBS) + installed.list(FITS) + installed.list(STUDIES), "the jobs to go")


@pytest.fixture
def one_solver(cluster):
    """It stays for the next test, which saves starting another."""
    cluster.change(POOLS, "default", minReplicas=1, maxReplicas=1, cooldownSeconds=1)
    cluster.pool(desiredReplicas=1, replicas=1, readyReplicas=1)
    eventually(lambda: len(cluster.pods("solver")) == 1, "other solvers to go")
