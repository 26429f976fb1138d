"""Pairing the ends of lines whose load stands still."""

import math
from collections.abc import Callable

from linecal.formats.drafting.signals import Signals
from linecal.formats.drafting.two_ports import Pair, excess_of, home_voltages, likeness, size_of, without


def pairs_by_power(
    signals: Signals, free: list[int], adjacent: Callable[[str, str], bool] | None
) -> list[Pair]:
    """All that is left to go by is that the power sent is received."""
    found, x, homes = signals.found, signals.series, home_voltages(signals)
    alone = len(signals.of_kind("i")) == 2
    ends = {
        k: max(homes[found[k].station], key=lambda v: likeness(found[v], found[k]))
        for k in free
        if found[k].station in homes
    }
    size = size_of(x)
    power = {k: complex((x[:, v] * x[:, k].conj()).mean()) for k, v in ends.items()}
    still = [k for k, v in ends.items() if alone or excess_of(without(x[:, [k]], x[:, v])[:, 0], size[k]) < 4]
    options = []
    for one, other in (
        (j, k) for j in still for k in still if j < k and found[j].station != found[k].station
    ):
        loss = abs(power[one].real + power[other].real) / max(abs(power[one]), abs(power[other]))
        if (
            loss > 0.06 or (adjacent and not adjacent(found[one].station, found[other].station))
        ) and not alone:
            continue
        v1, v2, i1, i2 = x[:, [ends[one], ends[other], one, other]].mean(axis=0)
        z, y = (v1**2 - v2**2) / (i1 * v2 - i2 * v1 or 1e-9), 2 * (i1 + i2) / (v1 + v2 or 1e-9)
        if alone or (z.imag > 0 and -0.02 < (y.imag * z.imag) < 0.4 and abs(math.log(abs(v1 / v2))) < 0.15):
            why = (
                "they are the only two currents" if alone else "the power that one sends, the other receives"
            )
            doubt = (
                "the data do not show that they move together; check that this is one line, and in service"
            )
            options.append((loss, Pair((one, other), (ends[one], ends[other]), z, y, 1.0, 0, why, doubt)))
    pairs: list[Pair] = []
    for loss, pair in sorted(options, key=lambda option: option[0]):
        stations = {found[k].station for k in pair.currents}
        contested = any(
            set(other.currents) & set(pair.currents)
            and {found[k].station for k in other.currents} != stations
            and other_loss < 2 * loss + 0.01
            for other_loss, other in options
        )
        if not contested and not any(set(other.currents) & set(pair.currents) for other in pairs):
            pairs.append(pair)
    return pairs
