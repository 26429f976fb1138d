"""The joint estimator on its own: no window stage before it, and no wiring checks to shield it."""

from dataclasses import replace
from functools import cache

import numpy as np

from linecal.estimators.interface import Evidence, History
from linecal.estimators.joint import METHOD
from linecal.estimators.samples import Samples
from linecal.model.measurements import station_of
from linecal.model.network import PARAMETERS
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of
from linecal.pipeline.assemble import Coverage, assemble
from linecal.simulate import grids

MINUTE_US = 60_000_000


def windows(network, measured, statistic):
    """For each minute, the samples of every site that the statistic applies to."""
    column = {name: k for k, name in enumerate(measured.channels)}
    sites = [site for site in sites_of(network).values() if statistic.applies(site)]
    columns = [[column[name] for name in site.channels] for site in sites]
    hz = measured.frequency_hz.get(station_of(measured.channels[0]))
    hz = np.full(len(measured), network.frequency_hz) if hz is None else hz
    minutes = measured.time_us // MINUTE_US
    for minute in np.unique(minutes):
        rows = minutes == minute
        zero = measured.values[rows] == 0
        values, time_us = np.where(zero, np.nan, measured.values[rows]), measured.time_us[rows]
        yield [
            Samples(
                site, int(minute) * MINUTE_US, measured.rate, time_us, values[:, at], zero[:, at], hz[rows]
            )
            for site, at in zip(sites, columns, strict=True)
        ]


def histories(network, measured, statistic):
    minutes = list(windows(network, measured, statistic))
    if not minutes[0]:
        return []
    sites, starts = len(minutes[0]), tuple(each[0].start_us for each in minutes)
    step = max(2000 // sites, 1)
    digests = [
        digest
        for first in range(0, len(minutes), step)
        for digest in statistic.digest(network, [w for each in minutes[first : first + step] for w in each])
    ]
    return [History(window.site, starts, tuple(digests[k::sites])) for k, window in enumerate(minutes[0])]


def evidence(network, measured, method=METHOD):
    summaries = {}
    for statistic in method.statistics:
        found = histories(network, measured, statistic)
        own = zip(found, statistic.summarise(network, found), strict=True)
        summaries[statistic.name] = {history.site.key: each for history, each in own if each is not None}
    return Evidence(network, sites_of(network), summaries)


def solve(network, measured, method=METHOD):
    return method.solve(evidence(network, measured, method))


def published(network, solution):
    """The results document, with `determined` judged."""
    return assemble(network, METHOD.name, solution, Coverage(None, None, 0, {}, ()))


def changed(measured, channels, change, rows=slice(None)):
    """The measurements with `change(values)` in place of some channels' values."""
    values = measured.values.copy()
    for name in [channels] if isinstance(channels, str) else channels:
        column = measured.channels.index(name)
        values[rows, column] = change(values[rows, column])
    return replace(measured, values=values)


def parameter_errors(solution, truth):
    """(lines, 3) each: errors in percent (NaN where the truth is 0), and in sigmas."""
    rows = [
        [(*getattr(found, name)[:2], truth[line][name]) for name in PARAMETERS]
        for line, found in solution.lines.items()
    ]
    value, sigma, true = np.moveaxis(np.array(rows).reshape(-1, 3, 3), -1, 0)
    return 100 * (value - true) / np.where(true == 0, np.nan, true), (value - true) / sigma


def factor_errors(solution, factors):
    """(signals, 2) The errors of ratio and angle in sigmas, references left out."""
    return np.array(
        [
            [
                (found.ratio.value - abs(factors[name])) / found.ratio.sigma,
                (found.angle_rad.value - np.angle(factors[name])) / found.angle_rad.sigma,
            ]
            for name, found in solution.factors.items()
            if found.ratio.sigma and found.angle_rad.sigma and name in factors
        ]
    ).reshape(-1, 2)


@cache
def demo(**metering):
    """The demo grid, with wrong nameplates, and an hour of its true phasors."""
    scenario = grids.demo(replace(grids.DEMO_METERING, **metering))
    return scenario, scenario.minutes(60)


def edited(network, edit):
    """The network after `edit` has changed its document in place."""
    document = network.to_document()
    edit(document)
    return parse_network(document)


def line_entry(document, line):
    return next(entry for entry in document["line"] if entry["id"] == line)


def finding_ids(solution):
    return {finding.id for finding in solution.findings}


def assert_honest(network, solution, truth, determined=0):
    """No value that is published as determined is far out, and at least so many lines' X are."""
    lines = published(network, solution).lines
    for line in lines:
        for name in PARAMETERS:
            found, true = getattr(line, name), truth[line.id][name]
            if found and found.determined:
                assert abs(found.value - true) < 4.5 * found.sigma, (line.id, name, found, true)
    assert sum(line.x_ohm is not None and line.x_ohm.determined for line in lines) >= determined
