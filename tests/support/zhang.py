"""MATPOWER cases metered as in Zhang, Diao and Cui 2019, and the Cramér-Rao bound for them.

Power flows and admittances are PYPOWER's, and the bound's derivatives are numerical, so nothing
here shares an equation with the estimator.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from matpowercaseframes import CaseFrames
from pypower.bustypes import bustypes
from pypower.makeSbus import makeSbus
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption

from linecal.estimators.suspects.examine import examine_phasors, examine_scada
from linecal.estimators.suspects.phasors import PhasorSnapshots
from linecal.model.network_file import parse_network
from linecal.model.scada import ScadaSnapshots
from linecal.model.time import SECOND_US, from_iso
from tests.support.cases import case_path

NOISE = 0.002
"""The sigma of each real number, as a share of its reading; for a phasor, of its magnitude."""
SMALLEST = 0.01
"""A reading under this, in per unit, has the noise of one of this size."""
EXACT = {"ratio_percent": 1e-4, "angle_deg": 1e-4}
_COLUMN = {"r_ohm": 2, "x_ohm": 3, "b_us": 4, "ratio": 8}


class Flows:
    """A case under a load that swings by 15% as a whole, and by 5% at each bus."""

    def __init__(self, name, snapshots, shifted=None):
        case = CaseFrames(str(case_path(name)))
        self.bus, gen, self.branch = (np.array(table, float) for table in (case.bus, case.gen, case.branch))
        self.buses = [str(int(number)) for number in self.bus[:, 0]]
        place = {number: k for k, number in enumerate(self.bus[:, 0])}
        for table, column in ((self.bus, 0), (gen, 0), (self.branch, 0), (self.branch, 1)):
            table[:, column] = [place[number] for number in table[:, column]]
        self.kv = np.where(self.bus[:, 9] > 0, self.bus[:, 9], 100)
        self.ends = self.branch[:, :2].astype(int)
        seen, self.ids = Counter(), []
        for near, far in self.ends:
            seen[frozenset((near, far))] += 1
            count = seen[frozenset((near, far))]
            self.ids.append(f"{self.buses[near]}-{self.buses[far]}" + f"-{count}" * (count > 1))
        if shifted:
            self.branch[self.ids.index(shifted), 9] = 5
        self.empty = ~self.bus[:, 2:4].any(axis=1) & ~np.isin(self.bus[:, 0], gen[:, 0])
        self.voltages = self._solve(gen[gen[:, 7] > 0], snapshots)
        self.time_us = from_iso("2025-06-02T07:00:00Z") + 60 * SECOND_US * np.arange(snapshots)

    def _solve(self, gen, snapshots):
        random, admittance = np.random.default_rng(0), makeYbus(100, self.bus, self.branch)[0]
        types, options = bustypes(self.bus, gen), ppoption(VERBOSE=0, PF_TOL=1e-10)
        start = self.bus[:, 7] * np.exp(1j * np.radians(self.bus[:, 8]))
        at = gen[:, 0].astype(int)
        start[at] *= gen[:, 5] / np.abs(start[at])
        voltages = []
        for level in np.linspace(1, 0.85, snapshots):
            for _ in range(20):  # some draws have no solution
                bus, output = self.bus.copy(), gen.copy()
                bus[:, 2:4] *= level * (1 + 0.05 * random.standard_normal((len(bus), 1)))
                output[:, 1] *= bus[:, 2].sum() / self.bus[:, 2].sum()
                voltage, solved, _ = newtonpf(admittance, makeSbus(100, bus, output), start, *types, options)
                if solved:
                    voltages.append(voltage)
                    break
        assert len(voltages) == snapshots
        return np.array(voltages).T

    def true(self, name, parameter):
        """In the network file's units."""
        k = self.ids.index(name)
        near, far = self.kv[self.ends[k]]
        value = self.branch[k, _COLUMN[parameter]]
        if parameter == "ratio":
            return float((value or 1) * near / far)
        return float(value * 1e8 / far**2 if parameter == "b_us" else value * far**2 / 100)


flows = cache(Flows)


@dataclass(frozen=True)
class Study:
    """Every bus's voltage and both ends of every branch are measured; in SCADA, injections too."""

    case: str = "case118"
    scada: bool = False
    snapshots: int = 10
    without: frozenset = frozenset()
    """Branches with no current or flow, and buses with no device at all."""
    shifted: str | None = None
    """A branch that is given a phase shift of 5°."""

    @cached_property
    def flows(self):
        return flows(self.case, self.snapshots, self.shifted)

    def examine(self, network, snapshots):
        return (examine_scada if self.scada else examine_phasors)(network, snapshots)

    def lacking(self, *names):
        return replace(self, without=frozenset(names))

    def document(self, wrong=None, limits=EXACT):
        """`wrong` multiplies true values, by (branch, parameter). `limits` None: the default classes."""
        grid, names = self.flows, set(self.names)
        document = {"frequency_hz": 60, "bus": [], "line": [], "transformer": []}
        for k, bus in enumerate(grid.buses):
            mw, mvar = grid.bus[k, 4:6].tolist()
            entry = {"id": bus, "kv": float(grid.kv[k]), "complete": bool(grid.empty[k])}
            entry |= {"shunt_mw": mw, "shunt_mvar": mvar}
            document["bus"].append(entry | ({"v": f"B{bus}/V"} if f"B{bus}/V" in names else {}))
        for k, name in enumerate(grid.ids):
            entry = {key: grid.true(name, key) * (wrong or {}).get((name, key), 1) for key in _COLUMN}
            for side, bus in zip(("from", "to"), (grid.buses[at] for at in grid.ends[k]), strict=True):
                channels = {"v": f"B{bus}/V", "i": f"B{bus}/I_{name}"}
                entry[side] = {"bus": bus} | {key: each for key, each in channels.items() if each in names}
            if entry["ratio"] == 1 and not grid.branch[k, 8:10].any():
                del entry["ratio"]
                document["line"].append({"id": name} | entry)
            else:
                document["transformer"].append({"id": name, "shift_deg": float(grid.branch[k, 9])} | entry)
        if self.scada:
            document["scada"] = [
                {"id": name, "kind": kind, "bus": bus} | ({"branch": branch} if branch else {})
                for name, (kind, bus, branch, _) in zip(self.names, self._points, strict=True)
            ]
        return document | ({"instruments": {"vt": limits, "ct": limits}} if limits else {})

    def network(self, wrong=None, limits=EXACT):
        return parse_network(self.document(wrong, limits))

    @cached_property
    def _points(self):
        """Kind, bus, branch, and the place among all the values that `_model` works out."""
        grid = self.flows
        sites = [(bus, None) for bus in grid.buses]
        ends = [(grid.buses[grid.ends[k, side]], name) for side in (0, 1) for k, name in enumerate(grid.ids)]
        kinds = [("v", sites), ("p", ends + sites), ("q", ends + sites)]
        every = [
            (kind, *at) for kind, own in (kinds if self.scada else [kinds[0], ("i", ends)]) for at in own
        ]
        empty = {bus for bus, flag in zip(grid.buses, grid.empty, strict=True) if flag}
        return [
            (kind, bus, branch, place)
            for place, (kind, bus, branch) in enumerate(every)
            if not {bus, branch} & self.without and (kind == "v" or branch or bus not in empty)
        ]

    @cached_property
    def names(self):
        return tuple(
            f"B{bus}/{kind.upper()}" + f"_{branch}" * bool(branch) for kind, bus, branch, _ in self._points
        )

    def _model(self, voltages, admittances):
        """Per-unit readings, and the empty buses' currents."""
        nodal, near, far = admittances
        grid, currents = self.flows, np.vstack([near @ voltages, far @ voltages])
        every = np.vstack([voltages, currents])
        if self.scada:
            power = np.vstack(
                [voltages[grid.ends.T.ravel()] * currents.conj(), voltages * (nodal @ voltages).conj()]
            )
            every = np.vstack([np.abs(voltages), power.real, power.imag])
        return every[[point[3] for point in self._points]], (nodal @ voltages)[grid.empty]

    @cached_property
    def _true(self):
        return self._model(self.flows.voltages, makeYbus(100, self.flows.bus, self.flows.branch))[0]

    @cached_property
    def _base(self):
        kv = dict(zip(self.flows.buses, self.flows.kv, strict=True))
        volts = 1 if self.scada else 1e3 / math.sqrt(3)
        bases = {"v": lambda kv: kv * volts, "i": lambda kv: 100 / kv * volts}
        return np.array([bases.get(kind, lambda _: 100)(kv[bus]) for kind, bus, _, _ in self._points])[
            :, None
        ]

    def draw(self, seed, noise=NOISE, limits=(0, 0)):
        """Noisy snapshots, with ratio errors uniform within `limits` (percent, degrees) per phase."""
        random, true = np.random.default_rng(seed), self._true
        error = random.standard_normal((*true.shape, 2)) @ ([1, 0] if self.scada else [1, 1j])
        ratio, angle = random.uniform(-1, 1, (2, len(true), 3))
        factor = ((1 + ratio * limits[0] / 100) * np.exp(1j * np.radians(angle * limits[1]))).mean(axis=1)
        values = (true + noise * np.maximum(np.abs(true), SMALLEST) * error) * self._base
        if self.scada:
            return ScadaSnapshots(self.flows.time_us, self.names, values * np.abs(factor)[:, None])
        turning = np.exp(2j * np.pi * random.random(self.snapshots))
        hz = np.full(self.snapshots, 60.0)
        return PhasorSnapshots(self.flows.time_us, self.names, values * factor[:, None] * turning, hz)

    def bound(self, unknown):
        """The least relative sigma of each (branch, parameter), with every other parameter known exactly."""
        grid, step = self.flows, 1e-6
        changed = []
        for name, parameter in unknown:
            for sign in (1, -1):
                branch = grid.branch.copy()
                branch[grid.ids.index(name), _COLUMN[parameter]] *= 1 + sign * step
                changed.append(makeYbus(100, grid.bus, branch))
        information = 0
        for snapshot, states in enumerate(self._state_spaces):
            voltage = grid.voltages[:, [snapshot]]
            moved = np.hstack([self._whitened(voltage, each, snapshot) for each in changed])
            slopes = (moved[:, 0::2] - moved[:, 1::2]) / (2 * step)
            slopes -= states @ (states.T @ slopes)
            information = information + slopes.T @ slopes
        return np.sqrt(np.linalg.inv(information).diagonal())

    def _whitened(self, voltages, admittances, snapshot):
        readings, balances = self._model(voltages, admittances)
        readings = readings / (NOISE * np.maximum(np.abs(self._true[:, [snapshot]]), SMALLEST))
        exact = balances / (1e-2 * NOISE * SMALLEST)
        return np.vstack([readings.real, exact.real, exact.imag, *[readings.imag] * (not self.scada)])

    @cached_property
    def _state_spaces(self):
        """For each snapshot, an orthonormal basis of what a change of the voltages can explain."""
        grid, step = self.flows, 1e-6
        admittances, each = makeYbus(100, grid.bus, grid.branch), np.eye(len(grid.buses))
        nudges = step * np.hstack([each, 1j * each[:, int(self.scada) :]])  # SCADA has no absolute angle
        spaces = []
        for snapshot, voltage in enumerate(grid.voltages.T):
            up, down = (
                self._whitened(voltage[:, None] * (1 + s * nudges), admittances, snapshot) for s in (1, -1)
            )
            spaces.append(np.linalg.qr(up - down)[0])
        return spaces


def with_nameplates(network, true, wrong=None):
    """The network with the `true` values by branch, but for those that `wrong` multiplies."""
    document = network.to_document()
    for branch in (*document.get("line", ()), *document.get("transformer", ())):
        for name in ("r_ohm", "x_ohm", "b_us"):
            branch[name] = true[branch["id"]][name] * (wrong or {}).get((branch["id"], name), 1)
    return parse_network(document)
