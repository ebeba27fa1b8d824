"""The Deployment that a pool should have: the chart's PodTemplate, with the pool's resources and placement."""

import copy

from krausen.jobs.resources import GROUP
from krausen_operator.kube.client import Json, owner_reference
from krausen_operator.resources.pool import PoolSpec

TEMPLATE = "krausen-solver"
POOL_LABEL = f"{GROUP}/pool"
_RESTARTED = "kubectl.kubernetes.io/restartedAt"


def deployment_name(pool: Json) -> str:
    return f"{TEMPLATE}-{pool['metadata']['name']}"


def belongs_to(deployment: Json, pool: Json) -> bool:
    """By its selector, which is the one part that nobody can edit."""
    return bool(deployment["spec"]["selector"].get("matchLabels") == _selector(pool))


def wanted_deployment(pool: Json, spec: PoolSpec, template: Json, replicas: int, present: Json | None) -> Json:
    """Its whole spec is the operator's. Others may add to its metadata, and `kubectl rollout restart` works."""
    metadata: Json = dict(present["metadata"]) if present else {"name": deployment_name(pool)}
    metadata["labels"] = {**metadata.get("labels", {}), **_selector(pool)}
    metadata["ownerReferences"] = [owner_reference(pool)]
    pod = _pod(pool, spec, template)
    annotations = present["spec"]["template"]["metadata"].get("annotations", {}) if present else {}
    if annotations.get(_RESTARTED):
        pod["metadata"].setdefault("annotations", {})[_RESTARTED] = annotations[_RESTARTED]
    return {
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": metadata,
        "spec": {
            "replicas": replicas,
            "revisionHistoryLimit": 1,
            "selector": {"matchLabels": _selector(pool)},
            "template": pod,
        },
    }


def _selector(pool: Json) -> dict[str, str]:
    return {
        "app.kubernetes.io/name": "krausen",
        "app.kubernetes.io/component": "solver",
        POOL_LABEL: pool["metadata"]["name"],
    }


def _pod(pool: Json, spec: PoolSpec, template: Json) -> Json:
    pod: Json = copy.deepcopy(template["template"])
    metadata = pod.setdefault("metadata", {})
    metadata["labels"] = metadata.get("labels", {}) | _selector(pool)
    pod["spec"] |= spec.placement.wire() if spec.placement else {}
    solver = pod["spec"]["containers"][0]
    if spec.resources:
        solver["resources"] = spec.resources.wire()
    # The coordinator says which solvers are busy by this name. A host name would be cut at 63 letters.
    name = {"name": "KRAUSEN_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}
    own = [name, {"name": "KRAUSEN_POOL", "value": pool["metadata"]["name"]}]
    others = [each for each in solver.get("env", ()) if each["name"] not in ("KRAUSEN_NAME", "KRAUSEN_POOL")]
    solver["env"] = others + own
    return pod
