"""A bus's horizon: how its VTs compare, and its current sum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from linecal.estimators.numerics.arrays import single
from linecal.estimators.reduce.blocks import BlockMeans, Blocks, Horizons
from linecal.estimators.reduce.current_sum import CurrentSum, mean_currents, summarise_sums
from linecal.estimators.reduce.summaries import BusSummary
from linecal.estimators.reduce.topology import Topology
from linecal.estimators.reduce.voltages import Compared, compare_voltages, mean_readings, readings_of
from linecal.model.arrays import Bools


def summarise_buses(topology: Topology, horizons: Horizons) -> list[BusSummary | None]:
    site, table = horizons.sites[0], horizons.table
    count, vts, heard = len(table), len(site.voltages), table["heard"]
    currents = Blocks.of(table, slice(vts, None))
    if vts > 1:
        voltages = Blocks.of(table, slice(vts))
        read = readings_of(voltages.means, currents.means, heard, _feeds(topology, horizons))
        compared = compare_voltages(read, horizons.seconds)
    else:
        compared = Compared(*np.zeros((len(Compared._fields), count, vts)))
    whole = currents.only(np.asarray(heard[..., vts:].all(-1)))
    sums = summarise_sums(whole) if site.complete else CurrentSum.none(count)
    rows, level, compares = single(sums.rows), single(sums.level), np.asarray(compared.readings.any(1))
    return [
        BusSummary(
            start_us=horizons.first_us[k],
            end_us=horizons.last_us[k],
            readings=compared.readings[k],
            variance=compared.variance[k],
            since_s=compared.since_s[k],
            load_offset=compared.load_offset[k],
            feed_s=compared.feed_s[k],
            phase_shares=horizons.phase_shares[k],
            frames=int(sums.frames[k]),
            rows=rows[k],
            noise=sums.noise[k],
            frame_noise=sums.frame_noise[k],
            level=level[k],
            size=sums.size[k],
            failed_frames=int(sums.failed_frames[k]),
            failed_a=float(sums.failed_a[k]),
        )
        if sums.frames[k] or compares[k]
        else None
        for k in range(count)
    ]


def merge_buses(topology: Topology, horizons: Horizons, closed: Sequence[BusSummary]) -> list[BusSummary]:
    """For blocks among which nothing jumps. The means are of them all, and the variation is `closed`'s."""
    means, vts = BlockMeans.of(horizons.table), len(horizons.sites[0].voltages)
    voltages, currents = means.signals(slice(vts)), means.signals(slice(vts, None))
    readings = np.array([each.readings for each in closed])
    if vts > 1:
        read = readings_of(voltages, currents, horizons.table["heard"], _feeds(topology, horizons))
        readings = mean_readings(read, readings)
    level, size, frames = mean_currents(currents)
    merged = []
    for k, old in enumerate(closed):
        own: dict[str, Any] = {"readings": readings[k], "phase_shares": horizons.phase_shares[k]}
        if old.frames:
            rows = old.rows.copy()
            rows[0] = level[k] * frames[k] ** 0.5
            own |= {"rows": rows, "level": level[k], "size": size[k], "frames": int(frames[k])}
        merged.append(replace(old, start_us=horizons.first_us[k], end_us=horizons.last_us[k], **own))
    return merged


def _feeds(topology: Topology, horizons: Horizons) -> Bools:
    return np.stack([topology.feeds(site) for site in horizons.sites])
