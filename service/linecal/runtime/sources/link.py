"""A source, and one conversation with its device, whatever carries the bytes."""

import ipaddress
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from linecal.c37118.client import BEST_FIRST, Client
from linecal.c37118.events import Configured, Data, Event
from linecal.c37118.frames import Command, encode_command
from linecal.c37118.reader import Reader
from linecal.model.errors import InputError
from linecal.model.sources import SourceSettings
from linecal.runtime.sources.tls import context_for

_REQUESTS = {
    "auto": BEST_FIRST,
    "cfg2": (Command.SEND_CFG2,),
    "cfg3": (Command.SEND_CFG3,),
}
_CONFIG_FILE_BYTES = 8 * 2**20
_SILENT_FRAMES = 3
_LOOK_AT_FILE_S = 2.0


class Sink(Protocol):
    """Takes what a source hears. `peer` is the sender's address at a listener, and otherwise empty."""

    def take(self, peer: str, events: Sequence[Event]) -> None: ...
    def ended(self, peer: str) -> None: ...
    def trouble(self, kind: str, message: str) -> None: ...
    def refused(self, cause: str, count: int, reason: str) -> None: ...


class Source:
    """What outlasts a connection."""

    def __init__(self, settings: SourceSettings, sink: Sink, *, ask_header: bool = False) -> None:
        self.settings = settings
        self.sink = sink
        self.ask_header = ask_header
        self.tls = context_for(settings)
        self.requests: Sequence[Command] = _REQUESTS[settings.config_frame]
        self.config_frames, self.config_saved_ns = b"", 0
        self.read_config_file()
        self._allowed = [ipaddress.ip_network(peer, strict=False) for peer in settings.allow]

    def allows(self, host: str) -> bool:
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        return not self._allowed or any(address in network for network in self._allowed)

    def read_config_file(self) -> None:
        """The last configuration of each stream in the file, which may be a whole recording."""
        path = self.settings.config_file
        if path is None:
            return
        try:
            if (saved_ns := path.stat().st_mtime_ns) == self.config_saved_ns and self.config_frames:
                return
            with path.open("rb") as file:
                events = Reader().feed(file.read(_CONFIG_FILE_BYTES), last=True)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check config_file.") from None
        found = {event.idcode: event.config_frames for event in events if isinstance(event, Configured)}
        if not found:
            raise InputError(
                f"{path}: holds no CFG-2 or CFG-3 frame. config_file takes the frame's raw bytes, "
                "such as a recording from `linecal inspect --record`."
            )
        self.config_frames, self.config_saved_ns = b"".join(dict.fromkeys(found.values())), saved_ns


class Link:
    def __init__(
        self, source: Source, peer: str, send: Callable[[bytes], object] | None, address: str = ""
    ) -> None:
        """`send` is None on a one-way link. `address` is that of a device that we called."""
        self.address = address
        self._source = source
        self._peer = peer
        self._send = send
        self._reader = Reader()
        self._heard = self._looked = time.monotonic()
        self._timeout_s = source.settings.timeout_s
        self._config_saved_ns = source.config_saved_ns
        self.delivered = self._waiting = False
        self.bytes_read = 0
        source.sink.take(peer, self._reader.feed(source.config_frames))
        self._client = Client(
            self._reader, source.settings.idcode, source.requests, ask_header=source.ask_header
        )

    @property
    def silent(self) -> bool:
        """Whether the link has gone too long without a data frame, so that it may be half open."""
        return time.monotonic() - self._heard > self._timeout_s

    def feed(self, data: bytes, *, datagram: bool = False) -> None:
        self.bytes_read += len(data)
        seen = self._reader.data_bytes
        events = self._reader.feed(data, datagram=datagram)
        rates = [event.layout.config.rate for event in events if isinstance(event, Data | Configured)]
        if rates:
            self._timeout_s = max(self._source.settings.timeout_s, _SILENT_FRAMES / min(rates))
        self.delivered |= any(isinstance(event, Data) for event in events)
        # Frames that wait for a configuration show a live link too: some devices send it once a minute.
        if self._reader.data_bytes > seen:
            self._heard = time.monotonic()
        self._client.heard(events)
        self._source.sink.take(self._peer, events)
        self.tick()

    def tick(self) -> None:
        now = time.monotonic()
        if self._send and (command := self._client.command(now, int(time.time()))):
            self._send(command)
        if now - self._looked > _LOOK_AT_FILE_S:
            self._looked = now
            self._mind_waiting_frames()

    def close(self) -> None:
        data = self._source.settings.data_endpoint
        if self._send and self.delivered and not (data and data.multicast):  # others may be in the group
            self._send(encode_command(Command.STOP, self._client.idcode, int(time.time())))
        self._source.sink.take(self._peer, self._reader.end())
        self._source.sink.ended(self._peer)

    def hung_up(self) -> None:
        self._source.requests = self._client.requests_after_hang_up()

    def why_silent(self) -> str:
        lack = f"no data frame came in {self._timeout_s:g} s"
        if self.delivered:
            return f"the stream stopped, and {lack}; check the device and the network"
        if self._client.has is not None:
            return f"the configuration came, but {lack}; check that the device's stream is enabled"
        if self.bytes_read:
            return f"bytes came, but {lack}; check that this port speaks C37.118"
        return f"{lack}; check the port, and that the device's IDCODE is {self._client.idcode}"

    def _mind_waiting_frames(self) -> None:
        source, waiting = self._source, self._reader.wanting_config
        waited, self._waiting = self._waiting, bool(waiting)
        if not waiting:
            return
        with suppress(InputError):  # it may be half written
            source.read_config_file()
        if source.config_saved_ns != self._config_saved_ns:  # saving it anew confirms it, even unchanged
            self._config_saved_ns = source.config_saved_ns
            source.sink.take(self._peer, self._reader.feed(source.config_frames, datagram=True))
        elif self._reader.waiting_bytes and waited:
            reason = (
                f"frames of IDCODE {waiting[0]} are waiting for their configuration; if the device does not "
                "send it, give the source a current config_file"
            )
            source.sink.refused("no_config", 0, reason)
