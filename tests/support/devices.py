"""A scripted device on loopback, and a receiver to point at it."""

import asyncio
import contextlib
import socket
import threading
import time

from prometheus_client import REGISTRY

from linecal.c37118.frames import body_of, idcode_of
from linecal.c37118.layout import layout_of
from linecal.model.sources import SourceSettings
from linecal.runtime.sources import receive

COMMAND_BYTES = 18


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


class Device:
    """Answers each command from a table: with bytes, or by a function of the connection."""

    def __init__(self, answers, port=0, tls=None):
        self.answers, self.tls = answers, tls
        self.commands, self.idcodes, self.connections = [], set(), []
        self._server = socket.create_server(("127.0.0.1", port))
        self.port = self._server.getsockname()[1]
        self.url = f"{'tls' if tls else 'tcp'}://127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for each in (self._server, *self.connections):
            hang_up(each)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._server.accept()[0],), daemon=True).start()

    def _serve(self, connection):
        with contextlib.suppress(OSError):
            connection = self.tls.wrap_socket(connection, server_side=True) if self.tls else connection
            self.connections.append(connection)
            while frame := connection.recv(COMMAND_BYTES):
                self.commands.append(int.from_bytes(body_of(frame)))
                self.idcodes.add(idcode_of(frame))
                answer = self.answers.get(self.commands[-1], b"")
                answer(connection) if callable(answer) else connection.sendall(answer)


def hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class Receiver:
    """`receive` in a thread of its own. Each source is a URL or a table of keys."""

    def __init__(self, *sources):
        self.sources = [SourceSettings(**({"url": s} if isinstance(s, str) else s)) for s in sources]
        self.batches = []
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()

    def __enter__(self):
        self._task = self._loop.create_task(receive(self.sources, self.batches.append, self._stop))
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self._task,), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(60)
        self._task.result()
        assert not asyncio.all_tasks(self._loop)
        self._loop.close()

    @property
    def frames(self):
        return b"".join(batch.frames for batch in list(self.batches))

    @property
    def idle_marks(self):
        return sum(not batch.frames for batch in list(self.batches))

    def configs(self):
        """For each frame, its batch's configuration."""
        layouts = [(layout_of(batch.config), batch.frames) for batch in list(self.batches)]
        return [layout.config for layout, frames in layouts for _ in layout.rows(frames)]

    def metric(self, name, **labels):
        return REGISTRY.get_sample_value(f"linecal_{name}", {"source": self.sources[0].label, **labels})
