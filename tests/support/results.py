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


def made_up_results(network, end_s=NOON_S, method="joint", lines=None, findings=(), **coverage):
    """Determined values near the nameplates, new for each `end_s`. `lines` replace them; None removes."""
    random = np.random.default_rng(int(end_s))

    def near(value, sigma):
        return Estimate(value + sigma * random.normal(), sigma)

    found = {name: LineEstimate(near(4.1, 0.05), near(39, 0.1), near(510, 4)) for name in network.branch} | (
        lines or {}
    )
    found = {name: estimate for name, estimate in found.items() if estimate}
    exact = FactorEstimate(Estimate(1, 0), Estimate(0, 0))
    factors = {
        name: exact if signal.reference else FactorEstimate(near(1.002, 4e-4), near(0.001, 3e-4))
        for name, signal in network.signals.items()
    }
    end_us = round(end_s * SECOND_US)
    ends = dict.fromkeys(found, end_us) | coverage.pop("line_end_us", {})
    covered = Coverage(end_us - 3600 * SECOND_US, end_us, 1800, ends, tuple(findings), **coverage)
    return assemble(network, method, Solution(found, factors), covered)
