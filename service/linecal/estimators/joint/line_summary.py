"""A line's horizon, reduced to four rows for each of its two relations.

Nothing here needs a factor or a parameter. With bars for means over the horizon, and
u = (V₁/V̄₁ + V₂/V̄₂)/2, the departures

    a = V₁/V̄₁ − V₂/V̄₂,    y₁ = I₁ − Ī₁ u,    y₂ = I₂ − Ī₂ u

are three views of one quantity, the change x in the through current: y₁ = x, y₂ = −κ x, a = ζ x.
What is left of y₂ + κ y₁ and of a − ζ x is noise. The rows are the mean frame, and the frames'
correlations with x, with the frequency and with the time, each band weighted by its own noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linecal.estimators.joint import bands
from linecal.estimators.joint.algebra import TINY, adjoint, blend, energy, inner, mean, power, quantile
from linecal.estimators.joint.blocks import IDLE_A, Blocks
from linecal.estimators.joint.screening import screen, typical_size
from linecal.estimators.joint.summaries import SiteSummary
from linecal.model.arrays import Bools, Complexes, Floats, Ints

_LEAST_NOISE = 1e-7
_UNKNOWN_NOISE = 1e-3
_CELLS_SENT = 128
_MOST_JITTER = 2e-4  # the noise of a PMU's frequency, as detuning; what is faster and larger is real
_SLOPE = 0.02
"""One standard difference between two instruments' changes of factor, for each unit of detuning."""

# The columns of the reduced frame. The last three are u and y₁ times the detuning, and I₁ times the time.
_A, _Y1, _Y2, _DU, _DY, _TREND = range(6)


class _Fit(NamedTuple):
    """The line as its own instruments see it. Variances are (sites, bands + 1)."""

    kappa: Complexes
    zeta: Complexes
    drop: Floats
    """The noise of a − ζ x."""
    balance: Floats
    """The noise of y₂ + κ y₁."""
    voltage: Floats
    """The noise of a."""
    current: Floats
    """The noise of x."""


def summarise_lines(
    blocks: Blocks, hours: Floats, open_frames: Sequence[int], aligned: Sequence[Sequence[Complexes]]
) -> list[SiteSummary]:
    """`hours` is each block's time. `aligned` has the windows of aligned cells of each line in a loop."""
    is_open, sagging = _out_of_service(blocks)
    opened = (blocks.count * is_open).sum(1) + open_frames
    blocks = blocks.only(~is_open & ~sagging)
    broken, rough = _outliers(blocks)
    blocks = blocks.only(~broken)

    frames = blocks.count.sum(1)
    detuning, cells = _with_detuning(blocks)
    time = (hours - mean(hours, blocks.count, 1)[:, None]) / np.maximum(hours.max(1, keepdims=True), 1)
    cells = np.concatenate([cells, time[..., None, None] * blocks.cell_mean[..., 1::2]], -1)
    level = mean(cells.reshape(len(cells), -1, 10), blocks.cell_count.reshape(len(cells), -1, 1), 1)
    size = typical_size(blocks.mean_square, blocks.count)
    scatters, terms = _bands(blocks, cells, detuning, time, ~rough)
    basis = _reduction(level, size)
    reduced = adjoint(basis)[:, None] @ scatters @ basis[:, None]
    fit = _fit(reduced, terms, level[:, 1] / size[:, 1])
    noise = _channel_noise(fit, level, size)
    rows, strength = _rows(fit, basis, scatters, terms, noise)
    rows = np.concatenate([np.tile((level * np.sqrt(frames)[:, None])[:, None, None], (2, 1, 1)), rows], 2)
    frame_noise = mean(noise, np.append(terms, np.ones((len(terms), 1)), 1)[..., None], 1)
    through = fit.kappa * size[:, 3] / size[:, 1]
    # A loop adds to what its lines show only where the voltages are the noisier part of the drop.
    by_voltages = fit.voltage[:, -1] > 0.7 * fit.drop[:, -1]
    samples = [
        _sample(own if by_voltages[k] else (), blocks.cell_count[k], blocks.cell_detuning[k] - detuning[k])
        for k, own in enumerate(aligned)
    ]
    return [
        SiteSummary(
            frames=int(frames[k]),
            rows=rows[k],
            noise=noise[k, -1].copy(),
            frame_noise=frame_noise[k],
            level=level[k, :4],
            size=size[k],
            failed_frames=int(opened[k]),
            detuning=float(detuning[k]),
            through=complex(through[k]),
            through_variance=float(1 / (strength[k] + 0.1)),
            cell_keys=samples[k][0],
            cells=samples[k][1],
        )
        for k in range(len(frames))
    ]


def _sample(windows: Sequence[Complexes], count: Floats, departure: Floats) -> tuple[Ints, Complexes]:
    """The keys and values of the cells to send."""
    if not windows:
        return np.zeros(0, np.int64), np.zeros((0, 5), complex)
    cells, count = np.concatenate(windows).reshape(-1, 5), count.ravel()
    used = np.flatnonzero(count)
    used = used[np.argsort(cells[used, 0].real)[:_CELLS_SENT]]
    values = cells[used, 1:] / np.sqrt(count[used, None])
    return cells[used, 0].real.astype(np.int64), np.column_stack([values, departure.ravel()[used]])


def _out_of_service(blocks: Blocks) -> tuple[Bools, Bools]:
    """The blocks in which the line is open, at one end or both; and those of a fault's sag."""
    used = (blocks.count > 0)[..., None]
    square = blocks.mean_square
    share = square / (quantile(square, used, 0.9, 1) + TINY)
    voltage, current = share[..., 0::2], share[..., 1::2]
    incoherent = (2 * power(blocks.mean) < square)[..., 1::2] & (square[..., 1::2] < IDLE_A**2)
    faint = square[..., 1::2] < IDLE_A**2
    idle = (incoherent | (faint & (current < 3e-3**2))).any(-1) | (faint & (current < 0.02**2)).all(-1)
    dark = (voltage < 0.3**2).all(-1) & (current < 0.5**2).all(-1)
    return used[..., 0] & (idle | dark), np.asarray((voltage < 0.8**2).any(-1))


def _with_detuning(blocks: Blocks) -> tuple[Floats, Complexes]:
    """The mean detuning, and the cells' means beside their products with its departure from that."""
    sites = len(blocks.count)
    centre = mean(blocks.cell_detuning.reshape(sites, -1), blocks.cell_count.reshape(sites, -1), 1)
    departure = blocks.cell_detuning - centre[:, None, None]
    return centre, np.concatenate([blocks.cell_mean, departure[..., None] * blocks.cell_mean], -1)


def _outliers(blocks: Blocks) -> tuple[Bools, Bools]:
    """The from end's voltage and current are each a linear function of the to end's."""
    _, cells = _with_detuning(blocks)
    used = (blocks.count > 0)[..., None]
    unit = np.tile(1 / (np.sqrt(quantile(blocks.mean_square, used, 0.5, 1)) + 1e-30), 2)
    basis = (np.eye(8) * unit).astype(np.complex128)
    drop, balance = (
        screen(cells, blocks.cell_count, blocks.fine, 1e-10, floor, basis[..., [target, 2, 3, 6, 7]])
        for target, floor in ((0, 1e-4), (1, 1e-3))
    )
    return drop.broken | balance.broken, drop.rough | balance.rough


def _bands(
    blocks: Blocks, cells: Complexes, detuning: Floats, time: Floats, smooth: Bools
) -> tuple[Complexes, Floats]:
    used = smooth & (blocks.count > 0)
    departure = mean(blocks.cell_detuning, blocks.cell_count, -1) - detuning[:, None]
    by = np.stack([used, used * departure, used * time], 1)
    sites, count = used.shape
    products = (by[:, :, None] * by[:, None]).reshape(sites, 9, count) @ blocks.fine.reshape(sites, count, 16)
    multiplier, signal = np.array([0, 0, 0, 0, 1, 1, 1, 1, 2, 2]), np.array([0, 1, 2, 3, 0, 1, 2, 3, 1, 3])
    fine = products[:, 3 * multiplier[:, None] + multiplier, 4 * signal[:, None] + signal]
    return bands.split(cells, blocks.cell_count, fine, (blocks.fine_freedom * used).sum(1))


def _reduction(level: Complexes, size: Floats) -> Complexes:
    """(sites, 10, 6) From the frame to the reduced frame, with each current in units of its rms."""
    one, two = (1 / (level[:, k] + 1e-30) for k in (0, 2))
    basis = np.zeros((len(level), 10, 6), complex)
    u = np.zeros((len(level), 10), complex)
    u[:, 0], u[:, 2] = one / 2, two / 2
    basis[:, 0, _A], basis[:, 2, _A] = one, -two
    basis[:, 1, _Y1], basis[:, 3, _Y2] = 1 / size[:, 1], 1 / size[:, 3]
    basis[:, 4:8, _DU] = u[:, :4]
    basis[:, 4:8, _DY] = basis[:, :4, _Y1] - u[:, :4] * (level[:, 1] / size[:, 1])[:, None]
    basis[:, 8, _TREND] = 1 / size[:, 1]
    return np.asarray(basis - u[..., None] * (level[:, None] @ basis))


def _unit(column: int, sites: int) -> Complexes:
    return np.tile(np.eye(6, dtype=complex)[column], (sites, 1))


def _through(kappa: Complexes) -> Complexes:
    """x as a combination of the reduced frame."""
    return (_unit(_Y1, len(kappa)) - _unit(_Y2, len(kappa)) / kappa[:, None]) / 2


def _detrended(pooled: Complexes, last: int) -> tuple[Complexes, Complexes]:
    """The map that takes the columns from `_DU` to `last` out of a combination, and their inverse moments.

    A little is left in, or a load that follows the frequency or the clock exactly would vanish too.
    """
    inverse, part, identity = np.zeros_like(pooled), slice(_DU, last + 1), np.eye(last + 1 - _DU)
    inverse[:, part, part] = np.linalg.inv(pooled[:, part, part] * (1 + 1e-4 * identity) + 1e-24 * identity)
    return np.eye(6) - inverse @ pooled, inverse


def _apply(matrix: Complexes, vector: Complexes) -> Complexes:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _fit(reduced: Complexes, terms: Floats, load: Complexes) -> _Fit:
    """κ, ζ and the noise in each band, each refined in turn with the others."""
    sites = len(reduced)
    for_balance = for_drop = 1 / np.maximum(terms, 1)
    frozen = reduced[:, :, :_DU, :_DU].real.trace(axis1=2, axis2=3).sum(1, keepdims=True) < 1e-20
    terms = terms * ~frozen  # values that never move show nothing of their errors

    def noise_of(
        residual: Complexes, x: Complexes, pooled: Complexes, inverse: Complexes, w: Floats
    ) -> Floats:
        hat = inverse + x[:, :, None] * x[:, None].conj() / (energy(pooled[:, None], x)[..., None] + 1e-30)
        freedom = terms - w * inner(reduced, hat)
        return bands.spectrum(energy(reduced, residual), freedom, _LEAST_NOISE**2, _UNKNOWN_NOISE**2)

    def scaled_weights(weights: Floats) -> Floats:
        return np.asarray(weights / weights.max(1, keepdims=True))

    for _ in range(3):
        pooled = blend(reduced, for_balance)
        detrend, inverse = _detrended(pooled, _DY)
        rest = pooled @ detrend
        # The geometric mean of the two regressions: it holds for either end's unit.
        gain = np.sqrt((np.abs(rest[:, _Y2, _Y2]) + 1e-24) / (np.abs(rest[:, _Y1, _Y1]) + 1e-24))
        kappa = np.clip(gain, 1e-3, 1e3) * np.exp(1j * np.angle(-rest[:, _Y1, _Y2]))
        x = _through(kappa)
        residual = _apply(detrend, _unit(_Y2, sites) + kappa[:, None] * _unit(_Y1, sites))
        balance = noise_of(residual, _apply(detrend, x), pooled, inverse, for_balance)

        pooled = blend(reduced, for_drop)
        detrend, inverse = _detrended(pooled, _TREND)
        own = _apply(detrend, x)
        zeta = (own.conj() * pooled[:, :, _A]).sum(1) / (
            np.abs((own.conj() * _apply(pooled, x)).sum(1)) + 1e-24
        )
        drop = noise_of(detrend[:, :, _A] - zeta[:, None] * own, own, pooled, inverse, for_drop)

        from_currents = balance / (4 * power(kappa))[:, None]
        voltage = np.maximum(drop - power(zeta)[:, None] * from_currents, drop / 10)
        current = from_currents + voltage * power(load)[:, None] / 4
        # A band of many terms and little signal would drag the slope towards 0.
        dilution = 1 + terms**2 * current[:, :-1] / (energy(reduced, x) + terms * current[:, :-1] + TINY)
        for_balance, for_drop = (scaled_weights(1 / (v[:, :-1] * dilution)) for v in (balance, drop))
    return _Fit(kappa, zeta, drop, balance, voltage, current)


def _channel_noise(fit: _Fit, level: Complexes, size: Floats) -> Floats:
    """(sites, bands + 1, 4) The two ends are taken to be equally noisy."""
    v_from, v_to = (fit.voltage / 2 * power(level[:, k, None]) for k in (0, 2))
    i_from = fit.balance / 2 * (size[:, 1] ** 2 / power(fit.kappa))[:, None]
    return np.stack([v_from, i_from, v_to, fit.balance / 2 * size[:, 3, None] ** 2], -1)


def _rows(
    fit: _Fit, basis: Complexes, scatters: Complexes, terms: Floats, noise: Floats
) -> tuple[Complexes, Floats]:
    """(sites, 2, 3, 10) Rows from the variation; and the squared signal-to-noise ratio of κ."""
    # Where the currents are the noisier, the voltage drop is the better view of x.
    total = (power(fit.zeta)[:, None] * fit.current + fit.voltage)[:, :-1]
    by_drop, by_current = fit.current[:, :-1] / total, fit.voltage[:, :-1] / total
    instruments = np.empty((*terms.shape, 10, 3), complex)
    instruments[..., 0] = (
        by_current[..., None] * _apply(basis, _through(fit.kappa))[:, None]
        + (by_drop * fit.zeta.conj()[:, None])[..., None] * basis[:, None, :, _A]
    )
    instruments[..., 1:] = basis[:, None][..., [_DU, _TREND]]
    moments = adjoint(instruments) @ scatters
    spread = moments @ instruments
    moments[..., 0, :4] -= terms[..., None] * instruments[..., :4, 0].conj() * noise[:, :-1]

    seen = np.diagonal(spread, axis1=2, axis2=3).real / np.maximum(terms, 1)[..., None]
    jitter = np.broadcast_to(np.minimum(seen[:, 1:2, 1], _MOST_JITTER**2) + 1e-18, terms.shape)
    # Band 0 cannot see the frequency move within a cell. A ramp there has a twelfth of band 2's energy.
    unseen = np.maximum(seen[:, 2, 1] - seen[:, 1, 1], 0) * terms[:, 2] / 12
    own = np.stack([by_current * fit.current[:, :-1], jitter, fit.current[:, :-1] / 6 + 1e-18], -1)
    gain = bands.worth(seen / own, terms[..., None])

    # The line's change with frequency is the solver's to model; the instruments' is only allowed for.
    rows = []
    for variance, by_frequency in ((fit.drop, np.abs(fit.zeta)), (fit.balance, 0.2)):
        coherent = bands.coherent(variance)
        coherent[:, 0] += unseen * (_SLOPE**2 + by_frequency**2) / 4
        summed = (moments * (gain / coherent[..., None])[..., None]).sum(1)
        covariance = bands.moment_covariance(spread, gain, coherent, terms, own)
        drift = _SLOPE * _apply(summed, basis[..., _DU])
        covariance += drift[:, :, None] * drift[:, None].conj()
        rows.append(bands.whitened(summed, covariance) * np.sqrt(variance[:, -1])[:, None, None])
    strength = power((rows[1][:, 0] * basis[..., _Y2]).sum(-1)) / fit.balance[:, -1]
    return np.stack(rows, 1), strength
