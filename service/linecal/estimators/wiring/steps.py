"""An instrument whose factor changes while we watch."""

import cmath
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import IDLE_A, NO_CURRENT_A
from linecal.estimators.numerics.arrays import power
from linecal.estimators.wiring.rain import MOST_OVER_USUAL, usual_loss_s
from linecal.estimators.wiring.relations import RelationFit, held_residual, least_squares, mean_square
from linecal.estimators.wiring.spans import Means
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.sites import Site

LEAST_STEP = {"v": 0.002, "i": 0.005}
LEAST_REACTOR_S = 20e-6  # 5 Mvar at 500 kV
_LEAST_SPANS = 4  # on each side
FLOW_JUMP = 0.1  # of the current
CLEARLY_BETTER = 1.5  # in residual variance
_STANDS_OUT = 3.0  # a step, over the residual's usual change
SWITCHED = 4.0  # a switching, over the usual change
_STEADY = 0.03  # of the signal: the most scatter on either side of a step
_MIRRORED = 0.35  # of a step: the most of it that its own fit may leave
_LEAST_SHARE = 0.25  # of the residual, which a step must explain
_BY_CHANCE = 15.0  # with n spans to spare, chance explains over 1 − exp(−this / n) next to never
_MOST_LOSS = 0.4  # of a reactor's admittance, as a fit sees it


@dataclass(frozen=True)
class Step:
    candidates: tuple[int, ...]
    """The signals that could have changed, the likeliest first."""
    ratio: complex
    """The first candidate's reading after the step, over what it would have read before."""
    before_us: int
    """The last instant known to be before the step."""
    after_us: int
    like_rain: bool = False
    """The line's corona could have changed by as much."""

    @property
    def is_a_turn(self) -> bool:
        """Whether it is more in angle than in size."""
        return abs(cmath.phase(self.ratio)) > abs(abs(self.ratio) - 1)

    def overlaps(self, before_us: int, after_us: int) -> bool:
        return self.before_us <= after_us and before_us <= self.after_us


def find_step(site: Site, found: RelationFit, means: Means) -> Step | None:
    """Test whether a change in one signal's factor explains the residual better than all else."""
    relation, residual = found.relation, found.residual
    least, count = LEAST_STEP[relation.kind], len(relation.signals)
    smallest = np.abs(found.columns[-1, :count]).min()
    if len(residual) < 2 * _LEAST_SPANS + 2 or 2 * np.abs(residual).max() < 0.2 * least * smallest:
        return None
    peak = _best_split(found)
    if peak is None:
        return None
    # The span in which the step falls belongs to neither side.
    splits = range(max(peak - 1, _LEAST_SPANS), min(peak + 2, len(residual) - _LEAST_SPANS))
    trials = {split: [_with_step(found.columns, k, split) for k in range(count)] for split in splits}
    split = min(trials, key=lambda at: min(trial.variance for trial in trials[at]))
    floor = (1e-6 * found.size) ** 2
    variances = np.array([trial.variance for trial in trials[split]]) + floor
    best = variances.min()
    if relation.through_line and _switching_explains(found, split, best - floor, floor):
        return None
    # An instrument's step moves one reading. Where the flows jump, the grid was switched, and what
    # little the instruments' errors follow the load shows as a step too.
    if flow_jumps(means.phasors[found.spans][:, site.currents])[split - 1]:
        return None
    # Two signals that are simply equal cannot be told apart here; mending the first keeps the rest equal.
    order = [0, 1] if found.columns.shape[1] == 2 else np.argsort(variances).tolist()
    _, ratio, _, clean = trials[split][order[0]]
    if not clean or not np.isfinite(ratio) or ratio == 0 or abs(ratio - 1) < least:
        return None
    size = abs(ratio - 1) * abs(found.columns[split - 1, order[0]])
    if relation.kind == "i" and size < NO_CURRENT_A:  # on a light load, a percent is a last bit
        return None
    # Under a steady load a free fit can bend to a slow misfit, such as rain leaves, with a step that
    # the readings themselves never made.
    (jump,) = np.diff(held_residual(relation, found.columns)[[split - 1, split + 1]])
    if 2 * abs(jump) < size:
        return None
    tied = found.columns.shape[1] == 2
    candidates = tuple(relation.signals[k] for k in order if tied or variances[k] < CLEARLY_BETTER * best)
    before, after = found.spans[split - 1], found.spans[split + 1]
    like_rain = False
    if relation.through_line and relation.kind == "i":
        change_s = jump / found.columns[split, 2]
        like_rain = abs(change_s.imag) < abs(change_s.real) < MOST_OVER_USUAL * usual_loss_s(site.branch)
    return Step(candidates, ratio, int(means.last_us[before]), int(means.first_us[after]), bool(like_rain))


def jump_sizes(series: Complexes) -> tuple[Floats, Floats]:
    """Along the last axis but one: the change across each inner span, and the usual change between two.

    Nine changes in ten are under the usual one, since those between windows are far above those within.
    """
    steps = np.abs(np.diff(series, axis=-2))
    rank = (steps.shape[-2] - 1) * 9 // 10
    usual = np.partition(steps, rank, axis=-2)[..., rank, None, :]
    return np.abs(series[..., 2:, :] - series[..., :-2, :]), usual


def flow_jumps(currents: Complexes) -> Bools:
    """For each inner span, whether two currents or more jump across it as only switching makes them."""
    jumps, usual = jump_sizes(currents)
    least = np.maximum(SWITCHED * usual, IDLE_A + FLOW_JUMP * np.abs(currents[..., 2:, :]))
    return np.asarray((jumps > least).sum(axis=-1) > 1)


def _best_split(found: RelationFit) -> int | None:
    """The span at which a change of some signal's coefficient explains most, if that is more than chance."""
    regressors, signals = found.columns[:, 1:], found.columns[:, : len(found.relation.signals)]
    basis = np.linalg.qr(regressors)[0]
    along = np.cumsum(signals.conj() * found.residual[:, None], axis=0)
    sizes = np.cumsum(power(signals), axis=0)
    shared = (np.abs(np.cumsum(signals[:, :, None] * basis.conj()[:, None], axis=0)) ** 2).sum(axis=2)
    gains = (power(along) / np.maximum(sizes - shared, 1e-12 * sizes)).max(axis=1)
    gains = gains[_LEAST_SPANS - 1 : -_LEAST_SPANS]
    spans, width = regressors.shape
    share = gains.max() / (mean_square(found.residual) * spans)
    least = max(_LEAST_SHARE, 1 - np.exp(-_BY_CHANCE / (spans - width)))
    return int(gains.argmax()) + _LEAST_SPANS if share > least else None


def _switching_explains(found: RelationFit, split: int, instrument_variance: float, floor: float) -> bool:
    """A reactor or a series capacitor that is switched changes the line's own term instead."""
    variance, _, change, _ = _with_step(found.columns, 2, split)
    excess = (variance + floor) / (instrument_variance + floor)
    likely = found.relation.kind == "v" or like_a_reactor(change)
    return excess < (CLEARLY_BETTER if likely else 1 / CLEARLY_BETTER)


def like_a_reactor(change_s: complex) -> bool:
    return abs(change_s) > LEAST_REACTOR_S and abs(change_s.real) < _MOST_LOSS * abs(change_s)


class _Trial(NamedTuple):
    variance: float
    ratio: complex
    change: complex
    clean: bool
    """The step is abrupt, and the spans on both sides are steady: it is no drift or passing disturbance."""


def _with_step(columns: Complexes, changed: int, split: int) -> _Trial:
    """The fit in which one column's coefficient changes at `split`."""
    earlier = columns[:, changed] * (np.arange(len(columns)) < split)
    table = np.delete(np.column_stack([columns, earlier]), split, axis=0)
    coefficients = least_squares(table[:, 1:], table[:, 0])
    own = -1 if changed == 0 else coefficients[changed - 1]
    ratio = 1 + coefficients[-1] / own if own else np.inf
    residual = table[:, 0] - table[:, 1:] @ coefficients
    sides = residual[split - _LEAST_SPANS : split + _LEAST_SPANS].reshape(2, -1)
    step = abs(coefficients[-1] * columns[split, changed])
    # However large the step, what it leaves must be small beside the signal on its weaker side.
    steady = sides.std(axis=1).max() < _STEADY * np.abs(columns[[split - 1, split + 1], 0]).min()
    # A step fitted to a smooth misfit leaves its own mirror image in the residual.
    abrupt = abs(sides[0].mean() - sides[1].mean()) < _MIRRORED * step
    # Errors that wander are still within a window, and jump between windows.
    clean = steady and abrupt and step > _STANDS_OUT * jump_sizes(residual[:, None])[1].item()
    return _Trial(mean_square(residual), complex(ratio), complex(coefficients[-1]), bool(clean))
