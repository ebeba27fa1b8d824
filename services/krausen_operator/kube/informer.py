"""An informer: a local cache of one resource's objects, which a list fills and a watch keeps current.

A watch that ends resumes from the last resource version that it saw. After any failure, the objects are listed again.
"""

import threading
import time
from collections.abc import Callable
from http import HTTPStatus

import structlog

from krausen.base.backoff import Backoff
from krausen_operator.kube.client import ApiError, ApiResource, Json, KubeClient

_PAGE_SIZE = 200
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 15.0

# A namespace and a name.
_Key = tuple[str, str]

log = structlog.get_logger()


class Informer:
    """The cache may lag, so a write must carry the version that was read. Its objects are shared: do not change them.

    `selectors` are parameters of the query, such as `labelSelector`. `has_synced` is true after the first list.
    """

    def __init__(self, kube: KubeClient, resource: ApiResource, **selectors: str) -> None:
        self._kube = kube
        self._resource = resource
        self._selectors = selectors
        self._lock = threading.Lock()
        self._items: dict[_Key, Json] = {}
        self._stopped = threading.Event()
        self.has_synced = False

    def start(self, on_change: Callable[[], None], on_error: Callable[[], None]) -> None:
        """Both are called on the informer's own thread."""
        thread = threading.Thread(target=self._run, args=(on_change, on_error), name=self._resource.plural, daemon=True)
        thread.start()

    def stop(self) -> None:
        """It does not wait: the thread ends when its open watch does."""
        self._stopped.set()

    def items(self) -> list[Json]:
        with self._lock:
            return list(self._items.values())

    def get(self, name: str) -> Json | None:
        with self._lock:
            return self._items.get((self._kube.namespace, name))

    def observe_write(self, item: Json) -> Json:
        """Cache the answer to a write ahead of the watch, unless the watch has seen the object go. Returns it."""
        key = _key(item)
        with self._lock:
            if key in self._items and _version(item) > _version(self._items[key]):
                self._items[key] = _without_managed_fields(item)
        return item

    def sync(self) -> str:
        """List every object into the cache, and return the resource version from which to watch."""
        items: dict[_Key, Json] = {}
        query: Json = {**self._selectors, "limit": _PAGE_SIZE}
        while True:
            page = self._kube.list_page(self._resource, query)
            items |= {_key(item): item for item in page["items"]}
            if not page["metadata"].get("continue"):
                break
            query["continue"] = page["metadata"]["continue"]
        with self._lock:
            self._items = {key: self._newest(item) for key, item in items.items()}
        self.has_synced = True
        return str(page["metadata"]["resourceVersion"])

    def _run(self, on_change: Callable[[], None], on_error: Callable[[], None]) -> None:
        backoff = Backoff(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        while not self._stopped.is_set():
            try:
                version = self.sync()
                on_change()
                while not self._stopped.is_set():
                    version = self._watch(version, on_change)
                    backoff.reset()
                    time.sleep(_FIRST_PAUSE_SECONDS)
            except Exception as error:
                # 410 is routine: the server no longer has the changes since that version.
                if not (isinstance(error, ApiError) and error.code == HTTPStatus.GONE):
                    log.warning(
                        "watch failed", kind=self._resource.plural, within=self._kube.namespace, reason=str(error)
                    )
                    on_error()
                retry_after = error.retry_after if isinstance(error, ApiError) else 0.0
                self._stopped.wait(max(backoff.next_delay(), retry_after))

    def _watch(self, version: str, on_change: Callable[[], None]) -> str:
        """Follow one watch to its end, and return the version from which to resume."""
        for event, item in self._kube.watch(self._resource, self._selectors | {"resourceVersion": version}):
            version = item["metadata"]["resourceVersion"]
            if event == "BOOKMARK":
                continue
            with self._lock:
                if event == "DELETED":
                    self._items.pop(_key(item), None)
                else:
                    self._items[_key(item)] = self._newest(item)
            on_change()
        return version

    def _newest(self, item: Json) -> Json:
        """The item, unless `observe_write` has cached a later version of it."""
        cached = self._items.get(_key(item), item)
        return max(_without_managed_fields(item), cached, key=_version)


def _key(item: Json) -> _Key:
    return item["metadata"]["namespace"], item["metadata"]["name"]


def _version(item: Json) -> int:
    """Within one resource, a later version is a larger number."""
    return int(item["metadata"]["resourceVersion"])


def _without_managed_fields(item: Json) -> Json:
    """The server keeps this bookkeeping when a write leaves it out."""
    item["metadata"].pop("managedFields", None)
    return item
