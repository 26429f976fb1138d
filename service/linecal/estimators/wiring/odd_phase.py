"""One phase of a three-phase set that is off: a CVT with a shorted element, a CT with a shorted turn.

An error e in one phase adds e/3 to each sequence. The grid's own unbalance is common to the VTs at a
bus, and nearly so to a line's two ends, so a set is held against those. The grid has little zero
sequence, which tells the sick set from the sound one.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from linecal.estimators.assumptions import IDLE_A, LIVE_VOLTAGE_PU, UNTRANSPOSED, USUAL_Z0
from linecal.estimators.samples import TO_SEQUENCE
from linecal.estimators.wiring.screen import nominal_volts
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes
from linecal.model.instruments import Signal
from linecal.model.network import Line, Network
from linecal.model.sites import Site

# The grid's unbalance differs by up to this between two healthy sets, as it shows in one phase. Seen by ONS.
_UNBALANCE = {"v": 0.003, "i": 0.01}
_LEAST_ERROR = 0.01  # of a phase; less is not worth a test of the instrument
_LEAST_A = 5 * IDLE_A  # under it, what a CT picks up passes for an error of one phase
_LEAST_NEUTRAL_SHIFT = 0.02  # of the voltage; it spares the positive sequence, so less is not reported


@dataclass(frozen=True)
class OddPhase:
    signal: Signal
    phase: int
    error: complex
    """Its reading over what the other two phases imply, less 1."""
    neutral_shift: float = 0.0
    """Where all three are moved by one voltage instead: its share. `phase` is then the one furthest off."""


@dataclass(frozen=True)
class _Set:
    signal: Signal
    size: float
    shape: Complexes
    """(3,) Each phase over its place in the positive sequence, less 1."""

    @property
    def zero(self) -> float:
        return float(abs(self.shape @ TO_SEQUENCE[2]))

    @property
    def unbalance(self) -> float:
        return float(np.linalg.norm(self.shape))


def odd_phases(
    network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey], faulty: Collection[str]
) -> Iterator[OddPhase]:
    """Signals in `faulty` are neither judged nor held against others."""
    at_bus: dict[str, dict[str, _Set]] = defaultdict(dict)
    far: dict[str, list[tuple[_Set, float]]] = defaultdict(list)
    for key, survey in surveys.items():
        site = sites[key]
        if survey.phases is None or (site.kind == "line" and not survey.blocks):
            continue
        sets = [
            _set(signal, survey.phases[own], faulty)
            for signal, own in zip(site.signals, site.columns, strict=True)
        ]
        live = [
            s
            for s in sets
            if s and s.signal.kind == "v" and s.size > LIVE_VOLTAGE_PU * nominal_volts(network, s.signal)
        ]
        if site.kind == "bus":
            at_bus[site.id] = {each.signal.id: each for each in live}
        elif isinstance(site.branch, Line) and survey.root is not None:
            drop = np.linalg.norm(survey.root[:, 0] - survey.root[:, 2]) / np.linalg.norm(survey.root[:, 0])
            # The line's own unbalance, and its current's through the usual zero-sequence impedance.
            along = float(drop) * (
                UNTRANSPOSED + (USUAL_Z0 * sets[1].zero + sets[1].unbalance if sets[1] else 0)
            )
            for own, other in (live, live[::-1]) if len(live) == 2 else ():
                far[own.signal.id].append((other, along))
            if sets[1] and sets[3]:
                yield from _of_currents(sets[1], sets[3], survey.root)
    for voltages in at_bus.values():
        for name, own in voltages.items():
            beside = [each for each in voltages.values() if each is not own]
            if own.unbalance > _LEAST_ERROR / 2 and (beside or far[name]):
                peers = [(each, 0.0) for each in beside] or far[name]
                yield from _of_voltages(own, *min(peers, key=lambda each: each[0].zero + each[1]), beside)


def _set(signal: Signal, phases: Complexes, faulty: Collection[str]) -> _Set | None:
    size = float(abs(phases @ TO_SEQUENCE[1])) if signal.three_phase and phases.all() else 0.0
    return (
        _Set(signal, size, 3 * phases * TO_SEQUENCE[1] / size - 1)
        if size and signal.id not in faulty
        else None
    )


def _of_voltages(own: _Set, peer: _Set, along: float, beside: list[_Set]) -> Iterator[OddPhase]:
    """`along` is the unbalance that a line between the two sets can add."""
    if own.zero < 2 * peer.zero:
        return
    apart = own.shape - peer.shape
    odd = _one_phase(own.signal, apart, _UNBALANCE["v"], int(np.abs(own.shape + apart).argmax()), along)
    alone = _one_phase(own.signal, own.shape, _UNBALANCE["v"], odd.phase) if odd else None
    one_phase = _in_both_sequences(apart) and _in_both_sequences(own.shape)
    if odd and alone and one_phase:
        yield odd
    elif own.zero > max(_LEAST_NEUTRAL_SHIFT + along, abs(own.signal.limit)):
        level = float(np.median([each.size for each in beside])) if beside else own.size
        errors = own.size * (1 + own.shape) / (level * (1 + peer.shape)) - 1
        phase = int(np.abs(np.abs(1 + errors) - 1).argmax())
        yield OddPhase(own.signal, phase, complex(errors[phase]), own.zero)


def _of_currents(near: _Set, far: _Set, root: Complexes) -> Iterator[OddPhase]:
    """Currents are truly unbalanced by some percent, so only an error above that shows at which end it is."""
    own, peer = sorted((near, far), key=lambda each: -each.unbalance)
    if own.unbalance < 2 * peer.unbalance or min(near.size, far.size) < _LEAST_A:
        return
    charging = float(np.linalg.norm(root[:, 1] + root[:, 3])) / min(near.size, far.size)
    slack = _UNBALANCE["i"] + UNTRANSPOSED * charging + 2 * _limit(peer.signal.phase_ratio_sigma)
    apart = own.shape - peer.shape
    odd = _one_phase(own.signal, apart, slack, int(np.abs(apart).argmax()))
    if odd and _in_both_sequences(apart):
        yield odd


def _one_phase(signal: Signal, shape: Complexes, slack: float, k: int, along: float = 0.0) -> OddPhase | None:
    """If phase k is further from the other two than their class allows."""
    error = complex((1 + shape[k]) / (1 + np.delete(shape, k).mean()) - 1)
    sigmas = signal.phase_ratio_sigma, signal.phase_angle_sigma
    ratio, angle = (max(_LEAST_ERROR, float(np.hypot(2 * _limit(each) + slack, along))) for each in sigmas)
    return OddPhase(signal, k, error) if abs(error.real) > ratio or abs(error.imag) > angle else None


def _in_both_sequences(shape: Complexes) -> bool:
    """One phase's error is as much zero as negative sequence."""
    sizes = np.abs(TO_SEQUENCE[1:] @ shape)
    return bool(3 * sizes.min() > sizes.max())


def _limit(sigmas: tuple[float, ...]) -> float:
    return float(max(sigmas) * 3**0.5)
