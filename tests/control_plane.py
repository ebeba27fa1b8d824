"""Real etcd, kube-apiserver and kube-controller-manager on free loopback ports. No Pod runs there."""

import json
import secrets
import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import httpx2
from cluster_api import PATIENCE, RELEASED_CHART, Namespace, eventually
from cluster_tools import cluster_tool
from tools import require_tool

_CONTROLLERS = "garbagecollector,namespace,serviceaccount,resourcequota,clusterrole-aggregation"
# Where it exists, this ends a server even if the tests are killed.
TETHER = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []


def make_certificate(folder, name):
    """A self-signed tls.crt, which is its own CA, and tls.key. `name` is as in IP:127.0.0.1."""
    folder.mkdir(exist_ok=True)
    request = f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName={name}"
    command = [require_tool("openssl"), *request.split(), "-keyout", "tls.key", "-out", "tls.crt"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / "tls.crt", folder / "tls.key"


@contextmanager
def control_plane(folder):
    """Gives the namespace `default`, with the CRDs of 0.1.0. FOLDER/audit.log has the calls of all service accounts."""
    port, etcd_port, peer_port = _free_ports(3)
    certificate, _ = make_certificate(folder, "IP:127.0.0.1")
    token = _write_settings(folder, port)
    servers = []

    def serve(name, *flags):
        with (folder / f"{name}.log").open("wb") as log:
            command = [*TETHER, cluster_tool(name), *" ".join(flags).split()]
            servers.append(subprocess.Popen(command, cwd=folder, env={"HOME": folder}, stdout=log, stderr=log))

    def ready():
        assert all(server.poll() is None for server in servers), f"see the logs in {folder}"
        with suppress(httpx2.TransportError):
            return api.get("/readyz").is_success

    api = httpx2.Client(
        base_url=f"https://127.0.0.1:{port}",
        verify=ssl.create_default_context(cafile=certificate),
        headers={"Authorization": f"Bearer {token}"},
        timeout=PATIENCE,
        trust_env=False,
    )
    etcd = f"http://127.0.0.1:{etcd_port}"
    peer = f"http://127.0.0.1:{peer_port}"
    try:
        serve(
            "etcd",
            f"--data-dir=etcd --listen-client-urls={etcd} --advertise-client-urls={etcd} --listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer} --initial-cluster=default={peer} --unsafe-no-fsync",
        )
        serve(
            "kube-apiserver",
            f"--etcd-servers={etcd} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}",
            "--tls-cert-file=tls.crt --tls-private-key-file=tls.key --token-auth-file=tokens.csv",
            "--authorization-mode=RBAC --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--service-account-issuer=test --service-account-key-file=tls.crt",
            "--service-account-signing-key-file=tls.key --audit-policy-file=audit.json --audit-log-path=audit.log",
        )
        eventually(ready, "the API server")
        default = Namespace(api, folder / "kubeconfig", "default")
        # The garbage collector looks for new kinds only twice a minute.
        default.kubectl("create", "-f", "-", text=_released_crds(default))
        default.kubectl("wait", "--for=condition=Established", "--timeout=120s", "crd", "--all")
        serve(
            "kube-controller-manager",
            f"--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false --controllers={_CONTROLLERS}",
        )
        yield default
    finally:
        for server in servers:
            server.kill()
            server.wait()
        api.close()


def as_in_a_pod(namespace, token, folder):
    """Fills a service account's folder, and gives the variables that name the API server."""
    (folder / "namespace").write_text(namespace.name)
    (folder / "token").write_text(token)
    shutil.copy(namespace.kubeconfig.with_name("tls.crt"), folder / "ca.crt")
    return {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(namespace.api.base_url.port)}


def _released_crds(namespace):
    return namespace.run("helm", "show", "crds", RELEASED_CHART).stdout.replace("# Made by", "---\n# Made by")


def _free_ports(count):
    with ExitStack() as sockets:
        return [sockets.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _write_settings(folder, port):
    token = secrets.token_hex()
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(folder / "tls.crt")}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
    }
    (folder / "kubeconfig").touch(0o600)
    (folder / "kubeconfig").write_text(json.dumps(kubeconfig))
    rule = {"level": "Metadata", "userGroups": ["system:serviceaccounts"]}
    policy = {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"], "rules": [rule]}
    (folder / "audit.json").write_text(json.dumps(policy))
    return token
