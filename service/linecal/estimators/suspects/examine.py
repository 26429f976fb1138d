"""From snapshots to a report: detect, identify, and put the outcome in the network file's terms."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from linecal.estimators.solution import Estimate
from linecal.estimators.suspects.grid import KINDS, WIDTH, PerUnitGrid, X
from linecal.estimators.suspects.local import identify
from linecal.estimators.suspects.metering import StateEstimator
from linecal.estimators.suspects.phasors import PhasorSnapshots, meter_phasors
from linecal.estimators.suspects.report import BadMeasurement, Correction, Examination, Member
from linecal.estimators.suspects.scada import meter_scada
from linecal.estimators.suspects.search import OPEN, Detection, detect
from linecal.estimators.suspects.selection import EQUAL, rivals
from linecal.model.network import Network
from linecal.model.scada import ScadaSnapshots

_MATERIAL = 1 / 3  # of the tolerance
_LEAST_BIAS = 1e-3  # of a reading; less is within the best class, and is allowed for in silence
_UNSEEN = "no observable measurement depends on it"


@dataclass(frozen=True)
class Effort:
    blends: float
    """How many blends of the snapshots are kept, times the cube root of the number of buses."""
    local_networks: int


THOROUGH = Effort(44, 20)
_FOR_SCADA = Effort(33, 20)  # injections join buses two branches apart, so each blend costs more
LIVE = Effort(30, 1)


def examine_phasors(
    network: Network,
    snapshots: PhasorSnapshots,
    error_sigma: Mapping[str, tuple[float, float]] | None = None,
    effort: Effort = THOROUGH,
    start: Mapping[tuple[str, str], float] | None = None,
) -> Examination:
    """`error_sigma` is what is known of corrected signals' ratio and angle, in place of their class.

    `start` has values by branch and parameter from which to iterate; they count as no evidence.
    """
    metering = meter_phasors(network, snapshots, error_sigma or {})
    if start and isinstance(metering, StateEstimator):
        metering.unknowns[: metering.grid.size.size] = metering.grid.departures(start).ravel()
    return _examine(metering, effort)


def examine_scada(network: Network, snapshots: ScadaSnapshots, effort: Effort = _FOR_SCADA) -> Examination:
    return _examine(meter_scada(network, snapshots), effort)


def _examine(metering: PerUnitGrid | StateEstimator, effort: Effort) -> Examination:
    if isinstance(metering, PerUnitGrid):
        untested = dict.fromkeys(metering.number, _UNSEEN) | metering.left_out
        return Examination(unobservable_buses=tuple(metering.bus_number), untested=untested)
    detection = detect(metering, effort.blends)
    corrections, groups = _corrections(metering, detection, effort)
    seen = set(metering.state_bus.tolist())
    return Examination(
        snapshots=int(metering.used.sum()),
        threshold=detection.threshold,
        converged=detection.converged,
        rounds=detection.rounds,
        suspects=tuple(each for material, each in corrections if material),
        minor=tuple(each for material, each in corrections if not material),
        groups=groups,
        bad_measurements=tuple(_bad_measurements(metering, detection)),
        unobservable_buses=tuple(bus for bus, k in metering.grid.bus_number.items() if k not in seen),
        untested=_untested(metering, detection, {each.branch for _, each in corrections}),
        spread={name: float(detection.priors.spread[k]) for k, name in enumerate(KINDS)},
    )


def _corrections(
    metering: StateEstimator, detection: Detection, effort: Effort
) -> tuple[list[tuple[bool, Correction]], tuple[tuple[Member, ...], ...]]:
    """The contradicted values, each with whether its error is material; and the groups."""
    grid, priors, threshold = metering.grid, detection.priors, detection.threshold
    error, variance = detection.posterior.belief.from_data()
    multiplier = np.abs(error) / np.sqrt(variance)
    named = priors.of_branch & priors.tested & (multiplier > threshold)
    material = np.abs(error) > _MATERIAL * priors.tolerance
    error, variance = identify(metering, detection, named & material, effort.blends, effort.local_networks)
    groups: list[tuple[Member, ...]] = []
    group_of: dict[int, int] = {}
    for j, others in rivals(detection.posterior, priors, detection.released).items():
        members = tuple(dict.fromkeys(_member(metering, k) for k in (j, *(each.unknown for each in others))))
        if len(members) == 1 or not any(
            priors.of_branch[k] and abs(size) > _MATERIAL * priors.tolerance[k]
            for k, size in ((j, error[j]), *((each.unknown, each.error) for each in others))
        ):
            continue
        group_of[j] = len(groups)
        groups.append(members)
        if any(each.behind < 0 and not priors.of_branch[each.unknown] for each in others):
            named[j] = False
        for each in others:
            k = each.unknown
            if named[j] and priors.of_branch[k] and each.behind < EQUAL and not named[k]:
                named[k], group_of[k] = True, group_of[j]
                error[k], variance[k], multiplier[k] = each.error, each.sigma**2, abs(each.error) / each.sigma
                material[k] = abs(each.error) > _MATERIAL * priors.tolerance[k]
    corrections = []
    for j in sorted(np.flatnonzero(named & np.isfinite(variance)).tolist(), key=lambda j: -multiplier[j]):
        at = divmod(j, WIDTH)
        plate, size = float(grid.nameplate[at] * grid.unit[at]), float(grid.size[at] * grid.unit[at])
        beyond = at[1] == X and abs(metering.unknowns[j]) > OPEN - 2
        doubtful = bool(j in group_of or beyond or not detection.converged)
        estimate = Estimate(plate + size * float(error[j]), size * math.sqrt(variance[j]), doubtful)
        branch = grid.branches[at[0]].id
        found = Correction(branch, KINDS[at[1]], plate, estimate, float(multiplier[j]), group_of.get(j))
        corrections.append((bool(material[j]), found))
    return corrections, tuple(groups)


def _member(metering: StateEstimator, unknown: int) -> Member:
    meter = (unknown - metering.grid.size.size) // 2
    if meter < 0:
        return Member("branch", metering.grid.branches[unknown // WIDTH].id, KINDS[unknown % WIDTH])
    return Member("bus" if metering.meters.exact[meter] else "measurement", metering.meters.names[meter])


def _bad_measurements(metering: StateEstimator, detection: Detection) -> Iterator[BadMeasurement]:
    meters, count = metering.meters, len(metering.used)
    biased = np.asarray(metering.by_meter(detection.released).any(axis=1))
    errors = metering.by_meter(detection.posterior.belief.mean) @ np.array([1, 1j])
    outliers = metering.outlier.sum(axis=1)
    for bus in dict.fromkeys(
        meters.names[meter] for meter in np.flatnonzero(meters.exact & metering.dropped)
    ):
        message = (
            f"What leaves bus {bus} does not sum to zero, so its balance is not relied on. "
            "Declare its shunt or the missing current, or remove complete."
        )
        yield BadMeasurement("unbalanced", bus, count, message)
    for meter in np.flatnonzero(~meters.exact & (biased | metering.dropped | (outliers > 0))).tolist():
        name = meters.names[meter]
        if metering.dropped[meter]:
            message = f"{name} is far from what the others give, and is left out. Check its sign and ratio."
            yield BadMeasurement("unusable", name, count, message)
        elif biased[meter] and abs(errors[meter]) > _LEAST_BIAS:
            size, angle = cmath.polar(1 + errors[meter])
            message = (
                f"{name} reads {100 * (size - 1):+.2f}% and {math.degrees(angle):+.2f}° off throughout, "
                "which is allowed for. Check the instrument."
            )
            yield BadMeasurement("biased", name, count, message)
        elif outliers[meter]:
            message = (
                f"{name} has a gross error in {outliers[meter]} of {count} snapshots, which is left out."
            )
            yield BadMeasurement("outliers", name, int(outliers[meter]), message)


def _untested(metering: StateEstimator, detection: Detection, named: set[str]) -> dict[str, str]:
    grid = metering.grid
    variance = detection.posterior.belief.from_data()[1][X : grid.size.size : WIDTH]
    least = detection.threshold * np.sqrt(variance)
    touched = (np.ones(len(metering.dropped)) @ metering.meters.ends).reshape(-1, 2).any(axis=1)
    return grid.left_out | {
        branch.id: "the measurements would not show an error of 50% in its X" if touched[k] else _UNSEEN
        for k, branch in enumerate(grid.branches)
        if least[k] > 0.5 and branch.id not in named
    }
