"""From a fit's unknowns to ohms and microsiemens, with the doubts that a covariance cannot hold."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from linecal.estimators.assumptions import NEUTRAL_REACTOR
from linecal.estimators.numerics.arrays import diagonal
from linecal.estimators.published.three_phase.filter import PhaseFit, run_filter
from linecal.estimators.published.three_phase.lines import PhaseLines, branch_of
from linecal.estimators.published.three_phase.model import layout_of
from linecal.estimators.published.three_phase.priors import EXACT
from linecal.estimators.samples import TO_SEQUENCE
from linecal.estimators.solution import Estimate, FactorEstimate, LineEstimate, MatrixEstimate
from linecal.model.arrays import Bools, Floats
from linecal.model.network import Line

UNSEEN_COUPLING = 0.0015
"""What the positive sequence alone may miss of Z or B on an untransposed line: the sequences are
coupled by up to a tenth, and the unbalance that it cannot see is a percent or two."""

_GROSS_FACTOR = 0.1  # a factor this far from 1, and far outside its class, is a fault of wiring
_MOST_MISFIT = 9  # or very quiet data, which any slight error misfits, would determine no matrix
_LEAST_UNBALANCE = 0.002  # under this, crosstalk between the phases' circuits is of the same size


def matrix_table(r: Floats, x: Floats, b: Floats) -> Floats:
    """(…, 2, 3, 3, 3) Phase, then sequence; R, X, B. In sequence, `R + jX` is Z and B the real part."""
    back = np.linalg.inv(TO_SEQUENCE)
    z, shunt = TO_SEQUENCE @ (r + 1j * x) @ back, TO_SEQUENCE @ b @ back
    return np.stack([np.stack([r, x, b], axis=-3), np.stack([z.real, z.imag, shunt.real], axis=-3)], axis=-4)


@cache
def _readout(phases: int) -> Floats:
    """(line unknowns, quantities) R, X, B and G; then, for three phases, the 54 of `matrix_table`."""
    layout = layout_of(phases)
    unit = np.eye(layout.line.stop)
    main = unit[:, [layout.r.start, layout.x.start, layout.b.start, layout.g]]
    return main if phases == 1 else np.hstack([main, matrix_table(*layout.matrices(unit)).reshape(-1, 54)])


def to_physical(lines: PhaseLines) -> Floats:
    """(lines, quantities) What takes each quantity from per unit to ohms or microsiemens."""
    series = np.array(
        [True, True, False, False] + ([True] * 18 + [False] * 9) * 2 * (lines.layout.phases == 3)
    )
    return np.where(series, lines.base_ohm[:, None], 1e6 / lines.base_ohm[:, None])


def line_estimates(fit: PhaseFit, instead: Floats | None = None) -> dict[str, LineEstimate]:
    """By branch id.

    `instead` holds another method's quantities, in the order of `_readout`, or just the first four.
    They are reported in place of the fit's, each with its rms error as the fit sees it: its distance
    from the fit, and the fit's own sigma. That holds whatever the simpler method leaves out.
    """
    lines, own = fit.lines, fit.lines.layout.line
    readout, unit = _readout(lines.layout.phases), to_physical(lines)
    fitted = fit.unknowns[:, own] @ readout * unit
    variance = np.abs((fit.covariance[:, own, own] @ readout * readout).sum(axis=1)) * unit**2
    if lines.layout.phases == 1:
        variance[:, :3] += unseen_coupling(lines, fitted) ** 2
    else:
        # What the model misses weighs most on the faint unbalance from which the matrices come.
        variance[:, 4:] *= np.minimum(fit.misfit, _MOST_MISFIT)[:, None]
        variance[:, _ZERO[2]] += (NEUTRAL_REACTOR * lines.reactors.sum(axis=1) * unit[:, 2]) ** 2
    variance[:, :3] += _second_order(fit) ** 2 * unit[:, :3] ** 2
    values = fitted if instead is None else instead
    shown = slice(values.shape[1])
    sigmas = np.sqrt(variance[:, shown] + (values - fitted[:, shown]) ** 2)
    doubtful = doubts(fit) | _impossible(fitted[:, :2], np.sqrt(variance[:, :2]))
    found = [
        _main(value, sigma, doubt)
        for doubt, value, sigma in zip(
            doubtful.tolist(), values[:, :4].tolist(), sigmas[:, :4].tolist(), strict=True
        )
    ]
    if values.shape[1] > 4:
        found = _with_matrices(found, values, sigmas, doubtful, _implausible(fitted) | _balanced(lines))
    return {site.id: line for site, line in zip(lines.sites, found, strict=True)}


_ZERO = [31, 40, 49]  # where R0, X0 and B0 stand among the quantities


def _main(values: list[float], sigmas: list[float], doubtful: bool) -> LineEstimate:
    r, x, b, g = (
        Estimate(value, sigma, doubtful) if math.isfinite(sigma) else None
        for value, sigma in zip(values, sigmas, strict=True)
    )
    return LineEstimate(r, x, b, g)


def _second_order(fit: PhaseFit) -> Floats:
    """(lines, 3) The errors of R, X and B, per unit, from what the equations leave out: the terms in δ²,
    and which end's VT it is that drifts.
    """
    lines, layout = fit.lines, fit.lines.layout
    power = diagonal(lines.gram).reshape(len(lines.sites), 2, -1).sum(axis=2)
    x, b, slope = np.abs(fit.unknowns[:, [layout.x.start, layout.b.start, layout.slope.stop - 1]]).T
    reactors = lines.reactors.sum(axis=1) + slope / 2
    squared = power[:, 1] / power[:, 0]
    scale = np.linalg.norm(fit.unknowns[:, layout.drift], axis=1) * np.sqrt(squared) / 2
    series = x * (squared * (b + reactors) + scale)
    return np.stack([series, series, squared * reactors + scale * b], axis=1)


def unseen_coupling(lines: PhaseLines, values: Floats) -> Floats:
    """(lines, 3) The model error of R, X and B from the positive sequence; transformers have none."""
    overhead = np.array([isinstance(branch_of(site), Line) for site in lines.sites])
    impedance = np.hypot(values[:, 0], values[:, 1])
    return np.asarray(UNSEEN_COUPLING * overhead[:, None] * np.stack([impedance, impedance, values[:, 2]], 1))


def doubts(fit: PhaseFit) -> Bools:
    """The lines whose data are no line's, as with crossed wires, or whose fit never came to rest."""
    lines = fit.lines
    logs = np.abs(fit.unknowns[:, lines.layout.factors])
    gross = (logs > np.maximum(_GROSS_FACTOR, 4 * lines.class_sigma)).any(axis=1)
    return np.asarray(~fit.settled | gross | (lines.equations == 0))


def _impossible(values: Floats, sigmas: Floats) -> Bools:
    """A resistance well below zero shows an error that the sigmas do not hold."""
    return np.asarray(values[:, 0] < -4 * sigmas[:, 0])


def _implausible(values: Floats) -> Bools:
    """(lines, 3) Zero-sequence values that no line or cable has. A parallel circuit can induce them."""
    r0, x0, b0 = values[:, _ZERO].T
    ratio = np.hypot(r0, x0) / np.maximum(np.hypot(values[:, 0], values[:, 1]), 1e-30)
    series = (ratio < 0.5) | (ratio > 8) | (x0 <= 0)
    return np.stack([series | (r0 < values[:, 0] / 2), series, (b0 <= 0) | (b0 > 1.5 * values[:, 2])], axis=1)


def _balanced(lines: PhaseLines) -> Bools:
    """(lines, 3) Where the zero-sequence current, for R0 and X0, or voltage, for B0, is too faint."""
    power = diagonal(lines.sequences)
    voltage, current = (
        np.sqrt(np.abs(power[:, :, 0]) / np.abs(power[:, :, 1]).clip(min=1e-30)).T / _LEAST_UNBALANCE
    )
    # A balanced load on an untransposed line leaves a little zero-sequence voltage, and no current.
    return np.stack([current < 1, current < 1, voltage < np.where(current < 1, 5, 1)], axis=1)


def _with_matrices(
    found: list[LineEstimate], values: Floats, sigmas: Floats, doubtful: Bools, implausible: Bools
) -> list[LineEstimate]:
    zero_doubts = implausible | doubtful[:, None]
    # A matrix's entry has no mark of doubt, so its sigma must say it.
    wide = np.broadcast_to(zero_doubts[:, None, :, None, None], (len(found), 2, 3, 3, 3)).copy()
    wide[:, 1, :, 1:, 1:] = doubtful[:, None, None, None]
    table, errors = values[:, 4:].reshape(wide.shape), sigmas[:, 4:].reshape(wide.shape)
    errors = np.where(wide, np.maximum(errors, np.abs(table)), errors)
    zeros = zip(values[:, _ZERO].tolist(), sigmas[:, _ZERO].tolist(), zero_doubts.tolist(), strict=True)
    return [
        replace(
            line,
            r0_ohm=r0,
            x0_ohm=x0,
            b0_us=b0,
            phase_matrices=MatrixEstimate(table[k, 0], errors[k, 0]),
            sequence_matrices=MatrixEstimate(table[k, 1], errors[k, 1]),
        )
        for k, (line, (r0, x0, b0)) in enumerate(
            zip(found, (map(Estimate, *each) for each in zeros), strict=True)
        )
    ]


def factor_estimates(logs: Floats, variances: Floats, doubtful: Bools) -> list[FactorEstimate]:
    """`logs` and `variances` are (2, factors): of the ratio's logarithm, and of the angle."""
    sigmas = np.sqrt(np.abs(variances))
    exact = (sigmas < 2 * EXACT) & (np.abs(logs) < 1e-6)
    (log_ratios, angles), sigmas = np.where(exact, 0, logs), np.where(exact, 0, sigmas)
    ratios = np.exp(log_ratios)
    table = np.stack([ratios, ratios * sigmas[0], angles, sigmas[1]], axis=1).tolist()
    return [
        FactorEstimate(Estimate(ratio, ratio_sigma, doubt), Estimate(angle, angle_sigma, doubt))
        for (ratio, ratio_sigma, angle, angle_sigma), doubt in zip(table, doubtful.tolist(), strict=True)
    ]


def screen(batches: Iterable[PhaseLines]) -> tuple[list[PhaseFit], dict[str, LineEstimate]]:
    """The fits of the lines that may join a network's solve; and the rest's estimates, all doubtful."""
    sound: list[PhaseFit] = []
    rest: dict[str, LineEstimate] = {}
    for fit in map(run_filter, batches):
        doubtful = doubts(fit)
        if doubtful.any():
            rest |= line_estimates(fit.take(np.flatnonzero(doubtful)))
        if not doubtful.all():
            sound.append(fit.take(np.flatnonzero(~doubtful)))
    return sound, rest
