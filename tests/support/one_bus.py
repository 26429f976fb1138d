"""The three lines of one complete bus of the demo grid."""

from functools import cache

import numpy as np

from linecal.model.network_file import parse_network
from linecal.simulate import errors
from tests.support.joint import demo
from tests.support.stages import part_of

VT, CT, REST = "FIR/V_ELM", "FIR/I_ELM", "FIR/I_REST"
FRAMES = 600


@cache
def at_fir(model=errors.TYPICAL, frames=FRAMES, seed=3, references=(), limit_percent=None):
    """The network, its measurements, and the true factors. `limit_percent` is of radians too."""
    scenario, true = demo()
    document = part_of(scenario.network, ("ELM-FIR", "FIR-HAZEL", "LARCH-FIR"))
    document["channel"] = {name: {"reference": True} for name in references}
    if limit_percent:
        limits = {"ratio_percent": limit_percent, "angle_deg": float(np.degrees(limit_percent / 100))}
        document["instruments"] = {"vt": limits, "ct": limits}
    network = parse_network(document)
    return network, *errors.measure(network, true.take(slice(frames)), model, seed)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(0, 1, (count, 2)) @ [1, 1j]
