"""Planting wiring faults in measurements, and reading off what was found."""

from dataclasses import replace

import numpy as np

from linecal.model.results import WIRING_FAULTS


def multiplied(block, channels, factor, after_us=None):
    values = block.values.copy()
    rows = np.ones(len(block), bool) if after_us is None else block.time_us >= after_us
    values[np.ix_(rows, [block.channels.index(name) for name in channels])] *= factor
    return replace(block, values=values)


def relabelled(block, channels, order):
    """Each of `channels` carries what the one at its place in `order` should."""
    columns = np.array([block.channels.index(name) for name in channels])
    values = block.values.copy()
    values[:, columns] = values[:, columns[list(order)]]
    return replace(block, values=values)


def stamped_ahead(block, channels, seconds):
    """Two recordings: these channels with their stamps moved, and the rest."""

    def part(names, stream, shift_us):
        columns = [block.channels.index(name) for name in names]
        time_us = block.time_us + shift_us
        return [
            replace(
                block, stream=stream, channels=tuple(names), values=block.values[:, columns], time_us=time_us
            )
        ]

    rest = [name for name in block.channels if name not in channels]
    return [part(channels, "moved", round(seconds * 1e6)), part(rest, "rest", 0)]


def thinned(block, channels, every):
    """One recording in which these channels fill only every so many rows."""
    return multiplied(block, channels, np.where(np.arange(len(block)) % every, np.nan, 1)[:, None])


def with_reactor(network, block, end, microsiemens, in_service):
    """A reactor inside the CT of this end of a line, fed by its bus, in the rows of `in_service`."""
    values = block.values.copy()
    voltage, current = (block.channels.index(names[0]) for names in (end.v, end.i))
    drawn = values[:, voltage] * -1e-6j * microsiemens * in_service
    values[:, current] += drawn
    for injection in [each for each in network.injections if each.bus == end.bus][:1]:
        values[:, block.channels.index(injection.i[0])] -= drawn
    return replace(block, values=values)


def wiring_findings(results):
    return {(finding.kind, finding.subject) for finding in results.findings if finding.kind in WIRING_FAULTS}
