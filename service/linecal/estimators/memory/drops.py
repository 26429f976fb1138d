"""A branch's in-phase drop, hour by hour: the witness of its two VTs.

With V the mean of the two voltages, and I the through current,

    Re((V₁ − V₂) / V) = δ + R Re(I/V) − X Im(I/V)

where δ is the difference of the VTs' ratio errors. A VT that moves adds a constant. A conductor that warms
adds in proportion to the load. A tap or a reactor adds a constant too, so each *setting* of those has a δ of
its own, and only the hours of one setting are compared.
"""

from dataclasses import dataclass, replace

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.memory.store import Log
from linecal.estimators.numerics.arrays import TINY, median, power
from linecal.estimators.numerics.jumps import slopes_of_steps
from linecal.estimators.physics.conductor import usual_heating_k
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Transformer
from linecal.model.sites import Site

LIKE_A_TAP = 3e-3
"""Half the finest usual step, which is 0.625%. A transformer takes a larger move of a VT for a tap's."""
FEWEST_POINTS = 4
"""A slope fits any fewer."""

_STEADY = 3e-3  # of the load: smaller steps say nothing of a slope
_OTHER_B = 0.1  # of the charging current: a third of the smallest reactor
_MISWIRED = 3.0  # of the mean voltage, which is then next to 0: the two ends are opposed
_SUDDEN_K = 8.0  # more than the weather usually does in an hour


@dataclass(frozen=True, eq=False)
class Ends:
    """(points,) Each over the mean voltage, and referred to the to side."""

    drop: Complexes
    through: Complexes
    leak: Complexes

    @classmethod
    def of(cls, site: Site, phasors: Complexes) -> "Ends":
        assert site.branch is not None
        turns = site.branch.turns
        v_from, i_from, v_to, i_to = (phasors * np.array([1 / turns, turns, 1, 1])).T
        voltage = (v_from + v_to) / 2 + 1e-12
        return cls(
            (v_from - v_to) / voltage, (i_from - i_to) / 2 / voltage + 1e-12, (i_from + i_to) / voltage
        )


@dataclass(frozen=True, eq=False)
class Drop:
    """The points at which the branch had its usual X."""

    site: Site
    ohms: complex
    """Z, as the instruments see it."""
    start_us: Ints
    end_us: Ints
    series: Floats
    """What Z leaves of the in-phase drop, about its setting's median."""
    setting: Ints
    load: Complexes
    """|Z| I/V"""
    heat: Floats
    last_left: float
    """What Z leaves in the log's last point, whatever its state."""

    @property
    def of_transformer(self) -> bool:
        return isinstance(self.site.branch, Transformer)

    @property
    def r_over_x(self) -> float:
        """Over |Z|, which a series capacitor cannot bring to 0."""
        if self.of_transformer:
            return world.TRANSFORMER_R_OVER_X
        return self.ohms.real / (abs(self.ohms) + TINY)

    @property
    def per_kelvin(self) -> Floats:
        return world.R_PER_KELVIN * self.r_over_x * self.load.real

    @property
    def rise_k(self) -> Floats:
        """What the load usually heats the conductor by."""
        return self.heat * usual_heating_k(np.array(self.r_over_x), np.array(1.0))

    def take(self, points: Bools | Ints) -> "Drop":
        names = "start_us", "end_us", "series", "setting", "load", "heat"
        return replace(self, **{name: getattr(self, name)[points] for name in names})

    def is_left_by(self, phasors: Complexes) -> bool:
        """Whether a later point is so far from the last that a VT may have stepped."""
        ends = Ends.of(self.site, phasors)
        moved = abs((ends.drop - self.ohms * ends.through).real - self.last_left)
        weather = _SUDDEN_K * world.R_PER_KELVIN * abs(self.r_over_x * self.ohms * ends.through.real)
        return bool(world.LEAST_VT_STEP + weather < moved < (LIKE_A_TAP if self.of_transformer else np.inf))


def drop_of(site: Site, log: Log) -> Drop | None:
    if len(log) < FEWEST_POINTS:
        return None
    ends = Ends.of(site, log.values.astype(complex))
    ohms, by_load = _slopes(ends)
    left = ends.drop - ohms * ends.through
    tapped = isinstance(site.branch, Transformer)
    setting = _levels(left.real, LIKE_A_TAP) if tapped else _reactors(ends, by_load)
    centred = _about_medians(left.real, setting)
    load, heat = abs(ohms) * ends.through, log.heat.astype(float)
    usual = (np.abs(ends.drop) + np.abs(load) + np.abs(centred) < _MISWIRED) & np.isfinite(heat)
    usual &= tapped | _same_x(centred + 1j * _about_medians(left.imag, setting))
    drop = Drop(site, ohms, log.start_us, log.end_us, centred, setting, load, heat, float(left[-1].real))
    if usual.sum() < FEWEST_POINTS:
        return None
    drop = drop.take(usual)
    sound = ~_strays(drop)
    return drop.take(sound) if sound.sum() >= FEWEST_POINTS else None


def _strays(drop: Drop) -> Bools:
    """Single points that leave their neighbours, as one does that takes in two settings. A transformer is
    switched so often that its last point is taken for one too, until the next bears it out."""
    steps = np.diff(drop.series)
    rises = np.sign(steps) * (np.abs(steps) > world.LEAST_VT_STEP + _SUDDEN_K * np.abs(drop.per_kelvin[1:]))
    return np.concatenate([[False], rises[:-1] * rises[1:] < 0, [drop.of_transformer and rises[-1] != 0]])


def like_the_last(site: Site, phasors: Complexes) -> Bools:
    """Which of a line's points have the capacitor, the twin and the reactors as the last has them."""
    ends = Ends.of(site, phasors)
    ohms, by_load = _slopes(ends)
    left, setting = ends.drop - ohms * ends.through, _reactors(ends, by_load)
    return np.asarray(_same_x(left - left[-1]) & (setting == setting[-1]))


def _slopes(ends: Ends) -> tuple[complex, complex]:
    """Of the drop and of the leak, by the load. They come from the steps between points, most of which
    neither a switch nor a failing instrument has touched. Under a steady load Z is that of a usual line."""
    usual = complex(world.USUAL_R_OVER_X, 1) * median((ends.drop / ends.through).imag)
    rises = np.diff([ends.drop - usual * ends.through, ends.leak])[..., None]
    runs = np.broadcast_to(np.diff(ends.through)[:, None], rises.shape)
    steady = np.array(_STEADY**2 * median(power(ends.through)))
    of_drop, of_leak = slopes_of_steps(rises, runs, np.ones(rises.shape[:2], bool), steady).ravel().tolist()
    return usual + of_drop, of_leak


def _same_x(moved: Complexes) -> Bools:
    """Another X turns the drop. A VT that fails moves its angle too, but by little more than its ratio."""
    return np.asarray(np.abs(moved.imag) < np.minimum(np.abs(moved.real), LIKE_A_TAP) + world.LEAST_VT_DRIFT)


def _reactors(ends: Ends, by_load: complex) -> Ints:
    """Each point's setting, by changes of B that are more than the weather or a CT could make."""
    least = _OTHER_B * median(np.abs(ends.leak)) + world.LEAST_CT_STEP * median(np.abs(ends.through))
    return _levels((ends.leak - by_load * ends.through).imag, least)


def _levels(values: Floats, gap: float) -> Ints:
    order = np.argsort(values)
    levels = np.zeros(len(values), np.int64)
    levels[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return levels


def _about_medians(values: Floats, setting: Ints) -> Floats:
    counts = np.bincount(setting)
    return np.asarray(
        values - values[np.lexsort((values, setting))][counts.cumsum() - (counts + 1) // 2][setting]
    )
