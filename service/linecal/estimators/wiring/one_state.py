"""The network for a method that knows one state of each branch: what it must not be shown.

Such a method would take a tap or a capacitor for instruments' errors, and pass those on to every
line beyond. So it gets neither that branch nor that bus, and says why.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from linecal.estimators.assumptions import IDLE_A, LIVE_VOLTAGE_PU, STRAY_VT, widest_node_angle
from linecal.estimators.wiring.checks import INDEPENDENT_SPANS
from linecal.estimators.wiring.relations import LEAST_SPANS, triangle
from linecal.estimators.wiring.screen import nominal_volts
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes
from linecal.model.network import Branch, Line, Network, Transformer
from linecal.model.results import Finding
from linecal.model.sites import Site

_SWING_RAD = math.radians(0.1)  # VTs of one node keep their angle to a hundredth of this
_CAPACITOR_BELOW = 0.8  # of the nameplate's X; series capacitors take 25 to 70%
_ALIKE = 0.15  # X and B, over their nameplates, are no further apart where only the length is wrong
_THREE_SIGMAS = 9.0  # in χ²
_CLEARLY = 4.0  # in χ², between the likeliest states of a line's reactors


@dataclass
class OneState:
    findings: list[Finding] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)
    """Sites."""
    reactors_out: dict[str, tuple[bool, ...]] = field(default_factory=dict)
    """By branch, for each end: its declared reactor is out of service."""
    unknown_b: set[str] = field(default_factory=set)
    """Branches whose declared reactors may be in or out."""
    unknown_factors: set[str] = field(default_factory=set)
    """Signals whose factors take up what the method does not model."""
    shunt_doubt: dict[str, float] = field(default_factory=dict)
    """For a line whose reactor was switched, and may be in the other state than is assumed: its µS."""

    def leave_out(self, site: Site, kind: str, message: str) -> None:
        self.left_out.add(site.key)
        self.findings.append(Finding(kind=kind, subject=site.id, message=message, severity="info"))


def one_state(
    network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey], factors: Mapping[str, complex]
) -> OneState:
    """`factors` are the gross corrections."""
    found = OneState()
    for key, survey in surveys.items():
        site, branch = sites[key], sites[key].branch
        if branch is None:
            if len(site.voltages) > 1 and _two_nodes(network, site, survey, factors):
                message = (
                    f"The VTs listed at {site.id} do not see one voltage, as when a series capacitor lies "
                    "between them. They are not compared. List the VTs of each side at a bus of its own."
                )
                found.leave_out(site, "not_one_node", message)
        elif survey.root is not None:
            root = (
                survey.root * [factors.get(signal.id, 1) for signal in site.signals]
                if factors
                else survey.root
            )
            if unknown := _not_modelled(site, survey, root):
                message = (
                    f"This method does not model the {unknown} of {site.id}, and leaves it out. Use joint."
                )
                found.leave_out(site, "method_needs", message)
            elif any(end.reactor_mvar for end in branch.ends) and not survey.switched("reactor"):
                _place_reactors(network, site, branch, root, found)
            if (
                key not in found.left_out
                and _hides_a_capacitor(branch, survey, root)
                and _lopsided(site, branch, root)
            ):
                # That would pass to the neighbours as instruments' errors.
                found.unknown_b.add(branch.id)
                found.left_out.update(f"bus/{end.bus}" for end in branch.ends)
                found.unknown_factors.update(signal.id for signal in site.signals)
    return found


def _two_nodes(network: Network, site: Site, survey: Survey, factors: Mapping[str, complex]) -> bool:
    if survey.typical is None:
        return False
    if survey.swing_rad > _SWING_RAD and not survey.lag:
        return True
    least = LIVE_VOLTAGE_PU * nominal_volts(network, site.signals[0])
    live = [
        (signal, value)
        for signal, typical in zip(site.signals, survey.typical.tolist(), strict=False)
        if abs(value := typical * factors.get(signal.id, 1)) > least
    ]
    return any(
        abs(math.atan2((a / b).imag, (a / b).real)) > widest_node_angle(one.limit + other.limit)
        for (one, a), (other, b) in itertools.combinations(live, 2)
    )


def _not_modelled(site: Site, survey: Survey, root: Complexes) -> str | None:
    branch = site.branch
    if isinstance(branch, Line) and branch.series_capacitor_ohm:
        return "series capacitor"
    if isinstance(branch, Transformer):
        moved = branch.tap_percent or survey.switched("tap") or _lopsided(site, branch, root)
        return "tap changer" if moved else None
    return None


def _hides_a_capacitor(branch: Branch, survey: Survey, root: Complexes) -> bool:
    """Whether X is far under the nameplate's, and B, which a wrong length would move alike, is not."""
    if not isinstance(branch, Line) or (branch.x_ohm or 0) <= 0 or survey.blocks < 2 * LEAST_SPANS:
        return False
    voltage, current = root[:, 0] - root[:, 2], (root[:, 1] - root[:, 3]) / 2
    amperes = float(np.linalg.norm(current))
    ohms = (np.vdot(current, voltage) / amperes**2).imag
    # At its highest, since a light load's drop may be mostly the VTs' angles.
    ohms += STRAY_VT.imag * np.linalg.norm(root[:, 0]) / amperes
    x, b = ohms / (branch.x_ohm or 1), _net_us(branch, root) / (branch.b_us or np.inf)
    return bool(x < _CAPACITOR_BELOW and abs(b - x) > _ALIKE)


def _net_us(branch: Branch, root: Complexes) -> float:
    voltage, total = (root[:, 0] / branch.turns + root[:, 2]) / 2, root[:, 1] * branch.turns + root[:, 3]
    return float(1e6 * (np.vdot(voltage, total) / np.vdot(voltage, voltage)).imag)


def _lopsided(site: Site, branch: Branch, root: Complexes) -> bool:
    """Whether the voltages' ratio and the currents' are off alike, which no instrument makes them.

    A tap does, and so does a capacitor that is nearer to one end.
    """
    near_a, far_a = np.linalg.norm(root[:, 1::2], axis=0) * (branch.turns, 1)
    if len(root) < 4 or min(near_a, far_a) < IDLE_A:
        return False
    r = triangle(root[:, [1, 2, 0]])
    shown = np.log([abs(r[1, 2] / r[1, 1]) / branch.turns, far_a / near_a])
    magnetising = np.linalg.norm(root[:, 1] * branch.turns * far_a / near_a + root[:, 3]) / far_a
    unknown = np.array([abs(r[2, 2] / r[1, 2]) / INDEPENDENT_SPANS**0.5, magnetising])
    if isinstance(branch, Line):
        r = np.abs(triangle(root[:, [0, 1, 3]]))
        shown[1], unknown[1] = np.log(r[1, 2] / r[1, 1]), r[2, 2] / r[1, 2] / INDEPENDENT_SPANS**0.5
    classes = np.array([signal.class_sigma.real for signal in site.signals]).reshape(2, 2)
    weights = 1 / ((classes**2).sum(axis=0) + unknown**2 + 1e-4**2)
    explained = (weights @ shown) ** 2 / weights.sum()
    return bool(explained > _THREE_SIGMAS and explained > 2 * (weights @ shown**2 - explained))


def _place_reactors(network: Network, site: Site, branch: Branch, root: Complexes, found: OneState) -> None:
    """Reactors that stay in or out for the whole horizon show only in the net shunt, beside the nameplate."""
    if not branch.b_us:
        found.unknown_b.add(branch.id)
        return
    net_us = _net_us(branch, root)
    reactors_us = network.reactor_us(branch.from_end) * branch.turns**2, network.reactor_us(branch.to_end)
    sigma_us = math.hypot(branch.nameplate_sigma("b_us") or 0, *map(network.reactor_sigma_us, branch.ends))
    states = itertools.product(*[(False, True) if size else (False,) for size in reactors_us])

    def misfit(out: tuple[bool, ...]) -> float:
        drawn_us = sum(us for us, off in zip(reactors_us, out, strict=True) if not off)
        return ((net_us + drawn_us - (branch.b_us or 0)) / sigma_us) ** 2

    ranked = sorted((misfit(out), out) for out in states)
    (best, out), (second, _) = ranked[:2]
    if any(out) and second > best + _CLEARLY and best < _THREE_SIGMAS:
        found.reactors_out[branch.id] = out
    elif any(out) and misfit((False, False)) > best + _CLEARLY:
        message = (
            f"A reactor of {site.id} seems to be out of service, and this method cannot tell which, so it "
            "leaves the line out. Use joint, and check b_us and reactor_mvar."
        )
        found.leave_out(site, "method_needs", message)
    elif second < best + _CLEARLY:
        found.unknown_b.add(branch.id)
