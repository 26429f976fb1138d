"""The common path of every table: spool its numbers, judge rate and units from all of them, give blocks."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from linecal.formats.recordings import rates, status, units
from linecal.formats.recordings.layout import Layout, find_layout
from linecal.formats.recordings.options import Note, Progress, ReadOptions
from linecal.formats.recordings.rows import Rows
from linecal.formats.recordings.spool import VALUES_A_BLOCK, Spool
from linecal.formats.recordings.table import Remarks, Table, name_unused, some
from linecal.model.arrays import Floats, Ints, distinct
from linecal.model.measurements import Measurements
from linecal.model.time import SECOND_US, snap, to_iso

_STAMPS_JUDGED = 20_000
_FIRST_PASS_SHARE = 0.5
_FASTEST_RATE = 1000
_MOST_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Recorded(Measurements):
    aliases: Mapping[str, str] = field(default_factory=dict)
    """By channel, another name by which a network file may know it."""


def decode(table: Table, options: ReadOptions, progress: Progress, note: Note) -> Iterator[Measurements]:
    remarks = Remarks(table.origin, note)
    rows = Rows(table, options, remarks)
    with closing(rows.spool) as spool:
        for batch in table.batches(remarks):
            rows.add(batch)
            progress(_FIRST_PASS_SHARE * batch.share)
        pa.default_memory_pool().release_unused()  # the parser's buffers, before the estimators need room
        layout = find_layout(rows.finish(), table.station, remarks)
        name_unused([*rows.unused(), *layout.unused()], (), remarks)
        layout = replace(layout, flags=[]) if options.ignore_status else layout
        frames = _Frames(spool, len(layout.headings), options, remarks)
        blocks = _Blocks(layout, frames, options, remarks)
        for rate, time_us, cells, share in frames.read(remarks.left_out):
            yield blocks.make(rate, time_us, cells)
            progress(_FIRST_PASS_SHARE + (1 - _FIRST_PASS_SHARE) * share)


class _Frames:
    """The spooled rows as frames: one row an instant, with every key's cells side by side."""

    def __init__(self, spool: Spool, width: int, options: ReadOptions, remarks: Remarks) -> None:
        self._spool, self._width, self._remarks = spool, width, remarks
        self._fixed = options.rate is not None
        self._rounding: rates.Rounding | None = None
        parts, count = [], 0
        for rows in spool.blocks():
            self._keys = width // (rows.shape[1] - 2)
            parts.append(np.column_stack([rows[:, :2], np.nansum(rows[:, 2:], axis=1)]))
            count += len(rows) / self._keys
            if count > _STAMPS_JUDGED or len(parts) > 200:
                break
        self.count = spool.rows // self._keys
        self._rate = self._find_rate(np.concatenate(parts), options.rate)

    def _find_rate(self, sample: Floats, given: float | None) -> float:
        """The columns are time, key, and a sum that tells a copy of a row from another row."""
        own = sample[sample[:, 1] == np.bincount(sample[:, 1].astype(np.int64)).argmax()]
        time_us = own[:, 0].astype(np.int64)
        differing = int(((np.diff(time_us) == 0) & (np.diff(own[:, 2]) != 0)).sum())
        if differing > len(own) / 10:
            self._rounding = rates.find_rounding(time_us, given)
            if self._rounding:
                self._remarks.once(
                    "rounded",
                    f"stamps are {'cut' if self._rounding.rule == 'cut' else 'rounded'} to "
                    f"{self._rounding.step_us / SECOND_US:g} s and repeat, so rows are placed by their "
                    f"order, at {self._rounding.rate:g} frames/s.",
                )
                return self._rounding.rate
            repeated = to_iso(time_us[1:][np.diff(time_us) == 0][0])
            raise self._remarks.error(
                f"rows with different values share stamps such as {repeated}. If they are of different PMUs, "
                "name that column `TermID`. If the stamps are rounded, give --rate, or export them in full."
            )
        distinct_us = distinct(sample[:, 0].astype(np.int64))
        rate, on_slots = rates.find_rate(distinct_us)
        if not on_slots and self._keys > 1:  # each terminal may have its own jitter
            rate = rates.find_rate(np.unique(time_us))[0]
        if given and not rates.fits(np.unique(time_us), given):
            raise self._remarks.error(
                f"its stamps show {rate:g} frames/s, more than --rate {given:g}. Correct it."
            )
        if rate > _FASTEST_RATE and not given:
            raise self._remarks.error(
                f"its stamps show {rate:,.0f} rows a second, too many for phasors. Check the time column's "
                "unit."
            )
        if not on_slots and not given:
            self._remarks.once(
                "slots",
                f"its stamps do not fall on a PMU's frame times. Each goes to the nearest at {rate:g} "
                "frames/s; if that rate is wrong, give --rate.",
            )
        return given or rate

    def read(self, left_out: Counter[str]) -> Iterator[tuple[float, Ints, Floats, float]]:
        """Blocks of rate, stamps, cells and the share that is done."""
        rate, done = self._rate, 0
        for rows in self._spool.blocks():
            done += len(rows)
            time_us, keys = rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64)
            if self._rounding:
                sure = np.zeros(len(rows), bool)
                for key in np.unique(keys):
                    time_us[keys == key], sure[keys == key] = self._rounding.place(time_us[keys == key])
                left_out["unplaced_row"] += int((~sure).sum())
                rows, time_us, keys = rows[sure], time_us[sure], keys[sure]
            elif not self._fixed and not rates.fits(distinct_us := distinct(time_us[keys == keys[0]]), rate):
                faster, on_slots = rates.find_rate(distinct_us)
                rate = faster if on_slots else rate
            share = done / self._spool.rows
            if self._keys > 1:
                for instants, cells in self._side_by_side(snap(time_us, rate), keys, rows[:, 2:], left_out):
                    yield rate, instants, cells, share
            elif len(rows):
                yield rate, time_us, rows[:, 2:], share

    def _side_by_side(
        self, time_us: Ints, keys: Ints, cells: Floats, left_out: Counter[str]
    ) -> Iterator[tuple[Ints, Floats]]:
        instants, frame = np.unique(time_us, return_inverse=True)
        places, firsts, place = np.unique(frame * self._keys + keys, return_index=True, return_inverse=True)
        if len(firsts) < len(keys):  # of two rows for one slot that disagree, neither is known to be right
            differ = (np.abs(cells - cells[firsts[place]]) > _MOST_ROUNDING * np.abs(cells)).any(axis=1)
            sound = np.bincount(place, differ) == 0
            places, firsts = places[sound], firsts[sound]
        left_out["duplicate"] += len(keys) - len(firsts)
        step = max(4 * VALUES_A_BLOCK // self._width, 1)
        for start in range(0, len(instants), step):
            own = instants[start : start + step]
            taken = slice(*np.searchsorted(places, [start * self._keys, (start + step) * self._keys]))
            wide = np.full((len(own) * self._keys, cells.shape[1]), np.nan)
            wide[places[taken] - start * self._keys] = cells[firsts[taken]]
            yield own, wide.reshape(len(own), self._width)


def _usual_words(layout: Layout, extent: units.Extent) -> dict[int, float]:
    """Marks of single values share one code, so a point that is bad throughout is seen to be."""
    pools: dict[object, Counter[float]] = defaultdict(Counter)
    keys = {f.column: f.column if layout.headings[f.column].about is None else f.role for f in layout.flags}
    for column, key in keys.items():
        pools[key].update(extent.words[column])
    return {flag.column: status.usual_word(pools[keys[flag.column]], flag.role) for flag in layout.flags}


class _Blocks:
    """Frames' cells to phasors in volts and amperes."""

    def __init__(self, layout: Layout, frames: _Frames, options: ReadOptions, remarks: Remarks) -> None:
        self._layout, self._remarks = layout, remarks
        extent = units.Extent(layout, frames.count)
        for _, _, cells, _ in frames.read(Counter()):
            extent.add(cells)
        self._first = np.array([each.first for each in layout.phasors])
        self._second = np.array([each.second for each in layout.phasors])
        if np.isnan(extent.most[self._first] + extent.most[self._second]).all():
            raise remarks.error(
                "holds no values: every phasor is empty or marked as missing. Export it again."
            )
        self._usual = _usual_words(layout, extent)
        self._check_flags(extent, frames.count)
        self._radians = units.radians_per_unit(layout, extent, options, remarks)
        self._scales = units.magnitude_scales(layout, extent, options, remarks)
        self._polar = np.array([each.polar for each in layout.phasors])
        self._channels = tuple(each.channel for each in layout.phasors)
        self._kinds = {each.channel: each.kind for each in layout.phasors if each.kind}
        self._aliases = {each.channel: each.alias for each in layout.phasors if each.alias}

    def _check_flags(self, extent: units.Extent, frames: int) -> None:
        always = [
            self._layout.headings[flag.column].text
            for flag in self._layout.flags
            if (words := extent.words[flag.column]).total() >= frames
            and status.flagged(np.array(list(words)), flag.role, self._usual[flag.column]).all()
        ]
        if always:
            self._remarks.once(
                "flags",
                f"{some(always)} marks every row as bad. If it means something else, give --ignore-status.",
            )

    def make(self, rate: float, time_us: Ints, cells: Floats) -> Measurements:
        first, second = cells[:, self._first] * self._scales, cells[:, self._second]
        # One tangent of the half angle gives both cosine and sine, in a fraction of their time.
        tangent = np.tan(second * (self._radians / 2))
        share = first / (1 + tangent * tangent)
        values = np.empty(first.shape, np.complex128)
        values.real, values.imag = share * (1 - tangent * tangent), 2 * share * tangent
        if not self._polar.all():
            values.imag[:, ~self._polar] = (second * self._scales)[:, ~self._polar]
        left_out = self._remarks.left_out
        absent = np.isnan(values)
        left_out["no_value"] += int(absent.sum())
        values[absent] = np.nan
        frequency = {station: cells[:, column].copy() for station, column in self._layout.frequency.items()}
        for flag in self._layout.flags:
            for cause, marked in status.by_cause(cells[:, flag.column], flag.role, self._usual[flag.column]):
                if not len(bad := np.flatnonzero(marked)):
                    continue
                spoilt = bad[:, None], np.array(flag.phasors, np.int64)
                left_out[cause] += int((~np.isnan(values[spoilt])).sum())
                values[spoilt] = np.nan
                for station in frequency.keys() & flag.stations:
                    frequency[station][bad] = np.nan
        counts = +left_out
        left_out.clear()
        return Recorded(
            self._remarks.origin,
            rate,
            time_us,
            self._channels,
            values,
            frequency,
            self._kinds,
            dict(counts),
            self._aliases,
        )
