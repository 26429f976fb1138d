"""What every C37.118.2 frame shares: SYNC, FRAMESIZE, IDCODE, SOC, FRACSEC, a body, and CHK."""

import struct
from binascii import crc_hqx
from collections.abc import Iterator
from enum import IntEnum

SYNC = 0xAA
HEAD = struct.Struct(">BBHHII")
CRC_START = 0xFFFF
CRC_BYTES = 2
MIN_BYTES = HEAD.size + CRC_BYTES
MAX_BYTES = 0xFFFF
LOW_24_BITS = 0xFFFFFF
VERSIONS = (1, 2)
"""Of the 2005 and 2011 standards. Devices put either number on any frame."""
VERSION_2024 = 3


class FrameError(ValueError):
    """The peer's bytes are not what the standard lays down."""


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


def kind_of(frame: bytes) -> int:
    return frame[1] >> 4


def version_of(frame: bytes) -> int:
    return frame[1] & 0x0F


def size_of(frame: bytes) -> int:
    return int.from_bytes(frame[2:4])


def idcode_of(frame: bytes) -> int:
    return int.from_bytes(frame[4:6])


def body_of(frame: bytes) -> bytes:
    return frame[HEAD.size : -CRC_BYTES]


def sealed(unchecked: bytes) -> bytes:
    """With the checksum appended."""
    return unchecked + crc_hqx(unchecked, CRC_START).to_bytes(CRC_BYTES)


def encode_frame(kind: Kind, idcode: int, body: bytes, *, soc: int = 0, version: int = 2) -> bytes:
    size = MIN_BYTES + len(body)
    if size > MAX_BYTES:
        raise ValueError(f"a frame holds {MAX_BYTES} bytes at most, and this one needs {size}")
    return sealed(HEAD.pack(SYNC, kind << 4 | version, size, idcode, soc, 0) + body)


def encode_command(command: Command, idcode: int, soc: int = 0) -> bytes:
    # Devices of 2005 ignore a frame of version 2, and those of 2011 take either.
    version = 2 if command == Command.SEND_CFG3 else 1
    return encode_frame(Kind.COMMAND, idcode, command.to_bytes(2), soc=soc, version=version)


def split_frames(frames: bytes) -> Iterator[bytes]:
    """Whole frames, laid end to end, one by one."""
    at = 0
    while at < len(frames):
        size = size_of(frames[at : at + 4])
        if frames[at] != SYNC or not MIN_BYTES <= size <= len(frames) - at:
            raise FrameError(f"no whole frame starts at byte {at}")
        yield frames[at : at + size]
        at += size


def text_of(raw: bytes) -> str:
    """A name or a header without its padding, and with nothing that a terminal would act on."""
    raw = raw.lstrip(b"\0 ").partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    text = text.strip()
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text).strip()
