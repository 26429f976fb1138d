"""What is kept of one window, for the survey. Windows that are alike are worked out together."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linecal.estimators.numerics.arrays import in_batches
from linecal.estimators.reduce.frames import Reduced, reduced
from linecal.estimators.samples import TO_SEQUENCE, Samples, Stack
from linecal.estimators.wiring.screen import ScreenedWindow
from linecal.estimators.wiring.spans import packed, unpacked
from linecal.model.arrays import Bools, Complexes
from linecal.model.network import Network
from linecal.model.time import SECOND_US

_PLAIN = ScreenedWindow()


class Glance(NamedTuple):
    start_us: int
    spans: bytes
    phases: Complexes | None
    """(channels,) The mean of each, turned so that its set's positive sequence is real. None with no set."""
    rate: float
    patterns: tuple[int, ...]
    conditions: tuple[int, ...]
    """These two as `ScreenedWindow` has them."""
    apart: bool
    """A line's ends both have values, but seldom at one instant, or their voltages do not turn together."""


def glances_at(stack: Stack, blocks: Reduced, screened: Mapping[int, ScreenedWindow]) -> list[Glance]:
    site, means = stack.site, packed(stack, blocks)
    phases = _mean_phases(stack) if len(site.channels) > len(site.signals) else [None] * len(stack)
    apart = _apart(stack, means) if site.kind == "line" else [False] * len(stack)
    return [
        Glance(start_us, means[k], phases[k], rate, *screened.get(k, _PLAIN), apart[k])
        for k, (start_us, rate) in enumerate(zip(stack.starts_us, stack.rates, strict=True))
    ]


def means_of(network: Network, windows: Sequence[Samples]) -> bytes:
    """The spans of windows that have been mended."""

    def work(alike: list[Samples]) -> list[bytes]:
        stack = Stack.of(alike)
        return packed(stack, reduced(network, stack))

    return b"".join(in_batches([each for each in windows if len(each.time_us)], Stack.shape, work))


def _mean_phases(stack: Stack) -> Complexes:
    turned = np.empty_like(stack.values)
    for own in stack.site.columns:
        phases = stack.values[:, own]
        positive = TO_SEQUENCE[1:2] @ phases if phases.shape[1] == 3 else phases
        turned[:, own] = phases * (positive.conj() * (1 / (np.abs(positive) + 1e-30)))
    known = ~np.isnan(turned)
    return np.asarray(np.where(known, turned, 0).sum(axis=2) / np.maximum(known.sum(axis=2), 1))


def _apart(stack: Stack, means: list[bytes]) -> list[bool]:
    present = ~np.isnan(stack.positive)
    whole = np.asarray(present.all(axis=1))
    incoherent = np.isnan(unpacked(stack.site, b"".join(means)).phasors[:, ::2]).any(axis=1)
    apart = np.zeros(len(stack), bool)
    if incoherent.any():
        apart[:] = [np.isnan(unpacked(stack.site, each).phasors[:, ::2]).any() for each in means]
    for k in np.flatnonzero(~whole.all(axis=1)).tolist():
        if whole[k].any():
            apart[k] |= not _throughout(stack, k, present[k].T)[::2].all()
        else:
            apart[k] = (~np.isnan(stack.values[k])).any(axis=1).all()
    return list(apart.tolist())


def _throughout(stack: Stack, window: int, present: Bools) -> Bools:
    """(signals,) Which have frames over at least half of the window, each at its own rate."""
    time_us = stack.time_us[window]
    counts, span_us = present.sum(axis=0), np.ptp(time_us)
    kept: Bools = counts >= max(1, min(counts.max(), stack.rates[window] * span_us / SECOND_US) / 2)
    # One file can hold stations of different rates, and then states only the fastest.
    for k in np.flatnonzero(~kept & (counts > 1)):
        step_us = np.median(np.diff(time_us[present[:, k]]))
        kept[k] = 2 * counts[k] * step_us >= span_us and present[present[:, k]][:, kept].all(axis=1).any()
    return kept
