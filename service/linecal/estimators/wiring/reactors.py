"""A shunt reactor inside a line's CTs that is switched while we watch.

It moves the current sum by ΔY·V at once, with ΔY reactive. At the from end it also moves the voltage
drop by Z·ΔY·V, just as a step in a VT would, so it is looked for first. No one B fits both states, and
a method that knows one state gets the frames of the one that the network file describes.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from linecal.estimators.wiring.rain import MOST_OVER_USUAL, usual_loss_s, weather_changes
from linecal.estimators.wiring.relations import RelationFit, mean_square
from linecal.estimators.wiring.spans import Means
from linecal.estimators.wiring.steps import CLEARLY_BETTER, LEAST_REACTOR_S, like_a_reactor
from linecal.estimators.wiring.switching import (
    MOST_SWITCHINGS,
    Switching,
    in_stretches,
    switching_of,
)
from linecal.model.arrays import Complexes, Floats
from linecal.model.network import Branch, Network, Transformer

_LEAST_SPANS = 3  # in each stretch; a shorter one is a disturbance
_LEAST_JUMP = 8  # times the shunt's usual change from span to span
_NEAR_RATING = 0.2  # of a declared reactor: a change within this is that reactor's
_BY_A_VT = 0.08  # of the shunt; a VT that steps seems to change it by as much, and a reactor by far more
_CLOSES = 0.03  # of the smallest jump: what the sum may leave between switchings


def switched_reactor(
    network: Network, branch: Branch, fits: list[RelationFit], means: Means
) -> Switching | None:
    """`fits` are the line's voltage drop and current sum."""
    if len(fits) != 2 or isinstance(branch, Transformer):
        return None
    drop, found = fits
    # Two spans in another state would leave more than this. Most lines end here.
    if mean_square(found.residual) * len(found.spans) < (LEAST_REACTOR_S * drop.size) ** 2:
        return None
    near_v = found.columns[:, 2]
    # Under a steady load the fit's free coefficients take up a jump, and smear it over every span. The
    # plain sum of the currents cannot; but only the fit holds where a CT is reversed or of a wrong ratio.
    for current in (found.columns[:, 0] + found.columns[:, 1], found.residual):
        splits = _borne_out(found, _jumps(current / near_v))
        if splits and (stretches := _shunts(branch, found, means, splits)):
            break
    else:
        return None
    shunts_us, no_ct = stretches
    # A declared reactor is taken to be in service, and any other to be out.
    change = float(np.ptp(shunts_us))
    near, far = map(network.reactor_us, branch.ends)
    used_in = change < (1 + _NEAR_RATING) * (near + far)
    as_rated = any(abs(change - own) < _NEAR_RATING * own for own in (near, far, near + far))
    used = np.abs(shunts_us - (shunts_us.min() if used_in else shunts_us.max())) < LEAST_REACTOR_S * 1e6 / 2
    switching = switching_of("reactor", change, found, means, splits, used)
    return replace(switching, used_in=used_in, certain=as_rated or (no_ct and not near + far))


def _shunts(
    branch: Branch, found: RelationFit, means: Means, splits: list[int]
) -> tuple[Floats, bool] | None:
    """Each stretch's microsiemens less the first's, and whether steps in a CT fit clearly worse.

    None if a reactor does not explain the jumps.
    """
    edges = [-1, *splits, len(found.spans)]
    if any(end - start - 1 < _LEAST_SPANS for start, end in pairwise(edges)):
        return None
    # The reactor may be at either end, or one at each.
    near_v, far_v = found.columns[:, 2], means.phasors[found.spans, 2]
    voltages = [near_v] if np.isnan(far_v.sum()) else [near_v, far_v, (near_v + far_v) / 2]
    trials = [in_stretches(found, voltage, splits) for voltage in voltages]
    left, shunts = min(trials, key=lambda trial: mean_square(trial[0]))
    variance = mean_square(left)
    by_a_ct = min(mean_square(in_stretches(found, found.columns[:, k], splits)[0]) for k in range(2))
    least_s = np.abs(np.diff(shunts)).min()
    if least_s < _BY_A_VT * np.median(np.abs(found.columns[:, :2].sum(axis=1) / near_v)):
        return None
    # Between switchings the sum closes, but for noise and rain. Two different lines' currents never do.
    rain_s = MOST_OVER_USUAL / 2 * usual_loss_s(branch) * weather_changes(means)
    allowed_a = abs(near_v[0]) * (_CLOSES * least_s + rain_s)
    if variance > allowed_a**2 + 2 * np.median(np.abs(np.diff(left)) ** 2):
        return None
    floor = (1e-6 * found.size) ** 2
    if not all(map(like_a_reactor, np.diff(shunts))) or variance > CLEARLY_BETTER * by_a_ct + floor:
        return None
    return shunts.imag * 1e6, by_a_ct > CLEARLY_BETTER * variance + floor


def _borne_out(found: RelationFit, splits: list[int]) -> list[int]:
    """Without the jumps that a change of load made, through the CTs' errors."""
    if not splits:
        return []
    changes = np.abs(np.diff(in_stretches(found, found.columns[:, 2], splits)[1]))
    return [split for split, change in zip(splits, changes, strict=True) if change > LEAST_REACTOR_S / 2]


def _jumps(shunt: Complexes) -> list[int]:
    """The middle spans of the jumps that are reactive and stand out. Each belongs to neither side."""
    change = shunt[2:] - shunt[:-2]
    jumps = np.where(np.abs(change.imag) > np.abs(change.real), np.abs(change), 0)
    if jumps.max() < LEAST_REACTOR_S / 2:
        return []
    least = max(LEAST_REACTOR_S / 2, _LEAST_JUMP * float(np.quantile(np.abs(np.diff(shunt)), 0.4)))
    splits: list[int] = []
    while jumps.max() > least:
        if len(splits) == MOST_SWITCHINGS:
            return []
        splits.append(int(jumps.argmax()) + 1)
        jumps[max(splits[-1] - 2, 0) : splits[-1] + 1] = 0
    return sorted(splits)
