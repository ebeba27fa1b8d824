"""Why a Deployment's Pods do not run, in the words of the scheduler, the kubelet or the admission that stops them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from krausen_operator.kube.client import Json

_PULL_FAILURES = ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "RegistryUnavailable")
_STARTING = ("ContainerCreating", "PodInitializing")
# A Pod's status says nothing of these.
_SETUP_FAILURES = ("FailedMount", "FailedAttachVolume", "FailedCreatePodSandBox")


class PodFault(NamedTuple):
    """`reason` is Refused, Unschedulable, ImagePullFailed, OutOfMemory or Failing.

    The message stays the same while the cause does, so it names no Pod and no count of tries.
    """

    reason: str
    message: str


def find_fault(deployment: Json, pods: Iterable[Json], warnings: Iterable[Json] = ()) -> PodFault | None:
    """The first thing that is wrong with the Deployment or its Pods. `warnings` are Events, of any objects."""
    conditions = _conditions(deployment)
    if (refusal := conditions.get("ReplicaFailure", {})).get("status") == "True":
        return PodFault("Refused", refusal.get("message", ""))
    setup_failures = {
        event["involvedObject"].get("uid"): event.get("message", "")
        for event in warnings
        if event.get("reason") in _SETUP_FAILURES
    }
    for pod in sorted(pods, key=lambda pod: pod["metadata"]["name"]):
        if not is_terminating(pod) and (fault := _fault_of(pod, setup_failures.get(pod["metadata"]["uid"]))):
            return fault
    if (progress := conditions.get("Progressing", {})).get("status") == "False":
        return PodFault("Failing", progress.get("message", ""))
    return None


def memory_kills(pod: Json) -> Iterator[str]:
    """When a container of the Pod was last killed for lack of memory."""
    for container in pod.get("status", {}).get("containerStatuses", ()):
        if (ending := _last_ending(container)).get("reason") == "OOMKilled":
            yield ending.get("finishedAt") or ""


def is_terminating(item: Json) -> bool:
    return "deletionTimestamp" in item["metadata"]


def is_ready(pod: Json) -> bool:
    return not is_terminating(pod) and _conditions(pod).get("Ready", {}).get("status") == "True"


def _fault_of(pod: Json, setup_failure: str | None) -> PodFault | None:
    status = pod.get("status", {})
    # One that was evicted stays behind as a record, and another has taken its place.
    if is_ready(pod) or status.get("phase") in ("Failed", "Succeeded"):
        return None
    if (scheduling := _conditions(pod).get("PodScheduled", {})).get("status") == "False":
        return PodFault("Unschedulable", f"No node takes a Pod: {scheduling.get('message', '')}")
    for container in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        state = container.get("state", {})
        waiting = state.get("waiting", {})
        ending = _last_ending(container)
        if waiting.get("reason") in _PULL_FAILURES:
            # Between two tries, a newer kubelet puts this before the cause.
            cause = waiting.get("message", "").rpartition("ErrImagePull: ")[2]
            return PodFault("ImagePullFailed", f"The image {container.get('image')} cannot be pulled: {cause}")
        if ending.get("reason") == "OOMKilled":
            return PodFault("OutOfMemory", "A container was killed for lack of memory. Raise resources.limits.memory.")
        if ending.get("exitCode"):
            last_words = ending.get("message", "").strip().rpartition("\n")[2]
            return PodFault("Failing", f"A container ended with status {ending['exitCode']}. {last_words}".strip())
        if waiting.get("reason") in _STARTING and setup_failure:
            return PodFault("Failing", setup_failure)
        if waiting and waiting.get("reason") not in _STARTING:
            return PodFault("Failing", f"{waiting.get('reason')}: {waiting.get('message', '')}")
    return None


def _last_ending(container: Json) -> Json:
    return container.get("state", {}).get("terminated") or container.get("lastState", {}).get("terminated") or {}


def _conditions(item: Json) -> dict[str, Json]:
    return {known["type"]: known for known in item.get("status", {}).get("conditions", ())}
