"""From scatter matrices to a few weighted rows that stand for all the frames.

A line's phasors split into a state `s` (the mean through current and the mean voltage) and a
difference `d` (the sum of the currents and the voltage drop). Whatever the line and the ratio errors
are, `d` is linear in `s` and `δ s`, so what a free regression leaves of `d` is noise, of covariance
`E`. Being half sums where `d` holds differences, `s` has noise of covariance `E / 4`.

Any linear combination of frames obeys the line's equations. The rows are the combinations along
the eigenvectors of the state's scatter over its noise. With eigenvalue `λ` and `N` frames, a row has

- no weight where noise alone could give that `λ`, as in the zero sequence of balanced data;
- variance `τ E`, where `τ` is the excess that the stretches' means show over white noise;
- a further `κ² N E / λ`. Noise in `s` and `d` is correlated by an unknown `κ`, since nothing says
  which end is the noisier, and this bias does not average out.

One more row follows what the frequency does apart from the state, and so shows what depends on it.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.assumptions import UNKNOWN_NOISE
from linecal.estimators.numerics.arrays import adjoint
from linecal.estimators.samples import TO_SEQUENCE
from linecal.model.arrays import Complexes, Floats

NOISE_FLOOR = 1e-6
_KAPPA_SQUARED = 0.25
_LEAST_FREEDOM = 1.5
_FREQUENCY_NOISE = 1e-4  # of δ


@dataclass(frozen=True, eq=False)
class PrincipalRows:
    """For `n` phases there are 2n equations: the current balance, then the voltage drop."""

    phasors: Complexes
    """(lines, 2n + 1, 2, 4n) `m` and `δ m`, per unit. The last row is the strongest."""
    whitener: Complexes
    """(lines, equations, equations) Lower triangular; it gives residuals of unit variance."""
    weight: Floats
    """(lines, rows, equations) Of each whitened residual."""
    noise: Complexes
    """(lines, equations, equations) `E`, per unit."""
    excess: Floats
    """(lines, equations) `τ`"""


def weighted_rows(gram: Complexes, sums: Complexes, counts: Floats) -> PrincipalRows:
    """`gram` is (lines, 8n, 8n), the scatter of `[m, δ m]`. All is per unit of the rms values."""
    size = gram.shape[1] // 4
    frames = counts.sum(axis=1)[:, None, None]
    split = _split(size // 2)
    crossed = split.T @ gram
    parts = crossed @ split
    state, free, left = slice(size), slice(2 * size), slice(2 * size, None)

    # The floor goes in before the regression, whose slopes would magnify rounding past any added after.
    ridge = frames * NOISE_FLOOR**2 * np.eye(4 * size)
    # Multiplying by the inverse of so ill-conditioned a matrix would lose the digits that hold the noise.
    regressors = parts[:, free, free] + ridge[:, free, free]
    slopes = np.linalg.solve(regressors, parts[:, free, left])
    whitening = np.linalg.inv(np.linalg.cholesky(regressors)).astype(np.complex128)
    remainder = split[:, left] - split[:, free] @ slopes
    used = 2 * size - frames * NOISE_FLOOR**2 * (np.abs(whitening) ** 2).sum(axis=(1, 2), keepdims=True)
    noise = _noise(adjoint(remainder) @ (gram + ridge / 10) @ remainder, frames - used)
    whitener = np.linalg.inv(np.linalg.cholesky(noise)).astype(np.complex128)

    # Rows hold phasors side by side, so their scatter is the conjugate of the covariance.
    to_white = whitener.swapaxes(1, 2)
    power, axes = np.linalg.eigh(4 * adjoint(to_white) @ parts[:, state, state] @ to_white)
    power = np.maximum(power, 1e-9)[:, :, None]
    directions = 2 * to_white @ axes
    phasors = adjoint(directions) @ crossed[:, state] / np.sqrt(power)

    apart = np.zeros((len(gram), 2 * size, 1), np.complex128)
    apart[:, -size // 2 :, 0] = TO_SEQUENCE[1] if size > 2 else 1  # δ times the positive-sequence voltage
    apart[:, state] -= directions @ (adjoint(directions) @ parts[:, state, free] @ apart / (power + frames))
    swing = np.maximum((adjoint(apart) @ parts[:, free, free] @ apart).real, frames * NOISE_FLOOR**2)
    phasors = np.concatenate([adjoint(apart) @ crossed[:, free] / np.sqrt(swing), phasors], axis=1)
    swinging = np.maximum(1 - frames * _FREQUENCY_NOISE**2 / swing, 0) ** 2

    states = sums @ split[:, free] @ adjoint(whitening)
    excess = _excess(sums @ (remainder @ to_white), states, counts)
    weight = row_weights(power / frames, frames, size, excess[:, None])
    weight = np.concatenate([swinging / excess[:, None], weight], axis=1)
    phasors[:, :-1] *= weight[:, :-1].any(axis=2, keepdims=True)  # the others hold noise, or only rounding
    return PrincipalRows(phasors.reshape(len(gram), size + 1, 2, -1), whitener, weight, noise, excess)


def row_weights(
    ratio: Floats, frames: Floats | int, size: int, excess: Floats | float, *, known: bool = False
) -> Floats:
    """For rows whose `λ` is `ratio`, among `size` eigenvalues. `known` says that each signal's noise is."""
    chance = (1 + np.sqrt(size * excess / frames)) ** 2
    bias = 0 if known else _KAPPA_SQUARED * frames / ratio
    return np.asarray(np.maximum(1 - chance / ratio, 0) ** 2 / (excess + bias))


def _split(phases: int) -> Complexes:
    """Takes a frame's `[m, δ m]` to `[s, δ s, d]`."""
    state = np.array([[0, 0.5], [0.5, 0], [0, 0.5], [-0.5, 0]])
    difference = np.array([[0, 1], [1, 0], [0, -1], [1, 0]])
    none = np.zeros((4, 2))
    table = np.block([[state, none, difference], [none, state, none]])
    return np.kron(table, np.eye(phases)).astype(np.complex128)


def _noise(scatter: Complexes, freedom: Floats) -> Complexes:
    """The residuals' covariance, from their scatter, which is its conjugate."""
    eye = np.eye(scatter.shape[1])
    noise = (scatter.conj() + scatter.swapaxes(1, 2)) / 2 / np.maximum(freedom - 1, 0.5)
    own = np.abs(noise) * eye
    share = np.minimum(1, len(eye) / np.maximum(freedom, 1)).clip(min=1e-3)  # few frames show no correlations
    floor = np.where(freedom < _LEAST_FREEDOM, UNKNOWN_NOISE, NOISE_FLOOR)
    return np.asarray((1 - share) * noise + share * own + floor**2 * eye)


def _excess(residuals: Complexes, states: Complexes, frames: Floats) -> Floats:
    """The variance of the stretches' whitened residuals, over that of white noise; at two lengths."""
    excess = np.ones((len(frames), residuals.shape[2]))
    for joined in (1, 3):
        residual, state, count = (
            each.reshape(len(frames), -1, joined, each.shape[2]).sum(axis=2)
            for each in (residuals, states, frames[:, :, None])
        )
        share = 1 / np.maximum(count, 1)
        leverage = (np.abs(state) ** 2 * share).sum(axis=(1, 2))
        freedom = ((count > 0).sum(axis=(1, 2)) - leverage)[:, None]
        seen = (np.abs(residual) ** 2 * share).sum(axis=1) / np.maximum(freedom, _LEAST_FREEDOM)
        excess = np.maximum(excess, seen)
    return excess
