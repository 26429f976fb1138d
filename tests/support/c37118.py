"""Making C37.118 streams, and reading them back."""

import struct
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from linecal.c37118.config import ALL_FLOAT, Config, Phasor, Pmu
from linecal.c37118.config_frames import encode_config
from linecal.c37118.encode import encode_data
from linecal.c37118.events import Data, Rejected
from linecal.c37118.frames import Kind, body_of, sealed, split_frames
from linecal.c37118.layout import Layout
from linecal.c37118.reader import Reader
from linecal.model.time import SECOND_US, from_iso, time_of

T0 = from_iso("2024-03-01T12:00:00Z")


def pmu(station="A", names=("V", "I"), idcode=1, scale=1.0, **more):
    phasors = tuple(Phasor(name, "i" if name.startswith("I") else "v", scale) for name in names)
    return Pmu(station, idcode, phasors, **{"format": ALL_FLOAT} | more)


def config(*pmus, idcode=7, rate=30, **more):
    return Config(idcode, pmus or (pmu(),), rate, **more)


def concentrator(pmus=100, phasors=12, format=ALL_FLOAT, idcode=7, rate=60, prefix="S"):
    names = [f"{'VI'[k % 2]}{k}" for k in range(phasors)]
    return config(
        *(pmu(f"{prefix}{k}", names, k + 1, format=format) for k in range(pmus)), idcode=idcode, rate=rate
    )


def cfg3(config, **options):
    return encode_config(replace(config, kind=Kind.CFG3), **options)


def stamps(count, rate=30, first=0):
    """`count` stamps, from slot `first` after T0."""
    return T0 + time_of(np.arange(first, first + count), rate)


def phasors(time_us, channels):
    """Values that differ by channel and from frame to frame, and depend on nothing else."""
    seconds = ((time_us - T0) / SECOND_US % 1000)[:, None]
    return (1000 + 100 * np.arange(channels) + seconds) * np.exp(
        1j * (0.3 * np.arange(channels) + 0.01 * seconds)
    )


def data(config, count=10, first=0, *, time_us=None, values=None, **fields):
    time_us = stamps(count, config.rate, first) if time_us is None else np.asarray(time_us)
    values = phasors(time_us, len(config.channels)) if values is None else np.asarray(values, complex)
    return encode_data(Layout(config), time_us, values, **fields)


def stream(config, count=10, **fields):
    return encode_config(config) + data(config, count, **fields)


def patched(frame, at, new):
    """One frame with some bytes replaced, and a good checksum."""
    return sealed(frame[:at] + new + frame[at + len(new) : -2])


def with_one_checksum(config):
    """A long CFG-3 as the Grid Solutions Framework cuts it."""
    fragments = list(split_frames(cfg3(config)))
    whole = sealed(fragments[0][:16] + b"".join(body_of(fragment)[2:] for fragment in fragments))
    pieces = [whole[at : at + 65519] for at in range(65535, len(whole), 65519)]
    indices = [*range(2, len(pieces) + 1), 0xFFFF]
    return whole[:65535] + b"".join(
        whole[:2] + struct.pack(">H", 16 + len(piece)) + whole[4:14] + struct.pack(">H", index) + piece
        for index, piece in zip(indices, pieces, strict=True)
    )


def read(*pieces):
    reader = Reader()
    return [event for piece in pieces for event in reader.feed(piece)] + reader.end()


def cut(whole, places):
    edges = [0, *sorted(place % (len(whole) + 1) for place in places), len(whole)]
    return [whole[first:end] for first, end in pairwise(edges)]


def frames_in(events):
    """Each data frame, with the configuration that it was read by."""
    return [
        (e.layout.config, frame) for e in events if isinstance(e, Data) for frame in split_frames(e.frames)
    ]


def rejected_in(events):
    return sum((Counter({e.cause: e.count}) for e in events if isinstance(e, Rejected)), Counter())
