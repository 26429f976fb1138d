"""Moving bytes from sockets into links."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from linecal.model.sources import Endpoint
from linecal.runtime.sources.link import Link

READ_BYTES = 256 * 2**10
_TICK_S = 0.1
_DATAGRAM_BYTES = 2**16
_DATAGRAMS_A_TURN = 64
_KERNEL_BUFFER_BYTES = 8 * 2**20
_UNSENT_BYTES = 4096


def sender(writer: asyncio.StreamWriter) -> Callable[[bytes], None]:
    def send(frame: bytes) -> None:
        # A device that sends one way only never reads, and its commands must not pile up here.
        if not writer.is_closing() and writer.transport.get_write_buffer_size() < _UNSENT_BYTES:
            writer.write(frame)

    return send


async def pump(link: Link, reader: asyncio.StreamReader) -> str:
    """Read a connection until it closes or falls silent, and say which."""
    while True:
        link.tick()
        data: bytes | None
        try:
            async with asyncio.timeout(_TICK_S):
                data = await reader.read(READ_BYTES)
        except TimeoutError:
            data = b"" if reader.exception() else None
        except OSError:
            data = b""
        if data == b"":
            link.hung_up()
            hint = "" if link.delivered else " before any data; check the IDCODE, and who it lets connect"
            return f"the device closed the connection{hint}"
        if data:
            link.feed(data)
            await asyncio.sleep(0)  # a fast replay must not starve the other sources
        if link.silent:
            return link.why_silent()


class Datagrams:
    """A UDP socket. asyncio's own transport reads one datagram a turn, which falls behind in a burst."""

    def __init__(self, family: int) -> None:
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)

    @classmethod
    async def open(cls, endpoint: Endpoint, interface: str = "") -> "Datagrams":
        """Bound to the endpoint if it listens, and otherwise connected to it."""
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_DGRAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self = cls(family)
        try:
            if endpoint.multicast:
                self._join(endpoint.host, interface)
            (self._socket.bind if endpoint.listens else self._socket.connect)(address)
        except OSError:
            self.close()
            raise
        return self

    @property
    def peer(self) -> str:
        return str(self._socket.getpeername()[0])

    def send(self, frame: bytes) -> None:
        with suppress(OSError):  # the silence that follows is reported
            self._socket.send(frame)

    async def read(self) -> list[tuple[bytes, tuple[str, int]]]:
        """What has come, with each sender's address and port; nothing, after a short wait."""
        loop = asyncio.get_running_loop()
        readable = asyncio.Event()
        loop.add_reader(self._socket, readable.set)
        timer = loop.call_later(_TICK_S, readable.set)
        try:
            await readable.wait()
        finally:
            timer.cancel()
            loop.remove_reader(self._socket)
        found: list[tuple[bytes, tuple[str, int]]] = []
        with suppress(OSError):
            while len(found) < _DATAGRAMS_A_TURN:
                data, address = self._socket.recvfrom(_DATAGRAM_BYTES)
                found.append((data, address[:2]))
        return found

    def close(self) -> None:
        self._socket.close()

    def _join(self, group: str, interface: str) -> None:
        own = self._socket
        own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # others here may want the group too
        packed = socket.inet_pton(own.family, group)
        if own.family == socket.AF_INET:
            own.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, packed + socket.inet_aton(interface))
        else:
            index = struct.pack("@I", socket.if_nametoindex(interface))
            own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, packed + index)
