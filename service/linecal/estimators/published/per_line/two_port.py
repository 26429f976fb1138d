"""A line as its four uncalibrated phasors show it: the regression that both estimators solve.

Let v₁, i₁, v₂, i₂ be the measured phasors, and u and w the far VT's and CT's factors over the near
ones'. With a guess u₀ and w₀ of those (the *basis*),

    v̄ = (v₁ + u₀ v₂)/2        drop = v₁ − u₀ v₂ = α v̄ + Z ī
    ī = (i₁ − w₀ i₂)/2        sum  = i₁ + w₀ i₂ = Y v̄ + β ī

hold exactly for a pi. α and β correct the guess: u = u₀ (1 + α/2)/(1 − α/2), and likewise w. Z and Y
are the series and shunt as seen through the near instruments. Y is the whole shunt, and Z is the
series impedance over 1 + ZY/4.

This is the two-port of Wang's equation 10 in another basis. The paper regresses on i₁ and i₂, which
are nearly opposite on a short line and exactly so on a transformer. Here the regressors are far
from parallel, and where the two CTs are equally noisy, their noise is uncorrelated with the sum's.

X and B follow the frequency. With δ = f/f₀ − 1, each frame's share δ X ī and δ B v̄ is taken off the
left sides. An undeclared reactor changes the shunt's slope, and a capacitive VT's ratio has a slope of
its own, so each stage also has a term in δ v̄, with a prior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linecal.estimators.assumptions import FACTOR_PER_DETUNING, RESOLUTION
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.noise import LEAST_STRETCHES, Stretches, long_run, median
from linecal.model.arrays import Bools, Complexes, Floats

_ROUNDS = 4
_RIDGE = 1e-13
_COHERENT = 0.8  # the squared correlation at which the two ends' currents vary together
_VARIED = 10  # times its noise, for the current's variation to correct the basis
_MISWIRED = 0.8  # of the logarithm of the two ends' voltage ratio: no flow gives so much
_USUAL_ANGLE = np.radians(70)
_TRIM = 7  # times the median residual


@dataclass(frozen=True, eq=False)
class LinePoints:
    """A batch of lines."""

    seconds: Floats
    values: Complexes
    """(lines, points, 8) v₁, i₁, v₂, i₂, then each times δ."""
    usable: Bools
    turns: Floats
    reactors_s: Floats
    """The declared reactors' susceptance, as the near end sees it."""
    x_slope: Floats
    """1 where X rises with the frequency; -1 where the nameplate's is negative, as a capacitor's is."""
    step: int
    """How many points make one step of a filter."""


@dataclass(frozen=True, eq=False)
class TwoPort:
    """The least-squares fit to the kept points. Axes of length 2 are (v̄, ī) and (drop, sum)."""

    kept: Bools
    stretches: Stretches
    basis: Complexes
    """(lines, 2) u₀ and w₀"""
    regressors: Complexes
    """(lines, points, 2)"""
    residuals: Complexes
    """(lines, points, 2) Of every point, kept or not."""
    gram: Complexes
    """(lines, 2, 2) Of the regressors."""
    coefficients: Complexes
    """(lines, 2, 2) [[α, Y], [Z, β]]"""
    slope_effect: Complexes
    """(lines, 2) What an error in a stage's slope over frequency takes off its coefficients."""
    slope_variance: Floats
    """(2, lines, 2) That error's variance: for unit noise, and from its prior."""
    leverage: Floats
    """(lines,) The energy of δ v̄ that v̄ and ī do not explain."""

    @cached_property
    def inverse(self) -> Complexes:
        return inverted(self.gram)

    @cached_property
    def mean_square(self) -> Floats:
        """(lines, 2) Of v̄ and ī."""
        return np.asarray(
            np.einsum("lkk->lk", self.gram).real / np.maximum(self.stretches.points, 1)[:, None]
        )

    @cached_property
    def white(self) -> Floats:
        """(lines, 2) The residuals' variance."""
        energy = np.einsum("lc,lck->lk", self.kept, power(self.residuals))
        variance = energy / np.maximum(self.stretches.points - 2, 1)[:, None]
        return np.asarray(np.maximum(variance, RESOLUTION**2 * self.mean_square))

    @cached_property
    def noise(self) -> Floats:
        """(lines, 2) Their long-run variance."""
        return long_run(self.white, self.stretches.sums(self.residuals), self.stretches.count - 2)


def inverted(gram: Complexes) -> Complexes:
    """Of Hermitian 2 × 2 matrices, which may be singular."""
    a, d = (gram[..., k, k].real * (1 + _RIDGE) + 1e-30 for k in (0, 1))
    b = gram[..., 0, 1]
    return np.asarray(
        np.stack([d, -b, -b.conj(), a], axis=-1).reshape(gram.shape) / (a * d - power(b))[..., None, None]
    )


def resistive_axis(impedance: Complexes) -> Complexes:
    """Where R points. That is 1, unless a wiring fault has turned Z by a multiple of 60°."""
    sixth = np.pi / 3
    return np.asarray(np.exp(1j * sixth * np.round((np.angle(impedance) - _USUAL_ANGLE) / sixth)))


def ages(lines: LinePoints, port: TwoPort) -> Floats:
    """(lines, points) Seconds before the last kept point; clipped to the span of the kept ones."""
    first = np.where(port.kept, lines.seconds, lines.seconds[:, -1:]).min(axis=1, keepdims=True)
    last = np.where(port.kept, lines.seconds, first).max(axis=1, keepdims=True)
    return np.asarray(last - np.clip(lines.seconds, first, last))


def fit(lines: LinePoints, kept: Bools) -> TwoPort:
    stretches = Stretches(kept, lines.seconds)
    enough = stretches.count >= LEAST_STRETCHES
    moments = (lines.values.conj() * kept[..., None]).swapaxes(1, 2) @ lines.values
    basis = _first_basis(moments, lines.turns, enough)
    series = shunt = np.zeros(len(basis), np.complex128)
    for round_number in range(_ROUNDS):
        mix = _mix(basis, series, shunt, lines)
        products = mix.conj().swapaxes(1, 2) @ moments @ mix
        gram = products[:, :2, :2]
        solved = inverted(gram) @ products[:, :2, 2:]
        rest = products[:, 2:, 2:] - products[:, 2:, :2] @ solved
        slope, slope_variance = _slopes(rest, shunt, np.maximum(stretches.points - 2, 1))
        coefficients = solved[:, :, :2] - slope[:, None] * solved[:, :, 2:]
        if round_number == _ROUNDS - 1:
            break
        links = np.einsum("lkk->lk", coefficients)
        variation = gram[:, 1, 1].real - power(gram[:, 0, 1]) / (gram[:, 0, 0].real + 1e-30)
        noise = (rest[:, 1, 1] - slope[:, 1] * rest[:, 1, 2]).real / 4 + _RIDGE * gram[:, 1, 1].real
        varied = enough & (variation > _VARIED * np.abs(noise)) & (np.abs(links) < 1).all(axis=1)
        links = np.where(varied[:, None], links, 0)
        basis = basis * (1 + links / 2) / (1 - links / 2)
        series = np.where(varied, coefficients[:, 1, 0], products[:, 1, 2] / (gram[:, 1, 1] + 1e-30))
        shunt = np.where(varied, coefficients[:, 0, 1], products[:, 0, 3] / (gram[:, 0, 0] + 1e-30))
    mix[:, :, 2:4] -= slope[:, None] * mix[:, :, 4:] + mix[:, :, :2] @ coefficients
    regressors, residuals = lines.values @ mix[:, :, :2], lines.values @ mix[:, :, 2:4]
    of_slopes = solved[:, :, 2], slope_variance, np.abs(rest[:, 2, 2])
    return TwoPort(kept, stretches, basis, regressors, residuals, gram, coefficients, *of_slopes)


def _first_basis(moments: Complexes, turns: Floats, enough: Bools) -> Complexes:
    """The nominal ratios, unless the data are plainly far from them: a wiring fault may be mended later."""
    seen = moments[:, 2, 0] / (moments[:, 2, 2] + 1e-30) + 1e-30
    u = np.where(np.abs(np.log(seen / turns)) < _MISWIRED, turns, seen)
    with_voltage = moments[:, 1:4:2, :1] * moments[:, :1, 1:4:2] / (moments[:, :1, :1] + 1e-30)
    varying = moments[:, 1:4:2, 1:4:2] - with_voltage
    near, far = (
        np.abs(varying[:, k, k]) + 1e3 * _RIDGE * moments[:, 1 + 2 * k, 1 + 2 * k].real + 1e-30
        for k in (0, 1)
    )
    coherent = enough & (power(varying[:, 1, 0]) > _COHERENT * near * far)
    w = np.where(coherent, -np.exp(1j * np.angle(varying[:, 1, 0])) * np.sqrt(near / far), 1 / turns)
    return np.column_stack([u, w])


def _mix(basis: Complexes, series: Complexes, shunt: Complexes, lines: LinePoints) -> Complexes:
    """(lines, 8, 5) Takes the points' columns to v̄, ī, the drop, the sum and δ v̄."""
    u, w = basis.T
    mix = np.zeros((len(basis), 8, 5), np.complex128)
    mix[:, 0, 0], mix[:, 2, 0] = 0.5, u / 2
    mix[:, 1, 1], mix[:, 3, 1] = 0.5, -w / 2
    mix[:, 0, 2], mix[:, 2, 2] = 1, -u
    mix[:, 1, 3], mix[:, 3, 3] = 1, w
    mix[:, 4:, 4] = mix[:, :4, 0]
    axis = resistive_axis(series)
    # A reactor's susceptance falls with frequency, where the line's rises.
    shunt_slope = shunt + 2j * lines.reactors_s / axis
    reactance = 1j * axis * (series / axis).imag * lines.x_slope
    series_slope = reactance - series * (reactance * shunt + series * shunt_slope) / 4
    mix[:, 4:, 2] = -series_slope[:, None] * mix[:, :4, 1]
    mix[:, 4:, 3] = -shunt_slope[:, None] * mix[:, :4, 0]
    return mix


def _slopes(rest: Complexes, shunt: Complexes, free: Floats) -> tuple[Complexes, Floats]:
    """Each stage's further slope over δ v̄. `rest` has the products of the stages' and δ v̄'s residuals."""
    leverage = np.abs(rest[:, 2, 2:]) + 1e-30
    white = (
        np.abs(np.einsum("lkk->lk", rest[:, :2, :2]).real - power(rest[:, 2, :2]) / leverage) / free[:, None]
    )
    prior = np.column_stack([np.full(len(shunt), FACTOR_PER_DETUNING**2), power(shunt) + 1e-30])
    total = leverage + white / prior
    return rest[:, 2, :2] / total, np.stack([leverage / total**2, (1 - leverage / total) ** 2 * prior])


def trimmed_fit(lines: LinePoints) -> TwoPort:
    """The fit without the points that lie far off it."""
    port = fit(lines, lines.usable & ~_isolated(lines) & ~_absurd(lines))
    for _ in range(2):
        x = port.regressors
        leverage = ((x @ port.inverse) * x.conj()).real.sum(axis=2, keepdims=True)
        squares = power(port.residuals)
        usual = median(squares, port.kept) + RESOLUTION**2 * port.mean_square
        kept = lines.usable & (squares <= _TRIM**2 * usual[:, None] * (1 + leverage)).all(axis=2)
        if (kept != port.kept).any():
            port = fit(lines, kept)
    return port


def _absurd(lines: LinePoints) -> Bools:
    """Points with a voltage far off its median, or a current far above it: a fault, or a device's garbage."""
    size = np.abs(lines.values[..., :4])
    size /= median(size, lines.usable)[:, None]
    return np.asarray((np.abs(size[..., ::2] - 1) > 0.25).any(axis=2) | (size[..., 1::2] > 30).any(axis=2))


def _isolated(lines: LinePoints) -> Bools:
    """Points far from those a step before and after. A fit would pass through one, and hide it."""
    values, usable, step = lines.values[..., :4], lines.usable, lines.step
    change = np.abs(values[:, step:] - values[:, :-step])
    paired = usable[:, step:] & usable[:, :-step]
    jumps = (change > 10 * median(change, paired)[:, None] + 0.01 * np.abs(values[:, step:])).any(axis=2)
    steady = np.pad(paired & ~jumps, ((0, 0), (step, step)))
    jumps = np.pad(paired & jumps, ((0, 0), (step, step)))
    return np.asarray((jumps[:, step:] | jumps[:, :-step]) & ~steady[:, step:] & ~steady[:, :-step])
