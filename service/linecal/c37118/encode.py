"""Writing data frames, many at once."""

from binascii import crc_hqx

import numpy as np
from numpy.typing import ArrayLike

from linecal.c37118.config import FLOAT_PHASORS, POLAR
from linecal.c37118.frames import CRC_BYTES, CRC_START, SYNC, Kind
from linecal.c37118.layout import ANGLE_STEP_RAD, NO_INTEGER, Group, Layout, Rows, fields_at, head_of
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.time import SECOND_US

_LARGEST_INTEGER = 0x7FFF


def encode_data(
    layout: Layout,
    time_us: Ints,
    phasors: Complexes,
    *,
    frequency_hz: ArrayLike | None = None,
    stat: ArrayLike = 0,
    analogs: ArrayLike = 0.0,
    digitals: ArrayLike = 0,
    time_quality: ArrayLike = 0,
    version: int = 2,
) -> bytes:
    """One frame a row. NaN, and a value that its integer cannot hold, go out as absent."""
    config = layout.config
    rows = np.zeros((len(time_us), layout.size), np.uint8)
    soc, fraction_us = np.divmod(time_us, SECOND_US)
    carry, fracsec = np.divmod(
        (fraction_us * config.time_base + SECOND_US // 2) // SECOND_US, config.time_base
    )
    head = head_of(rows)
    head["sync"], head["type"] = SYNC, Kind.DATA << 4 | version
    head["size"], head["idcode"] = layout.size, config.idcode
    head["soc"], head["fracsec"] = soc + carry, fracsec | np.asarray(time_quality, np.int64) << 24
    fields_at(rows, ">u2")[:, layout.stat_offsets] = stat
    fields_at(rows, ">u2")[:, layout.digital_offsets] = digitals

    with np.errstate(invalid="ignore", over="ignore"):
        sent = phasors if layout.factors is None else phasors / layout.factors
        for group in layout.phasor_groups:
            _put_phasors(rows, group, sent[:, group.columns])
        nominal = layout.nominal_hz
        hz = np.full((len(rows), len(nominal)), nominal if frequency_hz is None else frequency_hz, np.float64)
        for group in layout.frequency_groups:
            _put_numbers(rows, group, hz if group.format else (hz - nominal) * 1000)
        scale, offset = layout.analog_scaling
        for group in layout.analog_groups:
            _put_numbers(
                rows, group, (np.full((len(rows), len(scale)), analogs, np.float64) - offset) / scale
            )

    checksums = [crc_hqx(row.data, CRC_START) for row in rows[:, :-CRC_BYTES]]
    fields_at(rows, ">u2")[:, layout.size - CRC_BYTES] = checksums
    return rows.tobytes()


def _put_numbers(rows: Rows, group: Group, numbers: Floats) -> None:
    own = numbers[:, group.columns]
    if group.format:
        fields_at(rows, ">f4")[:, group.offsets] = own
    else:
        fits = np.abs(own) <= _LARGEST_INTEGER
        fields_at(rows, ">i2")[:, group.offsets] = np.where(fits, np.rint(own), NO_INTEGER)


def _put_phasors(rows: Rows, group: Group, values: Complexes) -> None:
    polar = group.format & POLAR
    first, second = (np.abs(values), np.angle(values)) if polar else (values.real, values.imag)
    if group.format & FLOAT_PHASORS:
        present = np.isfinite(values)
        fields_at(rows, ">f4")[:, group.offsets] = np.where(present, first, np.nan)
        fields_at(rows, ">f4")[:, group.offsets + 4] = np.where(present, second, np.nan)
        return
    first, second = np.rint(first), np.rint(second / ANGLE_STEP_RAD if polar else second)
    fits = (np.abs(first) <= (0xFFFF if polar else _LARGEST_INTEGER)) & (np.abs(second) <= _LARGEST_INTEGER)
    for offsets, numbers in ((group.offsets, first), (group.offsets + 2, second)):
        fields_at(rows, ">u2")[:, offsets] = np.where(fits, numbers, NO_INTEGER).astype(np.int64) & 0xFFFF
