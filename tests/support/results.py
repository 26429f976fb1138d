"""Made-up networks and results, for tests of what stores and serves them."""

import numpy as np

from linecal.estimators.solution import Estimate, FactorEstimate, LineEstimate, Solution
from linecal.model.network_file import parse_network
from linecal.model.time import SECOND_US
from linecal.pipeline.assemble import Coverage, assemble

NOON_S = 1_767_268_800  # 2026-01-01T12:00:00Z


def made_up_network(lines=3, ids=()):
    """A meshed grid with five channels a line. `ids` rename its first lines."""
    random = np.random.default_rng(1)
    buses = max(2, round(lines * 0.85))
    places = random.random((buses, 2))

    def nearest(bus, among, rank=0):
        return int(np.argsort(np.linalg.norm(places[:among] - places[bus], axis=1))[rank])

    pairs = [(nearest(bus, bus), bus) for bus in range(1, buses)]
    while len(pairs) < lines:
        bus = int(random.integers(buses))
        pairs.append((bus, nearest(bus, buses, min(buses - 1, 3))))
    names = [*ids, *(f"L{number}" for number in range(len(ids), lines))]

    def end(bus, number):
        return {"bus": f"B{bus}", "v": f"S{bus}/V{number}", "i": f"S{bus}/I{number}"}

    return parse_network(
        {
            "frequency_hz": 60,
            "channel": {"S0/V0": {"reference": True}},
            "bus": [{"id": f"B{bus}", "kv": 200} for bus in range(buses)],
            "line": [
                {"id": name, "r_ohm": 4, "x_ohm": 40, "b_us": 500, "from": end(a, at), "to": end(b, at)}
                for at, (name, (a, b)) in enumerate(zip(names, pairs, strict=True))
            ],
            "injection": [{"bus": f"B{bus}", "i": f"S{bus}/LOAD"} for bus in range(buses)],
        }
    )


def made_up_results(network, end_s=NOON_S, method="joint", lines=None, findings=(), vague=(), ends_s=None):
    """Values near the nameplates, new for each `end_s`.

    `lines` replace estimates, and None removes one. The lines and channels in `vague` are undetermined.
    `ends_s` are for lines whose data stopped early.
    """
    random = np.random.default_rng(int(end_s))

    def near(name, *values_and_sigmas):
        return [
            Estimate(value + sigma * random.normal(), sigma, doubtful=name in vague)
            for value, sigma in values_and_sigmas
        ]

    found = {name: LineEstimate(*near(name, (4.1, 0.05), (39, 0.1), (510, 4))) for name in network.branch}
    found = {name: estimate for name, estimate in (found | (lines or {})).items() if estimate}
    exact = FactorEstimate(Estimate(1, 0), Estimate(0, 0))
    factors = {
        name: exact if signal.reference else FactorEstimate(*near(name, (1.002, 4e-4), (0.001, 3e-4)))
        for name, signal in network.signals.items()
    }
    ends_us = {name: round((ends_s or {}).get(name, end_s) * SECOND_US) for name in found}
    span_us = (round((end_s - 3600) * SECOND_US), round(end_s * SECOND_US))
    return assemble(network, method, Solution(found, factors), Coverage(*span_us, 1800, ends_us, findings))
