"""The TCP and UDP payloads in a pcap or pcapng file."""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

_PCAP = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
MAGICS = (*_PCAP, _PCAPNG)

_LONGEST_RECORD = 16 * 2**20
_INTERFACE_BLOCK, _OLD_PACKET_BLOCK, _SIMPLE_PACKET_BLOCK, _PACKET_BLOCK = 1, 2, 3, 6
# By link type: where its EtherType lies, if it has one, and the size of its header.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # bare IP
}
_VLAN = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP = (b"\x08\x00", b"\x86\xdd")
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_SYN, _RST = 2, 4
_UNFINISHED_DATAGRAMS, _FRAGMENTS_A_DATAGRAM = 64, 256


class CaptureError(ValueError):
    """The file is damaged from here on, or of a kind that cannot be read."""


@dataclass(frozen=True)
class Flow:
    tcp: bool
    sender: str
    sender_port: int
    receiver: str
    receiver_port: int


@dataclass(frozen=True)
class Segment:
    flow: Flow
    payload: bytes
    sequence: int = 0
    opens: bool = False


def segments(file: IO[bytes]) -> Iterator[Segment]:
    unfinished: dict[tuple[str, str, bytes], dict[int, tuple[bytes, bool]]] = {}
    unknown_link, known = None, False
    for link, packet in _packets(file):
        if link not in _LINKS:
            unknown_link = link
            continue
        known = True
        try:
            if (datagram := _ip(_without_link(link, packet))) is None:
                continue
            sender, receiver, protocol, payload, fragment = datagram
            if fragment is not None:
                identity, offset, more = fragment
                parts = unfinished.setdefault((sender, receiver, identity), {})
                parts[offset] = payload, more
                if (payload := _whole(parts)) or len(parts) > _FRAGMENTS_A_DATAGRAM:
                    del unfinished[sender, receiver, identity]
                elif len(unfinished) > _UNFINISHED_DATAGRAMS:
                    del unfinished[next(iter(unfinished))]
            if payload and (segment := _transport(sender, receiver, protocol, payload)):
                yield segment
        except (struct.error, IndexError, ValueError):  # cut short by the capture, or no IP after all
            continue
    if unknown_link is not None and not known:
        raise CaptureError(f"its link type, {unknown_link}, is not Ethernet, loopback or Linux cooked")


def _packets(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    magic = file.read(4)
    if magic == _PCAPNG:
        yield from _pcapng(file, magic + _read(file, 8))
        return
    order = _PCAP[magic]
    (link,) = struct.unpack(order + "16xI", _read(file, 20))
    while first := file.read(1):
        (size,) = struct.unpack(order + "8xI4x", first + _read(file, 15))
        yield link & 0xFFFF, _read(file, size)


def _pcapng(file: IO[bytes], head: bytes) -> Iterator[tuple[int, bytes]]:
    order = "<"
    links: list[int] = []
    while True:
        if head.startswith(_PCAPNG):
            order, links = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(order + "II", head)
        body = (head[8:] + _read(file, size - 12))[:-4]
        try:
            if kind == _INTERFACE_BLOCK:
                links += struct.unpack_from(order + "H", body)
            elif kind == _SIMPLE_PACKET_BLOCK:
                yield links[0], body[4:]
            elif kind in (_PACKET_BLOCK, _OLD_PACKET_BLOCK):
                interface, size = struct.unpack_from(
                    order + ("I8xI" if kind == _PACKET_BLOCK else "H10xI"), body
                )
                yield links[interface], body[20 : 20 + size]
        except (struct.error, IndexError):
            raise CaptureError(f"it is damaged before byte {file.tell():,}") from None
        if not (head := file.read(1)):
            return
        head += _read(file, 11)


def _read(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= _LONGEST_RECORD:
        raise CaptureError(f"it is damaged before byte {file.tell():,}")
    if len(data := file.read(size)) < size:
        raise CaptureError("it ends in the middle of a packet")
    return data


def _without_link(link: int, packet: bytes) -> bytes:
    at, size = _LINKS[link]
    if at is None:
        return packet[size:]
    while packet[at : at + 2] in _VLAN:
        at, size = size + 2, size + 4
    return packet[size:] if packet[at : at + 2] in _IP else b""


def _ip(packet: bytes) -> tuple[str, str, int, bytes, tuple[bytes, int, bool] | None] | None:
    """Sender, receiver, protocol, payload; for a fragment also its datagram, offset, and if more follow."""
    version, fragment = packet[0] >> 4, None
    if version == 4:
        size, identity, place, protocol = struct.unpack_from(">2xH2sHxB", packet)
        if place & 0x3FFF:
            fragment = identity, 8 * (place & 0x1FFF), bool(place & 0x2000)
        sender, receiver = (socket.inet_ntop(socket.AF_INET, packet[at : at + 4]) for at in (12, 16))
        # A card that cuts segments itself leaves the size at 0.
        return sender, receiver, protocol, packet[4 * (packet[0] & 0xF) : size or None], fragment
    if version != 6:
        return None
    size, protocol = struct.unpack_from(">4xHB", packet)
    payload = packet[40 : 40 + size]
    while protocol in _IPV6_OPTIONS:
        protocol, payload = payload[0], payload[8 * (payload[1] + 1) :]
    if protocol == _IPV6_FRAGMENT:
        protocol, place, identity = struct.unpack_from(">BxH4s", payload)
        payload, fragment = payload[8:], (identity, place & 0xFFF8, bool(place & 1))
    sender, receiver = (socket.inet_ntop(socket.AF_INET6, packet[at : at + 16]) for at in (8, 24))
    return sender, receiver, protocol, payload, fragment


def _whole(parts: dict[int, tuple[bytes, bool]]) -> bytes:
    """The datagram, or nothing while a fragment is missing."""
    pieces, offset = [], 0
    while offset in parts and parts[offset][0]:
        piece, more = parts[offset]
        pieces.append(piece)
        if not more:
            return b"".join(pieces)
        offset += len(piece)
    return b""


def _transport(sender: str, receiver: str, protocol: int, data: bytes) -> Segment | None:
    if protocol == socket.IPPROTO_UDP:
        sender_port, receiver_port = struct.unpack_from(">HH", data)
        return Segment(Flow(False, sender, sender_port, receiver, receiver_port), data[8:])
    if protocol != socket.IPPROTO_TCP:
        return None
    sender_port, receiver_port, sequence, words, flags = struct.unpack_from(">HHI4xBB", data)
    flow, opens = Flow(True, sender, sender_port, receiver, receiver_port), bool(flags & _SYN)
    return None if flags & _RST else Segment(flow, data[4 * (words >> 4) :], sequence + opens, opens)
