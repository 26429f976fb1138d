"""The linear relations among a site's signals, fitted with every coefficient free.

They hold whatever the instruments' factors are, so what they leave over shows a change or a lag.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from linecal.estimators.wiring.blocks import Blocks
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.sites import Site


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
        return values[:, relation.signals]
    term = values[:, 1 if relation.kind == "v" else 0]
    return np.column_stack([values[:, relation.signals], term, term * (frequency_hz - frequency_hz[0])])


def least_squares(regressors: Complexes, targets: Complexes) -> Complexes:
    """Coefficients for each column of `targets`; a column that adds nothing gets none."""
    adjoint = regressors.conj().T
    gram = adjoint @ regressors
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-13) + 1e-30
    return np.asarray(np.linalg.solve(gram, adjoint @ targets))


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
    rows = np.flatnonzero(~np.isnan(columns.sum(axis=1)))
    for last_pass in (False, False, True):
        if len(rows) < columns.shape[1] + 6:
            return None
        own = columns[rows]
        targets = np.column_stack([own[:, 0], blocks.slopes[rows][:, relation.signals]])
        coefficients = least_squares(own[:, 1:], targets)
        left = targets - own[:, 1:] @ coefficients
        spikes = None if last_pass else _spikes(left[:, 0])
        if spikes is None:
            break
        rows = rows[~spikes]
    return Fit(relation, rows, own, coefficients[:, 0], left[:, 0], left[:, 1:], power(own[:, 0]) ** 0.5)


def _spikes(residual: Complexes) -> np.ndarray | None:
    if np.abs(residual).max() ** 2 < 16 * power(residual):
        return None
    near = np.lib.stride_tricks.sliding_window_view(np.pad(residual, 3, mode="reflect"), 7)
    away = np.abs(residual - np.median(near.real, axis=1) - 1j * np.median(near.imag, axis=1))
    spikes = away > max(8 * float(np.median(away)), 0.2 * float(away.max()))
    return spikes if spikes.any() else None
