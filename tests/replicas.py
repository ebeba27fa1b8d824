"""Coordinator replicas on one PostgreSQL store, and a link between one of them and its database that can be cut."""

import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

from stack import Coordinator, Stack, wait_until


class Cable:
    """Passes connections on to a local port. Cut, it passes nothing and closes nothing, as a dead network does."""

    def __init__(self, port):
        self._target = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._whole = threading.Event()
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._whole.clear()

    def mend(self):
        self._whole.set()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.mend()

    def _accept(self):
        while True:
            try:
                near, _ = self._listener.accept()
            except OSError:
                return
            try:
                far = socket.create_connection(("127.0.0.1", self._target))
            except OSError:
                near.close()
                continue
            for source, target in ((near, far), (far, near)):
                target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._carry, args=(source, target), daemon=True).start()

    def _carry(self, source, target):
        with suppress(OSError):
            while data := source.recv(2**16):
                self._whole.wait()
                target.sendall(data)
        self._whole.wait()
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
        source.close()


class Replicas(Stack):
    """A stack with two coordinators, both of which its clients and solvers know. `cables` lead to the database."""

    def __init__(self, folder, url, solvers=0, **settings):
        super().__init__(folder, solvers, store=url, **settings)
        port = urlsplit(url).port
        self.replicas = []
        self.cables = {}
        for number in range(2):
            cable = Cable(port)
            own = self.coordinator.settings | {"store": url.replace(f":{port}/", f":{cable.port}/")}
            replica = Coordinator("krausen_coordinator", self.folder / f"replica-{number}.log", own, self.env)
            self.replicas.append(replica)
            self.cables[replica] = cable

    def __enter__(self):
        self.coordinator = self.replicas[0]
        try:
            for replica in self.replicas:
                replica.start(wait=False)
            for replica in self.replicas:
                replica.wait_listening()
            self.add_solvers(self._first_solvers)
        except BaseException:
            self.close()
            raise
        return self

    def close(self):
        for service in (*self.solvers, *self.replicas):
            service.kill()
        for cable in self.cables.values():
            cable.close()

    @property
    def address(self):
        return ",".join(replica.grpc for replica in self.replicas)

    def roles(self):
        """The leader and the standby, once the one leads and the other relays to it. Neither may be frozen."""

        def settled():
            for leader, standby in (self.replicas, self.replicas[::-1]):
                if leader.leads and not standby.leads and standby.get("/readyz")[0] == 200:
                    turns = [
                        line for line in standby.logs() if line["event"] in ("standing by", "leading", "listening")
                    ]
                    if turns[-1].get("leader") == leader.grpc:
                        return leader, standby
            return None

        return wait_until(settled, "a leader and a standby")
