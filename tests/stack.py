"""Real coordinator and solver processes on free loopback ports.

with Stack(tmp_path, solvers=2) as stack, stack.client() as client:
    stack.coordinator.kill()
    stack.coordinator.start()  # the same ports and the same store
"""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import krausen

PATIENCE = 60.0
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.02)
    return value


def http_get(address, path):
    """The status and the text."""
    try:
        with _DIRECT.open(f"http://{address}{path}", timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def clean_environment(**variables):
    """The developer's own KRAUSEN_* settings must not reach a service under test."""
    kept = {key: text for key, text in os.environ.items() if not key.startswith("KRAUSEN_") or "CACHE" in key}
    return kept | variables


def as_flags(settings):
    """`queue_limit=3` is `--queue-limit=3`. True is a bare flag, and None is no flag."""
    flags = {f"--{name.replace('_', '-')}": value for name, value in settings.items() if value is not None}
    return [flag if value is True else f"{flag}={value}" for flag, value in flags.items()]


class Service:
    """One service, which can be started again. `grpc` and `http` are its addresses once it listens."""

    def __init__(self, module, log_file, settings, env=None):
        self.module, self.log_file, self.settings, self.env = module, Path(log_file), settings, env or {}
        self.process = self.grpc = self.http = None
        self._earlier_starts = 0

    def start(self, *, wait=True, **changes):
        assert not self.running
        self.settings |= changes
        self.log_file.touch()
        self._earlier_starts = len(self.logs("listening"))
        command = [sys.executable, "-m", self.module, f"--exit-with-parent={os.getpid()}", *as_flags(self.settings)]
        with self.log_file.open("ab") as log:
            environment = clean_environment(**self.env)
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        return self.wait_listening() if wait else self

    def wait_listening(self):
        def announced():
            assert self.running, f"{self.module} ended with {self.process.returncode}:\n{self.log_text()}"
            return self.logs("listening")[self._earlier_starts :]

        line = wait_until(announced, f"{self.module} to listen")[0]
        self.grpc, self.http = line.get("grpc"), line["http"]
        return self

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def stop(self):
        """SIGTERM, and the exit status."""
        self.signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def log_text(self):
        return self.log_file.read_text(errors="replace")

    def logs(self, event=None, **fields):
        """The whole JSON lines of all its runs so far that match."""
        wanted = fields if event is None else fields | {"event": event}
        lines = [json.loads(line) for line in self.log_text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if wanted.items() <= line.items()]

    def get(self, path):
        return http_get(self.http, path)

    def samples(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        found = [sample for family in families for sample in family.samples if sample.name == name]
        return [sample for sample in found if labels.items() <= sample.labels.items()]

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        return sum(sample.value for sample in self.samples(name, **labels))


class Coordinator(Service):
    def wait_listening(self):
        super().wait_listening()
        # Solvers and clients must find it again after a restart.
        self.settings |= {"listen": self.grpc, "http": self.http}
        return self

    @property
    def leads(self):
        return self.running and self.metric("krausen_leader") == 1


class Stack:
    """A coordinator and its solvers. Further keywords are the coordinator's flags, such as `client_token="a"`."""

    def __init__(self, folder, solvers=0, *, tls_ca=None, env=None, **settings):
        self.folder, self.tls_ca, self.env, self._first_solvers = Path(folder), tls_ca, env or {}, solvers
        self.folder.mkdir(parents=True, exist_ok=True)
        settings = {"listen": "127.0.0.1:0", "http": "127.0.0.1:0", "store": self.folder / "jobs.db"} | settings
        self.store = settings["store"]
        self.coordinator = Coordinator("krausen_coordinator", self.folder / "coordinator.log", settings, env)
        self.solvers = []

    def __enter__(self):
        try:
            self.coordinator.start()
            wait_until(lambda: self.coordinator.leads, "the coordinator to lead")
            self.add_solvers(self._first_solvers)
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, kind, *_):
        self.close()
        if kind is not None:
            for service in (self.coordinator, *self.solvers):
                print(f"--- {service.log_file.name}\n{service.log_text()[-4000:]}", file=sys.stderr)

    def close(self):
        for service in (*self.solvers, self.coordinator):
            service.kill()

    @property
    def address(self):
        return self.coordinator.grpc

    def add_solvers(self, count, *, connected=True, env=None, **settings):
        """Start solvers side by side, and wait until each is connected, or else only until it listens."""
        token = self.coordinator.settings.get("solver_token")
        common = {"coordinator": self.address, "solver_token": token, "tls_ca": self.tls_ca}
        added = []
        for _ in range(count):
            name = f"solver-{len(self.solvers)}"
            flags = common | {"name": name} | settings
            added.append(Service("krausen_solver", self.folder / f"{name}.log", flags, self.env | (env or {})))
            self.solvers.append(added[-1])
            added[-1].start(wait=False)
        for solver in added:
            solver.wait_listening()
            if connected:
                wait_until(lambda solver=solver: solver.get("/readyz")[0] == 200, "a solver to connect")
        return added

    def add_solver(self, **settings):
        return self.add_solvers(1, **settings)[0]

    def wait_for_solvers(self, count):
        wait_until(lambda: self.coordinator.metric("krausen_solvers_connected") == count, f"{count} solvers")

    def client(self, **options):
        known = {"token": self.coordinator.settings.get("client_token"), "tls_ca": self.tls_ca}
        return krausen.Client(self.address, **known | options)
