"""The linear relations among a site's signals, fitted with every coefficient free.

They hold whatever the instruments' factors are, so what they leave over shows a change or a lag.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from linecal.estimators.wiring.spans import Means, running_median
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.sites import Site

_HELD = {"v": 1e-4, "i": 1e6}  # ridges; a voltage's ratio must still take up the drop
STEADY = 5e-4
"""VTs whose ratio stays within this have no step or lag to look for."""
LEAST_SPANS = 8
_BY_A_CURRENT = 10.0  # in variance: two VTs that fit so much better with a current are not one node's
_SPIKE = 8.0  # times the usual distance from the running median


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
    """(spans, columns): the relation's signals, then a line's term and its change with frequency."""
    if not relation.through_line:
        return values.take(relation.signals, axis=-1)
    term = 1 if relation.kind == "v" else 0
    columns = values.take((*relation.signals, term, term), axis=-1)
    columns[..., -1] *= frequency_hz - frequency_hz[..., :1]
    return columns


def least_squares(regressors: Complexes, targets: Complexes, ridge: Floats | float = 1e-13) -> Complexes:
    """Coefficients for each column of `targets`. A regressor whose own share of its power is under
    `ridge` gets none."""
    adjoint = regressors.conj().swapaxes(-1, -2)
    gram = adjoint @ regressors
    return np.asarray(
        np.linalg.solve(gram + (ridge * gram + 1e-30) * np.eye(gram.shape[-1]), adjoint @ targets)
    )


def unexplained(target: Complexes, regressors: Complexes) -> Complexes:
    """What a least-squares fit leaves of the target."""
    return np.asarray(target - (regressors @ least_squares(regressors, target[..., None]))[..., 0])


def held_residual(relation: Relation, columns: Complexes, transformer: bool = False) -> Complexes:
    """What is left with the signals' ratios held near what they should be.

    With every coefficient free, a signal that jumps under a steady load is just dropped from the fit.
    """
    others = columns[..., 1 : len(relation.signals)].sum(axis=-1, keepdims=True)
    if relation.kind == "v" or transformer:
        others = -others * columns[..., :1, :1] / columns[..., :1, 1:2]
    ridges = np.where(np.arange(1, columns.shape[-1]) < len(relation.signals), _HELD[relation.kind], 1e-13)
    target = columns[..., :1] + others
    return np.asarray(target - columns[..., 1:] @ least_squares(columns[..., 1:], target, ridges))[..., 0]


def triangle(columns: Complexes) -> Complexes:
    """R of the QR factorisation: each diagonal entry is what the columns before it leave of its own."""
    return np.asarray(np.linalg.qr(columns, "r"))


def mean_square(values: Complexes) -> float:
    return float(np.vdot(values, values).real) / len(values)


@dataclass(frozen=True, eq=False)
class RelationFit:
    """A relation's first signal, regressed on the rest."""

    relation: Relation
    spans: Ints
    """Those that it rests on."""
    columns: Complexes
    coefficients: Complexes
    residual: Complexes
    slopes_left: Complexes
    """(spans, signals) What the regressors leave of each signal's slope."""
    size: float
    """The rms of the largest term."""


def fit(relation: Relation, means: Means, trim: bool = True) -> RelationFit | None:
    """None with too few spans. Lone outliers, such as a fault on the grid leaves, are dropped."""
    if len(means) < LEAST_SPANS:
        return None
    columns = design(relation, means.phasors, means.frequency_hz)
    slopes, spans = means.slopes.take(relation.signals, axis=1), np.arange(len(means))
    dropped = np.isnan(columns).any(axis=1) if np.isnan(columns.sum()) else None
    for last_pass in (not trim, False, True):
        if dropped is not None:
            columns, slopes, spans = columns[~dropped], slopes[~dropped], spans[~dropped]
        if len(spans) < columns.shape[1] + 6:
            return None
        targets = np.concatenate([columns[:, :1], slopes], axis=1)
        coefficients = least_squares(columns[:, 1:], targets)
        left = targets - columns[:, 1:] @ coefficients
        if last_pass or (dropped := _spikes(left[:, 0])) is None:
            break
    size = mean_square(columns[:, 0]) ** 0.5
    return RelationFit(relation, spans, columns, coefficients[:, 0], left[:, 0], left[:, 1:], size)


def fits_of(site: Site, means: Means) -> list[RelationFit]:
    """But for a bus's voltages that keep one ratio, or are not one node's: they have no step or lag."""
    return [
        found
        for relation in relations_of(site)
        if relation.through_line or relation.kind == "i" or _may_have_changed(site, relation, means)
        if (found := fit(relation, means))
    ]


def _may_have_changed(site: Site, relation: Relation, means: Means) -> bool:
    if len(means) < LEAST_SPANS:
        return False
    one, other = means.phasors[:, relation.signals].T
    with np.errstate(invalid="ignore"):
        ratios = one / other
        if np.abs(ratios / ratios[0] - 1).max() < STEADY:
            return False
    # A capacitor between them adds its current's drop, for as long as it is not bypassed.
    length = max(len(means) // 4, min(len(means), 3 * LEAST_SPANS))
    for part in (slice(length), slice(-length, None)):
        currents = np.nan_to_num(means.phasors[part, site.currents].T)
        if currents.size and not np.isnan(ratios[part].sum()):
            regressors = np.stack(np.broadcast_arrays(other[part], currents), axis=-1)
            coefficients = least_squares(regressors, one[part, None])
            left = (np.abs(one[part] - (regressors @ coefficients)[..., 0]) ** 2).mean(axis=1)
            if _BY_A_CURRENT * left.min() < mean_square(unexplained(one[part], other[part, None])):
                return False
    return True


def _spikes(residual: Complexes) -> np.ndarray | None:
    if np.abs(residual).max() ** 2 < 16 * mean_square(residual):
        return None
    away = np.abs(residual - running_median(residual))
    spikes = away > _SPIKE * float(np.median(away))
    return spikes if spikes.any() else None
