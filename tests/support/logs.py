"""Weeks of hourly logs on the realistic grid's layout, from a few lines of physics, so that they are quick.

Each branch has a load of its own, so the currents at a bus do not add up.
"""

from dataclasses import fields
from functools import cache

import numpy as np
from scipy.signal import lfilter

from linecal.estimators.memory import fold
from linecal.estimators.memory.health import health_of
from linecal.estimators.memory.store import Log
from linecal.estimators.memory.watch import Watch
from linecal.estimators.reduce.summaries import BusSummary, LineSummary
from linecal.model.network import Transformer
from linecal.model.sites import sites_of
from linecal.model.time import HOUR_US
from linecal.simulate.realistic import RealisticGrid

START_H = 480_000
REACH_US = 720 * HOUR_US
LONE = "CEDAR/V_ELM"
"""At the end of the longest line, and beyond its capacitor."""


@cache
def _network():
    return RealisticGrid(0).network()


class Logs:
    """Change the arrays, each with a value for every hour, and then ask for the `health`."""

    def __init__(self, hours=168, seed=0, network=None):
        self.hours, self._random = np.arange(hours), np.random.default_rng(seed)
        self._network = network or _network()
        self._sites = sites_of(self._network)
        day, branches = np.sin((self.hours - 9) * np.pi / 12), self._network.branch
        self.lone = {LONE}
        """The VTs that are not at their bus's node."""
        self.air_c = 12 + 6 * day + 4 * self.wander(72)
        self.gain = {name: 1 + 2e-5 * self.wander(6) + 0j for name in self._network.signals}
        self.amperes = {name: 400 + 80 * day + 30 * self.wander(8) for name in branches}
        self.lagging_a = {name: 60 * self.wander(12) for name in branches}
        self.own_k = {name: 1.5 * self.wander(5) for name in branches}
        self.x_ohm = {name: np.full(hours, each.x_ohm) for name, each in branches.items()}
        self.shunt_s = {name: np.full((2, hours), 0.5e-6j * each.b_us) for name, each in branches.items()}
        self.tap = {name: np.rint(3 * day + self.wander(10)) for name in branches}

    def wander(self, lasting_h):
        decay = np.exp(-1 / lasting_h)
        return lfilter([np.sqrt(1 - decay**2)], [1, -decay], self._random.normal(size=len(self.hours)))

    def ramp(self, at_h, over_h):
        return np.clip((self.hours - at_h) / over_h, 0, 1)

    def move(self, name, percent, at_h, over_h=0):
        self.gain[name] *= 1 + percent / 100 * np.clip((self.hours + 0.5 - at_h) / (over_h or 1e-9), 0, 1)
        return self

    def health(self):
        """The instruments that have moved, and each VT's doubt."""
        watches, end_us = {}, (START_H + len(self.hours)) * HOUR_US
        for key, site in self._sites.items():
            gains = np.transpose([self.gain[each.id] for each in site.signals])
            if site.branch:
                values, summary = self._phasors(site.branch) * gains, LineSummary.without_states(end_us, 0)
            else:
                values = gains * [each.kind == "v" for each in site.signals]
                summary = _bus_summary(end_us, values[-1, site.voltages])
            memory = fold.empty(self._network, site).changed(log=self._log(site, values))
            node = [k for k in site.voltages if site.signals[k].id not in self.lone and values[-1, k]]
            watches[key] = Watch(site, memory, summary, 0, () if site.branch else [node], [])
        return health_of(watches, REACH_US)

    def named(self):
        return {("step" if each.stepped else "drift", *each.signals) for each in self.health()[0]}

    def _phasors(self, branch):
        name, tapped = branch.id, isinstance(branch, Transformer)
        v_to = np.full(len(self.hours), self._network.bus[branch.to_end.bus].kv * 1e3 / np.sqrt(3))
        through = self.amperes[name] - 1j * self.lagging_a[name]
        celsius = self.air_c + self.own_k[name] + 12e-6 * np.abs(through) ** 2
        ohms = branch.r_ohm * (1 + 0.004 * (celsius - 20)) + 1j * self.x_ohm[name]
        v_from, turns = v_to + ohms * through, branch.turns * (1 + 0.01 * self.tap[name] * tapped)
        i_from, i_to = self.shunt_s[name] * [v_from, v_to] + [through, -through]
        return np.stack([v_from * turns, i_from / turns, v_to, i_to], 1)

    def _log(self, site, values):
        start_us, none = (START_H + self.hours) * HOUR_US, np.zeros(len(values))
        heat, shares = np.abs(values[:, -1] / 1e3) ** 2, np.zeros((len(values), 0, 3))
        log = Log(start_us, start_us + HOUR_US - 1, none.astype(int), none + 1, values, none, heat, shares)
        return fold.thinned(site, log, REACH_US)


def _bus_summary(end_us, readings):
    known = {"start_us": end_us, "end_us": end_us, "readings": readings, "level": np.zeros((0, 3))}
    return BusSummary(**{each.name: np.zeros(0) for each in fields(BusSummary)} | known)
