"""The fewest gross faults that explain every failed check.

A fault is one correction to a group of signals: a signal alone, or those that one mistake would
touch together. The search takes the fault that gains most over its price, and repeats.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from linecal.estimators.wiring.bus_checks import NominalVoltage
from linecal.estimators.wiring.checks import Check, failing
from linecal.estimators.wiring.mix_ups import exact
from linecal.estimators.wiring.phases import SOUND, completes
from linecal.model.arrays import Complexes, Floats
from linecal.model.instruments import Kind
from linecal.model.measurements import station_of
from linecal.model.network import Network
from linecal.model.sites import islands_of

FAILS = 25.0
"""A check that costs this much has failed: five sigmas. It is also the price of one fault."""
_TIED = 5.0  # faults whose gains differ by less are rivals
_GROUP_PRICE = 3.0  # one instrument is likelier at fault than several
_RATIO_PRICE = 7.0  # a ratio can be anything, so it fits more easily
_SECOND_FAULT_PRICE = 8.0  # for a correction that takes two mistakes, such as a ratio and a sign
_HOPELESS = 3 * FAILS
_MOST_EVALUATIONS = 20_000  # some ten seconds

PEAK = 2**-0.5
"""The scale that turns peak values into rms values."""

Group = tuple[str, ...]


@dataclass(frozen=True)
class Fault:
    signals: Group
    scale: float
    """With `turn_deg`, what the signals are to be multiplied by."""
    turn_deg: int
    free_ratio: bool = False
    """The scale is fitted, where otherwise it is exactly 1, 1/√2 or 1/√3."""
    gain: float = 0.0
    rivals: tuple["Fault", ...] = ()
    """Other faults that explain the same about as well."""

    @property
    def factor(self) -> complex:
        return cmath.rect(self.scale, math.radians(self.turn_deg))

    def factor_of(self, signal: str) -> complex:
        return self.factor if signal in self.signals else 1


def _soft(cost: Floats) -> Floats:
    """Past failure, more cost says little more; so one hopeless check does not outvote the rest."""
    return np.asarray(np.where(cost < _HOPELESS, cost, _HOPELESS + np.log(np.maximum(cost, 1) / _HOPELESS)))


class Search:
    def __init__(self, network: Network, checks: Iterable[Check], patterns: Mapping[str, int]) -> None:
        self._network, self._patterns = network, patterns
        self._checks = list(checks)
        self._checks_of: dict[str, list[Check]] = defaultdict(list)
        self._factors: dict[str, complex] = {}
        self._evaluations = 0
        self.failed: dict[Check, None] = {}
        """After `run`: the checks that its faults do not mend."""

    def run(self) -> list[Fault]:
        failed = self.failed = dict.fromkeys(failing(self._checks, FAILS))
        if not failed:
            return []
        for check in self._checks:
            for signal in check.signals:
                self._checks_of[signal].append(check)
        groups_of = _groups(self._network, set(self._checks_of))
        options: dict[Group, list[tuple[Fault, set[Check]]]] = {}
        faults: list[Fault] = []
        while failed and self._evaluations < _MOST_EVALUATIONS:
            wanted = dict.fromkeys(
                g for check in failed for signal in check.signals for g in groups_of[signal]
            )
            # Wide groups first: where one mistake touches a whole island, nothing else need be tried.
            for group in sorted(wanted, key=len, reverse=True):
                if group not in options and self._evaluations < _MOST_EVALUATIONS:
                    options[group] = self._options(group, failed)
                    wide = any(len(mended) > max(20, len(failed) / 2) for _, mended in options[group])
                    if wide and len(self._kinds(group)) == 1:
                        break
            ranked = sorted(
                (each for g in wanted for each in options.get(g, ())), key=lambda each: -each[0].gain
            )
            if not ranked or ranked[0][0].gain <= 0:
                break
            best, mended = ranked[0]
            rivals = tuple(f for f, own in ranked[1:] if f.gain > best.gain - _TIED and own & mended)
            faults.append(replace(best, rivals=rivals))
            touched = self._touched(best.signals)
            self._factors |= {signal: self._factors.get(signal, 1) * best.factor for signal in best.signals}
            for check in touched:
                failed.pop(check, None)
                if self._costs(check, (), np.ones(1, np.complex128))[0] >= FAILS:
                    failed[check] = None
            for group in {g for check in touched for signal in check.signals for g in groups_of[signal]}:
                options.pop(group, None)
        return faults

    def _kinds(self, group: Group) -> Counter[str]:
        return Counter(self._network.signals[signal].kind for signal in group)

    def _touched(self, group: Group) -> list[Check]:
        return list(dict.fromkeys(check for signal in group for check in self._checks_of[signal]))

    def _costs(self, check: Check, group: Iterable[str], trials: Complexes) -> Floats:
        self._evaluations += 1
        base = np.array([self._factors.get(signal, 1) for signal in check.signals], np.complex128)
        return check.cost(base * np.where([signal in group for signal in check.signals], trials[:, None], 1))

    def _options(self, group: Group, failed: Mapping[Check, None]) -> list[tuple[Fault, set[Check]]]:
        """Each correction of the group that makes a failed check pass, with those checks."""
        checks = self._touched(group)
        broken = [check for check in checks if check in failed]
        counts = self._kinds(group)
        if len(group) > 8 and 4 * len(broken) < min(counts.values()):
            return []
        kinds = set(counts)
        trials = [Fault(group, 1, turn) for turn in (180, 120, -120, 60, -60)]
        if kinds == {"v"}:
            trials += [Fault(group, 3**-0.5, turn) for turn in (0, 30, -30, 180, 150, -150, 90, -90)]
        if "v" in kinds and len(group) > 1:
            trials.append(Fault(group, PEAK, 0))
        members = set(group)
        if len(kinds) == 1 and (len(group) == 1 or kinds == {"v"}):
            trials += self._ratios(group, broken, checks)
        elif "v" in kinds and all(isinstance(check, NominalVoltage) for check in broken):
            # Scaling voltages and currents alike stands for a wrong kv, and moves no impedance.
            trials += [each for each in self._ratios(group, broken, checks) if not each.turn_deg]
        factors = np.array([1, *(trial.factor for trial in trials)])
        costs = {check: self._costs(check, members, factors) for check in broken}
        if not any((cost[1:] < FAILS).any() for cost in costs.values()):
            return []
        costs |= {check: self._costs(check, members, factors) for check in checks if check not in failed}
        totals = _soft(np.array(list(costs.values()))).sum(axis=0)
        return [
            (replace(trial, gain=float(totals[0] - totals[k]) - self._price(trial)), mended)
            for k, trial in enumerate(trials, 1)
            if (mended := {check for check in broken if costs[check][k] < FAILS})
            and not any(cost[0] < FAILS < cost[k] / 2 for cost in costs.values())
        ]

    def _ratios(self, group: Group, broken: list[Check], checks: list[Check]) -> list[Fault]:
        """The best real scale, upright and reversed, by ever finer grids."""
        members = set(group)
        nominal = [check for check in broken if isinstance(check, NominalVoltage)]
        guides = nominal[:1] or broken[:4]
        sign = np.array([[1], [-1]])
        logs = np.zeros(2)
        for reach, points, used in (
            (8, 17, guides),
            (1, 11, guides),
            (0.2, 9, checks[:12]),
            (0.04, 9, checks[:12]),
            (0.008, 9, checks[:12]),
        ):
            grid = logs[:, None] + np.linspace(-reach, reach, points)
            trials = (sign * np.exp(grid)).astype(np.complex128).ravel()
            costs = np.array([self._costs(check, members, trials) for check in used])
            total = (np.log1p(costs / FAILS) if reach >= 1 else _soft(costs)).sum(axis=0)
            logs = grid[[0, 1], total.reshape(2, -1).argmin(axis=1)]
        found = zip(np.exp(logs).tolist(), (0, 180), strict=True)
        kind: Kind = "v" if "v" in self._kinds(group) else "i"
        return [Fault(group, exact(scale, kind), turn, True) for scale, turn in found]

    def _price(self, fault: Fault) -> float:
        codes = [self._patterns.get(signal, SOUND) for signal in fault.signals]
        # The worker only guessed which two phases were swapped, or that one was reversed and not two.
        if fault.scale == 1 and all(completes(code, fault.turn_deg) for code in codes):
            return _TIED
        plain = (0,) if fault.free_ratio else (180, 120, -120) if fault.scale == 1 else (0, 30, -30)
        kinds = {self._network.signals[signal].kind for signal in fault.signals}
        # Currents are often all counted the other way; voltages are not.
        unlikely = fault.turn_deg == 180 and len(fault.signals) > 1 and "v" in kinds
        return (
            FAILS
            + _GROUP_PRICE * (len(fault.signals) > 1)
            + _RATIO_PRICE * fault.free_ratio
            + _SECOND_FAULT_PRICE * (fault.turn_deg not in plain or unlikely)
        )


def _groups(network: Network, known: set[str]) -> dict[str, list[Group]]:
    """For each signal, the groups that it is in: alone, and by line end, line, bus, station and island."""
    members: dict[tuple[object, ...], list[str]] = defaultdict(list)
    islands = islands_of(network)
    for name, signal in network.signals.items():
        if name in known:
            members["signal", name].append(name)
            station = station_of(signal.channels[0])
            for place in (("bus", signal.bus), ("station", station), ("island", islands[signal.bus])):
                members[place].append(name)
                members[*place, signal.kind].append(name)
    for branch in network.branch.values():
        for side, end in enumerate(branch.ends):
            voltage, current = "+".join(end.v), "+".join(end.i)
            members["end", branch.id, side] += [name for name in (voltage, current) if name in known]
            members["currents", branch.id] += [current] * (current in known)
            members["voltages", branch.id] += [voltage] * (voltage in known)
    groups_of: dict[str, list[Group]] = defaultdict(list)
    for group in dict.fromkeys(tuple(sorted(names)) for names in members.values()):
        for name in group:
            groups_of[name].append(group)
    return groups_of
