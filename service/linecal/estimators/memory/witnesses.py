"""Series that stand still while the instruments in them do.

The ratio of two VTs at one node is the finest. A line's balance of currents is coarser, since its G follows
the rain, but it alone accuses a CT. For the drop, which follows the weather too, see `drops`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.memory.drops import FEWEST_POINTS, like_the_last
from linecal.estimators.memory.store import Log
from linecal.estimators.numerics.arrays import median
from linecal.estimators.reduce.columns import CURRENTS, VOLTAGES, Line
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.network import Transformer
from linecal.model.sites import Site
from linecal.model.time import HOUR_US

_RAIN = 0.08  # of the charging current: more corona than any weather gives
_UNSTEADY_RAD = 3e-4  # from hour to hour; healthy VTs' angles move by a fifth of it
_LEAST_A = 50.0  # under it a CT's curve is too steep to tell a change by


@dataclass(frozen=True, eq=False)
class Witness:
    site: Site
    log: Log
    series: Complexes
    """(points,) It rises by the sign times a signal's relative change of reading."""
    signs: Mapping[str, int]
    step_limit: Floats
    """(points,) The most that it moves within an hour while all is well."""
    drift_limit: float
    """The same for its daily median, over weeks."""

    @cached_property
    def is_calm(self) -> bool:
        """Too still for any alarm."""
        series = self.series
        return len(series) < 2 or bool((2 * np.abs(series - series.mean()) < self.step_limit).all())

    def departure(self) -> float:
        """How far its ratio now is from its mean, beyond what healthy VTs wander by."""
        time_us = self.log.end_us
        mean = np.average(self.series.real, weights=np.diff(time_us, prepend=time_us[0] - HOUR_US).clip(1))
        return float(np.sqrt(max((self.series.real[-1] - mean) ** 2 - (2 * world.VT_WANDER) ** 2, 0)))


def pairs(site: Site, log: Log, nodes: Sequence[Sequence[int]]) -> Iterator[Witness]:
    known = log.values != 0
    for one, other in (pair for node in nodes for pair in combinations(node, 2)):
        both = known[:, one] & known[:, other]
        own = log if both.all() else log.take(both)
        if len(own) < 2:
            continue
        series = np.log(own.values[:, one].astype(complex) / own.values[:, other])
        if np.ptp(series.imag) > world.LEAST_VT_DRIFT:
            kept = _at_one_node(series)
            own, series = own.take(kept), series[kept]
        signs = {site.signals[one].id: 1, site.signals[other].id: -1}
        yield Witness(site, own, series, signs, np.full(len(own), world.LEAST_VT_STEP), world.LEAST_VT_DRIFT)


def _at_one_node(series: Complexes) -> Bools:
    """With a capacitor or a split bus between them, two VTs' angle is large and moves with the load.

    So a step of the angle alone counts only once it has held for a few hours.
    """
    moves = np.pad(np.abs(np.diff(series.imag)) > _UNSTEADY_RAD, 3, constant_values=False)
    restless = np.convolve(moves, np.ones(6), "valid") > 1
    last_step = series[-1] - series[-2]
    if restless.mean() > 0.5 or abs(last_step.imag) > 2 * abs(last_step.real) + _UNSTEADY_RAD:
        restless[-1] = True
    if restless.mean() > 0.5:
        return np.zeros(len(series), bool)
    # However briefly it was in, a capacitor moves the angle far, and the ratio hardly at all.
    away = series - series[np.flatnonzero(~restless)[-1]]
    return np.asarray(~restless & (np.abs(away.imag) < 2 * np.abs(away.real) + world.LEAST_NODE_RAD))


def in_phase(phasors: Complexes) -> tuple[Floats, Floats]:
    """What enters a line's from end, and what is lost in it, in phase with the mean voltage. There is no
    charging current in that, and only G parts the two ends."""
    voltage = phasors[:, VOLTAGES].sum(1, keepdims=True)
    along = (phasors[:, CURRENTS] * voltage.conj()).real / (np.abs(voltage) + 1e-30)
    return along[:, 0], along.sum(1)


def balance(site: Site, log: Log) -> Iterator[Witness]:
    if len(log) < FEWEST_POINTS or isinstance(site.branch, Transformer):  # a tap would pass for anything
        return
    values = log.values.astype(complex)
    entering, lost = in_phase(values)
    charging = median(np.abs(values[:, CURRENTS].sum(1)))
    signs = {site.signals[Line.I_FROM].id: 1, site.signals[Line.I_TO].id: -1}

    def witness(points: Bools) -> Witness:
        amperes = np.abs(entering[points])
        curve = 1 + np.abs(np.log(amperes / median(amperes)))
        limit = world.LEAST_CT_STEP * curve + _RAIN * charging / amperes
        series = (lost[points] / entering[points]).astype(complex)
        return Witness(site, log.take(points), series, signs, limit, float(limit.mean()))

    loaded = np.abs(entering) > _LEAST_A
    if not loaded.any():
        return
    every = witness(loaded)
    if every.is_calm:
        yield every
    elif (same := loaded & like_the_last(site, values)).any():
        yield witness(same)


def current_sums(site: Site, log: Log) -> Iterator[Witness]:
    """They accuse nobody, but bear out or contradict the lines."""
    currents = log.values[:, len(site.voltages) :].astype(complex)
    total = np.linalg.norm(currents, axis=1)
    for k, own in zip(site.currents, currents.T, strict=True):
        known = np.abs(own) > _LEAST_A
        if site.complete and known.sum() > 1:
            limit = world.LEAST_CT_STEP * total[known] / np.abs(own[known])
            series = (currents.sum(1)[known] / own[known]).real + 0j
            yield Witness(site, log.take(known), series, {site.signals[k].id: 1}, limit, median(limit))
