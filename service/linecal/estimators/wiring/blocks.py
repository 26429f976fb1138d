"""A window as a few block means: enough to see a gross fault, and cheap to keep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linecal.estimators.samples import Samples
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.sites import Site
from linecal.model.time import SECOND_US

_MOST_ROWS = 400
_LEAST_AMPERES = 2.0


@dataclass(frozen=True, eq=False)
class Blocks:
    """Rows in order of time. Each frame is first turned so that its largest phasor is real."""

    table: Complexes
    """One array, so that an hour of windows joins in one step: means, slopes, then three columns."""

    def __len__(self) -> int:
        return len(self.table)

    @property
    def width(self) -> int:
        return (int(self.table.shape[1]) - 3) // 2

    @property
    def means(self) -> Complexes:
        """(rows, signals) NaN where the signal is absent, or is only noise."""
        return self.table[:, : self.width]

    @property
    def slopes(self) -> Complexes:
        """(rows, signals) The phasors' change in a second, turning included."""
        return self.table[:, self.width : -3]

    @property
    def first_us(self) -> Floats:
        return self.table[:, -3].real

    @property
    def last_us(self) -> Floats:
        return self.table[:, -2].real

    @property
    def frequency_hz(self) -> Floats:
        return self.table[:, -1].real


def throughout(samples: Samples, present: Bools) -> Bools:
    """(signals,) Which have frames over at least half of the window, each at its own rate."""
    counts, span_us = present.sum(axis=0), np.ptp(samples.time_us)
    kept: Bools = counts >= max(1, min(counts.max(), samples.rate * span_us / SECOND_US) / 2)
    # One file can hold stations of different rates, and then states only the fastest.
    for k in np.flatnonzero(~kept & (counts > 1)):
        step_us = np.median(np.diff(samples.time_us[present[:, k]]))
        kept[k] = 2 * counts[k] * step_us >= span_us and present[present[:, k]][:, kept].all(axis=1).any()
    return kept


def blocks_of(samples: Samples) -> Blocks:
    values, time_us, frequency = samples.positive, samples.time_us, samples.frequency_hz
    width = values.shape[1]
    present = ~np.isnan(values)
    if not present.all():
        kept = throughout(samples, present)
        # A line's relations need all its signals, so every frame that has them counts, however few.
        if samples.site.kind == "line" and samples.whole.any():
            kept[:] = True
        rows = present[:, kept].all(axis=1) & kept.any()
        values, time_us, frequency = np.where(kept, values[rows], np.nan), time_us[rows], frequency[rows]
    frames = len(values)
    if not frames:
        return Blocks(np.empty((0, 2 * width + 3), np.complex128))
    count = min(frames, 3) if frames < 80 else min(frames // 20, 30)
    edges = np.arange(count + 1) * frames // count
    largest = values[:, np.fmax(np.abs(values[frames // 2]), 0).argmax(), None]
    wide = np.zeros((frames, 3 * width + 1), np.complex128)
    wide[:, :width] = values
    if frames > 2:
        wide[1:-1, width : 2 * width] = (values[2:] - values[:-2]) * (
            SECOND_US / (time_us[2:] - time_us[:-2])
        )[:, None]
        wide[0, width : 2 * width], wide[-1, width : 2 * width] = (
            wide[1, width : 2 * width],
            wide[-2, width : 2 * width],
        )
    wide[:, : 2 * width] *= np.exp(-1j * np.angle(largest))
    wide[:, 2 * width : -1] = np.abs(values)
    wide[:, -1] = frequency
    sums = np.add.reduceat(wide, edges[:-1]) / (edges[1:] - edges[:-1])[:, None]
    table = np.empty((count, 2 * width + 3), np.complex128)
    table[:, : 2 * width] = sums[:, : 2 * width]
    table[:, :width][np.abs(sums[:, :width]) < 0.7 * sums[:, 2 * width : -1].real] = np.nan
    table[:, -3], table[:, -2], table[:, -1] = time_us[edges[:-1]], time_us[edges[1:] - 1], sums[:, -1]
    return Blocks(table)


def over_horizon(site: Site, windows: Sequence[Blocks]) -> Blocks:
    """The windows' rows together, thinned evenly; of a line, only those in which it is in service."""
    empty = np.empty((0, 2 * len(site.signals) + 3), np.complex128)
    table = np.concatenate([empty, *(window.table for window in windows)])
    if site.kind == "line" and len(table):
        size = np.fmax(np.abs(table[:, :4]), 0)
        live = (size > size.max(axis=0) * (0.3, 0.003, 0.3, 0.003)).all(axis=1)
        table = table[live & (np.maximum(size[:, 1], size[:, 3]) > _LEAST_AMPERES)]
    if len(table) > _MOST_ROWS:
        table = table[np.arange(_MOST_ROWS) * (len(table) - 1) // (_MOST_ROWS - 1)]
    return Blocks(table)
