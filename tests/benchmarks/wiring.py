"""How often a wiring fault planted at random in data/ieee118 is named rightly, and a clean run is not."""

import argparse
from collections import Counter

import numpy as np

from linecal.model.network_file import parse_network
from linecal.pipeline.files import run_recordings
from linecal.simulate.errors import WANG, ErrorModel, wrong_nameplates
from tests.support import ieee118
from tests.support.wiring import multiplied, stamped_ahead, wiring_findings

KINDS = ("reversed_polarity", "phase_rotation", "line_to_line", "wrong_ratio", "time_offset", "factor_step")
RATIOS = (0.5, 0.6, 2 / 3, 0.75, 0.8, 1.25, 4 / 3, 1.5, 5 / 3, 2, 2.5)
INSTRUMENTS = {
    "class 0.6": ((0.6, 0.5), ErrorModel(voltage_step_v=12, current_step_a=0.65)),
    "±5%, ±5°": ((5, 5), WANG),
}


def network_with(limits, seed):
    document = ieee118.network().to_document()
    document["instruments"] = {
        kind: {"ratio_percent": limits[0], "angle_deg": limits[1]} for kind in ("vt", "ct")
    }
    return wrong_nameplates(parse_network(document), ieee118.truth(), 10, seed)


def plant(kind, block, random):
    """The recordings with the fault, and the channels that have it."""
    names = [name for name in block.channels if kind != "line_to_line" or "/V_" in name]
    channel = names[random.integers(len(names))]
    if kind == "time_offset":
        station = [name for name in block.channels if name.startswith(channel.split("/")[0] + "/")]
        return stamped_ahead(
            block, station, random.choice([1, 2, 3, 5, 30]) * random.choice([1, -1]) / 30
        ), station
    if kind == "factor_step":
        when = block.time_us[random.integers(300, 1500)]
        return [
            [multiplied(block, [channel], 1 + random.choice([1, -1]) * random.uniform(0.01, 0.05), when)]
        ], [channel]
    factor = {
        "reversed_polarity": -1,
        "phase_rotation": np.exp(random.choice([1, -1]) * 2j * np.pi / 3),
        "line_to_line": np.sqrt(3) * np.exp(1j * np.radians(random.choice([0, 30]))),
        "wrong_ratio": random.choice(RATIOS),
    }[kind]
    return [[multiplied(block, [channel], factor)]], [channel]


def found_in(network, recordings):
    return wiring_findings(run_recordings(network, recordings, ["lse"]).results["lse"])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="list the misses")
    options = parser.parse_args(argv)
    runs = 4 if options.quick else 25
    table = {}
    for label, (limits, model) in INSTRUMENTS.items():
        counts = Counter()
        for seed in range(runs * len(KINDS)):
            kind, random = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
            network = network_with(limits, random)
            block, _ = ieee118.draw(random, model, network)
            alarms = found_in(network, [[block]])
            recordings, channels = plant(kind, block, random)
            found = found_in(network, recordings)
            right = found == {(kind, name) for name in channels}
            counts.update({kind: right, "alarm": bool(alarms)})
            if options.verbose and (alarms or not right):
                print(label, seed, kind, channels, "found", sorted(found), "clean", sorted(alarms))
        table[label] = counts
    total = runs * len(KINDS)
    print("| Named rightly, and nothing else | " + " | ".join(table) + " |\n|---|---|---|")
    for kind in KINDS:
        print(f"| `{kind}` | " + " | ".join(f"{counts[kind]} of {runs}" for counts in table.values()) + " |")
    print("| All | " + " | ".join(f"{sum(c[k] for k in KINDS) / total:.1%}" for c in table.values()) + " |")
    print(
        "| Clean runs with any finding | "
        + " | ".join(f"{c['alarm']} of {total}" for c in table.values())
        + " |"
    )


if __name__ == "__main__":
    main()
