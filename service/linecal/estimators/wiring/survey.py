"""A worker's part: mend a site's steps and lags, and reduce it to what the network-wide search needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import zgeqrf

from linecal.estimators.samples import Samples
from linecal.estimators.wiring.blocks import Blocks, blocks_of, over_horizon, throughout
from linecal.estimators.wiring.lags import Lag, find_lag, hinted_offset, shifted
from linecal.estimators.wiring.phases import SOUND
from linecal.estimators.wiring.reactors import Switching, find_switching
from linecal.estimators.wiring.relations import Fit, fit, fits_of, power
from linecal.estimators.wiring.steps import Step, find_step
from linecal.model.arrays import Complexes, Floats
from linecal.model.network import Network
from linecal.model.sites import Site

VERSION = 1
_MOST_STEPS = 6


@dataclass(frozen=True, eq=False)
class Survey:
    rows: int
    """How many block means `root` rests on; 0 if the line is out of service or the bus has no current sum."""
    root: Complexes
    """R, with RᴴR the mean of mᴴm: over a line's four signals, or a bus's currents."""
    typical: Complexes
    """At a bus: each voltage's median, all turned alike; NaN where it has no data."""
    phase_sizes: Floats
    """(channels,) Each channel's magnitude in the newest window."""
    patterns: tuple[int, ...]
    """For each signal, its code in `phases.PATTERNS`."""
    steps: tuple[Step, ...] = ()
    lag: Lag | None = None
    switching: Switching | None = None

    def to_plain(self) -> dict[str, Any]:
        steps, lag = tuple(map(astuple, self.steps)), self.lag and astuple(self.lag)
        switching = self.switching and astuple(self.switching)
        return {**vars(self), "version": VERSION, "steps": steps, "lag": lag, "switching": switching}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self | None:
        if plain.get("version") != VERSION:
            return None
        steps, lag = tuple(Step(*step) for step in plain["steps"]), plain["lag"] and Lag(*plain["lag"])
        return cls(
            plain["rows"],
            plain["root"],
            plain["typical"],
            plain["phase_sizes"],
            plain["patterns"],
            steps,
            lag,
            Switching(*plain["switching"]) if plain.get("switching") else None,
        )

    def touches(self, start_us: int, length_us: int) -> bool:
        """Whether `mended` changes or drops the window that starts then."""
        if self.switching and self.switching.leaves_out(start_us, start_us + length_us - 1):
            return True
        return self.lag is not None or any(start_us < step.after_us for step in self.steps)

    def mended(self, windows: list[Samples], length_us: int) -> list[Samples]:
        """The windows that need it, on one clock and as the instruments would give them now."""
        windows = _in_one_state(windows, self.switching)
        if self.lag is not None and windows:
            windows = shifted(windows, self.lag)
        return [self._rescaled(window) for window in windows if self.touches(window.start_us, length_us)]

    def _rescaled(self, samples: Samples) -> Samples:
        values = samples.values.copy()
        edges = np.cumsum([0, *(len(signal.channels) for signal in samples.site.signals)])
        for step in self.steps:
            columns = slice(edges[step.candidates[0]], edges[step.candidates[0] + 1])
            values[samples.time_us <= step.before_us, columns] *= step.ratio
            values[(step.before_us < samples.time_us) & (samples.time_us < step.after_us), columns] = np.nan
        return replace(samples, values=values)


def _in_one_state(windows: list[Samples], switching: Switching | None) -> list[Samples]:
    if switching is None:
        return windows
    return [
        replace(
            window,
            time_us=window.time_us[used],
            values=window.values[used],
            zero=window.zero[used],
            frequency_hz=window.frequency_hz[used],
        )
        for window in windows
        if (used := ~switching.leaves_out(window.time_us, window.time_us)).any()
    ]


@dataclass(frozen=True, eq=False)
class Glance:
    """What is kept of one window."""

    blocks: Blocks
    patterns: tuple[int, ...]
    phase_sizes: Floats
    rate: float
    apart: bool
    """A line's ends both have values, but seldom at one instant, or their voltages do not turn together."""


def glance_at(samples: Samples, patterns: tuple[int, ...]) -> Glance:
    blocks = blocks_of(samples)
    apart = False
    if samples.site.kind == "line":
        if samples.whole.any():
            apart = bool(np.isnan(blocks.means[:, ::2]).any()) or not (
                samples.whole.all() or throughout(samples, ~np.isnan(samples.positive))[::2].all()
            )
        else:
            apart = bool((~np.isnan(samples.values)).any(axis=0).all())
    return Glance(blocks, patterns, np.abs(samples.values[samples.whole.argmax()]), samples.rate, apart)


def survey(
    network: Network,
    site: Site,
    glances: Sequence[Glance],
    recent: Callable[[], list[Samples]],
    length_s: float,
) -> Survey:
    """`recent` gives the newest windows' frames; it is called only where a lag is likely."""
    measured = over_horizon(site, [glance.blocks for glance in glances])
    fits = fits_of(site, measured)
    switching = find_switching(network, site.branch, fits, measured) if site.branch else None
    if switching:
        measured = Blocks(measured.table[~switching.leaves_out(measured.first_us, measured.last_us)])
        fits = fits_of(site, measured)
    hints = [(found, hint) for found in fits if (hint := hinted_offset(found, glances[-1].rate))]
    blocks, steps, fits = _without_steps(site, measured, fits)
    lag = None
    likely = hints or 3 * sum(glance.apart for glance in glances) > len(glances)
    if likely and (windows := _in_one_state(recent(), switching)):
        lag = find_lag(site, windows, [offset_s for _, (offset_s, _) in hints])
        lag = lag or (None if steps else _beyond_window(hints, length_s))
        if lag is not None:
            moved = over_horizon(site, [blocks_of(window) for window in shifted(windows, lag)])
            own = fits_of(site, moved)
            # A lag looks like steps when the frequency dips, and a shift can move a true step out of view.
            if steps and _misfit(fits) < _misfit(own):
                lag = None
            else:
                blocks, steps, fits = _without_steps(site, moved, own)
    columns = list(range(4)) if site.kind == "line" else list(site.currents) * site.complete
    rows = blocks.means.take(columns, axis=1) if columns else np.empty((0, 0), np.complex128)
    used = [found.rows for found in fits if found.relation.kind == "i" or site.kind == "line"]
    if any(len(own) < len(rows) for own in used):  # they leave out the outliers
        rows = rows[reduce(np.intersect1d, used)]
    if np.isnan(rows.sum()):
        rows = rows[~np.isnan(rows).any(axis=1)]
    root = np.triu(zgeqrf(rows)[0][: len(columns)]) / len(rows) ** 0.5 if len(rows) else rows
    newest = next((glance for glance in reversed(glances) if len(glance.blocks)), glances[-1])
    typical = _medians(blocks.means[:, site.voltages] if site.kind == "bus" else blocks.means[:, :0])
    return Survey(len(rows), root, typical, newest.phase_sizes, _patterns(glances), steps, lag, switching)


def _misfit(fits: list[Fit]) -> float:
    return float(
        np.mean([np.log(power(found.residual) / found.size**2 + 1e-14) for found in fits] or [np.inf])
    )


def _without_steps(site: Site, blocks: Blocks, fits: list[Fit]) -> tuple[Blocks, tuple[Step, ...], list[Fit]]:
    if site.branch is not None and site.branch.turns != 1:  # a tap changer makes steps as part of its work
        return blocks, (), fits
    steps: list[Step] = []
    refits = []
    for first in fits:
        found = fit(first.relation, blocks) if steps else first
        while found and len(steps) < _MOST_STEPS and (step := find_step(found, blocks)):
            steps.append(step)
            table, k = blocks.table.copy(), step.candidates[0]
            earlier = blocks.last_us <= step.before_us
            table[earlier, k] *= step.ratio
            table[earlier, k + blocks.width] *= step.ratio
            table[~earlier & (blocks.first_us < step.after_us), k] = np.nan
            blocks = Blocks(table)
            found = fit(first.relation, blocks)
        refits += [found] if found else []
    return blocks, tuple(steps), refits


def _beyond_window(hints: list[tuple[Fit, tuple[float, float]]], length_s: float) -> Lag | None:
    """Whole seconds that only the slopes show, since the frames that belong together were never kept."""
    for found, (offset_s, share) in hints:
        whole = round(offset_s)
        near = abs(offset_s - whole) < 0.25 and abs(whole) >= 0.8 * length_s
        if found.relation.through_line and found.relation.kind == "v" and share > 0.8 and near:
            return Lag((2, 3), whole, mended=False)
    return None


def _medians(voltages: Complexes) -> Complexes:
    """The newest rows count, turned so that the voltage that is most often there is real."""
    voltages = voltages[-30:]
    if not voltages.size:
        return np.full(voltages.shape[1], np.nan, np.complex128)
    pivot = np.fmax(np.abs(voltages), 0).sum(axis=0).argmax()
    turned = voltages * np.exp(-1j * np.angle(voltages[:, pivot, None]))
    middle = np.maximum((~np.isnan(turned)).sum(axis=0) - 1, 0) // 2, np.arange(turned.shape[1])
    return np.asarray(np.sort(turned.real, axis=0)[middle] + 1j * np.sort(turned.imag, axis=0)[middle])


def _patterns(glances: Sequence[Glance]) -> tuple[int, ...]:
    """A pattern counts if most of the last five windows show it."""
    last = [glance.patterns for glance in glances[-5:]]
    if not any(map(any, last)):
        return last[-1]
    commonest = [(max(codes, key=codes.count), codes) for codes in zip(*last, strict=True)]
    return tuple(code if 2 * codes.count(code) > len(codes) else SOUND for code, codes in commonest)
