"""What the workers' summaries say of the factors, with signals by number.

The unknown of each signal is x, the complex logarithm of its factor: ratio error and angle.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from linecal.estimators.interface import Evidence
from linecal.estimators.numerics.arrays import diagonal, power
from linecal.estimators.published.per_line.buses import BUSES, BusRelations
from linecal.estimators.published.per_line.lines import LINES
from linecal.estimators.published.per_line.noise import LEAST_STRETCHES, least_variation, long_run
from linecal.estimators.published.per_line.report import LineFit, real_form
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.instruments import Signal
from linecal.model.network import Branch

GROSS = 0.3
"""Two factors further apart than this, in x, show a wiring fault. It must not spread."""
_LEAST_SIGMA = 1e-6  # of any relation; it also keeps the normal equations well conditioned
_LARGEST_MISSING = 0.02  # of the bus's largest current
_NOISE_A = 1.0  # what an idle bus's CTs may add up to
_LEAST_FREE = 2.5  # stretches that the fit must leave over, to show the sum's slow noise


@dataclass(frozen=True, eq=False)
class Links:
    """x[far] − x[near] = difference"""

    ends: Ints
    """(links, 2) near and far"""
    difference: Complexes
    covariance: Floats
    """(links, 2, 2)"""
    usable: Bools


@dataclass(frozen=True, eq=False)
class Sums:
    """Current sums of one size: rows · exp(x − centre) = 0, each row with an error of variance 1."""

    buses: list[str]
    signals: Ints
    """(buses, currents)"""
    centre: Complexes
    rows: Complexes
    """(buses, currents, currents) A direction in which the currents did not vary has a row of zeros."""
    closes: Bools
    """Whether any factors at all make the sum small."""


class FactorRelations:
    def __init__(self, evidence: Evidence, estimator: int) -> None:
        network, sites = evidence.network, evidence.sites
        self.network = network
        lines = {key: each for key, each in evidence.of(LINES).items() if each.fitted}
        buses = evidence.of(BUSES)
        heard = {signal.id: signal for key in (*lines, *buses) for signal in sites[key].signals}
        self.signals: list[Signal] = list(heard.values())
        number = {name: k for k, name in enumerate(heard)}
        numbers = {key: [number[signal.id] for signal in sites[key].signals] for key in (*lines, *buses)}
        self.class_sigma: Floats = np.array([(s.ratio_sigma, s.angle_sigma) for s in self.signals]).reshape(
            -1, 2
        )

        self.branches: list[Branch] = [network.branch[sites[key].id] for key in lines]
        self.line_signals: Ints = np.array([numbers[key] for key in lines], np.int64).reshape(-1, 4)
        self.turns: Floats = np.array([branch.turns for branch in self.branches])
        self.reactors: Complexes = -1e-6j * np.array(
            [
                (network.reactor_us(b.from_end) * b.turns**2, network.reactor_us(b.to_end))
                for b in self.branches
            ]
        ).reshape(-1, 2)
        """(lines, 2) Each end's reactor in siemens, referred to the to side."""
        self.unit: Complexes = np.array([each.unit for each in lines.values()]).reshape(-1, 2)
        self.report = LineFit(
            *(
                np.array([getattr(each, field.name)[estimator] for each in lines.values()]).reshape(shape)
                for field in fields(LineFit)
                for shape in [(-1, 2, 2, 2) if field.name.endswith(("covariance", "slope")) else (-1, 2)]
            )
        )
        self.voltage_links = _voltage_links(buses, numbers)
        alike: dict[int, list[str]] = defaultdict(list)
        for key, summary in buses.items():
            if summary.blocks >= LEAST_STRETCHES:
                alike[len(summary.moments)].append(key)
        self.sums = [
            _sums(
                [sites[key].id for key in keys],
                np.array([numbers[key][-size:] for key in keys]),
                [buses[key] for key in keys],
                self.class_sigma,
            )
            for size, keys in alike.items()
        ]

    def line_links(self, skew: Complexes) -> Links:
        """Each line's link between its VTs, then that between its CTs. `skew` is as `read_off` gives it."""
        report = self.report
        ratio = report.basis * (1 + report.link / 2) / (1 - report.link / 2)
        difference = np.log(ratio * (self.turns * skew)[:, None] ** np.array([-1, 1]))
        known = np.isfinite(report.link_covariance[..., 0, 0])
        gain = real_form((1 / (1 - report.link**2 / 4))[..., None, None])
        covariance = gain @ np.where(known[..., None, None], report.link_covariance, 0) @ gain.swapaxes(2, 3)
        covariance += _LEAST_SIGMA**2 * np.eye(2)
        # One line's nonsense must not reach the network's equations.
        sound = (
            (covariance[..., 0, 0] > 0)
            & (np.linalg.det(covariance) > 0)
            & np.isfinite(covariance).all((2, 3))
        )
        return Links(
            self.line_signals[:, [0, 2, 1, 3]].reshape(-1, 2),
            np.nan_to_num(difference, nan=1, posinf=1, neginf=1).ravel(),
            np.where(sound[..., None, None], covariance, np.eye(2)).reshape(-1, 2, 2),
            (known & sound & (np.abs(difference) < GROSS)).ravel(),
        )


def _voltage_links(buses: Mapping[str, BusRelations], numbers: Mapping[str, list[int]]) -> Links:
    found = [
        (numbers[key][summary.pivot], numbers[key][k], ratio, variance)
        for key, summary in buses.items()
        for k, (ratio, variance) in enumerate(
            zip(summary.ratios.tolist(), summary.ratio_variances.tolist(), strict=True)
        )
        if k != summary.pivot and variance < np.inf and ratio
    ]
    table = np.array(found, np.complex128).reshape(-1, 4)
    difference = np.log(table[:, 2])
    covariance = (table[:, 3].real / 2 + _LEAST_SIGMA**2)[:, None, None] * np.eye(2)
    return Links(table[:, :2].real.astype(np.int64), difference, covariance, np.abs(difference) < GROSS)


def _sums(buses: list[str], signals: Ints, summaries: list[BusRelations], class_sigma: Floats) -> Sums:
    """The sum (Wang's equation 25) is resolved along the eigenvectors of the currents' moments.

    Along one in which the currents truly vary, the factors must sum to zero. One that holds only
    noise says nothing: parallel circuits' difference is such a one, so just their total is calibrated.
    """
    moments, sums = np.array([s.moments for s in summaries]), np.array([s.block_sums for s in summaries])
    points, stretches = np.array([(s.cells, s.blocks) for s in summaries]).T
    size = signals.shape[1]
    largest = diagonal(moments).max(axis=1) / points + 1e-12

    def variance(factors: Complexes) -> Floats:
        energy = np.einsum("bi,bij,bj->b", factors.conj(), moments, factors).real
        return np.asarray(np.maximum(energy / np.maximum(points - size + 1, 1), _LEAST_SIGMA**2 * largest))

    # The noise is what remains under the best factors, so their prior is as loose as the class limit.
    prior = 1 / np.maximum(3 * class_sigma[signals, 0].max(axis=1), _LEAST_SIGMA) ** 2
    factors = np.ones(signals.shape, np.complex128)
    for _ in range(6):
        normal = moments / (variance(factors) * prior)[:, None, None] + np.eye(size)
        factors = np.linalg.solve(normal, np.ones((size, 1)))[..., 0]
        factors /= factors.mean(axis=1, keepdims=True)
    white = variance(factors)
    energy, directions = np.linalg.eigh(moments * factors.conj()[:, :, None] * factors[:, None])
    variation = np.maximum(energy / (points * white)[:, None], 1e-9)
    slow_share = power((sums * factors[:, None]) @ directions).sum(axis=1) / np.maximum(energy, 1e-30)
    free = stretches - ((variation > 1) * slow_share).sum(axis=1)
    excess = long_run(white[:, None], sums @ factors[..., None], free) / white[:, None]
    shown = (variation > least_variation(points[:, None] / excess - size)) & (free[:, None] >= _LEAST_FREE)
    error = np.sqrt(excess / (points[:, None] * variation) + _LEAST_SIGMA**2)
    rows = (directions.conj() * (shown / error)[:, None]).swapaxes(1, 2)
    missing = power(sums @ factors[..., None]).sum(axis=(1, 2)) / points
    closes = missing < _LARGEST_MISSING**2 * largest + _NOISE_A**2
    return Sums(buses, signals, np.log(factors), rows, closes)
