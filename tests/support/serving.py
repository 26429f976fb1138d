"""The real web server on loopback, over a Board that the test feeds."""

import asyncio
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from linecal.model.service import Service
from linecal.pipeline.publish import result_records
from linecal.runtime.board import Board
from linecal.web.server import serve
from tests.support.commands import free_port
from tests.support.results import NOON_S


class Clock:
    def __init__(self, now=NOON_S + 5):
        self.now = now

    def __call__(self):
        return self.now


def publish(board, results):
    assert board.apply(result_records(results, board.keys())) == []


def eventually(probe, timeout_s=90):
    """The probe's first true value. A server that is not yet listening counts as false."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            if found := probe():
                return found
        except httpx.TransportError as error:
            found = error
        assert time.monotonic() < deadline, f"still {found!r} after {timeout_s} s"
        time.sleep(0.1)


@contextmanager
def in_background(start):
    """Run the coroutine `start(stop)` on a thread of its own. Gives a function that stops it."""
    loop, stop = asyncio.new_event_loop(), asyncio.Event()
    thread = threading.Thread(target=loop.run_until_complete, args=(start(stop),), daemon=True)
    thread.start()

    def halt():
        loop.call_soon_threadsafe(stop.set)
        thread.join(30)
        assert not thread.is_alive()

    try:
        yield halt
    finally:
        halt()
        loop.close()


@dataclass
class Served:
    url: str
    board: Board
    client: httpx.Client
    halt: object

    def publish(self, results):
        publish(self.board, results)

    def get(self, path, **parameters):
        """The JSON of a successful answer from the API."""
        response = self.client.get(f"/api/v1/{path}", params=parameters or None)
        assert response.status_code == 200, response.text
        return response.json()


@contextmanager
def serving(network, clock=None, ready=lambda: True, verify=None, port=None, source=(), **http):
    listen = f"127.0.0.1:{port or free_port()}"
    service = Service(
        network=Path("network.toml"), methods=("joint", "lse"), source=source, http={"listen": listen, **http}
    )
    board = Board(network, service.methods, None, service.http, clock or Clock())
    url = f"{'https' if verify else 'http'}://{listen}"
    try:
        with (
            in_background(lambda stop: serve(board, network, service, stop, ready)) as halt,
            httpx.Client(base_url=url, verify=verify or False, timeout=60, trust_env=False) as client,
        ):
            eventually(lambda: client.get("/healthz"))
            yield Served(url, board, client, halt)
    finally:
        board.close()
