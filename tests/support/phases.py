"""Three-phase test lines: networks, phasors and runs."""

import re

import numpy as np

from linecal.estimators.interface import Evidence, History
from linecal.estimators.samples import Samples
from linecal.model.measurements import Measurements
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of
from linecal.pipeline.files import run_recordings
from linecal.simulate.errors import ErrorModel, measure
from linecal.simulate.untransposed import PhaseLine, feed_tree, unbalanced
from tests.support.data import DATA

START_US = 1_750_000_020_000_000
VOLTS = 345e3 / 3**0.5
MAIN = ("r_ohm", "x_ohm", "b_us")
ZERO = ("r0_ohm", "x0_ohm", "b0_us")

# Wang, Centeno, Jones and Yang 2019, equations 35 and 36. Their y is half of the shunt.
WANG_LINE = PhaseLine(
    np.array(
        [
            [8.5922 + 61.0128j, 4.1208 + 27.6955j, 4.0940 + 23.9696j],
            [4.1208 + 27.6955j, 8.5131 + 61.0865j, 4.0932 + 27.7693j],
            [4.0940 + 23.9696j, 4.0932 + 27.7693j, 8.4612 + 61.1171j],
        ]
    ),
    2 * np.array([[109.13, -16.076, -16.076], [-16.076, 105.44, -24.244], [-16.076, -24.244, 105.44]]),
)
# Tauro 2017, section 3.4.1, per unit; here with a base of one ohm. Her B is each end's.
TAURO_LINE = PhaseLine(
    np.array([[3 + 4j, 2j, 2j], [2j, 4 + 5j, 2j], [2j, 2j, 3 + 2j]]),
    2e6 * np.array([[7.0, -2, -2], [-2, 8, -2], [-2, -2, 9]]),
)


def names(line, end, kind, phases="ABC"):
    return [f"L{line}{end}/{kind}{phase}" for phase in phases]


def channels(count, phases="ABC"):
    return tuple(
        name for k in range(count) for end in "FT" for kind in "VI" for name in names(k, end, kind, phases)
    )


def tree_network(lines, references="all", off=1.3, phases="ABC", injections=False, **top):
    """Lines as `feed_tree` takes them, named 0, 1, …, each end with its own VT and CT.

    `references` is "all", or which of "V" and "I" at the root. Nameplates are `off` times the truth.
    """
    exact = channels(len(lines), phases)
    if references != "all":
        exact = [name for kind in references for name in names(0, "F", kind, phases)]
    entries = []
    for k, (bus, line) in enumerate(lines):
        entry = {"id": str(k)} | {name: line.parameters()[name] * off for name in MAIN if off}
        for key, end, at in (("from", "F", bus), ("to", "T", k + 1)):
            entry[key] = {"bus": str(at), "v": names(k, end, "V", phases), "i": names(k, end, "I", phases)}
        entries.append(entry)
    buses = [{"id": str(k), "kv": 345, "complete": injections and k > 0} for k in range(len(lines) + 1)]
    loads = [{"bus": str(k + 1), "i": names(k, "T", "J", phases)} for k in range(len(lines)) if injections]
    settings = {name: {"reference": True} for name in exact}
    document = {"frequency_hz": 60, "channel": settings, "bus": buses, "line": entries, "injection": loads}
    return parse_network(document | top)


def block(values, columns=None, rate=30, frequency_hz=None):
    columns = columns or channels(values.shape[1] // 12)
    time_us = START_US + np.round(np.arange(len(values)) * 1e6 / rate).astype(np.int64)
    frequency = {} if frequency_hz is None else {columns[0].split("/")[0]: frequency_hz}
    return Measurements("test", rate, time_us, tuple(columns), values, frequency)


def tree_phasors(lines, frames=1800, steady=0.0, varying=0.02, swing=0.3, seed=0, amperes=900):
    """True phasors under loads that swing by `swing`. The source's unbalance is a quarter of the loads'."""
    random = np.random.default_rng(seed)
    time = np.linspace(0, 1, frames)

    def wave():
        return np.sin(2 * np.pi * (random.uniform(0.5, 2) * time + random.random()))

    voltage = unbalanced(VOLTS * (1 + swing / 30 * wave()) + 0j, steady / 4, varying / 4, random)
    loads = [
        unbalanced(
            amperes / len(lines) * (1 + swing * wave()) * np.exp(1j * (swing / 3 * wave() - 0.2)),
            steady,
            varying,
            random,
        )
        for _ in lines
    ]
    columns = channels(len(lines)) + tuple(name for k in range(len(lines)) for name in names(k, "T", "J"))
    return block(np.hstack([*feed_tree(lines, voltage, loads), *loads]), columns)


def positive_only(true):
    """The same phasors as positive-sequence channels, for `phases="1"`."""
    values = true.values.reshape(len(true), -1, 3) @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3
    return block(values, [name[:-1] + "1" for name in true.channels[::3]])


def noisy(network, true, noise=1e-4, seed=0, **model):
    """Measured phasors, and the true factors."""
    return measure(network, true, ErrorModel(voltage_noise=noise, current_noise=noise, **model), seed)


def solve(network, measured, *methods):
    """Each method's results, or the one's."""
    results = run_recordings(network, [[measured]], methods).results
    return results if len(methods) > 1 else results[methods[0]]


def evidence_of(network, measured, *methods):
    """What the pipeline would give these methods for one clean block, at a fraction of its cost."""
    sites, column = sites_of(network), {name: k for k, name in enumerate(measured.channels)}
    nominal = np.full(len(measured), network.frequency_hz)
    windows = []
    for site in sites.values():
        values = measured.values[:, [column[name] for name in site.channels]]
        start = int(measured.time_us[0])
        windows.append(Samples(site, start, measured.rate, measured.time_us, values, values == 0, nominal))
    summaries = {}
    for statistic in {each for method in methods for each in method.statistics}:
        own = [window for window in windows if statistic.applies(window.site)]
        digests = zip(own, statistic.digest(network, own) if own else (), strict=True)
        histories = [History(w.site, (w.start_us,), (digest,)) for w, digest in digests if digest is not None]
        found = zip(histories, statistic.summarise(network, histories) if histories else (), strict=True)
        summaries[statistic.name] = {h.site.key: summary for h, summary in found if summary is not None}
    return Evidence(network, sites, summaries)


def percent_off(line, truth, parameter):
    return 100 * (getattr(line, parameter).value / truth[parameter] - 1)


def sigmas_off(line, truth, parameter):
    found = getattr(line, parameter)
    return (found.value - truth[parameter]) / found.sigma


def matrix(rows, field="value"):
    return np.array([[getattr(cell, field) for cell in row] for row in rows])


def tauro_phasors():
    """The voltages of tables 3.1 and 3.2, read from the thesis, with the currents that her matrices give."""
    text = (DATA.parent / "papers" / "tauro-2017.txt").read_text(encoding="utf-8")
    section = text[text.rindex("3.4.1 A Two Bus System") : text.rindex("Table 3.2: Voltages")]
    table = np.array(
        [row.split() for row in re.findall(r"^(?:-?[\d.]+\s){5}-?[\d.]+$", section, re.M)], float
    )
    near, far = np.split(table[:, ::2] * np.exp(1j * np.radians(table[:, 1::2])), 2)
    series, half = (near - far) @ np.linalg.inv(TAURO_LINE.z_ohm), 0.5e-6j * TAURO_LINE.b_us
    return block(np.hstack([near, series + near @ half, far, far @ half - series]))
