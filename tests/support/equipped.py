"""Lone branches built from their parts, so that a test can give one any equipment.

A part takes the voltage, and the current that flows towards the to end, from its far side to its near side.
Any value may be an array with a value for each frame.
"""

from dataclasses import dataclass, field

import numpy as np

from linecal.model.network_file import parse_network
from tests.support.lone_lines import I_TO, V_TO, Lines, minutes, simulated

SECONDS = minutes(20)
EARLIER = (np.arange(len(SECONDS)) < len(SECONDS) / 2)[:, None]


def series(ohms):
    return lambda v, i: (v + ohms * i, i)


def shunt(microsiemens):
    return lambda v, i: (v, i + 1e-6 * microsiemens * v)


def pi(r_ohm, x_ohm, b_us):
    half = shunt(0.5j * b_us)
    return lambda v, i: half(*series(r_ohm + 1j * x_ohm)(*half(v, i)))


def ratio(turns):
    return lambda v, i: (v * turns, i / turns)


def distributed(r_ohm, x_ohm, b_us, share):
    """A share of the length of the line whose exact pi has these values."""
    z = r_ohm + 1j * x_ohm
    angle = np.arccosh(1 + z * 0.5e-6j * b_us)
    surge, cosh, sinh = z / np.sinh(angle), np.cosh(share * angle), np.sinh(share * angle)
    return lambda v, i: (cosh * v + surge * sinh * i, cosh * i + sinh * v / surge)


@dataclass(frozen=True, eq=False)
class Equipped(Lines):
    keys: dict = field(default_factory=dict)
    """What the file says of every branch. One with a `ratio` is a transformer."""
    to_end: dict = field(default_factory=dict)
    to_ct: dict = field(default_factory=dict)

    def network(self, references=True):
        document = super().network(references).to_document()
        branches = document.pop("line")
        for branch in branches:
            branch |= self.keys | {"to": branch["to"] | self.to_end}
            if self.to_ct:
                document["channel"][f"T{branch['id']}/I"] = self.to_ct
        return parse_network(document | {"transformer" if "ratio" in self.keys else "line": branches})


def equipped(parts, truth, keys, exact=False, swing=0.2, count=6, **more):
    """`parts` stand in order from the from end. The to end's instruments are `exact`, or within class."""
    plain = simulated(SECONDS, count, swing=swing)
    v_to, i_to = plain.values[..., V_TO], plain.values[..., I_TO]
    v, i = v_to, -i_to
    for part in parts[::-1]:
        v, i = part(v, i)
    errors = 1 + np.random.default_rng(0).uniform(-0.003, 0.003, (2, count, 2)) @ [1, 1j] * (not exact)
    values = np.stack([v, i, v_to * errors[0], i_to * errors[1]], -1)
    truths = np.tile(truth, (count, 1)).astype(float)
    return Equipped(SECONDS, values, plain.hz, truths, {}, both_ends_exact=exact, keys=keys, **more).noisy()
