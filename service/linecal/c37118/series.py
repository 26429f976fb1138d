"""CFG-3 fragments as the Grid Solutions Framework (openPDC) writes them, with one checksum for the series.

It cuts one long frame after 65,535 bytes, and puts a header and CONT_IDX before each further piece.
So no piece has a checksum of its own, and the last two bytes cover all but the added headers.
"""

from binascii import crc_hqx

from linecal.c37118.config_frames import FIRST, LAST, fragment_bodies
from linecal.c37118.frames import (
    CRC_BYTES,
    CRC_START,
    HEAD,
    MAX_BYTES,
    SYNC,
    Kind,
    encode_frame,
    idcode_of,
    kind_of,
    size_of,
)

MAX_SERIES_BYTES = 4 * 2**20
"""Room for a name of 255 bytes on every phasor that a data frame can hold."""
_PREFIX_BYTES = HEAD.size + 2


def begins(buffer: bytes | bytearray, at: int) -> bool:
    prefix = bytes(buffer[at : at + _PREFIX_BYTES])
    return kind_of(prefix) == Kind.CFG3 and size_of(prefix) == MAX_BYTES and _index(prefix) == FIRST


def take(buffer: bytes | bytearray, start: int) -> tuple[list[bytes], int]:
    """The series as standard fragments, or none if it is no series; and how far that took reading.

    If that is beyond the buffer, ask again when more has come.
    """
    idcode = idcode_of(bytes(buffer[start : start + _PREFIX_BYTES]))
    pieces = [(start + _PREFIX_BYTES, start + MAX_BYTES)]
    index = FIRST
    while index != LAST:
        at = pieces[-1][1]
        prefix = bytes(buffer[at : at + _PREFIX_BYTES])
        if len(prefix) < _PREFIX_BYTES:
            return [], at + _PREFIX_BYTES
        index, size = _index(prefix), size_of(prefix)
        follows = size > _PREFIX_BYTES if index == LAST else (index, size) == (len(pieces) + 1, MAX_BYTES)
        alike = (prefix[0], kind_of(prefix), idcode_of(prefix)) == (SYNC, Kind.CFG3, idcode)
        if not (follows and alike) or at - start > MAX_SERIES_BYTES:
            return [], at
        pieces.append((at + _PREFIX_BYTES, at + size))
    end = pieces[-1][1]
    if end > len(buffer):
        return [], end
    content = b"".join(buffer[first:last] for first, last in pieces)
    if crc_hqx(buffer[start : start + _PREFIX_BYTES] + content, CRC_START):
        return [], end
    return [encode_frame(Kind.CFG3, idcode, body) for body in fragment_bodies(content[:-CRC_BYTES])], end


def _index(prefix: bytes) -> int:
    return int.from_bytes(prefix[HEAD.size :])
