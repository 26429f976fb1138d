"""Running `lse` and `kalman` on simulated data, and scoring them against the truth."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from linecal.model.network import PARAMETERS
from linecal.pipeline.files import run_recordings, window_settings

METHODS = ("lse", "kalman")


def estimate(network, measured, select="minute", methods=METHODS):
    """{method: Results}, of one block of measurements or a list of recordings."""
    recordings = measured if isinstance(measured, list) else [[measured]]
    return run_recordings(network, recordings, methods, window_settings(select)).results


def changed(measured, channel, factor, rows=slice(None)):
    values = measured.values.copy()
    values[rows, measured.channels.index(channel)] *= factor
    return replace(measured, values=values)


@dataclass
class Score:
    """Errors over any number of runs. Each list holds (error, sigma, determined), parameters in percent."""

    rows: dict = field(default_factory=lambda: defaultdict(list))

    def add(self, results, truth, factors=None):
        for line in results.lines:
            for name in PARAMETERS:
                if (found := getattr(line, name)) and (true := truth[line.id][name]):
                    error = 100 * (found.value / true - 1), 100 * found.sigma / abs(true), found.determined
                    self.rows[name].append(error)
        for channel in results.channels if factors else ():
            true = abs(factors[channel.id]), math.degrees(cmath.phase(factors[channel.id]))
            for found, value in zip((channel.ratio, channel.angle_deg), true, strict=True):
                if found and found.sigma:
                    self.rows["factors"].append((found.value - value, found.sigma, found.determined))
        return self

    def table(self, *names):
        return np.array([row for name in names or PARAMETERS for row in self.rows[name]]).reshape(-1, 3)

    def rms(self):
        return [float(np.sqrt(np.mean(self.table(name)[:, 0] ** 2))) for name in PARAMETERS]

    def percentile(self, share):
        return [float(np.percentile(np.abs(self.table(name)[:, 0]), share)) for name in PARAMETERS]

    def coverage(self, *names):
        """The share of 95% intervals that hold the truth."""
        error, sigma, _ = self.table(*names).T
        return float(np.mean(np.abs(error) <= 1.96 * sigma))

    def determined(self, *names):
        return float(self.table(*names)[:, 2].mean())

    def false_claims(self):
        """How many determined values are over four sigmas from the truth."""
        error, sigma, determined = self.table(*PARAMETERS, "factors").T
        return int(((np.abs(error) > 4 * sigma) & (determined > 0)).sum())
