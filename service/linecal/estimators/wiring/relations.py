"""The linear relations among a site's signals, fitted with every coefficient free.

They hold whatever the instruments' factors are, so what they leave over shows a change or a lag.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg.lapack import zgesv

from linecal.estimators.wiring.blocks import Blocks
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.sites import Site

_STEADY = 2e-4


@dataclass(frozen=True)
class Relation:
    kind: Literal["v", "i"]
    signals: tuple[int, ...]
    """Positions in the site of the voltages that agree, or the currents that sum to zero."""
    through_line: bool = False
    """A line adds a term: its current in the voltage drop, its voltage in the current sum."""


def relations_of(site: Site) -> list[Relation]:
    if site.kind == "line":
        return [Relation("v", (0, 2), True), Relation("i", (1, 3), True)]
    equal = [Relation("v", (other, site.voltages[0])) for other in site.voltages[1:]]
    return [*equal, Relation("i", site.currents)] if site.complete else equal


def design(relation: Relation, values: Complexes, frequency_hz: Floats) -> Complexes:
    """(rows, columns): the relation's signals, then a line's term and its change with frequency."""
    if not relation.through_line:
        return values.take(relation.signals, axis=1)
    term = 1 if relation.kind == "v" else 0
    columns = values.take((*relation.signals, term, term), axis=1)
    columns[:, -1] *= frequency_hz - frequency_hz[0]
    return columns


def least_squares(regressors: Complexes, targets: Complexes) -> Complexes:
    """Coefficients for each column of `targets`; a column that adds nothing gets none."""
    adjoint = regressors.conj().T
    gram = adjoint @ regressors
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-13) + 1e-30
    # LAPACK directly: numpy's wrapper costs several times the solve of so small a system.
    return np.asarray(zgesv(gram, adjoint @ targets)[2])


def power(values: Complexes) -> float:
    return float(np.vdot(values, values).real) / len(values)


@dataclass(frozen=True, eq=False)
class Fit:
    """A relation's first signal, regressed on the rest."""

    relation: Relation
    rows: Ints
    """Of the blocks."""
    columns: Complexes
    coefficients: Complexes
    residual: Complexes
    slopes_left: Complexes
    """(rows, signals) What the regressors leave of each signal's slope."""
    size: float
    """The rms of the largest term."""


def fit(relation: Relation, blocks: Blocks) -> Fit | None:
    """None with too few rows. Lone outliers, such as a fault on the grid leaves, are dropped."""
    if len(blocks) < 8:
        return None
    columns = design(relation, blocks.means, blocks.frequency_hz)
    slopes, rows = blocks.slopes.take(relation.signals, axis=1), np.arange(len(blocks))
    dropped = np.isnan(columns).any(axis=1) if np.isnan(columns.sum()) else None
    for last_pass in (False, False, True):
        if dropped is not None:
            columns, slopes, rows = columns[~dropped], slopes[~dropped], rows[~dropped]
        if len(rows) < columns.shape[1] + 6:
            return None
        targets = np.concatenate([columns[:, :1], slopes], axis=1)
        coefficients = least_squares(columns[:, 1:], targets)
        left = targets - columns[:, 1:] @ coefficients
        if last_pass or (dropped := _spikes(left[:, 0])) is None:
            break
    size = power(columns[:, 0]) ** 0.5
    return Fit(relation, rows, columns, coefficients[:, 0], left[:, 0], left[:, 1:], size)


def fits_of(site: Site, blocks: Blocks) -> list[Fit]:
    """But for a bus's voltages that keep one ratio throughout: they have no step or lag to look for."""
    relations = relations_of(site)
    if site.kind == "bus" and len(site.voltages) > 1 and len(blocks):
        with np.errstate(invalid="ignore"):
            ratios = blocks.means[:, 1 : len(site.voltages)] / blocks.means[:, :1]
            if np.abs(ratios / ratios[0] - 1).max() < _STEADY:
                relations = relations[len(site.voltages) - 1 :]
    return [found for relation in relations if (found := fit(relation, blocks))]


def _spikes(residual: Complexes) -> np.ndarray | None:
    if np.abs(residual).max() ** 2 < 16 * power(residual):
        return None
    near = np.lib.stride_tricks.sliding_window_view(np.pad(residual, 3, mode="reflect"), 7)
    away = np.abs(residual - np.median(near.real, axis=1) - 1j * np.median(near.imag, axis=1))
    spikes = away > max(8 * float(np.median(away)), 0.2 * float(away.max()))
    return spikes if spikes.any() else None
