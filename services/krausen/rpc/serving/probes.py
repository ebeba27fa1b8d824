"""The HTTP port: liveness, readiness and metrics.

It asks for no token, since a kubelet and Prometheus have none. So it only reads, and shows nothing of any problem's
text. It has threads of its own, and answers while the service is busy.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import version
from typing import Any

import structlog
from prometheus_client import CollectorRegistry, Gauge, ProcessCollector, disable_created_metrics
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from krausen.rpc.serving.address import Address, bound_socket

log = structlog.get_logger()


def new_registry(service: str) -> CollectorRegistry:
    """A registry that has the process's own metrics and `krausen_build_info`."""
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    build = Gauge(
        "krausen_build_info", "Always 1. The labels say what runs.", ["component", "version"], registry=registry
    )
    build.labels(service, version("krausen")).set(1)
    return registry


@contextmanager
def serve_probes(
    address: Address, registry: CollectorRegistry, *, ready: Callable[[], bool], live: Callable[[], bool] = lambda: True
) -> Iterator[Address]:
    """Serve while the block runs, and give the real address. `ready` and `live` are called on other threads."""
    checks = {"/livez": live, "/readyz": ready}

    class Handler(BaseHTTPRequestHandler):
        # A peer that connects and says nothing must not keep a thread.
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self.answer(HTTPStatus.OK, generate_latest(registry), CONTENT_TYPE_PLAIN_0_0_4)
            elif path not in checks:
                self.answer(HTTPStatus.NOT_FOUND, b"try /livez, /readyz or /metrics\n")
            elif checks[path]():
                self.answer(HTTPStatus.OK, b"ok\n")
            else:
                self.answer(HTTPStatus.SERVICE_UNAVAILABLE, b"unavailable\n")

        def answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain; charset=utf-8") -> None:
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Probes come every few seconds, and would drown the log."""

    with serve_http(address, Handler) as bound:
        yield bound


@contextmanager
def serve_http(address: Address, handler: type[BaseHTTPRequestHandler]) -> Iterator[Address]:
    """Serve on other threads while the block runs, and give the real address."""

    class Server(ThreadingHTTPServer):
        def handle_error(self, request: Any, client_address: Any) -> None:
            log.warning("http request failed", exc_info=True)

    with Server(address, handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = bound_socket(address)
        threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield Address(address.host, server.socket.getsockname()[1])
        finally:
            server.shutdown()
