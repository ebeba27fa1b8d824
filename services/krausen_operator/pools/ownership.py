"""Lets Helm upgrade its pool after someone has edited that.

Helm 4 applies on the server's side, and gives up at a field that another manager, such as `kubectl patch`, has changed.
A field without a manager is no conflict. So the edit stays, the record of who made it goes, and the next upgrade sets
the pool to the chart's values.
"""

from http import HTTPStatus

from krausen_operator.kube.client import POOLS, ApiError, Json, KubeClient


def hand_back_to_helm(kube: KubeClient, pool: Json) -> Json:
    """Gives the pool as it is afterwards."""
    if pool["metadata"].get("labels", {}).get("app.kubernetes.io/managed-by") != "Helm":
        return pool
    try:
        return _without_edits(kube, pool)
    except ApiError as error:
        # The chart of 0.1.0 gives no right to this, and the pool has to work under it all the same.
        if error.code == HTTPStatus.FORBIDDEN:
            return pool
        raise


def _without_edits(kube: KubeClient, pool: Json) -> Json:
    # An informer keeps no managers.
    whole = kube.get(POOLS, pool["metadata"]["name"]) or pool
    managers = whole["metadata"].get("managedFields", [])
    kept = [entry for entry in managers if not _is_edit(entry)]
    if kept == managers or not any((entry["manager"], entry["operation"]) == ("helm", "Apply") for entry in kept):
        return pool
    return kube.patch_metadata(POOLS, pool, managedFields=kept)


def _is_edit(entry: Json) -> bool:
    return entry["manager"] != "helm" and entry["operation"] == "Update" and "f:spec" in entry.get("fieldsV1", {})
