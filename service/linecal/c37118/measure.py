"""Data frames as the model's measurements."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from linecal.c37118 import status
from linecal.c37118.layout import Layout, Rows
from linecal.model.arrays import Floats
from linecal.model.measurements import Measurements, station_of


@dataclass(frozen=True, eq=False)
class PmuMeasurements(Measurements):
    """Measurements that know their PMUs, of which one station may have several."""

    pmus: tuple[int, ...] = ()
    """For each channel, its PMU's place in the frame."""


def count_faults(faults: status.Codes, absent: np.ndarray) -> Counter[str]:
    """Values left out, by cause. Both arrays are (frames, channels); `absent` is where the value is NaN."""
    counts = np.bincount(faults[absent], minlength=len(status.CAUSES)).tolist()
    return +Counter(dict(zip(("absent", *status.CAUSES[1:]), counts, strict=True)))


def measurements_of(stream: str, layout: Layout, rows: Rows) -> PmuMeasurements:
    config = layout.config
    faults = layout.faults(rows)
    values = layout.phasors(rows, faults)
    by_station: dict[str, Floats] = {}
    for station, hz in zip(
        config.stations, np.where(faults, np.nan, layout.frequency_hz(rows)).T, strict=True
    ):
        other = by_station.get(station_of(station), hz)
        by_station[station_of(station)] = np.where(np.isnan(other), hz, other)
    kinds = (phasor.kind for pmu in config.pmus for phasor in pmu.phasors)
    return PmuMeasurements(
        stream,
        config.rate,
        layout.time_us(rows),
        config.channels,
        values,
        by_station,
        {name: kind for name, kind in zip(config.channels, kinds, strict=True) if kind},
        count_faults(faults[:, layout.pmu_of], np.isnan(values)),
        tuple(layout.pmu_of.tolist()),
    )
