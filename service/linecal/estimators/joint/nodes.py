"""Which of a bus's VTs see one voltage, judged on their own readings alone.

Operators list a station as one bus, but a line's VT may be beyond its series capacitor, or the bus may
be split. Two VTs are at one node unless their angles differ by more than their classes allow, or the
difference follows a current as a drop across an impedance would.
"""

import cmath
from collections.abc import Collection

from linecal.estimators.assumptions import widest_node_angle
from linecal.estimators.joint import findings
from linecal.estimators.reduce.summaries import BusSummary
from linecal.model.results import Finding
from linecal.model.sites import Site
from linecal.model.time import SECOND_US

_GROSS = 0.25  # a larger difference is a wiring fault, which has its own finding
_LEAST_OFFSET = 3e-3  # of the voltage; a VT's own error may follow the load by less


def nodes_of(
    site: Site, summary: BusSummary, cut_off: Collection[str]
) -> tuple[list[list[int]], list[Finding]]:
    """Groups of positions in the site's signals, the largest first; and what parts them."""
    readings, offsets = summary.readings.tolist(), summary.load_offset.tolist()
    known = [k for k in site.voltages if readings[k] and site.signals[k].id not in cut_off]

    def difference(one: int, other: int) -> complex:
        return cmath.log(readings[one] / readings[other])

    def together(one: int, other: int) -> bool:
        seen, loaded = difference(one, other), offsets[one] - offsets[other]
        limit = site.signals[one].limit + site.signals[other].limit
        across = abs(loaded) > _LEAST_OFFSET and abs(seen - loaded) < abs(limit)
        wide = abs(seen.imag) > widest_node_angle(limit)
        return abs(seen) < _GROSS and not wide and not across

    nodes: list[list[int]] = []
    while known:
        best: list[int] = []
        for one in known:
            best = max(best, [k for k in known if together(k, one)], key=len)
            if 2 * len(best) > len(known):
                break
        nodes.append(best)
        known = [k for k in known if k not in best]

    apart = [k for node in nodes[1:] for k in node if abs(difference(k, nodes[0][0])) < _GROSS]
    found = []
    for k in apart:
        main = nodes[0][0]
        # With no majority, either side may be the odd one.
        subject = site.signals[k].id if len(nodes[0]) > len(nodes[1]) else site.id
        feed = max(abs(summary.feed_s[each]) for each in ([k] if subject != site.id else [k, main]))
        since_us = summary.start_us + round(float(summary.since_s[k]) * SECOND_US)
        names = site.signals[k].id, site.signals[main].id
        found.append(
            findings.not_one_node(subject, site.id, *names, difference(k, main).imag, feed, since_us)
        )
    return nodes, found
