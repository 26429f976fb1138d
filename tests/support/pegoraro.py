"""The trials of Pegoraro, Sitzia, Solinas and Sulis 2023, section 4.1, on the IEEE 14-bus system."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from pypower.case14 import case14

from linecal.model.measurements import Measurements
from linecal.model.network_file import parse_network
from linecal.simulate.common_angle import add_pmu_errors
from tests.support.phases import MAIN, block

_CASE = case14()
_KV = 132  # the case is per unit throughout
_VOLTS, _OHMS = _KV * 1e3 / 3**0.5, _KV**2 / _CASE["baseMVA"]
_FROM, _TO = (_CASE["branch"][:, :2].astype(int) - 1).T
_TAPS = np.where(_CASE["branch"][:, 8], _CASE["branch"][:, 8], 1)
_UNITS = np.array([_OHMS, _OHMS, 1e6 / _OHMS])
_BUSES = len(_CASE["bus"])
BRANCHES = [f"{f + 1}-{t + 1}" for f, t in zip(_FROM, _TO, strict=True)]
CHANNELS = (
    *(f"{bus + 1}/V" for bus in range(_BUSES)),
    *(
        f"{at + 1}/I{other + 1}"
        for ends in ((_FROM, _TO), (_TO, _FROM))
        for at, other in zip(*ends, strict=True)
    ),
)


@cache
def network():
    """Class 0.5 instruments, one VT and one PMU at each bus, and no reference."""
    document = {
        "frequency_hz": 60,
        "instruments": {
            "vt": {"ratio_percent": 0.5, "angle_deg": math.degrees(0.006)},
            "ct": {"ratio_percent": 0.5, "angle_deg": math.degrees(0.009)},
        },
        "bus": [{"id": str(bus + 1), "kv": _KV} for bus in range(_BUSES)],
        "line": [],
        "transformer": [],
    }
    for name, tap, plate in zip(BRANCHES, _TAPS, _CASE["branch"][:, 2:5] * _UNITS, strict=True):
        ends = name.split("-")
        entry = {"id": name, **dict(zip(MAIN, plate.tolist(), strict=True))}
        for key, (at, other) in (("from", ends), ("to", ends[::-1])):
            entry[key] = {"bus": at, "v": f"{at}/V", "i": f"{at}/I{other}"}
        if tap == 1:
            document["line"].append(entry)
        else:
            document["transformer"].append(entry | {"ratio": float(tap)})
    return parse_network(document)


@dataclass(frozen=True)
class Trial:
    parameters: dict
    """By branch id, then `r_ohm`, `x_ohm` and `b_us`."""
    factors: dict
    secondary: Measurements
    """What the instrument transformers give the PMUs."""
    seed: int

    def measured(self, pmu_errors):
        return add_pmu_errors(self.secondary, pmu_errors, np.random.default_rng([self.seed, 1]))


def trial(seed, cases=100, repeats=10):
    """Parameters within 15% of the nameplates, and loads and generation within 10% of the case's."""
    random = np.random.default_rng([seed, 0])
    true = _CASE["branch"][:, 2:5] * random.uniform(0.85, 1.15, (len(BRANCHES), 3))
    values = _power_flows(true, cases, random)
    angle = np.where(np.arange(len(CHANNELS)) < _BUSES, 0.006, 0.009)
    draws = random.uniform(-1, 1, (2, len(CHANNELS)))
    errors = (1 + 0.005 * draws[0]) * np.exp(1j * angle * draws[1])
    return Trial(
        {name: dict(zip(MAIN, row, strict=True)) for name, row in zip(BRANCHES, true * _UNITS, strict=True)},
        dict(zip(CHANNELS, 1 / errors, strict=True)),
        block((values * errors).repeat(repeats, axis=0), CHANNELS),
        seed,
    )


def turning(measured, hertz=0.03):
    """As PMUs report a network that runs off its nominal frequency."""
    seconds = (measured.time_us - measured.time_us[0]) / 1e6
    return replace(measured, values=measured.values * np.exp(2j * np.pi * hertz * seconds)[:, None])


def _power_flows(parameters, cases, random):
    """(cases, CHANNELS) Generators hold their voltage. All cases share the first one's Jacobian."""
    bus, generators = _CASE["bus"], _CASE["gen"]
    series, half = 1 / (parameters[:, 0] + 1j * parameters[:, 1]), 0.5j * parameters[:, 2]
    near, far = np.eye(_BUSES)[_FROM] / _TAPS[:, None], np.eye(_BUSES)[_TO]
    own, mutual = (series + half)[:, None], series[:, None]
    into_from, into_to = own * near - mutual * far, own * far - mutual * near
    admittance = near.T @ into_from + far.T @ into_to + np.diag(bus[:, 4] + 1j * bus[:, 5]) / _CASE["baseMVA"]

    power = -(bus[:, 2:4] * random.uniform(0.9, 1.1, (cases, _BUSES, 2))) @ [1, 1j]
    power[:, generators[:, 0].astype(int) - 1] += generators[:, 1] * random.uniform(
        0.9, 1.1, (cases, len(generators))
    )
    state = np.tile(np.concatenate([np.radians(bus[:, 8]), bus[:, 7]]), (cases, 1))
    free = np.concatenate([bus[:, 1] != 3, bus[:, 1] == 1])

    def mismatch(state):
        voltage = state[:, _BUSES:] * np.exp(1j * state[:, :_BUSES])
        given = voltage * (voltage @ admittance.T).conj()
        return voltage, np.hstack([given.real, given.imag])[:, free]

    wanted = np.hstack([power.real, power.imag])[:, free] / _CASE["baseMVA"]
    slopes = (mismatch(state[0] + 1e-6 * np.eye(2 * _BUSES)[free])[1] - mismatch(state[:1])[1]) / 1e-6
    inverse = np.linalg.inv(slopes)
    for _ in range(50):
        voltage, given = mismatch(state)
        if np.abs(wanted - given).max() < 1e-10:
            currents = voltage @ np.vstack([into_from / _TAPS[:, None], into_to]).T
            return np.hstack([voltage, currents / _OHMS]) * _VOLTS
        state[:, free] += (wanted - given) @ inverse
    raise ArithmeticError("the power flows did not converge")
