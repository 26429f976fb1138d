"""Which sites' summaries go into the joint fit.

A relation that is plainly false is kept out before it can bend anything. These tests need the wiring
corrections and the nominal values, which is why the workers cannot make them.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from linecal.estimators.assumptions import IDLE_A, LIVE_VOLTAGE_PU, NO_CURRENT_A
from linecal.estimators.joint import findings
from linecal.estimators.joint.nodes import nodes_of
from linecal.estimators.numerics.arrays import in_batches
from linecal.estimators.physics.instrument import limit_growth
from linecal.estimators.reduce.columns import Line, Term
from linecal.estimators.reduce.summaries import BusSummary, LineSummary
from linecal.model.instruments import Signal
from linecal.model.network import Network
from linecal.model.results import Finding
from linecal.model.sites import Site

_GROSS = 0.7
"""The log of a ratio between two instruments, angle included, that no fit is asked to explain."""
_VOLTS_PU, _ACROSS = (0.6, 1.5), 0.35 + 1.5j  # what any line in service has: at an end, and as a log ratio
_SCATTER_V, _SCATTER_I = 0.03, 0.1  # of the value: more than noise, so the ends are not one line's
_DROPOUT_FRAMES, _DROPOUT_SHARE = 5, 0.05  # fewer zeros than both are a PMU's dropout, and no outage
_INDUCED_A = 100.0  # the most that neighbours drive through a line that is earthed
_KILOVOLTS = 2e-3  # of nominal, if read as volts
_TRICKLE = 0.02  # of the other end's current
_STRAY_INJECTION = 0.05  # one sigma of a CT that no line has, which can harm nothing
_CLEARLY = 3.0  # sigmas by which a line must show its two CTs to differ
_QUIET = 3e-4  # of the currents: a usual CT's noise, which is never too much
_NOISIER = 10.0  # times the rms noise that the lines show
_Entry = tuple[Site, BusSummary]


@dataclass
class Admitted:
    lines: list[tuple[Site, LineSummary]] = field(default_factory=list)
    sums: list[_Entry] = field(default_factory=list)
    nodes: list[tuple[Site, BusSummary, list[int]]] = field(default_factory=list)
    """With the positions of the VTs that are to agree."""
    apart: set[str] = field(default_factory=set)
    """Branches with a VT that is not at its bus's main node."""
    findings: list[Finding] = field(default_factory=list)


def admit(
    network: Network,
    sites: Mapping[str, Site],
    lines: Mapping[str, LineSummary],
    buses: Mapping[str, BusSummary],
) -> Admitted:
    admitted = Admitted()
    cut_off: set[str] = set()
    for key, site in sites.items():
        if (line := lines.get(key)) and _finite(line):
            finding, usable = _judge_line(network, site, line)
            admitted.findings += [finding] if finding else []
            if usable:
                admitted.lines.append((site, line))
            else:
                cut_off.update(site.signals[k].id for k in site.voltages)
    cut_off -= {site.signals[k].id for site, _ in admitted.lines for k in site.voltages}
    entries = [(site, bus) for key, site in sites.items() if (bus := buses.get(key))]
    outlying: set[str] = set()
    for site, bus in entries:
        nodes, parted = nodes_of(site, bus, cut_off)
        admitted.nodes += [(site, bus, node) for node in nodes if len(node) > 1]
        admitted.findings += parted
        outlying.update(site.signals[k].id for node in nodes[1:] for k in node)
    admitted.apart = {
        site.id for site, _ in admitted.lines if any(each.id in outlying for each in site.signals)
    }
    summed = [(site, bus) for site, bus in entries if site.complete and bus.frames]
    _admit_sums([(site, bus) for site, bus in summed if _finite(bus)], admitted)
    return admitted


def _finite(summary: LineSummary | BusSummary) -> bool:
    return bool(np.isfinite(summary.rows).all() and np.isfinite(summary.noise).all())


def _judge_line(network: Network, site: Site, summary: LineSummary) -> tuple[Finding | None, bool]:
    assert site.branch is not None
    if not len(summary.frames):
        return findings.line_open(site.id, 1.0), False
    (v_from, i_from, v_to, i_to), turns = summary.size[0].tolist(), site.branch.turns
    volts = [
        size / (network.bus[end.bus].kv * 1e3 / math.sqrt(3))
        for size, end in zip((v_from, v_to), site.branch.ends, strict=True)
    ]
    least, most = sorted([i_from * turns, i_to])
    # Kilovolts read as volts are dark too, but the load still flows.
    dark = max(volts) < LIVE_VOLTAGE_PU and most < (_INDUCED_A if max(volts) > _KILOVOLTS else IDLE_A)
    if dark or most < NO_CURRENT_A or least < min(NO_CURRENT_A, _TRICKLE * most):
        return findings.line_open(site.id, 1.0), False
    phasors = summary.phasors[0].tolist()
    across = cmath.log(phasors[Line.V_FROM] / turns / (phasors[Line.V_TO] + 1e-30) + 1e-30)
    through = abs(cmath.log(summary.through / turns))
    scatter = np.sqrt(summary.frame_noise).tolist()
    cause, off_nominal = None, not all(_VOLTS_PU[0] < each < _VOLTS_PU[1] for each in volts)
    if off_nominal or abs(across.real) > _ACROSS.real or abs(across.imag) > _ACROSS.imag:
        cause = "its voltages are far from nominal, or from each other"
    elif through > _GROSS + 4 * math.sqrt(summary.through_variance):
        cause = "the current that enters at one end is not what leaves at the other"
    elif scatter[Line.I_TO] > _SCATTER_I * i_to + IDLE_A / 2 or scatter[Line.V_TO] > _SCATTER_V * v_to:
        cause = "its two ends do not vary together"
    if cause:
        return findings.line_unusable(site.id, cause), False
    share = summary.open_frames / (summary.open_frames + float(summary.frames.sum()))
    outage = summary.open_frames >= _DROPOUT_FRAMES or share > _DROPOUT_SHARE
    return findings.line_open(site.id, share) if outage else None, True


@dataclass(frozen=True)
class _OnItsLine:
    """What a line shows of one of its CTs."""

    noise: float
    disagreement: float
    """With the CT at the other end, squared."""


def _admit_sums(entries: list[_Entry], admitted: Admitted) -> None:
    seen = {}
    for site, line in admitted.lines:
        assert site.branch is not None
        apart = abs(cmath.log(line.through / site.branch.turns)) ** 2
        apart *= apart > _CLEARLY**2 * line.through_variance
        noise = line.noise[line.frames.argmax()]
        for k in site.currents:
            seen[site.signals[k].id] = _OnItsLine(noise[k], apart)

    def plausible(batch: list[_Entry]) -> list[bool]:
        return _plausible(batch, seen)

    for (site, summary), fits in zip(
        entries, in_batches(entries, lambda e: len(e[1].rows), plausible), strict=True
    ):
        if not fits or _too_noisy(site, summary, seen):
            missing = max(abs(summary.level[:, Term.PLAIN].sum()), summary.frame_noise.sum() ** 0.5)
            # What the CTs' own curves could explain is no grounds for a finding; left out, it moves nothing.
            sizes = zip(site.signals[len(site.voltages) :], summary.size.tolist(), strict=True)
            if missing**2 > 4 * sum(size**2 * _spread(signal, size, {}) for signal, size in sizes):
                admitted.findings.append(findings.sum_fails(site.id, missing, 1.0))
            continue
        admitted.sums.append((site, summary))
        if summary.failed_frames:
            share = summary.failed_frames / (summary.failed_frames + summary.frames)
            admitted.findings.append(findings.sum_fails(site.id, summary.failed_a, share))


def _too_noisy(site: Site, summary: BusSummary, seen: Mapping[str, _OnItsLine]) -> bool:
    """An unlisted current that varies on its own looks like noise, but the lines know their CTs' noise."""
    size = dict(zip(site.currents, summary.size.tolist(), strict=True))
    total = sum(each**2 for each in size.values())
    known = [(seen[name], size[k]) for k in site.currents if (name := site.signals[k].id) in seen]
    if not known or summary.frame_noise.sum() < _QUIET**2 * total:
        return False
    # A CT that no line has is allowed as much, in amperes or in proportion.
    reach = max(len(site.currents) / len(known), total / (sum(each**2 for _, each in known) + 1e-30))
    return bool(summary.noise.sum() > _NOISIER**2 * reach * sum(each.noise for each, _ in known))


def _spread(signal: Signal, amperes: float, seen: Mapping[str, _OnItsLine]) -> float:
    """The variance of a CT's error at this load. One without a rating is taken to be at a fifth of it."""
    growth = limit_growth(signal, amperes) if signal.rated_a else signal.wider_at_low_current[0]
    astray = seen[signal.id].disagreement if signal.id in seen else 0
    return abs(signal.class_sigma * growth) ** 2 + astray


def _plausible(batch: list[_Entry], seen: Mapping[str, _OnItsLine]) -> list[bool]:
    """Whether factors within their classes could close each sum.

    A CT that its own line shows to be astray is allowed that much. So is any one CT that no line has,
    since its factor can then harm nothing.
    """
    rows = np.array([summary.rows[..., Term.PLAIN] for _, summary in batch], complex)
    count = rows.shape[-1]
    noise = np.array([summary.noise.sum() for _, summary in batch])
    signals = [[site.signals[k] for k in site.currents] for site, _ in batch]
    lone = np.array([[signal.id not in seen for signal in bus] for bus in signals])
    spread = np.array(
        [
            [_spread(*each, seen) for each in zip(bus, summary.size.tolist(), strict=True)]
            for bus, (_, summary) in zip(signals, batch, strict=True)
        ]
    )
    rows = rows / np.sqrt(noise + 1e-12 * (np.abs(rows) ** 2).sum((1, 2)))[:, None, None]
    covariance = (rows * spread[:, None]) @ rows.conj().swapaxes(1, 2) + np.eye(count)
    products = rows.conj().swapaxes(1, 2) @ np.linalg.solve(covariance, rows)
    misfit = products.sum((1, 2)).real
    relief = np.abs(products.sum(2)) ** 2 / (
        np.diagonal(products, axis1=1, axis2=2).real + _STRAY_INJECTION**-2
    )
    return list(2 * (misfit - (relief * lone).max(1)) < chdtri(2 * count, 1e-4))
