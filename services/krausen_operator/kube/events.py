"""Kubernetes Events, which `kubectl describe` shows under an object."""

from datetime import UTC, datetime

import structlog

from krausen_operator.kube.client import EVENTS, ApiError, Json, KubeClient
from krausen_operator.kube.conditions import shortened, timestamp

log = structlog.get_logger()


def record_event(kube: KubeClient, item: Json, reason: str, message: str, *, warning: bool = False) -> None:
    """Log it and make an Event of it. Events are a courtesy, so one that cannot be written stops nothing."""
    if warning:
        log.warning(reason, detail=message)
    else:
        log.info(reason, detail=message)
    metadata = item["metadata"]
    now = timestamp(datetime.now(UTC))
    subject = {key: item[key] for key in ("apiVersion", "kind")}
    subject |= {key: metadata[key] for key in ("name", "namespace", "uid")}
    event = {
        "metadata": {"generateName": f"{metadata['name']}-"},
        "involvedObject": subject,
        "type": "Warning" if warning else "Normal",
        "reason": reason,
        "message": shortened(message),
        "source": {"component": "krausen-operator"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        kube.within(metadata["namespace"]).create(EVENTS, event)
    except ApiError as error:
        log.warning("cannot write an event", reason=str(error))
