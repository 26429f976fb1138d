"""Days of a few lone lines, folded into their memories. All hours are summarised in one go, as if each were
another line, so that a day costs a fraction of a second."""

from dataclasses import replace

import numpy as np

from linecal.estimators.joint import METHOD
from linecal.estimators.memory import fold
from linecal.estimators.memory.recall import Past
from linecal.estimators.reduce.statistic import LINES
from linecal.model.time import HOUR_US
from tests.support.lone_lines import Lines, continuous, wander

SECONDS = (300 * np.arange(12)[:, None] + continuous(1, 10)).ravel()
"""The first second of every fifth minute."""
REACH_US = 720 * HOUR_US


class Hours:
    """Change the arrays, each (frames, hours, lines), and then `solve`. The last hour is the present."""

    def __init__(self, hours=30, count=3, line=(4.1, 44, 540), seed=0, swing=0.05):
        self.random, shape = np.random.default_rng(seed), (len(SECONDS), hours, count)
        self.hours = np.broadcast_to(SECONDS[:, None, None] / 3600 + np.arange(hours)[:, None], shape)
        self.day = np.sin(self.hours * np.pi / 12)
        load = wander(self.random, SECONDS, shape[1:], 900)
        self.amperes = 500 * (1 + swing * (4 * self.day + load.real + 0.3j * load.imag))
        self.r_ohm, self.x_ohm, self.b_us = (np.full(shape, float(each)) for each in line)
        self.g_us, self.detuning = np.zeros((2, *shape))
        self.gain = np.ones((*shape, 4), complex)
        self.gain[..., 2:] += self.random.uniform(-0.003, 0.003, (count, 2, 2)) @ [1, 1j]
        self.entry = dict(zip(("r_ohm", "x_ohm", "b_us"), 1.05 * np.array(line), strict=True))
        self.noise = np.array([5e-5, 2e-4, 5e-5, 2e-4])

    def solve(self, references=True, horizon_h=1):
        """The solution; and for each line, the errors and the sigmas of the present R, X and B."""
        frames, _, count = self.hours.shape
        speed = 1 + self.detuning
        far, current, y = 2e5, -self.amperes * np.exp(-0.2j), 0.5e-6 * (self.g_us + 1j * self.b_us * speed)
        near = far + (self.r_ohm + 1j * self.x_ohm * speed) * (y * far - current)
        values = np.stack([near, y * (near + far) - current, far + 0 * near, current], -1) * self.gain
        truth = np.stack([self.r_ohm, self.x_ohm, self.b_us], -1).mean(0)
        every = Lines(
            SECONDS,
            values.reshape(frames, -1, 4),
            60 * speed.reshape(frames, -1),
            truth.reshape(-1, 3),
            self.entry,
        )
        summaries = every.noisy(self.noise).summaries()
        now = replace(every, values=values[:, -1], hz=60 * speed[:, -1], truth=truth[-1])
        evidence, self.memories, present = now.evidence(references=references), {}, {}
        for k, key in enumerate(evidence.of(LINES)):
            site = evidence.sites[key]
            own = [
                replace(each, start_us=each.start_us + h * HOUR_US)
                for h, each in enumerate(summaries[k::count])
            ]
            memory, present[key] = fold.empty(evidence.network, site), own[-1]
            for summary in own[:-1]:
                memory = fold.folded(memory, site, summary, REACH_US)
            self.memories[key] = memory
        past = Past(self.memories, REACH_US, horizon_h * HOUR_US)
        summaries = evidence.summaries | {LINES.name: present}
        solution = METHOD.solve(replace(evidence, summaries=summaries, past=past))
        return solution, *now.scored(solution)
