"""A site's spans in the few numbers that the network-wide search needs. Sites lie along the first axis."""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import DEAD_VOLTAGE_PU, NO_CURRENT_A
from linecal.estimators.numerics.arrays import TINY, power
from linecal.estimators.wiring.rain import weather_changes
from linecal.estimators.wiring.relations import LEAST_SPANS, design, relations_of, triangle, unexplained
from linecal.estimators.wiring.spans import Means
from linecal.model.arrays import Complexes, Floats
from linecal.model.sites import Site

# A change of frequency under this share moves neither of a line's relations by more than its noise.
_FELT_FREQUENCY = 3e-4
_NOT_A_RATIO = 5e-4
ANOTHER_VOLTAGE = 0.002
"""Of the voltage, in the drop. A conductor that heats leaves a third of it."""
_NEWEST_SPANS = 30
_SPANS_A_WINDOW = 3
_WANDER = 0.003  # of the current; more than a PMU's errors move from one window to the next


def roots(site: Site, means: Means) -> Complexes:
    """R, with RᴴR the mean of mᴴm: over a line's four signals, or a bus's currents.

    A line's X and B follow the frequency, so what goes with that is taken out of its signals first.
    """
    if site.kind == "bus":
        return triangle(means.phasors[..., site.currents] / np.sqrt(len(means)))
    hz, voltage = means.frequency_hz, means.phasors[..., 0]
    table = np.zeros((len(hz), len(means) + 1, 5), np.complex128)
    table[:, 1:, 0] = voltage * (hz / hz.mean(axis=1, keepdims=True) - 1)
    table[:, 0, 0] = _FELT_FREQUENCY * np.linalg.norm(voltage, axis=1)
    table[:, 1:, 1:] = means.phasors
    return triangle(table / np.sqrt(len(means)))[:, 1:, 1:]


class Strays(NamedTuple):
    """What no factors can explain of a line, less the noise from span to span."""

    drop: float = 0.0
    """Over the voltage."""
    total: float = 0.0
    """The current sum's, over the current."""
    of_variation: float = 0.0
    """The same over the current's variation."""
    of_changes: float = 0.0
    """Its usual change from one window to the next, over the current's. Rain and switching add nothing."""
    brief: bool = False
    """The data cover minutes, in which the weather does not change and a switching is rare."""

    @property
    def beyond_a_ratio(self) -> bool:
        """Healthy lines of ONS leave under 0.025% or 0.8%; partial currents, over 0.12% and 2%."""
        return self.total > _NOT_A_RATIO and self.of_variation > 0.01

    @property
    def unrelated(self) -> bool:
        """Too much even for a sign or a rotation, which is no chance where it closes the sum."""
        return self.total > 5e-3 and self.of_variation > 0.15


def strays(site: Site, means: Means, loss_s: Floats) -> list[Strays]:
    """`loss_s` is each line's usual corona."""
    found = [Strays()] * len(means.table)
    if len(means) < 3 * LEAST_SPANS:
        return found
    drop, total = (design(relation, means.phasors, means.frequency_hz) for relation in relations_of(site))
    sizes = np.abs(means.phasors[..., :2]).mean(axis=1)
    left = np.column_stack([_slow(unexplained(each[..., 0], each[..., 1:])) for each in (drop, total)])
    loose = np.flatnonzero((left > sizes * (ANOTHER_VOLTAGE, _NOT_A_RATIO)).any(axis=1))
    for k in loose.tolist():
        found[k] = _strays(Means(means.table[k]), drop[k], total[k], loss_s[k])
    return found


def _strays(means: Means, drop: Complexes, total: Complexes, loss_s: float) -> Strays:
    voltage, current, far_voltage, far_current = means.phasors.T
    volts, amperes = np.abs(voltage).mean(), np.abs(current).mean()
    long = weather_changes(means)
    if long:
        drop, total = _bends(drop), _bends(total)
    residual = unexplained(total[:, 0], total[:, 1:])
    stray_a, rain_a = _slow(residual), long * loss_s * volts
    if stray_a < rain_a:
        # Corona is in phase with the voltage, which is real here.
        regressors = np.column_stack([total[:, 1:].real, total[:, 1].imag]).astype(np.complex128)
        stray_a = _slow(unexplained(total[:, 0].imag.astype(np.complex128), regressors))
    # A fit smears over the whole horizon any switching that was not found. The plain sum cannot.
    plain = (current + far_current * abs(far_voltage[0] / voltage[0])) * volts / voltage
    least = min(float(_changes(each, _SPANS_A_WINDOW)) for each in (residual, plain))
    changes = max(least - 2 * float(_changes(residual, 1)), 0) ** 0.5
    return Strays(
        float(_slow(unexplained(drop[:, 0], drop[:, 1:])) / volts),
        float(stray_a / amperes),
        float(stray_a / (total[:, 0].std() + TINY)),
        float(changes / (_changes(current, _SPANS_A_WINDOW) ** 0.5 + TINY))
        * bool(changes > _WANDER * amperes + 2 * NO_CURRENT_A + rain_a),
        not long,
    )


def _bends(columns: Complexes) -> Complexes:
    """A second difference over windows, which takes out what heat and weather do over tens of minutes."""
    lag = _SPANS_A_WINDOW
    return np.asarray((columns[2 * lag :] - 2 * columns[lag:-lag] + columns[: -2 * lag]) / 6**0.5)


def _slow(residual: Complexes) -> Floats:
    """Its rms along the last axis, less twice the noise from span to span."""
    return np.asarray(
        np.sqrt(np.maximum(power(residual).mean(axis=-1) - _changes(residual, 1) / np.log(2), 0))
    )


def _changes(series: Complexes, spans: int) -> Floats:
    """The median square of the change over so many spans."""
    squares = np.sort(power(series[..., spans:] - series[..., :-spans]))
    return squares[..., squares.shape[-1] // 2]


def typical_voltages(site: Site, means: Means) -> Complexes:
    """Each VT's median over the newest spans, turned so that the one most often there is real."""
    return _middle(_turned(means.phasors[:, -_NEWEST_SPANS:, site.voltages]))


def swings_rad(site: Site, means: Means) -> Floats:
    """How far the angle between two of a bus's live VTs usually is from its median, at most."""
    turned = _turned(means.phasors[..., site.voltages])
    size = np.fmax(np.abs(turned), 0)
    angles = np.where(size > DEAD_VOLTAGE_PU * size.max(axis=(1, 2), keepdims=True), np.angle(turned), np.nan)
    return np.asarray(np.fmax(_middle(np.abs(angles - _middle(angles)[:, None])), 0).max(axis=1))


def _turned(voltages: Complexes) -> Complexes:
    pivot = np.fmax(np.abs(voltages), 0).sum(axis=1, keepdims=True).argmax(axis=2, keepdims=True)
    return np.asarray(voltages * np.exp(-1j * np.angle(np.take_along_axis(voltages, pivot, axis=2))))


def _middle(values: np.ndarray) -> np.ndarray:
    """The median along the second axis, NaN aside; of the real and the imaginary parts each."""
    if np.iscomplexobj(values):
        return np.asarray(_middle(values.real) + 1j * _middle(values.imag))
    rank = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=1), rank, axis=1)[:, 0]
