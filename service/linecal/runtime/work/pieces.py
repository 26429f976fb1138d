"""Window pieces as they are stored."""

import hashlib

from linecal.model.network import Network
from linecal.model.windowing import WindowSettings
from linecal.pipeline import wire
from linecal.pipeline.records import WindowPiece

BYTES_BETWEEN_DIGESTS = 32 * 2**20
"""A stage that reads a backlog reduces its frames this often, which bounds its memory."""


class PieceCodec:
    """Stamps each piece with the settings under which it was cut.

    A piece holds values as measured, so it outlives a new nameplate, scale or class. It does not
    outlive another window length, or another time offset of one of its channels.
    """

    def __init__(self, network: Network, settings: WindowSettings) -> None:
        self._window = (settings.every_us, settings.length_us)
        self._offsets = {
            name: float(channel.time_offset_s)
            for name, channel in network.channel_settings.items()
            if channel.time_offset_s
        }
        self.fingerprint = self._stamp(tuple(self._offsets))
        """Of all that bears on which frame falls into which window."""

    def encode(self, piece: WindowPiece) -> list[bytes]:
        stamp = self._stamp(piece.channels)
        return [wire.encode(part, stamp) for part in wire.split_piece(piece)]

    def decode(self, data: bytes | None) -> WindowPiece | None:
        """None if it no longer fits. Raises ValueError if it cannot be read."""
        piece, stamp = wire.decode(data, WindowPiece)
        return piece if stamp == self._stamp(piece.channels) else None

    def _stamp(self, channels: tuple[str, ...]) -> int:
        facts = (
            self._window,
            sorted((name, self._offsets[name]) for name in self._offsets.keys() & channels),
        )
        return int.from_bytes(hashlib.sha256(repr(facts).encode()).digest()[:8], "big")
