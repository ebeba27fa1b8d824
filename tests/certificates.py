"""Self-signed certificates for 127.0.0.1."""

import subprocess

from tools import require_tool


def certificate(folder, name):
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=krausen"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", paths[0], "-keyout", paths[1]]
    subprocess.run([require_tool("openssl", "install it"), *request.split(), *names], check=True, capture_output=True)
    return paths
