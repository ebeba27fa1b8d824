"""A real PostgreSQL server on a free loopback port, with a new database for whoever asks.

with Postgres() as server:
    url = server.new_database()
"""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
from stack import PATIENCE, wait_until
from tools import require_tool

PASSWORD = "db-s3cret"


def _program(name):
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name), reverse=True)
    return require_tool(name, "scripts/install-postgres installs it", debian)


def _command(name, *arguments):
    """It ends with the tests, and not as root, which the server refuses. A fork to do that here would upset gRPC."""
    account = ["--reuid=nobody", "--regid=65534", "--clear-groups"] if os.geteuid() == 0 else []
    wrapper = ["setpriv", *account, "--pdeathsig=QUIT"] if sys.platform == "linux" else []
    return [*wrapper, _program(name), *arguments]


class Postgres:
    """Keywords are the server's settings. Without `fsync`, its commits outlive its processes but not the machine."""

    def __init__(self, **settings):
        self._settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": "", "fsync": "off"} | settings
        self._names = (f"store_{number}" for number in itertools.count())
        self._process = None

    def __enter__(self):
        # pytest's own folders are closed to other users.
        self._folder = Path(tempfile.mkdtemp(prefix="krausen-postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:
            shutil.chown(self._folder, "nobody")
        flags = ["--username=krausen", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
        command = _command("initdb", *flags, "--no-sync", "data")
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(crash=True)
        shutil.rmtree(self._folder)

    def start(self):
        settings = [f"--{name}={value}" for name, value in (self._settings | {"port": self.port}).items()]
        with (self._folder / "log").open("ab") as log:
            command = _command("postgres", "-D", "data", *settings)
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        wait_until(self._answers, "PostgreSQL")

    def stop(self, *, crash=False):
        """A crash loses the commits that did not wait for the disk."""
        self._process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
        self._process.wait(PATIENCE)

    def url(self, database, user="krausen"):
        return f"postgresql://{user}:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """Its URL, as an owner with no other rights."""
        name = next(self._names)
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
            connection.execute(f"CREATE DATABASE {name} OWNER {name}")
        return self.url(name, name)

    def _answers(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        try:
            psycopg.connect(self.url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True
