"""The local stack: a coordinator and solvers as child processes on loopback, for `krausen up` and `--workers`."""

import json
import os
import secrets
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from krausen.base.errors import InputError, KrausenError
from krausen.rpc.errors import UnreachableError
from krausen.rpc.serving.stop_requests import STOP_EVENT_VARIABLE
from krausen.sdk.client import Client

MOST_WORKERS = 256
_START_SECONDS = 120.0
_STOP_SECONDS = 5.0
_POLL_SECONDS = 0.02
# Enough for a job to use up its tries. More than that in a minute, and something else is wrong.
_RESTARTS_A_MINUTE = 10
# Other settings in the environment, such as addresses and certificates, are meant for other services.
_INHERITED = (
    "KRAUSEN_CACHE",
    "KRAUSEN_COMPILE",
    "KRAUSEN_LOG_LEVEL",
    "KRAUSEN_QUEUE_LIMIT",
    "KRAUSEN_RETENTION",
    "KRAUSEN_SESSION_",
    "KRAUSEN_STEP_TIMEOUT",
)

Log = Callable[[str], None]


class _ServiceProcess:
    """One service, and a thread that reads its log."""

    def __init__(self, role: str, flags: Sequence[str], settings: Mapping[str, str], log: Log | None) -> None:
        self.role = role
        self.flags = flags
        self.addresses: dict[str, str] = {}
        self._refusal = ""
        self._last_lines: deque[str] = deque(maxlen=5)
        kept = {k: v for k, v in os.environ.items() if not k.startswith("KRAUSEN_") or k.startswith(_INHERITED)}
        creation_flags = 0
        if sys.platform == "win32":
            from krausen.base.windows import NamedEvent

            kept[STOP_EVENT_VARIABLE] = f"krausen-stop-{secrets.token_hex()}"
            self._stop_event = NamedEvent(kept[STOP_EVENT_VARIABLE])
            # A hidden console of its own does there what a new session does elsewhere.
            creation_flags = subprocess.CREATE_NO_WINDOW
        self.process = subprocess.Popen(
            # -P keeps files in the user's folder from being imported in place of libraries.
            [sys.executable, "-P", "-m", f"krausen_{role}", f"--exit-with-parent={os.getpid()}", *flags],
            env={**kept, **settings},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            # Ctrl-C reaches only the parent, which first cancels its job and then stops the children.
            start_new_session=True,
            creationflags=creation_flags,
        )
        self._reader = threading.Thread(target=self._read, args=(log,), daemon=True)
        self._reader.start()

    def _read(self, log: Log | None) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                self._last_lines.append(line.strip())
                with suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    if entry["event"] == "listening":
                        self.addresses = {key: entry[key] for key in ("grpc", "http")}
                    elif entry["event"] == "cannot start":
                        self._refusal = entry["reason"]
                if log:
                    log(line)

    def ask_to_stop(self) -> None:
        if sys.platform == "win32":
            self._stop_event.set()
        else:
            self.process.terminate()

    @property
    def ended(self) -> bool:
        return self.process.poll() is not None

    def failure(self) -> KrausenError:
        self._reader.join(_STOP_SECONDS)
        if self._refusal:
            return InputError(self._refusal)
        words = f" Its log ends: {' '.join(self._last_lines)}" if self._last_lines else ""
        return UnreachableError(f"the local {self.role} ended with status {self.process.returncode}.{words}")


class LocalStack:
    def __init__(self, token: str, log: Log | None) -> None:
        self._token = token
        self._log = log
        # Tokens go by the environment, which other users cannot read as they can a command line.
        self.solver_token = secrets.token_urlsafe()
        self._solver_settings = {"KRAUSEN_SOLVER_TOKEN": self.solver_token}
        self._children: list[_ServiceProcess] = []
        self._stopping = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        self.address = self.http = ""
        # Set if the stack has stopped by itself.
        self.failure: KrausenError | None = None

    def client(self) -> Client:
        # Nothing restarts this coordinator, so there is no use in waiting long for it.
        return Client(self.address, self._token, tls_ca="", reconnect_timeout=2.0)

    def start(self, workers: int, port: int, store: Path) -> None:
        flags = [f"--listen=127.0.0.1:{port}", "--http=127.0.0.1:0", f"--store={store}"]
        settings = {**self._solver_settings, "KRAUSEN_CLIENT_TOKEN": self._token}
        self._children.append(coordinator := _ServiceProcess("coordinator", flags, settings, self._log))
        self._wait_for(lambda: bool(coordinator.addresses), "the coordinator did not start")
        self.address = coordinator.addresses["grpc"]
        self.http = coordinator.addresses["http"]
        for number in range(1, workers + 1):
            flags = [f"--coordinator={self.address}", f"--name=worker-{number}", "--drain-seconds=0"]
            self._children.append(_ServiceProcess("solver", flags, self._solver_settings, self._log))
        with self.client() as client:
            self._wait_for(lambda: len(client.demand().solvers) >= workers, "the solvers did not connect")
        self._supervisor.start()

    def cause_of(self, error: UnreachableError) -> KrausenError:
        """A client sees only a closed port."""
        return self.failure or next((child.failure() for child in self._children if child.ended), error)

    def stop(self) -> None:
        self._stopping.set()
        if self._supervisor.is_alive():
            self._supervisor.join()
        # The coordinator is told first, so that it does not count the solvers' going against their jobs.
        for child in self._children:
            child.ask_to_stop()
        deadline = time.monotonic() + _STOP_SECONDS
        try:
            for child in self._children:
                with suppress(subprocess.TimeoutExpired):
                    child.process.wait(max(0.0, deadline - time.monotonic()))
        finally:
            for child in self._children:
                child.process.kill()
                child.process.wait()

    def _wait_for(self, condition: Callable[[], bool], complaint: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not condition():
            for child in self._children:
                if child.ended:
                    raise child.failure()
            if time.monotonic() > deadline:
                raise UnreachableError(f"{complaint} within {_START_SECONDS:g} s. Try fewer workers.")
            time.sleep(_POLL_SECONDS)

    def _supervise(self) -> None:
        """Replace solvers that die. A job would wait for ever without one."""
        restarts: list[float] = []
        while not self._stopping.wait(0.2):
            for index, child in enumerate(self._children):
                if not child.ended:
                    continue
                restarts = [moment for moment in restarts if moment > time.monotonic() - 60] + [time.monotonic()]
                if child.role == "coordinator" or len(restarts) > _RESTARTS_A_MINUTE + len(self._children):
                    self.failure = child.failure()
                    self._children[0].ask_to_stop()
                    return
                self._children[index] = _ServiceProcess(child.role, child.flags, self._solver_settings, self._log)


@contextmanager
def local_stack(
    workers: int, *, port: int = 0, store: Path | None = None, token: str | None = None, log: Log | None = None
) -> Iterator[LocalStack]:
    """Enters once all the solvers are connected. No `store` is a temporary one, and no `token` a secret one."""
    if not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"workers cannot be {workers}. Give a whole number from 1 to {MOST_WORKERS}.")
    stack = LocalStack(secrets.token_urlsafe() if token is None else token, log)
    with ExitStack() as cleanup:
        if store is None:
            # Windows may still hold the files of a coordinator that had to be killed.
            folder = TemporaryDirectory(prefix="krausen-", ignore_cleanup_errors=True)
            store = Path(cleanup.enter_context(folder)) / "jobs.db"
        cleanup.callback(stack.stop)
        try:
            stack.start(workers, port, store)
            yield stack
        except UnreachableError as error:
            raise stack.cause_of(error) from None
