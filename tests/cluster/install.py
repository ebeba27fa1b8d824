"""Krausen, installed by Helm in a namespace of a cluster that runs Pods."""

import base64
import json
import os
import re
import subprocess
from contextlib import contextmanager

from cluster_api import CHART, PATIENCE, Namespace, eventually
from cluster_tools import cluster_tool
from control_plane import TETHER

import krausen

IMAGE = os.environ.get("KRAUSEN_TEST_IMAGE", "")
POSTGRESQL_IMAGE = os.environ.get("KRAUSEN_TEST_POSTGRESQL_IMAGE", "")
OWN_NODE = bool(os.environ.get("KRAUSEN_TEST_OWN_NODE"))
# It runs for long enough to be disturbed, and its result is too large for a ConfigMap.
LONG = {"problem": {"example": "yeast-fed-batch"}, "options": {"steps": 65536, "starts": 1}}
LONG_OBJECTIVE = 38.33844
RESTRICTED = {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": {"drop": ["ALL"]}}
# It starts again when it is stopped, as a database does after a restart.
DATABASE = """
initdb --pgdata /tmp/data --auth scram-sha-256 --username krausen --pwfile <(echo secret)
echo 'host all all all scram-sha-256' >>/tmp/data/pg_hba.conf
while true; do postgres -D /tmp/data -h '*' -k /tmp; done
"""


def image_values():
    repository, tag = re.fullmatch(r"(.*?)[:@](sha256:\w+|[\w.-]+)", IMAGE).groups()
    return [f"image.repository={repository}", f"image.tag={tag}"]


class Install(Namespace):
    def __init__(self, namespace, *settings):
        """`settings` hold for every upgrade. With these requests, all of it fits on two cores."""
        super().__init__(namespace.api, namespace.kubeconfig, namespace.name)
        small = [f"{part}.resources.requests.cpu=50m" for part in ("coordinator", "operator", "pool")]
        self.settings = [*image_values(), *small, "pool.cooldownSeconds=1", "pool.maxReplicas=2", *settings]
        self.tls_ca = None

    def helm_upgrade(self, *settings, chart=CHART, wait=True):
        flags = [f"--set={setting}" for setting in (*self.settings, *settings)]
        done = self.run("helm", "upgrade", "--install", "krausen", chart, "--skip-crds", *flags)
        if wait:
            self.wait_rolled_out("coordinator")
            self.wait_rolled_out("operator")
        return done.stdout

    def helm_test(self):
        """Whether it passes, and what it says."""
        done = self.run("helm", "test", "krausen", "--logs", check=False)
        return done.returncode == 0, done.stdout + done.stderr

    def wait_rolled_out(self, component):
        def done():
            deployment = self.get("deployments", f"krausen-{component}")
            status = deployment["status"]
            wanted = deployment["spec"]["replicas"]
            counts = [status.get(key, 0) for key in ("replicas", "updatedReplicas", "readyReplicas")]
            current = status.get("observedGeneration") == deployment["metadata"]["generation"]
            return current and counts == [wanted] * 3 and sum(map(is_ready, pods())) == len(pods()) == wanted

        def pods():
            return self.pods(component).values()

        eventually(done, f"the {component} to roll out")

    def scale(self, component, replicas):
        self.kubectl("scale", f"deployment/krausen-{component}", f"--replicas={replicas}")
        self.wait_rolled_out(component)

    def pods(self, component):
        found = self.list("pods", labelSelector=f"app.kubernetes.io/component={component}")
        return {pod["metadata"]["name"]: pod for pod in found}

    def kill(self, pod):
        self.api.delete(self.path("pods", pod), params={"gracePeriodSeconds": 0}).raise_for_status()

    def metrics(self, pod, port):
        return self.api.get(self.path("pods", f"{pod}:{port}/proxy/metrics"), timeout=3).text

    def start_pod(self, name, command, *, image=IMAGE, user=65532, labels=None, **container):
        container |= {"name": name, "image": image, "command": command, "securityContext": RESTRICTED}
        container["volumeMounts"] = [{"name": "tmp", "mountPath": "/tmp"}]
        spec = {
            "restartPolicy": "Never",
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": 1,
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": user,
                "runAsGroup": user,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [{"name": "tmp", "emptyDir": {}}],
        }
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": labels}, "spec": spec}
        eventually(lambda: self.get("serviceaccounts", "default"), "the default account")
        self.kubectl("create", "-f", "-", text=json.dumps(pod))

    def start_database(self):
        """A Pod, a Service and a Secret with the URL, each named `database`. Gives the URL."""
        probe = {"tcpSocket": {"port": 5432}, "periodSeconds": 1}
        options = {"image": POSTGRESQL_IMAGE, "user": 999, "labels": {"app": "database"}, "readinessProbe": probe}
        self.start_pod("database", ["bash", "-c", DATABASE], **options)
        self.kubectl("expose", "pod", "database", "--port=5432")
        url = "postgresql://krausen:secret@database/postgres"
        self.kubectl("create", "secret", "generic", "database", f"--from-literal=url={url}")
        self.kubectl("wait", "--for=condition=Ready", "pod/database", "--timeout=180s")
        return url

    def output_of(self, pod):
        """Once it has succeeded."""
        eventually(lambda: self.get("pods", pod)["status"]["phase"] in ("Succeeded", "Failed"), f"{pod} to end")
        output = self.kubectl("logs", pod)
        assert self.get("pods", pod)["status"]["phase"] == "Succeeded", output
        return output

    @contextmanager
    def client(self, token=None):
        """Through `kubectl port-forward`, by default as the administrator."""
        token = token or base64.b64decode(self.get("secrets", "krausen-tokens")["data"]["client-token"]).decode()
        command = [*TETHER, cluster_tool("kubectl"), "-n", self.name, "port-forward", "--address=127.0.0.1"]
        with subprocess.Popen([*command, "svc/krausen-coordinator", ":50051"], stdout=subprocess.PIPE) as forward:
            try:
                port = re.search(rb":(\d+) ->", forward.stdout.readline())[1].decode()
                with krausen.Client(f"localhost:{port}", token, self.tls_ca or "", connect_timeout=PATIENCE) as client:
                    yield client
            finally:
                forward.kill()

    def submissions(self, job):
        """The coordinator's jobs for this resource."""
        with self.client() as client:
            return [known for known in client.list() if job["metadata"]["uid"] in known.request_id]

    def describe(self):
        """For the report of a test that has failed."""
        logs = ("logs", "--prefix", "--tail=25", "--selector=app.kubernetes.io/name=krausen")
        return "".join(self.kubectl(*each, check=False) for each in (("get", "pods,krausen", "-o", "wide"), logs))


def is_ready(pod):
    return {"type": "Ready", "status": "True"} in (
        {key: known[key] for key in ("type", "status")} for known in pod["status"].get("conditions", ())
    )
