"""What `helm test` runs: it solves a job through the install, and otherwise says what stands in the way.

It asks the API server and not the operator, so it also finds what a dead operator cannot report.
`python -m krausen_operator.self_test SECONDS` runs it in a Pod, and waits for at most that long.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path

from krausen.base.errors import KrausenError
from krausen.jobs.resources import GROUP, VERSION
from krausen_operator.command import SERVICE_ACCOUNT
from krausen_operator.kinds.solve import HANDLER
from krausen_operator.kube.client import CONFIG_MAPS, ApiError, Json, KubeClient
from krausen_operator.workloads import Workloads

# The cheapest way to fill a tank of 2 L in 4 h is an even feed of 0.5 L/h.
_PROBLEM = """
name: self-test
model:
  states: {V: {initial: 0, rate: F}}
  controls: {F: {min: 0, max: 1}}
objective: {minimize: {integral: F^2}}
constraints: {final: [V >= 2]}
horizon: {duration: 4, steps: 8}
"""
_OBJECTIVE = 4 * 0.5**2
# A fault is believed once it has lasted this long: a restart passes, and a volume takes a moment to be bound.
_FAULT_SECONDS = 10
# Those of a job that only has to wait. A cluster may add a node for a solver that none takes.
_PASSING = ("AwaitingOperator", "Reading", "Submitting", "Queued", "Running", "QueueFull", "Unschedulable")


class _FailedTestError(KrausenError):
    pass


def main(seconds: float) -> int:
    kube = KubeClient(Path(SERVICE_ACCOUNT))
    try:
        _check_result(kube, seconds)
    except (_FailedTestError, ApiError) as error:
        print(f"FAILED: {error}")
        return 1
    print("ok: a job was solved, and its result is in a ConfigMap.")
    return 0


def _check_result(kube: KubeClient, seconds: float) -> None:
    spec = {"problem": {"text": _PROBLEM}, "options": {"starts": 1}, "priority": 1000, "ttlSecondsAfterFinished": 600}
    kind = {"apiVersion": f"{GROUP}/{VERSION}", "kind": HANDLER.names.kind}
    job = kube.create(HANDLER.api, kind | {"metadata": {"generateName": "krausen-test-"}, "spec": spec})
    name = job["metadata"]["name"]
    try:
        if "priority" not in job["spec"]:
            raise _FailedTestError("The CRDs are older than the chart. Apply its folder crds, which Helm does not.")
        status = _finished_status(kube, name, time.monotonic() + seconds)
        if status["phase"] != "Complete" or abs(status["objective"] - _OBJECTIVE) > 1e-5:
            raise _FailedTestError(f"The job ended with the objective {status.get('objective')}. {status['message']}")
        stored = status.get("result", {}).get("configMap")
        if not (stored and "schedule.csv" in (kube.get(CONFIG_MAPS, stored) or {}).get("data", {})):
            raise _FailedTestError("The job was solved, but its result was not stored. The namespace's Events say why.")
    finally:
        with suppress(ApiError):
            kube.delete(HANDLER.api, kube.get(HANDLER.api, name) or job)


def _finished_status(kube: KubeClient, name: str, give_up_at: float) -> Json:
    """Waits until the job has finished and the services have no fault."""
    workloads = Workloads(kube)
    sound_at = time.monotonic()
    while True:
        for informer in workloads.informers:
            informer.sync()
        status: Json = (kube.get(HANDLER.api, name) or {}).get("status", {})
        ended = status.get("phase") in ("Complete", "Failed")
        waiting = f"The job is {status.get('phase')}, {status.get('reason')}: {status.get('message')}"
        faults = [
            f"The {component} is not running as it should. {fault.message}"
            for component in ("operator", "coordinator")
            if (fault := workloads.fault_of(component))
        ]
        if not ended and status.get("reason") not in _PASSING:
            faults.append(waiting)
        if not faults:
            if ended:
                return status
            sound_at = time.monotonic()
        if time.monotonic() > min(give_up_at, sound_at + _FAULT_SECONDS):
            raise _FailedTestError("\n".join(faults) or waiting)
        time.sleep(1)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
