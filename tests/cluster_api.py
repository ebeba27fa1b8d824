"""One namespace of a Kubernetes cluster, and what a person does there with kubectl, Helm and Krausen's resources."""

import copy
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from cluster_tools import cluster_tool
from stack import clean_environment, wait_until

PATIENCE = 180
ROOT = Path(__file__).parents[1]
CHART = ROOT / "charts/krausen"
RELEASED_CHART = ROOT / "tests/released/krausen-0.1.0.tgz"
SAMPLES = ROOT / "k8s/samples"
JOBS = "optimalcontroljobs"
FITS = "fitjobs"
STUDIES = "studyjobs"
POOLS = "solverpools"
QUICK = {"problem": {"example": "yeast-batch"}, "options": {"starts": 1}}
QUICK_OBJECTIVE = 36.897218
# It keeps one solver busy for far longer than any test, in short iterations.
ENDLESS = {"problem": {"example": "yeast-batch"}, "options": {"starts": 10_000, "steps": 2048}}
# x(1) = n + y + on at best, by pushing at full strength.
PUSH = """
name: push
description: "A next-line character, \x85, must not cut the operator's watch."
model:
  states: {x: {initial: 0, rate: u*(n + y + on)}}
  controls: {u: {min: 0, max: 1}}
  parameters: {n: 1, y: 1, on: 1}
objective: {maximize: {final: x}}
horizon: {duration: 1, steps: 4, method: euler}
"""
_GROUPS = {
    "deployments": "apis/apps/v1",
    "leases": "apis/coordination.k8s.io/v1",
    **dict.fromkeys((JOBS, FITS, STUDIES, POOLS), "apis/krausen.dev/v1alpha1"),
}


def eventually(condition, what):
    return wait_until(lambda: condition() or time.sleep(0.1), what, PATIENCE)


def from_config_map(name, key="problem"):
    return {"configMapKeyRef": {"name": name, "key": key}}


def holding(item):
    """The conditions that are true, by type."""
    return {known["type"]: known for known in item["status"]["conditions"] if known["status"] == "True"}


class Namespace:
    """`api` is an HTTP client with an administrator's rights. The programs get no kubeconfig but `kubeconfig`."""

    def __init__(self, api, kubeconfig, name):
        self.api = api
        self.kubeconfig = kubeconfig
        self.name = name

    def sibling(self, name):
        """A new namespace that enforces the `restricted` profile."""
        metadata = {"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        self.api.post("/api/v1/namespaces", json={"metadata": metadata}).raise_for_status()
        return Namespace(self.api, self.kubeconfig, name)

    def run(self, tool, *arguments, text=None, check=True):
        """The finished process of helm, kubectl or krausen, given `text` as its input."""
        if tool == "krausen":
            command = [sys.executable, "-m", "krausen", *arguments]
        else:
            command = [cluster_tool(tool), "--namespace", self.name, *arguments]
        done = subprocess.run(
            list(map(str, command)),
            input=text or "",
            env=clean_environment(KUBECONFIG=os.fspath(self.kubeconfig)),
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE,
        )
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def kubectl(self, *arguments, **options):
        return self.run("kubectl", *arguments, **options).stdout

    def apply_crds(self):
        self.kubectl("apply", "--server-side", "--force-conflicts", "-f", CHART / "crds")
        self.kubectl("wait", "--for=condition=Established", "--timeout=120s", "-f", CHART / "crds")

    def as_account(self, name, folder, *role):
        """This namespace to a new service account with only this role, given as to `kubectl create rolebinding`."""
        self.kubectl("create", "serviceaccount", name)
        self.kubectl("create", "rolebinding", name, f"--serviceaccount={self.name}:{name}", *role)
        settings = json.loads(self.kubectl("config", "view", "--raw", "--minify", "--flatten", "-o", "json"))
        settings["users"][0]["user"] = {"token": self.kubectl("create", "token", name).strip()}
        settings["contexts"][0]["context"]["namespace"] = self.name
        user = copy.copy(self)
        user.api = None
        user.kubeconfig = folder / f"{self.name}-{name}.kubeconfig"
        user.kubeconfig.touch(0o600)
        user.kubeconfig.write_text(json.dumps(settings))
        return user

    def path(self, plural, name=""):
        return f"/{_GROUPS.get(plural, 'api/v1')}/namespaces/{self.name}/{plural}/{name}".rstrip("/")

    def get(self, plural, name):
        """The object, or None."""
        response = self.api.get(self.path(plural, name))
        return None if response.status_code == 404 else response.raise_for_status().json()

    def list(self, plural, **query):
        return self.api.get(self.path(plural), params=query).raise_for_status().json()["items"]

    def patch(self, plural, name, body):
        headers = {"Content-Type": "application/merge-patch+json"}
        return self.api.patch(self.path(plural, name), json=body, headers=headers)

    def create(self, kind, name, **spec):
        item = {"apiVersion": "krausen.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}
        response = self.api.post(self.path(f"{kind.lower()}s"), json=item)
        assert response.is_success, response.text
        return response.json()

    def submit(self, name, **spec):
        return self.create("OptimalControlJob", name, **spec)

    def change(self, plural, name, **spec):
        response = self.patch(plural, name, {"spec": spec})
        assert response.is_success, response.text

    def delete(self, plural, name):
        self.api.delete(self.path(plural, name)).raise_for_status()
        eventually(lambda: self.get(plural, name) is None, f"{name} to go")

    def write_config_map(self, name, **data):
        body = {"metadata": {"name": name}, "data": data}
        if not self.patch("configmaps", name, body).is_success:
            self.api.post(self.path("configmaps"), json=body).raise_for_status()

    def job(self, name, **wanted):
        """The job, once its status is of its present spec and has these values."""
        return self._settled(JOBS, name, lambda status: wanted.items() <= status.items(), wanted)

    def fit(self, name, **wanted):
        return self._settled(FITS, name, lambda status: wanted.items() <= status.items(), wanted)

    def study(self, name, **wanted):
        return self._settled(STUDIES, name, lambda status: wanted.items() <= status.items(), wanted)

    def pool(self, name="default", reason="Ready", **wanted):
        def fits(status):
            return wanted.items() <= status.items() and status["conditions"][0]["reason"] == reason

        return self._settled(POOLS, name, fits, (reason, wanted))

    def event(self, name, reason):
        """The object's Events with this reason, once there is one."""
        selector = f"involvedObject.name={name},reason={reason}"
        return eventually(lambda: self.list("events", fieldSelector=selector), f"the event {reason} of {name}")

    def _settled(self, plural, name, fits, wanted):
        def settled():
            nonlocal item
            item = self.get(plural, name)
            status = item.get("status", {})
            return status.get("observedGeneration") == item["metadata"]["generation"] and fits(status)

        item = None
        try:
            eventually(settled, f"{name} to have {wanted}")
        except TimeoutError as error:
            error.add_note(json.dumps(item.get("status"), indent=1))
            raise
        return item
