"""Waiting for devices that call us, or that just send."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from linecal.c37118.frames import SYNC, idcode_of
from linecal.model.sources import Endpoint
from linecal.runtime.sources.link import Link, Source
from linecal.runtime.sources.pumps import READ_BYTES, Datagrams, pump, sender

MAX_PEERS = 256


async def serve_connections(sources: Sequence[Source]) -> None:
    """Until cancelled."""
    endpoint = sources[0].settings.endpoint
    talks: set[asyncio.Task[None]] = set()
    failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def talk(
        source: Source, host: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        if source.tls is not None:
            try:
                await writer.start_tls(source.tls, ssl_handshake_timeout=source.settings.timeout_s)
            except OSError as error:
                reason = f"TLS with {host} failed ({error}); check its certificate and ca_file"
                source.sink.refused("peer", 1, reason)
                return
        with closing(Link(source, host, sender(writer))) as link:
            source.sink.trouble("link", f"{host}: {await pump(link, reader)}")

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def done(task: asyncio.Task[None]) -> None:
            talks.discard(task)
            writer.transport.abort()
            if not task.cancelled() and (error := task.exception()) and not failed.done():
                failed.set_exception(error)

        address = writer.get_extra_info("peername")
        if address is None or not (admitting := _admitting(sources, address[0], len(talks))):
            writer.transport.abort()
            return
        if admitting[0].tls is not None:
            writer.transport.pause_reading()  # type: ignore[attr-defined]  # the greeting belongs to TLS
        task = asyncio.create_task(talk(admitting[0], address[0], reader, writer))
        talks.add(task)
        task.add_done_callback(done)

    server = await asyncio.start_server(accept, endpoint.host, endpoint.port, limit=READ_BYTES)
    try:
        await failed
    finally:
        server.close()
        for task in talks:
            task.cancel()
        await asyncio.gather(*talks, return_exceptions=True)


class DatagramPort:
    """One UDP address: for devices that send unasked, and for the data of those commanded elsewhere."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.sources: list[Source] = []
        self._commanded: dict[Source, Link] = {}
        self._unasked: dict[tuple[Source, str], Link] = {}

    @contextmanager
    def feeding(self, source: Source, link: Link) -> Iterator[None]:
        self._commanded[source] = link
        try:
            yield
        finally:
            del self._commanded[source]

    async def serve(self) -> None:
        """Until cancelled."""
        datagrams = await Datagrams.open(self._endpoint, self.sources[0].settings.interface)
        try:
            while True:
                for data, (host, _) in await datagrams.read():
                    if link := self._link_for(host, data):
                        link.feed(data, datagram=True)
                for link in self._unasked.values():
                    link.tick()
        finally:
            datagrams.close()
            for link in self._unasked.values():
                link.close()
            self._unasked.clear()

    def _link_for(self, host: str, data: bytes) -> Link | None:
        idcode = idcode_of(data) if data[:1] == bytes([SYNC]) else None
        admitting = _admitting(self.sources, host, 0)
        for source in sorted(admitting, key=lambda source: source.settings.idcode != idcode):
            if source.settings.endpoint.listens:
                return self._unasked.get((source, host)) or self._new_link(source, host)
            link = self._commanded.get(source)
            # With no list of peers, data are taken from the device that is commanded, and no other.
            if link is not None and (source.settings.allow or link.address == host):
                return link
        if admitting and self._commanded:
            _refuse(
                admitting[0], f"{host} is not the device that is commanded; add it to allow if it may send"
            )
        return None

    def _new_link(self, source: Source, host: str) -> Link | None:
        # A silent peer is otherwise kept, since it may not send its configuration again for a minute.
        if len(self._unasked) >= MAX_PEERS:
            for key in [key for key, link in self._unasked.items() if link.silent]:
                self._unasked.pop(key).close()
        if not _admitting([source], host, len(self._unasked)):
            return None
        link = self._unasked[source, host] = Link(source, host, None)
        return link


def _admitting(sources: Sequence[Source], host: str, peers: int) -> list[Source]:
    """The sources that take this peer. If none does, that is counted."""
    if peers >= MAX_PEERS:
        _refuse(sources[0], f"{host} is refused, since {MAX_PEERS} peers are sending; use a second port")
        return []
    found = [source for source in sources if source.allows(host)]
    if not found:
        _refuse(sources[0], f"{host} is refused; add it to allow if it may send")
    return found


def _refuse(source: Source, reason: str) -> None:
    source.sink.refused("peer", 1, reason)
