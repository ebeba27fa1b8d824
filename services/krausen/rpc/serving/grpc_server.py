"""A gRPC server's port and TLS credentials, with health checking and reflection."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from krausen.base.errors import InputError
from krausen.rpc.serving.address import Address, bound_socket
from krausen.rpc.serving.reloading import Reloaded

# By default gRPC would share a port with another server, and each would get some of the calls.
EXCLUSIVE_PORT = ("grpc.so_reuseport", 0)


def listen(
    server: grpc.Server | grpc.aio.Server, address: Address, credentials: grpc.ServerCredentials | None = None
) -> Address:
    """Bind a server that was made with `EXCLUSIVE_PORT`, and return the real address."""
    # gRPC does not say why a bind failed.
    bound_socket(address).close()
    try:
        target = str(address)
        port = server.add_secure_port(target, credentials) if credentials else server.add_insecure_port(target)
    except RuntimeError as error:
        raise InputError(f"cannot listen on {address}: {error}") from error
    return Address(address.host, port)


def add_reflection(server: grpc.Server | grpc.aio.Server, services: Sequence[str] = ()) -> None:
    reflection.enable_server_reflection([*services, health.SERVICE_NAME, reflection.SERVICE_NAME], server)


@contextmanager
def serve_health(address: Address) -> Iterator[tuple[Address, Callable[[bool], None]]]:
    """Health and reflection alone, on threads, for a service that takes no calls of its own.

    Gives the real address, and a function for any thread that says whether the service is serving. At first it is not.
    There is no TLS here, because a kubelet's gRPC probe has none.
    """
    server = grpc.server(ThreadPoolExecutor(4, "health"), options=[EXCLUSIVE_PORT])
    servicer = health.HealthServicer()

    def set_serving(serving: bool) -> None:
        status = health_pb2.HealthCheckResponse
        servicer.set("", status.SERVING if serving else status.NOT_SERVING)

    set_serving(False)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    add_reflection(server)
    bound = listen(server, address)
    server.start()
    try:
        yield bound, set_serving
    finally:
        server.stop(None).wait()


def server_credentials(certificate: Path | None, key: Path | None) -> grpc.ServerCredentials | None:
    """A server's credentials. Each new connection gets the last sound pair that the two files have held."""
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InputError("TLS needs both --tls-cert and --tls-key.")

    def checked(chain: bytes, secret: bytes) -> grpc.ServerCertificateConfiguration:
        """gRPC reports a bad certificate only as a port that it cannot bind."""
        try:
            # The empty password keeps OpenSSL from asking for one on the terminal.
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise InputError(f"{certificate} and {key} are not a PEM certificate and its unencrypted key.") from error
        return grpc.ssl_server_certificate_configuration([(secret, chain)])

    pair = Reloaded([certificate, key], checked)
    return grpc.dynamic_ssl_server_credentials(pair.current(), pair.current)
