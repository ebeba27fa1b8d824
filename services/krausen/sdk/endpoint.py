"""A client's endpoint: where it connects and with which credentials, from its arguments or else the environment."""

import os
import re
import ssl
import time
from contextlib import suppress

import grpc

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.base.text import read_text

DEFAULT_ADDRESS = "127.0.0.1:50051"
_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>[0-9]{1,5})")
_LOOPBACK = re.compile(r"localhost|127(\.[0-9]+){3}|\[::1\]")
_MOST_FILE_BYTES = 2_000_000
_TOKEN_SECONDS = 1.0


class Endpoint:
    """`address` may list several replicas, which are its `addresses`. A token's file and a CA's are read again."""

    def __init__(self, address: str, token: str | None, tls_ca: str | os.PathLike[str] | None) -> None:
        self.address = address
        self.addresses = tuple(each.strip() for each in address.split(","))
        hosts = [_host_of(each) for each in self.addresses]
        self.options = _options(is_local=all(map(_LOOPBACK.fullmatch, hosts)))
        self._tls_ca = tls_ca
        self._credentials = _credentials(tls_ca) if tls_ca else None
        is_from_file = token is None and not os.environ.get("KRAUSEN_TOKEN")
        self._token_file = os.environ.get("KRAUSEN_TOKEN_FILE") if is_from_file else None
        self._metadata = _authorization(token_from_environment() if token is None else token)
        self._token_read = time.monotonic()

    @property
    def credentials(self) -> grpc.ChannelCredentials | None:
        """Those for a new channel. While the file is unusable, the last ones stay."""
        if self._tls_ca:
            with suppress(InputError):
                self._credentials = _credentials(self._tls_ca)
        return self._credentials

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """That of a call. Kubernetes replaces a service account's token before it expires."""
        if self._token_file and time.monotonic() - self._token_read > _TOKEN_SECONDS:
            self._token_read = time.monotonic()
            with suppress(InputError):
                self._metadata = _authorization(read_text(self._token_file, _MOST_FILE_BYTES)) or self._metadata
        return self._metadata


def endpoint(address: str | None, token: str | None, tls_ca: str | os.PathLike[str] | None) -> Endpoint:
    """None falls back on the environment. An empty token or CA means none."""
    if address is None:
        address = os.environ.get("KRAUSEN_SERVER") or DEFAULT_ADDRESS
    return Endpoint(address, token, os.environ.get("KRAUSEN_TLS_CA") if tls_ca is None else tls_ca)


def _host_of(address: str) -> str:
    parts = _ADDRESS.fullmatch(address)
    if parts is None or not 0 < int(parts["port"]) < 65536:
        raise InputError(f"{quoted(address)} is not an address. Write it as HOST:PORT, like {DEFAULT_ADDRESS}.")
    return parts["host"]


def _options(*, is_local: bool) -> tuple[tuple[str, int], ...]:
    options = {
        # gRPC's own pauses grow to two minutes, and would hide a coordinator that is back.
        "grpc.initial_reconnect_backoff_ms": 100,
        "grpc.max_reconnect_backoff_ms": 500,
        "grpc.use_local_subchannel_pool": 1,
        # Despite its name, this is how long one try to connect may take.
        "grpc.min_reconnect_backoff_ms": 3000,
        # Without pings, a call would wait on a coordinator that is frozen or gone. These find that in 7 s.
        "grpc.keepalive_time_ms": 3000,
        "grpc.keepalive_timeout_ms": 4000,
        # It is this one that gRPC's core applies to a ping, and its default is a minute.
        "grpc.http2.ping_timeout_ms": 4000,
        "grpc.http2.max_pings_without_data": 0,
        "grpc.max_receive_message_length": 64 * 2**20,
        "grpc.enable_http_proxy": int(not is_local),
    }
    return tuple(options.items())


def token_from_environment() -> str:
    """Empty if there is none."""
    if token := os.environ.get("KRAUSEN_TOKEN"):
        return token
    path = os.environ.get("KRAUSEN_TOKEN_FILE")
    return read_text(path, _MOST_FILE_BYTES) if path else ""


def _authorization(token: str) -> tuple[tuple[str, str], ...]:
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token has a character that gRPC cannot send. A token is one line of ASCII.")
    return (("authorization", f"Bearer {token}"),) if token else ()


def _credentials(path: str | os.PathLike[str]) -> grpc.ChannelCredentials:
    pem = read_text(path, _MOST_FILE_BYTES).encode("ascii", "ignore")
    try:
        # gRPC would take any bytes, and report a bad file as a server that cannot be reached.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem.decode())
    except (ssl.SSLError, ValueError):
        reason = "there is no certificate in this file. Give the CA's certificate, in PEM format."
        raise InputError(reason, origin=os.fspath(path)) from None
    return grpc.ssl_channel_credentials(pem)
