"""Short cuts for the CRC. It is the remainder of a frame read as a polynomial over GF(2), so it is linear."""

from binascii import crc_hqx
from functools import cache, lru_cache
from itertools import chain, count, repeat
from struct import iter_unpack

import numpy as np

from linecal.c37118.frames import CRC_START

_SMALLEST_FOLDED = 1200
_FOLD_REACH = 256
_BYTES_A_PASS = 2**18
_FEWEST_FOLDED_BYTES = 2**15


def count_good(frames: memoryview, size: int) -> int:
    """How many of these frames of one size have a good checksum, before the first that has not."""
    if size < 2 * _SMALLEST_FOLDED or len(frames) < _FEWEST_FOLDED_BYTES:
        return _count_leaving(frames, size, CRC_START, 0)
    rows = np.frombuffer(frames, np.uint8).reshape(-1, size)
    step, good = _BYTES_A_PASS // size, 0
    for first in range(0, len(rows), step):
        part = rows[first : first + step]
        while part.shape[1] > _SMALLEST_FOLDED:
            # The top half times x^(8 kept) leaves the same remainder as three shifted copies of it.
            kept, shifts = _fold(part.shape[1])
            top, part = part[:, :-kept], part[:, -kept:].copy()
            for shift in shifts:
                part[:, kept - shift - top.shape[1] : kept - shift] ^= top
        good += _count_leaving(part.reshape(-1).data, part.shape[1], 0, after_zeros(CRC_START, size))
        if good < first + len(part):
            break
    return good


def after_zeros(checksum: int, size: int) -> int:
    """`crc_hqx(bytes(size), checksum)` in constant time: the product with x^(8 size), reduced."""
    high, low = divmod(size, 256)
    product, power = 0, crc_hqx(bytes(low), _power(256 * high))
    while power:
        bit = power & -power
        product ^= checksum * bit
        power ^= bit
    return crc_hqx((product >> 16).to_bytes(2), 0) ^ product & 0xFFFF


def _count_leaving(frames: memoryview, size: int, start: int, remainder: int) -> int:
    # No Python code runs for a frame: for small ones that would cost more than the checksum.
    found = list(map(crc_hqx, chain.from_iterable(iter_unpack(f"{size}s", frames)), repeat(start)))
    if found.count(remainder) == len(found):
        return len(found)
    return next(number for number, own in enumerate(found) if own != remainder)


@lru_cache(maxsize=256)
def _fold(size: int) -> tuple[int, tuple[int, int, int]]:
    """A little over half the size, and three small shifts in bytes whose powers of x add up to its own."""
    shifts = {_power(shift): shift for shift in range(_FOLD_REACH)}
    return next(
        (kept, (0, shift, shifts[rest]))
        for kept in count((size + _FOLD_REACH) // 2)
        for wanted in [after_zeros(1, kept) ^ 1]
        for power, shift in shifts.items()
        if (rest := wanted ^ power) in shifts
    )


@cache
def _power(size: int) -> int:
    """x^(8 size), reduced."""
    return crc_hqx(bytes(size), 1)
