"""The RBAC rules: all that the operator may do, and what people may do with its kinds. `make crds` writes them out."""

from krausen.jobs.registry import KINDS
from krausen.jobs.resources import GROUP

_JOBS = [kind.resource.plural for kind in KINDS.values() if kind.resource]
_POOLS = "solverpools"
_STATUSES = [f"{plural}/status" for plural in (*_JOBS, _POOLS)]

# In each namespace that the operator serves.
TENANT_RULES = (
    {"apiGroups": [GROUP], "resources": _JOBS, "verbs": ["get", "list", "watch", "delete"]},
    {"apiGroups": [GROUP], "resources": [_POOLS], "verbs": ["list", "watch"]},
    {"apiGroups": [GROUP], "resources": _STATUSES, "verbs": ["update"]},
    # For the jobs' files, and for their results.
    {"apiGroups": [""], "resources": ["configmaps"], "verbs": ["get", "create"]},
    {"apiGroups": [""], "resources": ["events"], "verbs": ["create"]},
)

# In its own namespace. Some clusters let only those who may `delete` an object change its owner.
RULES = (
    *TENANT_RULES,
    # For the finalizer.
    {"apiGroups": [GROUP], "resources": _JOBS, "verbs": ["patch"]},
    # For the managers of the fields of Helm's pool.
    {"apiGroups": [GROUP], "resources": [_POOLS], "verbs": ["get", "patch"]},
    {
        "apiGroups": ["apps"],
        "resources": ["deployments"],
        "verbs": ["get", "list", "watch", "create", "update", "delete"],
    },
    # `patch` is for the deletion cost.
    {"apiGroups": [""], "resources": ["pods"], "verbs": ["list", "watch", "patch"]},
    # Only an Event says why a Pod's volume cannot be mounted.
    {"apiGroups": [""], "resources": ["events"], "verbs": ["list", "watch"]},
    {"apiGroups": [""], "resources": ["podtemplates"], "resourceNames": ["krausen-solver"], "verbs": ["list", "watch"]},
    # Kubernetes cannot limit `create` to a name.
    {"apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "verbs": ["create"]},
    {
        "apiGroups": ["coordination.k8s.io"],
        "resources": ["leases"],
        "resourceNames": ["krausen-operator"],
        "verbs": ["get", "update", "delete"],
    },
)

# What the roles `view` and `edit` of Kubernetes gain. The second includes the first. Neither may write a status.
VIEW_RULES = ({"apiGroups": [GROUP], "resources": [*_JOBS, _POOLS, *_STATUSES], "verbs": ["get", "list", "watch"]},)
EDIT_RULES = (
    {
        "apiGroups": [GROUP],
        "resources": [*_JOBS, _POOLS],
        "verbs": ["create", "update", "patch", "delete", "deletecollection"],
    },
)
