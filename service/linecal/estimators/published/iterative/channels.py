"""The unknowns of the calibration: the logarithm of every channel's ratio, then every channel's angle."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from linecal.estimators.published.three_phase.lines import PhaseLines
from linecal.estimators.published.three_phase.priors import EXACT
from linecal.model.arrays import Floats, Ints
from linecal.model.instruments import Signal
from linecal.model.network import Network

_AS_GOOD_AS_EXACT = 1e-4  # a sigma of ratio
_MUCH_BETTER = 4  # times, in class: the usual ratio of a calibration's standard to what it tests


class Channels:
    def __init__(self, network: Network) -> None:
        self._index = {name: k for k, name in enumerate(network.channels)}
        signals = network.signals.values()
        ratios = [
            s
            for each in signals
            for s in (each.phase_ratio_sigma if each.three_phase else [each.ratio_sigma])
        ]
        angles = [
            s
            for each in signals
            for s in (each.phase_angle_sigma if each.three_phase else [each.angle_sigma])
        ]
        self.class_sigma: Floats = np.maximum(ratios + angles, EXACT)

    def slots(self, signals: Sequence[Signal], by_phase: bool) -> Ints:
        """(2, signals, unknowns, width) Ratio, then angle: of each phase, or of a signal's mean."""
        own = np.array([[self._index[name] for name in (signal.channels * 3)[:3]] for signal in signals])
        both = np.stack([own, own + len(self._index)])
        return both[..., None] if by_phase else both[:, :, None]

    def of_lines(self, lines: PhaseLines) -> Ints:
        """(lines, factors, width) In the order of the lines' own unknowns."""
        slots = np.array([self.slots(site.signals, lines.layout.phases == 3) for site in lines.sites])
        return slots.reshape(len(slots), -1, slots.shape[-1])


def without_reference(groups: Iterable[Sequence[Signal]]) -> list[Signal]:
    """The CTs that no chain of these groups, lines and current sums, joins to a much better one."""
    pairs = [
        (own[0], each) for group in groups for own in [[s for s in group if s.kind == "i"]] for each in own
    ]
    signals = {each.id: each for _, each in pairs}
    if not signals:
        return []
    index = {name: k for k, name in enumerate(signals)}
    ends = np.array([[index[each.id] for each in pair] for pair in pairs]).T
    links = sparse.coo_array((np.ones(len(pairs)), tuple(ends)), (len(index), len(index)))
    count, part = connected_components(links, directed=False)
    best = np.full(count, np.inf)
    np.minimum.at(best, part, [min(each.phase_ratio_sigma) for each in signals.values()])
    return [
        each
        for each, sigma in zip(signals.values(), best[part], strict=True)
        if sigma > max(_AS_GOOD_AS_EXACT, max(each.phase_ratio_sigma) / _MUCH_BETTER)
    ]
