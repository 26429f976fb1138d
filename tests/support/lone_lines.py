"""Many lines that share nothing, solved in one go: each is a draw of its own, at a small part of the cost.

The from end is a reference, so that the sigmas hold only what the data leave open.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

from linecal.estimators import registry
from linecal.estimators.interface import Evidence, History
from linecal.estimators.reduce.statistic import LINES
from linecal.estimators.samples import TO_SEQUENCE, Samples
from linecal.model.network import PARAMETERS
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of
from tests.support import field

V_FROM, I_FROM, V_TO, I_TO = range(4)
USUAL_NOISE = (5e-5, 2e-4, 5e-5, 2e-4)
_START_US = 1_750_003_200_000_000


def minutes(count, rate=30):
    """The first second of each, in seconds."""
    return (60 * np.arange(count)[:, None] + np.arange(rate) / rate).ravel()


def continuous(seconds, rate=30):
    return np.arange(round(seconds * rate)) / rate


def wander(random, seconds, shape, correlation_s):
    """(frames, *shape) Complex, of rms 1, and white where `correlation_s` is 0."""
    draws = random.normal(0, 0.5**0.5, (len(seconds), *shape, 2)) @ [1, 1j]
    if correlation_s:
        kept = np.exp(-np.diff(seconds) / correlation_s)
        starts = np.flatnonzero(np.append(True, kept < kept[0] * (1 - 1e-6)))
        draws[1:] *= np.sqrt(1 - kept**2).reshape(-1, *[1] * len(shape))
        for first, end in zip(starts, [*starts[1:], len(seconds)], strict=True):
            draws[first] += kept[first - 1] * draws[first - 1] if first else 0
            draws[first:end] = lfilter([1], [1, -kept[0]], draws[first:end], axis=0)
    return draws


@dataclass(frozen=True, eq=False)
class Lines:
    seconds: np.ndarray
    values: np.ndarray
    """(frames, lines, 4)"""
    hz: np.ndarray
    """(frames, lines)"""
    truth: np.ndarray
    """(lines, 3) R, X and B."""
    entry: dict
    """What the network file says of every line."""
    kv: float = 345
    twins: bool = False
    """Whether they all join the same two buses."""
    both_ends_exact: bool = False

    def noisy(self, sizes=USUAL_NOISE, correlation_s=0, seed=1):
        errors = wander(np.random.default_rng(seed), self.seconds, self.values.shape[1:], correlation_s)
        return self.times(1 + errors * sizes)

    def plus(self, sizes, correlation_s=0):
        """Noise in volts and amperes, which does not fall with the value."""
        errors = wander(np.random.default_rng(2), self.seconds, self.values.shape[1:], correlation_s)
        return replace(self, values=self.values + errors * sizes)

    def times(self, factors, signals=slice(None), frames=slice(None)):
        values = self.values.copy()
        values[frames, :, signals] *= factors
        return replace(self, values=values)

    def solve(self, method="joint", references=True):
        return registry.method(method).solve(self.evidence(method, references))

    def summaries(self):
        """What `joint` is given of each line."""
        return list(self.evidence().of(LINES).values())

    def evidence(self, method="joint", references=True):
        network, method = self.network(references), registry.method(method)
        sites, time_us = sites_of(network), _START_US + np.round(self.seconds * 1e6).astype(np.int64)
        rate = round(1 / np.diff(self.seconds[:2])[0])
        edges = np.flatnonzero(np.diff(time_us // 60_000_000, prepend=-1, append=-1))
        spans = list(map(slice, edges[:-1], edges[1:]))
        starts = tuple(int(time_us[span.start]) // 60_000_000 * 60_000_000 for span in spans)
        own, zero = [sites[f"line/{k}"] for k in range(len(self.truth))], self.values == 0
        values = np.where(zero, np.nan, self.values)
        windows = [
            Samples(site, start, rate, time_us[span], values[span, k], zero[span, k], self.hz[span, k])
            for k, site in enumerate(own)
            for span, start in zip(spans, starts, strict=True)
        ]
        summaries = {statistic.name: {} for statistic in method.statistics}
        for statistic in (each for each in method.statistics if each.applies(own[0])):
            digests = iter(statistic.digest(network, windows))
            histories = [History(site, starts, tuple(next(digests) for _ in starts)) for site in own]
            found = zip(own, statistic.summarise(network, histories), strict=True)
            summaries[statistic.name] = {site.key: each for site, each in found if each is not None}
        return Evidence(network, sites, summaries)

    def network(self, references=True):
        ids = [str(k) for k in range(len(self.truth))]

        def end(bus):
            return {"bus": bus[0] + "0" if self.twins else bus, "v": f"{bus}/V", "i": f"{bus}/I"}

        lines = [{"id": k, "from": end(f"F{k}"), "to": end(f"T{k}")} | self.entry for k in ids]
        buses = [{"id": side + k, "kv": self.kv} for k in ids[: self.twins or None] for side in "FT"]
        sides = "FT" if self.both_ends_exact else "F" * references
        exact = {f"{side}{k}/{kind}": {"reference": True} for side in sides for k in ids for kind in "VI"}
        return parse_network({"frequency_hz": 60, "bus": buses, "line": lines, "channel": exact})

    def scored(self, solution):
        """(lines, 3) each: the errors and the sigmas, NaN where there is no estimate or it is doubted."""
        table = np.full((*self.truth.shape, 2), np.nan)
        for name, line in solution.lines.items():
            for k, found in enumerate(getattr(line, each) for each in PARAMETERS):
                if found and not found.doubtful:
                    table[int(name), k] = found[:2]
        return table[..., 0] - self.truth, table[..., 1]

    def sigmas_off(self, method="joint", references=True):
        errors, sigmas = self.scored(self.solve(method, references))
        return np.abs(errors / sigmas)


def simulated(
    seconds, count=12, amperes=600, swing=0.1, swing_s=900, detuning=0, line=(4.1, 44, 540), limit=0.004
):
    """Exact but for the to end's ratio errors, of up to `limit`; with 0 that end is a reference too.

    The load wanders by `swing`, over times of `swing_s`. `amperes` and `detuning` may change from frame
    to frame. The nameplates are 10% off.
    """
    random = np.random.default_rng(0)
    (r, x, b), load, setpoint = line, *(wander(random, seconds, (count,), swing_s) for _ in range(2))
    speed = np.broadcast_to(1 + np.reshape(detuning, (-1, 1)), load.shape)
    far, y = 2e5 * (1 + swing / 50 * setpoint.real) + 0j, 0.5e-6j * b * speed
    current = -np.reshape(amperes, (-1, 1)) * np.exp(-0.2j) * (1 + swing * (load.real + 0.3j * load.imag))
    near = far + (r + 1j * x * speed) * (y * far - current)
    values = np.stack([near, y * (near + far) - current, far, current], -1)
    values[..., V_TO:] *= 1 + random.uniform(-limit, limit, (count, 2, 2)) @ [1, 1j]
    nameplate = {name: 1.1 * value for name, value in zip(PARAMETERS, line, strict=True)}
    truth = np.tile(line, (count, 1)).astype(float)
    return Lines(seconds, values, 60 * speed, truth, nameplate, both_ends_exact=not limit)


@cache
def real(case, seconds, method="joint"):
    """A real line's first minute in slices, each as a line. The whole minute's estimate stands as truth."""
    (north,), (south,) = field.recordings(case)
    phasors = np.hstack([north.values, south.values])[:3600].reshape(-1, 4, 3) @ TO_SEQUENCE[1]
    hz, kv = np.nan_to_num(north.frequency_hz["north"][:3600], nan=60), field.network(case).buses[0].kv
    whole = Lines(continuous(60, 60), phasors[:, None], hz[:, None], np.zeros((1, 3)), {}, kv)
    truth = np.tile(whole.scored(whole.solve(method))[0], (60 // seconds, 1))
    slices = (each.reshape(len(truth), -1, *each.shape[1:]).swapaxes(0, 1) for each in (phasors, hz))
    return Lines(continuous(seconds, 60), *slices, truth, {}, kv)


def rms(values):
    """NaN aside."""
    return float(np.sqrt(np.nanmean(np.square(values))))
