"""A Kubernetes API server in memory, over TLS on loopback, for tests that need no control plane.

It keeps versions, generations, finalizers and the status subresource as the real one does. It validates nothing, and
runs no controller. control_plane.py has the real thing.
"""

import copy
import ipaddress
import json
import ssl
import threading
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

NAMESPACE = "brewery"


class Call(NamedTuple):
    method: str
    plural: str
    # The name, and `/status` after it for that subresource.
    name: str
    query: dict
    body: dict | None
    headers: dict
    time: float


class RefusalError(Exception):
    def __init__(self, code, message="refused", retry_after=None):
        self.code, self.message, self.retry_after = code, message, retry_after


def issue_certificates(folder, host="127.0.0.1"):
    """ca.crt, and server.pem which it signs. Like those of older clusters, they have no key identifiers."""
    authority_key, server_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def signed(subject, key, extension):
        names = [x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]) for name in ("kubernetes", subject)]
        validity = datetime.now(UTC) - timedelta(days=1), datetime.now(UTC) + timedelta(days=1)
        builder = x509.CertificateBuilder(*names, key.public_key(), x509.random_serial_number(), *validity)
        certificate = builder.add_extension(extension, critical=True).sign(authority_key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM)

    addresses = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    secret = server_key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "ca.crt").write_bytes(signed("kubernetes", authority_key, x509.BasicConstraints(True, None)))
    (folder / "server.pem").write_bytes(signed("kube-apiserver", server_key, addresses) + secret)


class ApiServer:
    """`account` becomes a service account's folder. `on_call` sees each call first, and may raise RefusalError."""

    def __init__(self, account, certified_host="127.0.0.1"):
        self.account, self.calls, self.on_call = account, [], lambda call: None
        self._objects, self._history, self._changed = {}, [], threading.Condition()
        self._watch_ends = 0
        (account / "namespace").write_text(NAMESPACE)
        (account / "token").write_text("first\n")
        issue_certificates(account, certified_host)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(account / "server.pem")
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.socket, self._http.api = tls.wrap_socket(self._http.socket, server_side=True), self
        self.port = self._http.server_port
        self.environment = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(self.port)}

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()
        self.end_watches()

    def get(self, plural, name):
        return copy.deepcopy(self._objects.get((plural, name)))

    def list(self, plural):
        with self._changed:
            return [copy.deepcopy(item) for (own, _), item in self._objects.items() if own == plural]

    def create(self, plural, item):
        metadata = {"uid": str(uuid.uuid4()), "namespace": NAMESPACE, "generation": 1} | item["metadata"]
        metadata.setdefault("name", metadata.get("generateName", "") + metadata["uid"])
        metadata["creationTimestamp"] = datetime.now(UTC).isoformat()
        if (plural, metadata["name"]) in self._objects:
            raise RefusalError(409)
        return self._store(plural, item | {"metadata": metadata}, "ADDED")

    def patch(self, plural, name, changes):
        return self._update(plural, _merged(self.get(plural, name), changes))

    def delete(self, plural, name):
        return self.patch(plural, name, {"metadata": {"deletionTimestamp": datetime.now(UTC).isoformat()}})

    def writes(self):
        return [call for call in self.calls if call.method != "GET"]

    def events(self):
        return [(event["type"], event["reason"]) for event in self.list("events")]

    def refuse_next(self, method, plural, code, retry_after=None):
        def refuse(call):
            if (call.method, call.plural) == (method, plural):
                self.on_call = lambda call: None
                raise RefusalError(code, retry_after=retry_after)

        self.on_call = refuse

    def end_watches(self):
        with self._changed:
            self._watch_ends += 1
            self._changed.notify_all()

    def send_event(self, plural, kind, item):
        with self._changed:
            self._history.append((plural, kind, item))
            self._changed.notify_all()

    def answer(self, call):
        name, _, subresource = call.name.partition("/")
        if call.method == "POST":
            return self.create(call.plural, call.body)
        if not name:
            items, first = self.list(call.plural), int(call.query.get("continue", 0))
            last = first + int(call.query["limit"])
            page = {"resourceVersion": str(len(self._history)), "continue": str(last) if last < len(items) else ""}
            return {"items": items[first:last], "metadata": page}
        stored = self.get(call.plural, name)
        if stored is None:
            raise RefusalError(404)
        if call.method == "GET":
            return stored
        read = call.body["preconditions" if call.method == "DELETE" else "metadata"]
        if read["resourceVersion"] != stored["metadata"]["resourceVersion"]:
            raise RefusalError(409)
        if call.method == "DELETE":
            return self.delete(call.plural, name)
        if call.method == "PATCH":
            if call.headers["content-type"] != "application/merge-patch+json":
                raise RefusalError(415)
            return self.patch(call.plural, name, call.body)
        if subresource:
            return self._update(call.plural, stored | {"status": call.body["status"]})
        return self._update(call.plural, call.body | {"status": stored.get("status", {})})

    def watch(self, call, ends):
        seen = int(call.query["resourceVersion"])
        while True:
            with self._changed:
                self._changed.wait_for(lambda seen=seen: len(self._history) > seen or self._watch_ends > ends)
                news, seen = self._history[seen:], len(self._history)
            if not news:
                return
            yield from ({"type": kind, "object": item} for plural, kind, item in news if plural == call.plural)

    def _update(self, plural, item):
        metadata = item["metadata"]
        if item.get("spec") != self._objects[plural, metadata["name"]].get("spec"):
            metadata["generation"] += 1
        gone = "deletionTimestamp" in metadata and not metadata.get("finalizers")
        return self._store(plural, item, "DELETED" if gone else "MODIFIED")

    def _store(self, plural, item, kind):
        with self._changed:
            item["metadata"]["resourceVersion"] = str(len(self._history) + 1)
            self._objects[plural, item["metadata"]["name"]] = copy.deepcopy(item)
            if kind == "DELETED":
                del self._objects[plural, item["metadata"]["name"]]
            self.send_event(plural, kind, copy.deepcopy(item))
        return item


def _merged(target, changes):
    if not (isinstance(target, dict) and isinstance(changes, dict)):
        return changes
    return target | {key: _merged(target.get(key), value) for key, value in changes.items()}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        api, url = self.server.api, urlsplit(self.path)
        plural, _, name = url.path.partition(f"/namespaces/{NAMESPACE}/")[2].partition("/")
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        headers = {key.lower(): value for key, value in self.headers.items()}
        call = Call(self.command, plural, name, dict(parse_qsl(url.query)), body, headers, time.monotonic())
        ends = api._watch_ends
        api.calls.append(call)
        try:
            api.on_call(call)
            self.reply(200, api.watch(call, ends) if "watch" in call.query else [api.answer(call)])
        except RefusalError as error:
            self.reply(error.code, [{"kind": "Status", "message": error.message}], error.retry_after)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = serve

    def reply(self, code, documents, retry_after=None):
        self.send_response(code)
        self.send_header("Transfer-Encoding", "chunked")
        if retry_after is not None:
            self.send_header("Retry-After", retry_after)
        self.end_headers()
        for document in documents:
            line = json.dumps(document, ensure_ascii=False).encode() + b"\n"
            self.wfile.write(b"%x\r\n%s\r\n" % (len(line), line))
        self.wfile.write(b"0\r\n\r\n")

    def handle(self):
        # A client may hang up at any time.
        with suppress(OSError):
            super().handle()

    def log_message(self, *_):
        pass
