"""An hour's rows with the hour's own unknowns eliminated, in a form that merges.

A summary's rows obey W c = noise. In truth the hour's c is the lasting one plus a few small changes η:
the conductor's temperature, the VTs' wander, the corona. Each adds N η to the residuals, where the
column N is known from W. So the rows are whitened anew, by I + N Σ Nᵀ.

Temperature moves R and leaves X, so the rows are split into their real and imaginary parts first. A row
here stands for the real number Re(w · c / cₚ), of variance 1. The *pivot* p is the from end's voltage for
the drop, its current for the balance, and the first current for a sum.

Rows of many hours are merged by keeping the combinations that say most about c. *Scales* are the sizes
that each coefficient's unknown part may have, and so say what "most" is. The residual's own direction
has no scale, so noise is never kept as if it were signal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.numerics.arrays import adjoint
from linecal.estimators.reduce.columns import BALANCE, CURRENTS, DROP, VOLTAGES, Line, Term
from linecal.estimators.reduce.summaries import BusSummary, LineSummary
from linecal.model.arrays import Complexes, Floats

PIVOTS = (Line.V_FROM, Line.I_FROM)

_ROWS_A_SIGNAL = 3
_MOST_ROWS = 40  # so that a large bus's memory fits a small Kafka record
_CURVE_SCALES = (2e-3, 1e-3)
_INSTRUMENTS_APART = 0.05  # the most by which two ends' or two CTs' errors differ
_HOURS_ALIKE = 24
"""The air and the load come round once a day, so only hours a day apart count as independent."""
_TOLERANT = 3.0  # times an hour's usual changes, which are no other state yet
_WIDENINGS = _TOLERANT, _HOURS_ALIKE**0.5


class Hour(NamedTuple):
    """(relations, rows, signals, terms)"""

    alone: Complexes
    """Whitened for one hour's changes: for telling whether it is of a known state."""
    lasting: Complexes
    """Whitened for changes that are alike from hour to hour, so that those do not average away."""
    scales: Floats
    charging_s: float = 0.0
    """A line's shunt admittance; 0 where there is no corona to think of."""

    def corona(self, rows: Complexes) -> Floats:
        """What a G as large as B would add to the balance's residuals."""
        return np.asarray(self.charging_s * rows[BALANCE, :, Line.V_FROM, Term.PLAIN].real)

    def in_rain(self) -> "Hour":
        """With the hour's G eliminated. Corona has one sign, so it would not average away."""
        lasting = self.lasting.copy()
        lasting[BALANCE] = _without(lasting[BALANCE], self.corona(lasting)[None])
        return self._replace(lasting=lasting)


class Surprise(NamedTuple):
    """Of an hour, against the coefficients that a state's rows give."""

    misfit: float
    """The mean χ² of the worse relation's rows, whatever the hour's G."""
    corona: float
    """In sigmas, how far that G is above the state's."""


def line_hour(summary: LineSummary, state: int, turns: float, transformer: bool) -> Hour:
    size, phasors, ohms = summary.size[state], summary.phasors[state], _series_size(summary, state)
    rows = _real_rows(summary, state, ohms, turns)
    charging = abs(phasors[Line.I_FROM] + phasors[Line.I_TO] / turns) / size[Line.V_FROM]
    resistance = ohms * (world.TRANSFORMER_R_OVER_X if transformer else world.USUAL_R_OVER_X)

    # What one sigma of each of the hour's own unknowns adds to the residuals.
    drop, balance = rows[DROP], rows[BALANCE, ..., Term.PLAIN]
    kelvin = world.R_PER_KELVIN * resistance * (turns * drop[:, Line.I_FROM] - drop[:, Line.I_TO]).real / 2
    warmth, warming = kelvin[:, Term.PLAIN] * world.TEMPERATURE_SWING_K, kelvin[:, Term.TIME]
    vts, cts = (
        drop[:, Line.V_FROM, Term.PLAIN] * world.VT_WANDER,
        balance[:, Line.I_FROM] * world.CT_DAILY_SWING,
    )
    corona = world.DRY_LOSS * world.DRY_LOSS_SWING * charging * balance[:, Line.V_FROM].real
    of_drop, of_balance = np.array([warmth, vts.real, vts.imag]), np.array([corona, cts.real, cts.imag])
    within_hour = warming * world.WARMING_K_PER_HOUR

    # From departures about this hour's means to terms that all hours share.
    detuning, _, heat = summary.conditions[state]
    rows[..., Term.DETUNING] += detuning * rows[..., Term.PLAIN]
    rows[..., Term.HEAT] += heat * rows[..., Term.PLAIN]
    rows[..., Term.TIME] = 0

    def whitened(times: float) -> Complexes:
        changes = np.vstack([times * of_drop, within_hour]), times * of_balance
        return np.stack([_without(own, each) for own, each in zip(rows, changes, strict=True)])

    alone, lasting = map(whitened, _WIDENINGS)
    return Hour(alone, lasting, _line_scales(size, ohms, turns), charging * (not transformer))


def _real_rows(summary: LineSummary, state: int, ohms: float, turns: float) -> Complexes:
    """Each of the summary's as two, for its residual's real and imaginary part; of variance 1."""
    rows, noise, size = summary.rows[state].astype(complex), summary.noise[state], summary.size[state]
    gain = size[Line.V_FROM] / size[Line.V_TO]
    variances = (
        noise[Line.V_FROM] + gain**2 * noise[Line.V_TO] + ohms**2 / 2 * noise[Line.I_TO],
        noise[Line.I_FROM] + noise[Line.I_TO] / turns**2,
    )
    rows *= np.sqrt(2 / np.array(variances))[:, None, None, None]
    return np.concatenate([rows, -1j * rows], 1)


def sum_hour(summary: BusSummary) -> Hour:
    rows = summary.rows.astype(complex) * np.sqrt(2 / summary.noise.sum())
    rows = np.concatenate([rows, -1j * rows])
    plain = rows[..., Term.PLAIN].T * world.CT_DAILY_SWING
    alone, lasting = (
        _without(rows, np.concatenate([plain.real, plain.imag]) * times)[None] for times in _WIDENINGS
    )
    return Hour(alone, lasting, np.tile([_INSTRUMENTS_APART, *_CURVE_SCALES], (1, len(plain), 1)))


def _series_size(summary: LineSummary, state: int) -> float:
    """|Z| in from-side volts for each to-side ampere, by the drop's own rows."""
    rows, size = summary.rows[state, DROP, :, :, Term.PLAIN].astype(complex), summary.size[state]
    rows /= np.sqrt(2 * summary.noise[state, Line.V_FROM])
    unit = size[Line.V_FROM] / size[Line.V_TO :] * [_INSTRUMENTS_APART, 1]
    design = rows[:, Line.V_TO :] * unit
    target = rows[:, Line.V_FROM] - design[:, 0] / _INSTRUMENTS_APART
    return float(
        unit[1] * abs(np.linalg.solve(adjoint(design) @ design + np.eye(2), adjoint(design) @ target)[1])
    )


def _line_scales(size: Floats, ohms: float, turns: float) -> Floats:
    """In the form V₁ = A V₂ − B I₂ and I₁ = C V₂ − D I₂, which needs no other signal."""
    scales = np.zeros((2, len(Line), len(Term)))
    for relation, by_voltage, by_current in (
        (DROP, size[Line.V_FROM] / size[Line.V_TO], ohms),
        (BALANCE, size[Line.I_FROM] / size[Line.V_TO], 1 / turns),
    ):
        own = scales[relation]
        own[Line.V_TO :, Term.PLAIN] = 2 * by_voltage, 2 * by_current
        own[Line.V_TO :, Term.DETUNING] = by_voltage, by_current
        own[CURRENTS, Term.LOG : Term.DETUNING] = np.outer([turns, 1], _CURVE_SCALES) * by_current
    scales[DROP, Line.I_TO, Term.HEAT] = 0.1 * world.USUAL_R_OVER_X * ohms
    return scales


def _without(rows: Complexes, changes: Floats) -> Complexes:
    """`changes` is (unknowns, rows): what one sigma of each adds to the residuals."""
    axes, sizes, _ = np.linalg.svd(changes.T, full_matrices=False)
    whitening = np.eye(len(rows)) + (axes * (1 / np.sqrt(1 + sizes**2) - 1)) @ axes.T
    return np.asarray((whitening @ rows.reshape(len(rows), -1)).reshape(rows.shape))


def loosened(rows: Complexes, size: Floats, doubts: Sequence[complex]) -> Complexes:
    """If each signal's factor may since have moved by so much: one sigma in ratio, and one in radians."""
    coefficients = np.ones((len(rows), len(size)))  # near enough, and of a sum
    if len(rows) > 1:
        coefficients[DROP], coefficients[BALANCE, VOLTAGES] = (
            (1, 0, size[Line.V_FROM] / size[Line.V_TO], 0),
            0,
        )
    plain, sigmas = rows[..., Term.PLAIN] * coefficients[:, None], np.array(doubts, complex)
    changes = np.concatenate([plain.real * sigmas.real, plain.imag * sigmas.imag], -1)
    return np.stack([_without(own, each.T) for own, each in zip(rows, changes, strict=True)])


def _design(rows: Complexes, scales: Floats) -> Floats:
    """(relations, rows, unknowns) By the real and imaginary parts of the coefficients, in units of their
    scales."""
    scaled = (rows * scales[:, None]).reshape(*rows.shape[:2], -1)[..., scales.any(0).ravel()]
    return np.concatenate([scaled.real, scaled.imag], -1)


def condensed(rows: Complexes, scales: Floats) -> Complexes:
    """A fixed number of rows."""
    relations, count, signals, _ = rows.shape
    most = min(_ROWS_A_SIGNAL * signals + (relations == 1) * signals, _MOST_ROWS)
    flat = rows.reshape(relations, count, -1)
    if count > most:
        axes = np.linalg.svd(_design(rows.astype(complex), scales), full_matrices=False)[0]
        flat = axes[..., :most].swapaxes(1, 2) @ flat
    kept = np.zeros((relations, most, flat.shape[-1]), complex)
    kept[:, : flat.shape[1]] = flat
    return kept.reshape(relations, most, *rows.shape[2:])


def surprise(known: Complexes, hour: Hour) -> Surprise:
    rows, old = np.concatenate([known, hour.alone], 1), known.shape[1]
    plain = rows[..., Term.PLAIN].real
    targets = np.zeros((*rows.shape[:2], 2))
    targets[..., 0] = (
        plain.sum(-1) if len(rows) == 1 else [plain[k, :, pivot] for k, pivot in enumerate(PIVOTS)]
    )
    if hour.charging_s:
        targets[BALANCE, old:, 1] = hour.corona(hour.alone)
    # By QR, since the normal matrix would square a range of a million.
    design = _design(rows, hour.scales).swapaxes(1, 2)
    identity = np.broadcast_to(np.eye(rows.shape[1]), (len(rows), rows.shape[1], rows.shape[1]))
    root = np.asarray(np.linalg.qr(np.concatenate([design, identity], 1), mode="r"))
    innovations, by_corona = np.moveaxis(np.linalg.solve(root.swapaxes(1, 2), targets)[:, old:], -1, 0)
    by_corona /= np.linalg.norm(by_corona) + 1e-30
    corona = float((innovations * by_corona).sum())
    return Surprise(float(((innovations - corona * by_corona) ** 2).mean(1).max()), corona)
