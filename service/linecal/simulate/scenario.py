"""A grid model with PMUs on it: the network file, the truth, and the true phasors."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linecal.model.arrays import Complexes, Ints
from linecal.model.errors import InputError
from linecal.model.grid import GridBranch, GridModel
from linecal.model.measurements import Measurements, station_of
from linecal.model.network import PARAMETERS, Network
from linecal.model.network_file import parse_network
from linecal.model.time import SECOND_US, slot_of, time_of
from linecal.model.windowing import WindowSettings
from linecal.simulate.errors import Parameters, wrong_nameplates
from linecal.simulate.operation import ORDINARY, START_US, Operation, Variation
from linecal.simulate.power_flow import Circuit

_PHASES = {"A": 1, "B": np.exp(-2j * np.pi / 3), "C": np.exp(2j * np.pi / 3)}
_VALUES_A_BLOCK = 100_000  # keeps the work within the processor's cache


@dataclass(frozen=True)
class Metering:
    """Which part of a model has PMUs, and what its network file says."""

    kv: float | Collection[float] | None = None
    """The voltage levels to keep; None for all. Whatever else leaves a bus is one injection."""
    transformers: bool = False
    """Whether transformers between kept buses are measured, or count towards the injections."""
    three_phase: bool = False
    """Three balanced phases for each signal, in place of one positive-sequence channel."""
    shared_vts: bool = False
    """One VT at each bus, in place of one at each branch end."""
    references: int = 1
    """How many line ends have an exact VT and CT: one each at the buses with the most lines."""
    limits: tuple[float, float] | None = None
    """Every instrument's largest error in percent and degrees; None for the file's default."""
    nameplate_percent: float = 10.0
    """How far the nameplates may be off the truth."""


@dataclass(frozen=True, eq=False)
class Scenario:
    network: Network
    """Its nameplates are wrong."""
    parameters: Parameters
    """The truth."""
    phasors: "Phasors"

    def at(self, time_us: Ints, rate: float = 30) -> Measurements:
        """The true phasors at these instants."""
        return self.phasors.at(time_us, rate)

    def minutes(self, count: int = 60, rate: float = 30, start_us: int = START_US) -> Measurements:
        """The first second of each minute: all that the service uses by default."""
        starts = [start_us + minute * WindowSettings().every_us for minute in range(count)]
        return self.at(np.concatenate([instants(start, 1, rate) for start in starts]), rate)

    def continuous(self, seconds: float, rate: float = 30, start_us: int = START_US) -> Measurements:
        return self.at(instants(start_us, seconds, rate), rate)

    def with_references(self, channels: Collection[str]) -> "Scenario":
        """The same with just these channels as references."""
        document = self.network.to_document() | {"channel": {name: {"reference": True} for name in channels}}
        return replace(self, network=parse_network(document))


def instants(start_us: int, seconds: float, rate: float) -> Ints:
    return time_of(slot_of(np.array([start_us]), rate) + np.arange(round(seconds * rate)), rate)


def blocks(measurements: Measurements, seconds: float = 60) -> Iterator[Measurements]:
    """The frames in pieces, cut at each multiple of `seconds`."""
    cuts = np.flatnonzero(np.diff(measurements.time_us // round(seconds * SECOND_US))) + 1
    for start, end in zip([0, *cuts], [*cuts, len(measurements)], strict=True):
        yield measurements.take(slice(start, end))


class Phasors:
    """Picks each channel's value from the grid's state."""

    def __init__(
        self,
        circuit: Circuit,
        operation: Operation,
        kept: list[int],
        sources: Mapping[str, tuple[int, complex]],
    ) -> None:
        """`sources` has each channel's column among: bus voltages, from currents, to currents, injections."""
        self._operation = operation
        self._kept = kept
        self._from_matrix, self._to_matrix = circuit.from_matrix[kept], circuit.to_matrix[kept]
        self._channels = tuple(sorted(sources, key=station_of))
        self._columns = np.array([sources[name][0] for name in self._channels])
        self._turns = np.array([sources[name][1] for name in self._channels])
        self._kinds = {name: "v" if sources[name][0] < len(circuit.index) else "i" for name in self._channels}
        self._rows_a_block = max(1, _VALUES_A_BLOCK // len(circuit.branches))

    def at(self, time_us: Ints, rate: float) -> Measurements:
        values: Complexes = np.empty((len(time_us), len(self._channels)), np.complex128)
        hz = np.empty(len(time_us))
        for start in range(0, len(time_us), self._rows_a_block):
            rows = slice(start, start + self._rows_a_block)
            state = self._operation.at(time_us[rows])
            near, far = state.from_currents[:, self._kept], state.to_currents[:, self._kept]
            rest = -(near @ self._from_matrix + far @ self._to_matrix)
            values[rows] = np.hstack([state.voltages, near, far, rest])[:, self._columns] * self._turns
            hz[rows] = state.frequency_hz
        frequency = dict.fromkeys(map(station_of, self._channels), hz)
        return Measurements("simulated", rate, time_us, self._channels, values, frequency, self._kinds)


def build(
    model: GridModel,
    metering: Metering | None = None,
    variation: Variation = ORDINARY,
    seed: int = 0,
    stations: Mapping[str, str] | None = None,
) -> Scenario:
    """`stations` names each bus's PMU; `BUS` and its number by default."""
    metering = metering or Metering()
    nominal_hz = model.frequency_hz or 60
    circuit = Circuit(model)
    kept = _kept(circuit, metering)
    operation = Operation(circuit, nominal_hz, variation, seed)
    layout = _Layout(circuit, kept, metering, stations)
    document = layout.document(operation) | {"frequency_hz": nominal_hz}
    truth: Parameters = {
        branch.id: {name: getattr(branch, name) for name in PARAMETERS} for branch in layout.branches
    }
    network = wrong_nameplates(
        parse_network(document), truth, metering.nameplate_percent, np.random.default_rng([seed, 2])
    )
    return Scenario(network, truth, Phasors(circuit, operation, kept, layout.sources))


def _kept(circuit: Circuit, metering: Metering) -> list[int]:
    bus = circuit.model.bus
    levels = [metering.kv] if isinstance(metering.kv, int | float) else metering.kv
    kept = [
        k
        for k, branch in enumerate(circuit.branches)
        if (levels is None or {bus[branch.from_bus].kv, bus[branch.to_bus].kv} <= set(levels))
        and (metering.transformers or not branch.transformer)
        and not branch.shift_deg
    ]
    if not kept:
        found = sorted({bus[branch.from_bus].kv for branch in circuit.branches if not branch.transformer})
        listed = ", ".join(f"{kv:g}" for kv in found)
        raise InputError(f"the model has no line in service at that voltage; its lines are at {listed} kV")
    return kept


class _Layout:
    """Names the channels, and writes the network file's content."""

    def __init__(
        self, circuit: Circuit, kept: list[int], metering: Metering, stations: Mapping[str, str] | None
    ) -> None:
        self._circuit, self._metering = circuit, metering
        self.branches = [circuit.branches[k] for k in kept]
        self.sources: dict[str, tuple[int, complex]] = {}
        # C37.118 has 16 characters for a name, and some models have long ids.
        short = all(len(name) <= 8 and "/" not in name for name in circuit.index)
        self._labels = stations or {name: name if short else str(k + 1) for name, k in circuit.index.items()}
        self._prefix = "" if stations else "BUS"
        self._circuits: Counter[tuple[str, str]] = Counter()

    def document(self, operation: Operation) -> dict[str, Any]:
        circuit, metering = self._circuit, self._metering
        entries = [self._branch(k, branch) for k, branch in enumerate(self.branches)]
        kept_ends = Counter(bus for branch in self.branches for bus in (branch.from_bus, branch.to_bus))
        all_ends = Counter(bus for branch in circuit.branches for bus in (branch.from_bus, branch.to_bus))
        buses = [bus for bus in circuit.model.buses if bus.id in kept_ends]
        first_injection = len(circuit.index) + 2 * len(self.branches)
        injections = [
            {"bus": bus.id, "i": self._signal(bus.id, "I_REST", first_injection + at)}
            for bus in buses
            if not operation.passive[at := circuit.index[bus.id]]
            or circuit.shunt[at]
            or kept_ends[bus.id] < all_ends[bus.id]
        ]
        first_end = {entry[side]["bus"]: entry[side] for entry in entries[::-1] for side in ("to", "from")}
        exact = [first_end[bus] for bus, _ in kept_ends.most_common(metering.references)]
        document = {
            "bus": [{"id": bus.id, "kv": bus.kv, "complete": True} for bus in buses],
            "line": [entry for entry in entries if "ratio" not in entry],
            "transformer": [entry for entry in entries if "ratio" in entry],
            "injection": injections,
            "channel": {name: {"reference": True} for end in exact for name in end["v"] + end["i"]},
        }
        if metering.limits:
            limits = dict(zip(("ratio_percent", "angle_deg"), metering.limits, strict=True))
            document["instruments"] = {"vt": limits, "ct": limits}
        return document

    def _branch(self, k: int, branch: GridBranch) -> dict[str, Any]:
        first = len(self._circuit.index) + k
        return {
            "id": branch.id,
            "from": self._end(branch.from_bus, branch.to_bus, first, branch.from_reactor_mvar),
            "to": self._end(
                branch.to_bus, branch.from_bus, first + len(self.branches), branch.to_reactor_mvar
            ),
        } | ({"ratio": branch.ratio} if branch.transformer or branch.ratio != 1 else {})

    def _end(self, bus: str, other: str, column: int, reactor_mvar: float) -> dict[str, Any]:
        self._circuits[bus, other] += 1
        count = self._circuits[bus, other]
        bay = self._labels[other] + (f"_{count}" if count > 1 else "")
        return {
            "bus": bus,
            "v": self._signal(
                bus, "V" if self._metering.shared_vts else f"V_{bay}", self._circuit.index[bus]
            ),
            "i": self._signal(bus, f"I_{bay}", column),
            **({"reactor_mvar": reactor_mvar, "reactor_tolerance_percent": 0} if reactor_mvar else {}),
        }

    def _signal(self, bus: str, name: str, column: int) -> list[str]:
        phases: Mapping[str, complex] = _PHASES if self._metering.three_phase else {"": 1}
        station = self._prefix + self._labels[bus]
        named = {f"{station}/{name[0]}{phase}{name[1:]}": (column, turn) for phase, turn in phases.items()}
        self.sources |= named
        return list(named)
