"""A job's result as a ConfigMap, which the job owns and so takes with it when it is deleted."""

import base64
from http import HTTPStatus

from krausen.jobs.resources import ARCHIVE_KEY, GROUP
from krausen_operator.kube.client import CONFIG_MAPS, ApiError, Json, KubeClient, owner_reference

# A ConfigMap holds 1 MiB, keys included.
MOST_BYTES = 1_000_000
_LONGEST_STEM = 236


def store_result(kube: KubeClient, job: Json, texts: dict[str, str], archive: bytes) -> str:
    """Store each of the texts that still fits, and then the archive if that does. Gives the ConfigMap's name.

    It never changes a ConfigMap. If NAME-result is another's, the name also gets the start of the job's UID.
    """
    uid = job["metadata"]["uid"]
    content = _content(texts, archive)
    usual = f"{job['metadata']['name'][:_LONGEST_STEM].rstrip('.')}-result"
    for name in (usual, f"{usual}-{uid[:8]}"):
        metadata = {"name": name, "labels": {f"{GROUP}/result-of": uid}, "ownerReferences": [owner_reference(job)]}
        try:
            # The kubelet and the API server have less to do for an immutable one.
            kube.create(CONFIG_MAPS, {"metadata": metadata, "immutable": True, **content})
            return name
        except ApiError as error:
            if error.code != HTTPStatus.CONFLICT:
                raise
        present = kube.get(CONFIG_MAPS, name) or {"metadata": {}}
        if any(owner["uid"] == uid for owner in present["metadata"].get("ownerReferences", ())):
            return name
    raise ApiError(HTTPStatus.UNPROCESSABLE_ENTITY, f"the ConfigMaps {usual} and {name} are not this job's")


def _content(texts: dict[str, str], archive: bytes) -> Json:
    room = MOST_BYTES
    kept = {}
    for key, text in texts.items():
        if (size := len(text.encode())) <= room:
            kept[key] = text
            room -= size
    binaries = {ARCHIVE_KEY: base64.b64encode(archive).decode()} if len(archive) <= room else {}
    return {"data": kept, "binaryData": binaries}
