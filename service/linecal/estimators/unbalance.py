"""How unbalanced a three-phase line's voltages and currents are, over the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from linecal.estimators.interface import History, Statistic
from linecal.estimators.samples import TO_SEQUENCE, Samples
from linecal.model.arrays import Complexes, Floats
from linecal.model.network import Line, Network
from linecal.model.sites import Site

_CHANCE = 2  # times the product of the two ends' rms errors; instruments alone pass it once in twenty
_IDLE = 3.0  # A², or 1 A in each phase: an open line's noise would water down the hour's unbalance


@dataclass(frozen=True, eq=False)
class Unbalance:
    shares: Floats
    """(4, 2) Each signal's zero and negative sequence, as far as they go with its positive, over that."""

    def scaled(self, factors: Complexes) -> Self:
        return self


def confirmed(sites: Sequence[Site], summaries: Sequence[Unbalance]) -> Floats:
    """(lines, 2, 2) The shares that both ends show: of voltage and of current; zero and negative.

    Unequal errors of an instrument's three phases imitate unbalance, but at that end only. So this is
    the geometric mean of the two ends' shares, less what their classes could give by chance.
    """
    shares = np.array([summary.shares for summary in summaries]).reshape(-1, 2, 2, 2)
    # Each sequence takes a third of each phase's error, at most: less as the phases' errors correlate.
    classes = np.array([(s.limit.real / 3, s.limit.imag / 3) for site in sites for s in site.signals])
    errors = np.linalg.norm(classes.reshape(-1, 2, 2, 2), axis=3, keepdims=True)
    return np.asarray(np.sqrt(np.maximum(shares.prod(axis=1) - _CHANCE * errors.prod(axis=1), 0)))


def _turned_sums(window: Samples) -> Complexes:
    """(4, 3) Each phase times the conjugate of its signal's positive sequence, summed over the frames.

    Each frame is divided by its own power, or a fault that the methods leave out would outweigh the hour.
    """
    values, positive = window.values.reshape(-1, 4, 3), window.positive
    power = np.einsum("fsp,fsp->fs", values, values.conj()).real
    used = (power > _IDLE).all(axis=1)
    if not used.all():
        values, positive, power = values[used], positive[used], power[used]
    return np.asarray(np.einsum("fsp,fs->sp", values, positive.conj() / power))


class _UnbalanceStatistic(Statistic[Complexes, Unbalance]):
    name = "unbalance"
    summary_type = Unbalance

    def applies(self, site: Site) -> bool:
        return site.three_phase and isinstance(site.branch, Line)

    def digest(self, network: Network, windows: Sequence[Samples]) -> list[Complexes]:
        return [_turned_sums(window) for window in windows]

    def summarise(self, network: Network, histories: Sequence[History[Complexes]]) -> list[Unbalance]:
        sizes = np.abs(np.array([np.sum(each.digests, axis=0) for each in histories]) @ TO_SEQUENCE.T)
        return [Unbalance(each) for each in sizes[..., ::2] / np.maximum(sizes[..., 1:2], 1e-30)]


UNBALANCE = _UnbalanceStatistic()
