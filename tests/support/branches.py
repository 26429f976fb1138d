"""One branch from A to B, to which things happen. Each case is a network and its recording.

Whatever may change is a number, or a function of the share of the recording that has passed.
"""

from dataclasses import replace

import numpy as np

from linecal.model.measurements import Measurements
from linecal.model.network_file import parse_network
from linecal.simulate import errors, grids
from tests.support import lone_lines

NEAR_VT, NEAR_CT, VT, CT, BUS_VT, LOAD_CT = "A/V_B", "A/I_B", "B/V_A", "B/I_A", "B/V", "B/I_LOAD"
_PERIODS_S = 1.3 * 2.1 ** np.arange(12)


def step(before, after, at=0.5):
    return lambda t: np.where(t < at, before, after)


def spell(usual, other, start, end):
    return lambda t: np.where((start <= t) & (t < end), other, usual)


def ramp(first, last, start=0, end=1):
    return lambda t: first + (last - first) * np.clip((t - start) / (end - start), 0, 1)


def waves(mean, size, cycles):
    return lambda t: mean + size * np.sin(2 * np.pi * cycles * t)


def _now(value, t):
    return value(t) if callable(value) else value


def _sway(random, seconds):
    """Of rms 1 over hours, and less over shorter times; and its integral."""
    sizes, speeds = np.sqrt(2 * _PERIODS_S / _PERIODS_S.sum()), 2 * np.pi / _PERIODS_S
    angles = seconds[:, None] * speeds + random.uniform(0, 2 * np.pi, len(speeds))
    return np.cos(angles) @ sizes, np.sin(angles) @ (sizes / speeds)


def branch(
    *,
    minutes=20,
    seconds=None,
    amperes=600,
    sway=0.1,
    sway_hz=0.02,
    km=120,
    series_ohm=0,
    shunt_us=0,
    tap=None,
    bus=False,
    noise=1,
    correlation_s=0,
    seed=0,
    stated=(),
):
    """A 345 kV line or, with a `tap`, a transformer: the first second of each minute, or all `seconds`.

    `series_ohm` and `shunt_us` are added, the second at B; `stated` overrules a nameplate that is 5% wrong.
    With `bus`, B has a VT of its own and a current sum.
    """
    random = np.random.default_rng(seed)
    time_s = lone_lines.continuous(seconds) if seconds else lone_lines.minutes(minutes)
    t = np.arange(len(time_s)) / len(time_s)
    (active, _), (reactive, _), (level, _), (hz, cycles) = (_sway(random, time_s) for _ in range(4))
    hz, turning = 60 + sway_hz * hz, np.exp(2j * np.pi * sway_hz * cycles)
    r, x, b = (0.3, 13, 0) if tap else (0.034 * km, 0.37 * km, 4.5 * km)
    z, half_y = r + 1j * x * hz / 60 + _now(series_ohm, t), 0.5e-6j * b * hz / 60
    far_v = 200e3 * (1 + 0.03 * sway * level) * turning
    load = _now(amperes, t) * (1 - 0.2j + sway * (active + 0.3j * reactive)) * turning
    through = load + (half_y + 1e-6 * _now(shunt_us, t)) * far_v
    near_v, ratio = far_v + z * through, _now(tap or 1, t)
    values = np.column_stack([near_v * ratio, (through + half_y * near_v) / ratio, far_v, -load, far_v, load])
    entry = {"id": "A-B", "r_ohm": 0.95 * r, "x_ohm": 1.05 * x, "b_us": 0.95 * b} | dict(stated)
    entry["from"] = {"bus": "A", "v": NEAR_VT, "i": NEAR_CT, "reactor_mvar": entry.pop("near_mvar", 0)}
    entry["to"] = {"bus": "B", "v": VT, "i": CT, "reactor_mvar": entry.pop("far_mvar", 0)}
    entry = {name: each for name, each in entry.items() if each is not None}
    network = parse_network(
        {
            "frequency_hz": 60,
            "bus": [
                {"id": "A", "kv": 345},
                {"id": "B", "kv": 345} | ({"v": BUS_VT, "complete": True} if bus else {}),
            ],
            "injection": [{"bus": "B", "i": LOAD_CT}] * bus,
            **({"transformer": [entry | {"ratio": 1.0}]} if tap else {"line": [entry]}),
        }
    )
    channels = (NEAR_VT, NEAR_CT, VT, CT, BUS_VT, LOAD_CT)[: 6 if bus else 4]
    time_us = grids.START_US + np.round(time_s * 1e6).astype(np.int64)
    true = Measurements("both", 30, time_us, channels, values[:, : len(channels)], {"A": hz, "B": hz})
    model = errors.ErrorModel(None, 0, 0, 5e-5 * noise, 2e-4 * noise, 0.1 * noise, correlation_s)
    return network, errors.measure(network, true, model, seed)[0]


def reading(case, channels, factor=1, plus=0):
    """These channels read `factor` times what they did, plus so much in phase with B's voltage."""
    network, block = case
    t, values = np.arange(len(block)) / len(block), block.values.copy()
    along = np.exp(1j * np.angle(values[:, 2]))
    for name in [channels] if isinstance(channels, str) else channels:
        column = block.channels.index(name)
        values[:, column] = values[:, column] * _now(factor, t) + _now(plus, t) * along
    return network, replace(block, values=values)


def in_phases(case, **instruments):
    """Each channel becomes a balanced set of three, whose names end in A, B and C."""
    network, block = case
    document = network.to_document() | {"instruments": instruments}
    (line,) = document["line"]
    for entry in (line["from"], line["to"], *document["bus"], *document.get("injection", ())):
        entry |= {kind: phases_of(entry[kind][0]) for kind in "vi" if entry.get(kind)}
    values = (block.values[..., None] * np.exp(-2j * np.pi / 3 * np.arange(3))).reshape(len(block), -1)
    channels = tuple(name for each in block.channels for name in phases_of(each))
    return parse_network(document), replace(block, channels=channels, values=values)


def phases_of(channel):
    return [channel + phase for phase in "ABC"]
