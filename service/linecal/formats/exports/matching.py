"""Which branch of a planning model is which of the network's. A doubtful match is no match."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from linecal.model.grid import GridBranch, GridModel
from linecal.model.network import Branch, Network

_KV_TOLERANCE = 0.12  # 500 and 525, or 380 and 400, name one level


@dataclass(frozen=True)
class Match:
    branch: GridBranch
    reversed: bool


def match(network: Network, model: GridModel) -> dict[str, Match | str]:
    """For each of the network's branches, its match or the reason that there is none."""
    buses = _buses(network, model)
    between: dict[frozenset[str | None], list[GridBranch]] = defaultdict(list)
    for other in model.branches:
        between[frozenset((other.from_bus, other.to_bus))].append(other)
    pairs = {name: frozenset(buses.get(end.bus) for end in own.ends) for name, own in network.branch.items()}
    by_id = {
        name: same
        for name in network.branch
        if (same := model.branch.get(name)) and pairs[name] - {None} <= {same.from_bus, same.to_bus}
    }
    taken = {other.id for other in by_id.values()}
    rivals = Counter(pair for name, pair in pairs.items() if name not in by_id)
    found: dict[str, GridBranch | str] = {}
    for name, branch in network.branch.items():
        unknown = [end.bus for end in branch.ends if end.bus not in buses]
        if name in by_id:
            found[name] = by_id[name]
        elif unknown:
            found[name] = f'the model has no such id, and no single bus "{unknown[0]}" at that voltage'
        else:
            free = [other for other in between[pairs[name]] if other.id not in taken]
            found[name] = _by_circuit(branch, free, alone=rivals[pairs[name]] == 1)
    claims = Counter(other.id for other in found.values() if isinstance(other, GridBranch))
    matches: dict[str, Match | str] = {}
    for name, outcome in found.items():
        if isinstance(outcome, str):
            matches[name] = outcome
        elif claims[outcome.id] > 1:
            matches[name] = f'another branch of the network fits the model\'s "{outcome.id}" as well'
        else:
            matches[name] = _oriented(network, network.branch[name], model, outcome, buses)
    return matches


def _same_level(one_kv: float, other_kv: float) -> bool:
    return math.isclose(one_kv, other_kv, rel_tol=_KV_TOLERANCE)


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _buses(network: Network, model: GridModel) -> dict[str, str]:
    """By id, else by name where only one bus at that voltage has it."""
    named = defaultdict(list)
    for other in model.buses:
        named[_plain(other.name)].append(other)
    found = {}
    for bus in network.buses:
        candidates = [model.bus[bus.id]] if bus.id in model.bus else named[_plain(bus.id)]
        fitting = [other.id for other in candidates if _same_level(other.kv, bus.kv)]
        if len(fitting) == 1:
            found[bus.id] = fitting[0]
    return found


def _by_circuit(branch: Branch, candidates: list[GridBranch], alone: bool) -> GridBranch | str:
    """The circuit is what the id ends in once the buses are taken out of it, as in `68-81 ckt 2`."""
    if not candidates:
        return "the model has no such id, and no other branch between its buses"
    if len(candidates) == 1 and alone:
        return candidates[0]
    rest = _plain(branch.id)
    for bus in sorted((_plain(end.bus) for end in branch.ends), key=len, reverse=True):
        rest = rest.replace(bus, " ", 1)
    words = re.findall(r"[^\W_]+", rest)
    circuit = re.sub(r"^(circuit|ckt|c)(?=\d)", "", words[-1]) if words else None
    # An id that does not name its buses ends in a serial number, not a circuit.
    names_buses = all(_plain(end.bus) in _plain(branch.id) for end in branch.ends)
    fitting = [
        other
        for other in candidates
        if _plain(other.name) == _plain(branch.id) or (names_buses and _plain(other.circuit) == circuit)
    ]
    if len(fitting) == 1:
        return fitting[0]
    listed = ", ".join(f'"{other.id}" (circuit {other.circuit})' for other in candidates)
    return f"it could be {listed}; give it the model's id"


def _oriented(
    network: Network, branch: Branch, model: GridModel, other: GridBranch, buses: dict[str, str]
) -> Match | str:
    own_kv = [network.bus[end.bus].kv for end in branch.ends]
    other_kv = [model.bus[other.from_bus].kv, model.bus[other.to_bus].kv]
    turned = buses.get(branch.from_end.bus) == other.to_bus or buses.get(branch.to_end.bus) == other.from_bus
    for backwards in (turned, not turned):
        if all(map(_same_level, own_kv, other_kv[::-1] if backwards else other_kv)):
            return Match(other, backwards)
    return f'the model\'s "{other.id}" is at {other_kv[0]:g} and {other_kv[1]:g} kV, and this one is not'
