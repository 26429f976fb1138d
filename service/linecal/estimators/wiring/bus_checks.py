"""A bus's current sum, its VTs against each other and against nominal; and a network's checks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from linecal.estimators.assumptions import ACROSS_A_CAPACITOR, LIVE_VOLTAGE_PU, VOLTAGE_SPREAD_PU
from linecal.estimators.numerics.arrays import power
from linecal.estimators.wiring.checks import (
    LEAST_NOISE,
    MOST_NOISE,
    Check,
    least_cost,
    own_variances,
    spread_of,
    stacked,
)
from linecal.estimators.wiring.line_checks import LineCheck
from linecal.estimators.wiring.screen import nominal_volts
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes, Floats
from linecal.model.instruments import Signal
from linecal.model.network import Network
from linecal.model.sites import Site

_IN_KV = 0.85e-3, 2e-3  # of nominal: a live voltage in kilovolts, to earth or between phases
_TWO_NODES = 12.0  # the cost of assuming a capacitor between a bus's VTs: less than a fault's


class SumCheck(Check):
    def __init__(self, site: Site, survey: Survey) -> None:
        currents = [site.signals[k] for k in site.currents]
        self.site, self.signals, self._survey = site, tuple(signal.id for signal in currents), survey
        self._spread = [spread_of(signal) for signal in currents]

    @classmethod
    def costs(cls, checks: Sequence[Self], factors: Complexes) -> Floats:
        roots, spans = stacked([check._survey for check in checks])
        columns = roots * factors[:, None]
        total = power(columns).sum(axis=(1, 2))
        scatter = 2 * (power(factors) * own_variances(roots, spans)).max(axis=1)
        # Scatter beyond what a PMU has is a current that is not listed, and no factor can explain that.
        variance = np.minimum(scatter, MOST_NOISE**2 * total) + LEAST_NOISE["i"] ** 2 * total
        sigma = np.array([check._spread for check in checks]).swapaxes(1, 2).reshape(len(checks), 1, -1)
        return least_cost(columns, columns.sum(axis=2), variance, 0 * sigma, sigma)[:, 0]


class EqualVoltages(Check):
    def __init__(self, site: Site, voltages: Mapping[Signal, complex]) -> None:
        self.site, self.signals = site, tuple(signal.id for signal in voltages)
        self._values, self._spread = list(voltages.values()), [spread_of(signal) for signal in voltages]

    @classmethod
    def costs(cls, checks: Sequence[Self], factors: Complexes) -> Floats:
        values = np.array([check._values for check in checks]) * factors
        spread = np.array([check._spread for check in checks])
        logs = np.log(values / values[:, :1])
        logs -= logs.mean(axis=1, keepdims=True)
        one_node, two_nodes = (
            ((logs.real / own[..., 0]) ** 2 + (logs.imag / own[..., 1]) ** 2).sum(axis=1)
            for own in (spread, np.hypot(spread, (ACROSS_A_CAPACITOR.real, ACROSS_A_CAPACITOR.imag)))
        )
        return np.asarray(np.minimum(one_node, two_nodes + _TWO_NODES))


class NominalVoltage(Check):
    def __init__(self, site: Site, signal: Signal, per_unit: float) -> None:
        self.site, self.signals = site, (signal.id,)
        self._level = per_unit, math.hypot(VOLTAGE_SPREAD_PU, signal.class_sigma.real)

    @classmethod
    def costs(cls, checks: Sequence[Self], factors: Complexes) -> Floats:
        level, sigma = np.array([check._level for check in checks]).T
        return np.asarray((np.log(level * np.abs(factors[:, 0])) / sigma) ** 2)


def checks_of(network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey]) -> Iterator[Check]:
    """An open line's VTs may read anything, so they are in no check."""
    per_unit: dict[str, float] = {}
    for key, site in sites.items():
        survey = surveys.get(key)
        if site.kind == "line" and survey and survey.root is not None and survey.blocks:
            sizes = np.sqrt(power(survey.root).sum(axis=0)).tolist()
            ends = {site.signals[k].id: sizes[k] / nominal_volts(network, site.signals[k]) for k in (0, 2)}
            # Both ends far down is a dead line with induced voltage, unless it is kilovolts read as volts.
            if max(ends.values()) > LIVE_VOLTAGE_PU or all(
                _IN_KV[0] < size < _IN_KV[1] for size in ends.values()
            ):
                yield from (LineCheck(network, site, survey, drop) for drop in (False, True))
                per_unit |= ends
    on_lines = {signal.id for site in sites.values() if site.kind == "line" for signal in site.signals}
    for key, site in sites.items():
        survey = surveys.get(key)
        if site.kind == "bus" and survey:
            voltages = {}
            typical = [] if survey.typical is None else survey.typical.tolist()
            for signal, value in zip(site.signals, typical, strict=False):
                size = abs(value) / nominal_volts(network, signal)
                if signal.id in per_unit or (signal.id not in on_lines and size > LIVE_VOLTAGE_PU):
                    yield NominalVoltage(site, signal, per_unit.get(signal.id, size))
                    if size > LIVE_VOLTAGE_PU * per_unit.get(signal.id, size):  # else it is now switched off
                        voltages[signal] = value
            if len(voltages) > 1:
                yield EqualVoltages(site, voltages)
            if survey.blocks:
                yield SumCheck(site, survey)
