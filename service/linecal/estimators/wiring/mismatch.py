"""Lines whose two ends are not the ends of one branch, so that no setting can mend them.

A wrong ratio or sign is a constant factor, and with it the line's relations hold as closely as a
healthy line's. Another circuit's current, or one breaker's share of the line's, also goes its own way.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from linecal.estimators.wiring.checks import Check
from linecal.estimators.wiring.line_checks import LineCheck
from linecal.estimators.wiring.moments import ANOTHER_VOLTAGE
from linecal.estimators.wiring.relations import LEAST_SPANS, triangle
from linecal.estimators.wiring.search import Fault
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes
from linecal.model.network import Line
from linecal.model.sites import Site

_OWN_CHANGES = 0.3  # of the current's changes, which the other end does not share
_ONE_BUS_OHM = 0.5  # under two kilometres of overhead line
_OF_THE_NAMEPLATE = 0.2  # and under this share of its X, since a line may be that short


@dataclass(frozen=True)
class Mismatch:
    site: Site
    cause: Literal["one_bus", "currents", "voltages"]
    odd_current: str | None = None
    """The one that the voltage drop does not follow, if it clearly follows the other."""

    @property
    def signals(self) -> set[str]:
        """Those that may not be what the network file says."""
        return {each.id for each in self.site.signals if self.cause != "currents" or each.kind == "i"}


def mismatches(
    checks: Collection[Check], surveys: Mapping[str, Survey], faults: list[Fault], failed: Collection[Check]
) -> Iterator[Mismatch]:
    """`failed` are the checks that still fail with `faults` corrected."""
    touched = {signal for fault in faults for signal in fault.signals}
    lines = [check for check in checks if isinstance(check, LineCheck)]
    failing = {(check.site.key, check.kind) for check in lines if check in failed}
    unrelated = {c.site.key for c in lines if _go_their_own_ways(surveys[c.site.key])}
    doubted = (
        c.site for c in lines if c in failed or c.site.key in unrelated or not touched.isdisjoint(c.signals)
    )
    for site in dict.fromkeys(doubted):
        survey = surveys[site.key]
        if survey.root is None or (survey.lag and not survey.lag.mended):
            continue
        voltages, currents = (_between(faults, site, k) for k in (0, 1))
        drop_fails, sum_fails = ((site.key, kind) in failing for kind in "vi")
        strictly = sum_fails or any(each.free_ratio for each in currents)
        drop, loose = (
            survey.strays.drop,
            survey.strays.beyond_a_ratio if strictly else survey.strays.unrelated,
        )
        if (currents or sum_fails) and _at_one_bus(site, survey):
            yield Mismatch(site, "one_bus")
        elif (
            site.key in unrelated
            or ((currents or sum_fails) and loose)
            or (sum_fails and (voltages or currents))
        ):
            yield Mismatch(site, "currents", _odd_current(site, survey.root))
        elif ((voltages or drop_fails) and drop > ANOTHER_VOLTAGE) or (drop_fails and (voltages or currents)):
            yield Mismatch(site, "voltages")


def _go_their_own_ways(survey: Survey) -> bool:
    """Whatever the checks say, since so much scatter passes them. A step that leaves it is no step."""
    strays = survey.strays
    return strays.of_changes > _OWN_CHANGES or (strays.unrelated and (strays.brief or bool(survey.steps)))


def _between(faults: list[Fault], site: Site, k: int) -> list[Fault]:
    """The faults that correct one end's signal and not the other's."""
    near, far = site.signals[k].id, site.signals[k + 2].id
    return [fault for fault in faults if (near in fault.signals) != (far in fault.signals)]


def _drop(root: Complexes, current: int) -> tuple[float, float]:
    """With that current alone: the size of the impedance, and the volts left over."""
    r = np.abs(triangle(root[:, [2, current, 0]])) + 1e-30
    return r[1, 2] / r[1, 1], r[2, 2]


def _at_one_bus(site: Site, survey: Survey) -> bool:
    if not isinstance(site.branch, Line) or survey.root is None or survey.blocks < 2 * LEAST_SPANS:
        return False
    ohms, _ = _drop(survey.root, 1)
    return ohms < min(_ONE_BUS_OHM, _OF_THE_NAMEPLATE * abs(site.branch.x_ohm or np.inf))


def _odd_current(site: Site, root: Complexes) -> str | None:
    if len(root) < 4:
        return None
    near, far = (_drop(root, k)[1] for k in (1, 3))
    return site.signals[1 if near > far else 3].id if max(near, far) > 2 * min(near, far) else None
